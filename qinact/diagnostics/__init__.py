"""Reasons to refuse a fit, and reasons to doubt one.

A doubt is a sentence, which is both warned and kept for the summary.
"""
