"""Dates and times in tables."""
