"""From a formula and a frame to the model's variables and its design."""
