"""From what users pass to one validated sample of arrays. Not public."""
