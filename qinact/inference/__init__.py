"""From replicates to standard errors, limits, tests and bands. Not public."""
