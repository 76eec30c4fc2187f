"""What the three models have in common: their interface, and how a fit was asked for."""
