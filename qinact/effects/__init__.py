"""Tables of effects: their rows, their notes and their forest plots. Not public."""
