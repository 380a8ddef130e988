"""Bad meters as an explanation."""
