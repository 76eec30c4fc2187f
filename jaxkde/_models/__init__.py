"""A fit as a whole: its state, the shapes that it is kept in, and its checks."""
