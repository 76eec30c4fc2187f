"""A kernel sum or the uniform density behind a map to the cube, and the code that fits it."""
