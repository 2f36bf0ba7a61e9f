"""Under delayed entry: who is observed in which part of the window."""
