"""Summaries, tables and plots of plain values: frames and frozen records."""
