"""Each kind of fit, step by step: weights, solve, perturb, check, record."""
