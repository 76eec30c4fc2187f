"""The models, their common interface, and the state of a fit that holds any of them."""
