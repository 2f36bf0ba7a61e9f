"""Figures by group, with no model."""
