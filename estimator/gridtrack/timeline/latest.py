"""The latest reading of every point."""

import numpy as np

from gridtrack.arrays import Bools, Floats
from gridtrack.compiled import inlined
from gridtrack.errors import InputError
from gridtrack.memory import Remembers
from gridtrack.model.points import Points
from gridtrack.timeline.readings import Readings

# Per-unit bounds that keep every square and weight finite.
LARGEST_VALUE = 1e100
SIGMA_RANGE = (1e-12, 1e12)
_SENT, _SENT_SIGMA, _VALUE, _SIGMA, _TABLE_SIGMA, _TO_PU = range(6)
_GOOD, _ARRIVED, _LAPPED, _OUTDATED = range(4)


class Latest(Remembers):
    """By point. `value` and `sigma` are in per unit; `sent` and `sent_sigma` are as they came."""

    BY_POINT = ("time", "arrived", "lapped", "outdated")

    def __init__(self, points: Points) -> None:
        self.points = points
        count = len(points)
        # Two tables rather than ten arrays, since each argument adds to the cost of a kernel call.
        self.numbers, self.flags = np.zeros((6, count)), np.zeros((4, count), np.bool_)
        self.sent: Floats = self.numbers[_SENT]
        self.sent_sigma: Floats = self.numbers[_SENT_SIGMA]  # 0: the table's
        self.value: Floats = self.numbers[_VALUE]
        self.sigma: Floats = self.numbers[_SIGMA]
        self.table_sigma: Floats = self.numbers[_TABLE_SIGMA]
        self.good: Bools = self.flags[_GOOD]
        self.arrived: Bools = self.flags[_ARRIVED]  # in the open scan
        self.lapped: Bools = self.flags[_LAPPED]  # more than once
        self.outdated: Bools = self.flags[_OUTDATED]  # read before a switching
        # On the line, given when the reading's scan closes; minus infinity before the first.
        self.time = np.full(count, -np.inf)
        to_pu = self.numbers[_TO_PU] = points.to_pu
        self.sigma[:] = self.table_sigma[:] = np.clip(points.sigma * abs(to_pu), *SIGMA_RANGE)

    def check(self, readings: Readings) -> None:
        if len(readings) and not 0 <= readings.point.min() <= readings.point.max() < len(self.time):
            raise InputError("a reading's point index is outside the points table")
        for wrong, cause in (
            (~np.isfinite(readings.value) & readings.good, "the value is not a finite number"),
            (np.isinf(readings.time), "the time is not a finite number"),
            (readings.sigma <= 0, "sigma is not above zero"),
        ):
            if wrong.any():
                names = (self.points.ids[point] for point in readings.point[wrong][:10])
                raise InputError(*(f"point {name!r}: {cause}" for name in names))


@inlined
def put(
    point: int,
    value: float,
    sigma: float,
    good: bool,
    is_later: bool,
    numbers: Floats,
    flags: Bools,
) -> bool:
    """Hold a reading. One that is not later than the last is a correction, or else no news."""
    sent, sent_sigma = value if good else numbers[_SENT, point], sigma if sigma > 0 else 0.0
    differs = (sent != numbers[_SENT, point]) | (sent_sigma != numbers[_SENT_SIGMA, point])
    is_news = is_later | differs | (good != flags[_GOOD, point])
    if is_news:
        to_pu = numbers[_TO_PU, point]
        own_sigma = min(max(sent_sigma * abs(to_pu), SIGMA_RANGE[0]), SIGMA_RANGE[1])
        numbers[_SENT, point], numbers[_SENT_SIGMA, point] = sent, sent_sigma
        numbers[_VALUE, point] = min(max(sent * to_pu, -LARGEST_VALUE), LARGEST_VALUE)
        numbers[_SIGMA, point] = own_sigma if sent_sigma > 0 else numbers[_TABLE_SIGMA, point]
        flags[_LAPPED, point] |= flags[_ARRIVED, point] & is_later
        flags[_GOOD, point], flags[_ARRIVED, point], flags[_OUTDATED, point] = good, True, False
    return bool(is_news)
