"""The joint warp: a stacked mixture of Gaussians, on two transforms of each axis."""
