"""The latest reading of every point, and the one before it."""

from typing import Any

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.compiled import kernel
from gridtrack.errors import InputError
from gridtrack.measurements.points import Points
from gridtrack.measurements.readings import Readings

# Per-unit bounds that keep every square and weight finite.
LARGEST_VALUE = 1e100
SIGMA_RANGE = (1e-12, 1e12)


class Latest:
    """By point, in per unit. A point that has never reported has a time of minus infinity."""

    def __init__(self, points: Points) -> None:
        self.points = points
        count = len(points)
        self.table_sigma = np.clip(points.sigma * abs(points.to_pu), *SIGMA_RANGE)
        self.value = np.zeros(count)
        self.sigma = self.table_sigma.copy()
        self.time = np.full(count, -np.inf)
        self.good = np.zeros(count, np.bool_)
        self.previous_value = np.zeros(count)
        self.previous_time = np.full(count, -np.inf)
        self.arrived = np.zeros(count, np.bool_)  # since the last scan closed
        self.newest = -np.inf
        self.skipped = 0
        self._one = Readings.of(0, 0.0, 0.0).columns  # reused for single readings
        self._columns: tuple[Any, ...] = (
            *(points.to_pu, self.table_sigma, self.value, self.sigma, self.time, self.good),
            *(self.previous_value, self.previous_time, self.arrived),
        )

    def put(self, point: int, value: float, time: float, sigma: float, good: bool) -> bool:
        """Store one reading; false if it is late or repeated. A NaN sigma means the table's."""
        one = self._one
        one[0][0], one[1][0], one[2][0], one[3][0], one[4][0] = point, value, time, sigma, good
        if not _put(*one, self.arrived, *self._columns):
            self.skipped += 1
            return False
        self.newest = max(self.newest, time)
        return True

    def put_many(self, readings: Readings) -> Ints:
        """Store readings, and return the points that changed, once each."""
        self.check(readings)
        changed = np.zeros(len(self.value), np.bool_)
        self.skipped += len(readings) - _put(*readings.columns, changed, *self._columns)
        self.newest = max(self.newest, float(readings.time.max(initial=-np.inf)))
        return np.flatnonzero(changed)

    def restamp(self, later_than: float) -> None:
        """Give the readings stamped later than this the newest time of the others."""
        ahead = self.time > later_than
        self.newest = float(self.time[~ahead].max())
        self.time[ahead] = self.newest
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


@kernel
def _put(
    points: Ints,
    new_values: Floats,
    new_times: Floats,
    new_sigmas: Floats,
    new_goods: Bools,
    taken: Bools,
    to_pu: Floats,
    table_sigma: Floats,
    values: Floats,
    sigmas: Floats,
    times: Floats,
    goods: Bools,
    previous_values: Floats,
    previous_times: Floats,
    arrived: Bools,
) -> int:
    """Store what is neither late nor repeated, mark its points in `taken`, and count it."""
    count = 0
    for k in range(len(points)):
        point, time, good = points[k], new_times[k], new_goods[k]
        value, sigma = values[point], table_sigma[point]
        if good:
            value = min(max(new_values[k] * to_pu[point], -LARGEST_VALUE), LARGEST_VALUE)
        if new_sigmas[k] > 0:
            sigma = min(max(new_sigmas[k] * abs(to_pu[point]), SIGMA_RANGE[0]), SIGMA_RANGE[1])
        same = value == values[point] and sigma == sigmas[point] and good == goods[point]
        # A different reading with the same time is a correction.
        if time < times[point] or (time == times[point] and same):
            continue
        if time > times[point]:
            previous_values[point] = values[point]
            previous_times[point] = times[point] if goods[point] else -np.inf
        values[point], sigmas[point], times[point], goods[point] = value, sigma, time, good
        arrived[point] = taken[point] = True
        count += 1
    return count
