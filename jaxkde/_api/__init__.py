"""What a user calls: the signatures, the reading of arguments, the docstrings and the warnings."""
