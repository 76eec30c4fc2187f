"""The map from the data to a cube on which they are nearly uniform, and the density through it."""
