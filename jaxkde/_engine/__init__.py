"""Sums over observations. `estimate` is the one interface to the exact and the binned ones."""
