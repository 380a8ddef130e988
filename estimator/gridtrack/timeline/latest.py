"""The latest reading of every point, and the one before it."""

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.compiled import inlined, kernel
from gridtrack.errors import InputError
from gridtrack.model.points import Points
from gridtrack.timeline.readings import Readings

# Per-unit bounds that keep every square and weight finite.
LARGEST_VALUE = 1e100
SIGMA_RANGE = (1e-12, 1e12)
_VALUE, _SIGMA, _TIME, _PREVIOUS_VALUE, _PREVIOUS_TIME, _TABLE_SIGMA, _TO_PU = range(7)
_GOOD, _ARRIVED = range(2)


class Latest:
    """By point, in per unit. A point that has never reported has a time of minus infinity."""

    def __init__(self, points: Points) -> None:
        self.points = points
        count = len(points)
        # Two tables rather than nine arrays, since each argument adds to the cost of a kernel call.
        self._numbers, self._flags = np.zeros((7, count)), np.zeros((2, count), np.bool_)
        self.value: Floats = self._numbers[_VALUE]
        self.sigma: Floats = self._numbers[_SIGMA]
        self.time: Floats = self._numbers[_TIME]
        self.previous_value: Floats = self._numbers[_PREVIOUS_VALUE]
        self.previous_time: Floats = self._numbers[_PREVIOUS_TIME]
        self.table_sigma: Floats = self._numbers[_TABLE_SIGMA]
        self.good: Bools = self._flags[_GOOD]
        self.arrived: Bools = self._flags[_ARRIVED]  # since the last scan closed
        to_pu = self._numbers[_TO_PU] = points.to_pu
        self.sigma[:] = self.table_sigma[:] = np.clip(points.sigma * abs(to_pu), *SIGMA_RANGE)
        self.time[:] = self.previous_time[:] = self.newest = -np.inf
        self.skipped = 0

    def put(self, point: int, value: float, time: float, sigma: float, good: bool) -> bool:
        """Store one reading; false if it is late or repeated. A NaN sigma means the table's."""
        if not _put_one(point, value, time, sigma, good, self._numbers, self._flags):
            self.skipped += 1
            return False
        if time > self.newest:
            self.newest = time
        return True

    def put_many(self, readings: Readings) -> Ints:
        """Store readings, and return the points that changed, once each."""
        self.check(readings)
        changed = np.zeros(len(self.value), np.bool_)
        self.skipped += len(readings) - _put_many(
            *readings.columns, changed, self._numbers, self._flags
        )
        self.newest = max(self.newest, float(readings.time.max(initial=-np.inf)))
        return np.flatnonzero(changed)

    def restamp(self, later_than: float, to: float) -> None:
        self.time[self.time > later_than] = to
        self.newest = float(self.time.max())
        np.minimum(self.previous_time, np.nextafter(self.time, -np.inf), out=self.previous_time)

    def check(self, readings: Readings) -> None:
        if len(readings) and not 0 <= readings.point.min() <= readings.point.max() < len(
            self.value
        ):
            raise InputError("a reading's point index is outside the points table")
        for wrong, cause in (
            (~np.isfinite(readings.value) & readings.good, "the value is not a finite number"),
            (~np.isfinite(readings.time), "the time is not a finite number"),
            (readings.sigma <= 0, "sigma is not above zero"),
        ):
            if wrong.any():
                names = (self.points.ids[point] for point in readings.point[wrong][:10])
                raise InputError(*(f"point {name!r}: {cause}" for name in names))


@inlined
def _put(
    point: int, value: float, time: float, sigma: float, good: bool, numbers: Floats, flags: Bools
) -> bool:
    to_pu, last_time = numbers[_TO_PU, point], numbers[_TIME, point]
    value = (
        min(max(value * to_pu, -LARGEST_VALUE), LARGEST_VALUE) if good else numbers[_VALUE, point]
    )
    own_sigma = min(max(sigma * abs(to_pu), SIGMA_RANGE[0]), SIGMA_RANGE[1])
    sigma = own_sigma if sigma > 0 else numbers[_TABLE_SIGMA, point]
    differs = (value != numbers[_VALUE, point]) | (sigma != numbers[_SIGMA, point])
    differs |= good != flags[_GOOD, point]
    is_news = (time > last_time) | ((time == last_time) & differs)  # the latter is a correction
    if time > last_time:
        numbers[_PREVIOUS_VALUE, point] = numbers[_VALUE, point]
        numbers[_PREVIOUS_TIME, point] = last_time if flags[_GOOD, point] else -np.inf
    if is_news:
        numbers[_VALUE, point], numbers[_SIGMA, point], numbers[_TIME, point] = value, sigma, time
        flags[_GOOD, point], flags[_ARRIVED, point] = good, True
    return bool(is_news)


@kernel
def _put_one(
    point: int, value: float, time: float, sigma: float, good: bool, numbers: Floats, flags: Bools
) -> bool:
    return _put(point, value, time, sigma, good, numbers, flags)


@kernel
def _put_many(
    point: Ints,
    value: Floats,
    time: Floats,
    sigma: Floats,
    good: Bools,
    taken: Bools,
    numbers: Floats,
    flags: Bools,
) -> int:
    count = 0
    for k in range(len(point)):
        is_news = _put(point[k], value[k], time[k], sigma[k], good[k], numbers, flags)
        taken[point[k]] |= is_news
        count += is_news
    return count
