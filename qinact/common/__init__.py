"""What every layer uses. Not public."""
