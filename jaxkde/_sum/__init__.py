"""Sums over observations: exact in blocks, binned, and spread over devices."""
