"""The laws that every fit must keep, and unfriendly data to try them on."""
