"""Mathematics on the unit cube. Arrays hold axes first and observations last."""
