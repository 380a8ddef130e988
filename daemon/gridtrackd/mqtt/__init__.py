"""The connection to the broker, in both directions."""
