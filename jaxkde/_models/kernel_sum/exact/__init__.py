"""Sums over every row."""
