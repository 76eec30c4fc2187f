"""Compiled programs on disk, so that a script that is run again need not trace or compile them."""
