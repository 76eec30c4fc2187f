"""A file for each question that a fit answers, in data units. Each is written for any model."""
