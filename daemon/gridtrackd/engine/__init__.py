"""The estimator's thread, and the one dispatch that live runs and replays share."""
