"""Reading tables, checking them, and converting their bounds and units."""
