"""The joint warp: a stacked mixture of Gaussians, on two charts of each axis."""
