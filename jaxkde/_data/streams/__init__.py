"""Rows that come in chunks: reading them, and thinning them to a bounded summary."""
