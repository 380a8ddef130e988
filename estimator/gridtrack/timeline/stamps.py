"""Timestamps as sources write them."""

import math
import re
from datetime import UTC, datetime

import numpy as np
from numpy.typing import ArrayLike

from gridtrack.arrays import Floats
from gridtrack.errors import InputError

# As seconds this is the year 5138, and as milliseconds 1973.
MILLISECONDS_FROM = 1e11
_YEAR_10000_S = 253_402_300_800.0


def parse_time(value: str | float) -> float:
    """Unix seconds from Unix seconds, Unix milliseconds or ISO 8601 (UTC if it names no zone)."""
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (ValueError, TypeError, OverflowError):
        seconds = _from_iso(value) if isinstance(value, str) else math.nan
    else:
        seconds = number / 1000 if number >= MILLISECONDS_FROM else number
    if not 0 <= seconds < _YEAR_10000_S:
        raise InputError(
            f"time {value!r:.60} is not Unix seconds, Unix milliseconds "
            "or ISO 8601 such as 2025-12-20T03:06:40Z"
        )
    return seconds


def parse_times(values: ArrayLike) -> Floats | float:
    """`parse_time` for many. NaN stays NaN, and simulated times may be negative."""
    if isinstance(values, float) and not values >= MILLISECONDS_FROM:
        return values
    try:
        numbers = np.asarray(values, np.float64)
    except (ValueError, TypeError):
        return np.vectorize(parse_time, [np.float64])(np.asarray(values, object))  # type: ignore[no-any-return]
    if not (numbers >= MILLISECONDS_FROM).any():
        return numbers
    parse_time(float(np.nanmax(numbers)))
    return np.where(numbers >= MILLISECONDS_FROM, numbers / 1000, numbers)


def _from_iso(text: str) -> float:
    try:
        moment = datetime.fromisoformat(re.sub(r" ?(UTC|GMT)$", "Z", text.strip().upper()))
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return math.nan
