"""Why a message was refused, as `rejected` and the metrics say it."""

from typing import Literal

# A short fixed list, since it labels a metric.
Cause = Literal[
    "too_large",
    "too_deep",
    "too_long",
    "too_fast",
    "malformed",
    "unknown_id",
    "unknown_topic",
    "bad_value",
    "bad_sigma",
    "bad_quality",
    "bad_time",
    "future_time",
    "retained",
    "sequence",
]
