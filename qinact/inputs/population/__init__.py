"""Life tables as users get them, and each subject's place in one."""
