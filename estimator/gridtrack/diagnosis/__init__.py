"""Why the readings disagree: bad meters and wrong switches."""
