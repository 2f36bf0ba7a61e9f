"""A table's cells as text, HTML, LaTeX and Word, in which users' text stays text."""
