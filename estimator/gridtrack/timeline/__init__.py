"""The estimator's own time: the door, the latest readings, their ageing and the scan rules."""
