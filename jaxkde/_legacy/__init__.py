"""What only files of earlier releases need. Nothing but the saved record imports it."""
