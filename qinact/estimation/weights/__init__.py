"""From subjects to weights: how many of the cohort each one stands for."""
