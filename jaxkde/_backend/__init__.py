"""Compiling, blocks, loops and devices. Nothing here knows of densities."""
