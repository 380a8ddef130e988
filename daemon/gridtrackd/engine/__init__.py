"""The estimator's thread, its intake, and the one dispatch that live runs and replays share."""
