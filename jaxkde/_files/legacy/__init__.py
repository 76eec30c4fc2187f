"""What only the files of earlier releases need. Nothing but a model's record imports it."""
