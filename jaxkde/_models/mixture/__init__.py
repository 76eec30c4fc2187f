"""A stacked mixture of Gaussians on two transforms of each axis, and the code that fits it."""
