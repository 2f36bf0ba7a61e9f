"""One effect within subgroups, from fits with an interaction added."""
