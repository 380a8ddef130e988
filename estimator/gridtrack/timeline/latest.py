"""The latest reading of every point."""

from dataclasses import replace

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.compiled import inlined, kernel
from gridtrack.errors import InputError
from gridtrack.memory import Remembers
from gridtrack.model.points import Points
from gridtrack.timeline.readings import Readings

# Per-unit bounds that keep every square and weight finite.
LARGEST_VALUE = 1e100
SIGMA_RANGE = (1e-18, 1e12)
_SENT, _SENT_SIGMA, _VALUE, _SIGMA, _TABLE_SIGMA, _TO_PU, _OFFSET, _SIGMA_SHARE = range(8)
_SCALE, _NOISE, _LEAST_SIGMA = range(8, 11)
_GOOD, _ARRIVED, _LAPPED, _OUTDATED, _GIVEN_UP = range(5)


class Latest(Remembers):
    """By point. `value` and `sigma` are in per unit; `sent` and `sent_sigma` are as they came."""

    BY_POINT = ("time", "arrived", "lapped", "outdated", "given_up")

    def __init__(self, points: Points) -> None:
        self.points = points
        count = len(points)
        # Two tables rather than many arrays, since each argument adds to the cost of a kernel call.
        self.numbers, self.flags = np.zeros((11, count)), np.zeros((5, count), np.bool_)
        self.sent: Floats = self.numbers[_SENT]
        self.sent_sigma: Floats = self.numbers[_SENT_SIGMA]  # 0: the table's
        self.value: Floats = self.numbers[_VALUE]
        self.sigma: Floats = self.numbers[_SIGMA]
        self.table_sigma: Floats = self.numbers[_TABLE_SIGMA]
        self.good: Bools = self.flags[_GOOD]
        self.arrived: Bools = self.flags[_ARRIVED]  # in the open scan
        self.lapped: Bools = self.flags[_LAPPED]  # more than once
        self.outdated: Bools = self.flags[_OUTDATED]  # read before a switching
        self.given_up: Bools = self.flags[_GIVEN_UP]  # its source is known to have died
        # On the line, given when the reading's scan closes; minus infinity before the first.
        self.time = np.full(count, -np.inf)
        self.numbers[_TO_PU] = points.to_pu
        self.numbers[_SIGMA_SHARE] = points.sigma_share
        self.table_sigma[:] = np.clip(points.sigma_pu, *SIGMA_RANGE)
        self.least_sigma: Floats = self.numbers[_LEAST_SIGMA]
        self._zeros = np.zeros(count)
        self.calibrate(self._zeros, self._zeros + 1, self._zeros + 1)

    def calibrate(self, bias: Floats, gain: Floats, noise: Floats) -> None:
        """From now on, and for the readings that are held: value = (reading − bias) / gain."""
        numbers, points = self.numbers, self.points
        numbers[_OFFSET], numbers[_SCALE] = (points.offset_pu - bias) / gain, points.to_pu / gain
        numbers[_NOISE] = noise
        convert(np.arange(len(points)), numbers)
        self.calibrated = points  # with the scales and offsets that turn `sent` into `value`
        if bias.any() or (gain != 1).any():
            offset_pu, to_pu = numbers[_OFFSET].copy(), numbers[_SCALE].copy()
            self.calibrated = replace(points, offset_pu=offset_pu, to_pu=to_pu)

    def assume(self, rows: Ints, sent: Floats, sigma: Floats) -> None:
        """Values that nobody has sent, and that therefore have no time."""
        self.sent[rows], self.sent_sigma[rows], self.good[rows] = sent, sigma, True
        convert(rows, self.numbers)

    @property
    def raw_excess(self) -> Floats:
        """What the calibration has taken off each value."""
        if self.calibrated is self.points:
            return self._zeros
        return self.points.offset_pu + self.sent * self.points.to_pu - self.value

    def check(self, readings: Readings) -> None:
        if are_sound(*readings.columns, len(self.time)):
            return
        if not 0 <= readings.point.min() <= readings.point.max() < len(self.time):
            raise InputError("a reading's point index is outside the points table")
        for wrong, cause in (
            (~np.isfinite(readings.value) & readings.good, "the value is not a finite number"),
            (np.isinf(readings.time), "the time is not a finite number"),
            (readings.sigma <= 0, "sigma is not above zero"),
        ):
            if wrong.any():
                names = (self.points.ids[point] for point in readings.point[wrong][:10])
                raise InputError(*(f"point {name!r}: {cause}" for name in names))


@kernel
def are_sound(
    point: Ints, value: Floats, time: Floats, sigma: Floats, good: Bools, count: int
) -> bool:
    faults = 0
    for k in range(len(point)):
        faults += (point[k] < 0) | (point[k] >= count) | (sigma[k] <= 0)
        faults += (good[k] & ~(abs(value[k]) < np.inf)) | (abs(time[k]) == np.inf)
    return faults == 0


@inlined
def _convert(point: int, numbers: Floats) -> None:
    sent, sent_sigma = numbers[_SENT, point], numbers[_SENT_SIGMA, point]
    value = numbers[_OFFSET, point] + sent * numbers[_SCALE, point]
    numbers[_VALUE, point] = min(max(value, -LARGEST_VALUE), LARGEST_VALUE)
    to_pu = abs(numbers[_TO_PU, point])
    of_reading = min(numbers[_SIGMA_SHARE, point] * abs(sent) * to_pu, SIGMA_RANGE[1])
    sigma = sent_sigma * to_pu if sent_sigma > 0 else numbers[_TABLE_SIGMA, point] + of_reading
    least = max(numbers[_LEAST_SIGMA, point], SIGMA_RANGE[0])
    numbers[_SIGMA, point] = min(max(sigma * numbers[_NOISE, point], least), SIGMA_RANGE[1])


@kernel
def convert(points: Ints, numbers: Floats) -> None:
    for point in points:
        _convert(point, numbers)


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
    is_news = is_later | differs | (good != flags[_GOOD, point]) | flags[_GIVEN_UP, point]
    if is_news:
        numbers[_SENT, point], numbers[_SENT_SIGMA, point] = sent, sent_sigma
        _convert(point, numbers)
        flags[_LAPPED, point] |= flags[_ARRIVED, point] & is_later
        flags[_GOOD, point], flags[_ARRIVED, point], flags[_OUTDATED, point] = good, True, False
        flags[_GIVEN_UP, point] = False
    return bool(is_news)
