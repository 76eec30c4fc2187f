"""What every model has in common. Start with `model.py`."""
