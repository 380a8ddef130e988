"""Wrong switch positions as an explanation."""
