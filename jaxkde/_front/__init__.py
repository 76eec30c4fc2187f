"""The public functions. Input is checked, and units are converted, here and only here."""
