"""Tables and streams, checked and rescaled to a weighted sample, and the ties among its rows."""
