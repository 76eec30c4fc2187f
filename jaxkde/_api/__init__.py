"""The public functions, and the record that is saved."""
