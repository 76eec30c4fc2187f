"""The paper's estimator, a normalised sum of product kernels, and the code that fits it."""
