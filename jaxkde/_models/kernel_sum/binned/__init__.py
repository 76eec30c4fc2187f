"""Sums over rows that are merged by grid cell, kept as a table."""
