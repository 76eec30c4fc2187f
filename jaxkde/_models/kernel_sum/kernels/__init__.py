"""The kernels, each for one pair of points, and their integrals."""
