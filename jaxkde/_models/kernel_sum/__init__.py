"""The paper's estimator: its kernels, its bandwidths, and its exact and binned sums."""
