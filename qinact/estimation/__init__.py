"""The numerical core. It knows arrays only, and is not public."""
