"""Weighted regressions, solved once and then for many new weightings."""
