"""The size and the power of a trial that is yet to be run. Not public."""
