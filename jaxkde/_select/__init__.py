"""Choosing bandwidths and bounds from the data."""
