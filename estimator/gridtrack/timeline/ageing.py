"""How far readings left over from earlier scans can still be trusted.

A leftover's variance is σ² + rate·age + (doubt·size)². Each point's rate is learned from its own
changes. Doubt grows once the reading has aged, with any sudden movement that the newer
readings show, and when the diagnosis finds that the grid has moved on from it: an *excuse*.
"""

import numpy as np

from gridtrack.arrays import Bools, Floats
from gridtrack.compiled import Direct
from gridtrack.memory import Remembers
from gridtrack.options import Options
from gridtrack.packing import Packed, unpack
from gridtrack.timeline.latest import Latest

_VOLTAGE_SIZE_PU, _ANGLE_SIZE_RAD = 0.15, 0.5  # what doubling the load might do to them
_LARGEST_SIZE_SIGMAS = 1e6  # so that a wild value does not make its own doubt boundless
_FORGETTING = 0.98  # a rate follows the last fifty reports or so
_LEAST_REPORTS = 8  # fewer changes have too heavy a tail to show a rate
_SIGNIFICANT = 5.0  # deviations; so a grid at rest keeps the plain weights
_LARGEST_CHANGE = 9.0  # times the expected variance, so that a gross error teaches little
# Neighbouring points move together, which a variance for each cannot express.
_CORRELATION_ALLOWANCE = 2.0
_JUMP_REMEMBERED = 5  # reports, over which the evidence on an error may gather
_FEW = 3  # so many jumps are bad meters; more are a moving grid
_MOVED = 4.0  # a change with this many times the variance of noise bears an excuse out
(_VALUE, _DOUBT, _REPORTS, _EXCESS, _EXPOSURE, _SINCE_JUMP, _TIME, _PREVIOUS, _EXCUSED) = range(9)
# The latest readings; which are new, on-change, refuted and left over; the table; squared changes.
_Tables = tuple[
    tuple[Floats, Floats, Floats, Bools, Bools, Bools, Bools],
    tuple[Bools, Bools, Bools, Bools],
    Floats,
    Floats,
]


class Ageing(Remembers):
    BY_POINT = (
        *("_value", "_time", "previous_time", "_reports", "_excess", "_exposure"),
        *("_doubt", "_excused_at", "_refuted", "_since_jump", "new"),
    )
    PLAIN = ("_scan_start", "_switched_at")

    def __init__(self, latest: Latest, on_change: Bools, options: Options) -> None:
        self._latest, self._on_change, self._options = latest, on_change, options
        count, points = len(on_change), latest.points
        # A held value is anywhere within the deadband of the present one.
        self.deadband_variance = (points.deadband * points.to_pu) ** 2 / 3
        self._has_deadband = bool(points.deadband.any())
        self._table: Floats = np.zeros((9, count))
        self._value, self._doubt, self._reports, self._excess, self._exposure = self._table[
            :_SINCE_JUMP
        ]
        self._since_jump: Floats = self._table[_SINCE_JUMP]  # reports
        self._time, self.previous_time, self._excused_at = self._table[_TIME:]
        self._time[:], self.previous_time[:], self._excused_at[:] = -np.inf, -np.inf, np.inf
        self._has_on_change = bool(on_change.any())
        self._refuted = np.zeros(count, np.bool_)  # was excused, but had not moved
        self.new = np.zeros(count, np.bool_)  # arrived in the last scan that brought anything
        self.leftover = np.zeros(count, np.bool_)
        self.has_leftovers = False
        self._scan_start = self._switched_at = -np.inf
        self._now, self._squared = 0.0, np.empty(count)
        flags = latest.good, latest.outdated, latest.arrived, latest.lapped
        readings = latest.value, latest.sigma, latest.time, *flags
        kinds = self.new, on_change, self._refuted, self.leftover
        self._tables = Packed((readings, kinds, self._table, self._squared))

    def resume(self, newest: float) -> None:
        """With readings, but no memory of the scans that brought them."""
        self._scan_start = newest - self._options.scan_window_s
        self._value[:], self._time[:] = self._latest.value, self._latest.time

    def note_switching(self, time: float) -> None:
        self._switched_at = max(self._switched_at, time)

    def close_scan(self, live: Bools, blamed: Bools, now: float, has_arrivals: bool) -> None:
        """Learn from the readings that arrived, and sort the live ones into new and left over."""
        latest, options, movement, self._now = self._latest, self._options, 0.0, now
        if has_arrivals:
            first, newest, told, believed, has_lapped = _learn.call(
                self._tables, live, blamed, self._switched_at
            )
            # Points that reported twice show that the scan holds an earlier one.
            span_s = options.scan_window_s if has_lapped else options.longest_scan_s
            self._scan_start = max(first, newest - span_s)
            if _FEW < told < believed:
                movement = self._movement(self._squared)
        if self._has_on_change:
            # One that has not reported by now has not moved.
            lapsed = self._on_change & (self._excused_at < now - options.fresh_for_s)
            self._doubt[lapsed], self._excused_at[lapsed], self._refuted[lapsed] = 0.0, np.inf, True
            if now > self._switched_at + options.fresh_for_s:
                latest.outdated[self._on_change] = False
        self.has_leftovers = _find_leftovers.call(self._tables, live, self._scan_start)
        if movement:
            older = self.leftover & ~self.new & ~self._on_change
            self._doubt[older] = np.minimum(self._doubt[older] + movement, 1.0)

    @property
    def excusable(self) -> Bools:
        """The readings of which it may be said that the grid has moved on since."""
        return self.leftover & (self._latest.outdated | ~self._refuted)

    @property
    def creeping(self) -> Bools:
        """The new readings that have come to their values without a jump."""
        return self.new & ~self._refuted & np.greater_equal(self._since_jump, _JUMP_REMEMBERED)

    @property
    def in_doubt(self) -> Bools:
        """The readings that are known to be out of date."""
        is_doubted: Bools = self._doubt > 0
        return self.leftover & (self._latest.outdated | is_doubted)

    def next_lapse(self) -> float:
        if not self._has_on_change:
            return np.inf
        return float(self._excused_at.min(initial=np.inf, where=self._on_change)) + (
            self._options.fresh_for_s
        )

    def sigma(self) -> Floats:
        """As of the last close. A reading that has arrived since has its own."""
        latest, options, now = self._latest, self._options, self._now
        if not (self.has_leftovers or self._has_deadband):
            return latest.sigma
        old = self.leftover & ~latest.arrived
        age_s = now - np.where(old & ~self._on_change, latest.time, now)
        doubt = self._doubt + options.drift_per_s * np.maximum(age_s - options.fresh_for_s, 0)
        added = _CORRELATION_ALLOWANCE * self._rate() * age_s + self.deadband_variance
        if doubt.any():
            added += (doubt * old * self.size()) ** 2
        return np.where(added > 0, np.sqrt(latest.sigma**2 + added), latest.sigma)

    def excuse(self, added_sigma: Floats) -> None:
        """Keep these readings widened until they report again."""
        excused = added_sigma > 0
        self._doubt[:] = np.hypot(self._doubt, added_sigma / self.size())
        self._excused_at[excused] = np.minimum(self._excused_at[excused], self._now)

    def note_agreement(self) -> None:
        """The scan was clean, so what it brought may be excused again."""
        _clear_refuted.call(self._tables)

    def size(self) -> Floats:
        """About how much each point would change if the grid's loading doubled."""
        latest, traits = self._latest, self._latest.points.traits
        size = np.minimum(abs(latest.value), _LARGEST_SIZE_SIGMAS * latest.table_sigma)
        flows = size[traits.is_flow & latest.good]
        size += np.median(flows) if len(flows) else 0.0
        size[traits.is_magnitude], size[traits.wraps] = _VOLTAGE_SIZE_PU, _ANGLE_SIZE_RAD
        return np.maximum(size, latest.sigma)

    def _rate(self) -> Floats:
        """The variance that each point gains in a second; zero until its changes show one."""
        shown = self._excess > _SIGNIFICANT * np.sqrt(2 * self._reports)
        shown &= self._reports >= _LEAST_REPORTS
        rate = np.zeros(len(shown))
        np.divide(self._excess, self._exposure, rate, where=shown)
        return rate

    def _movement(self, squared: Floats) -> float:
        """The share of its size by which the grid has moved, from each point's squared change."""
        rows = np.flatnonzero(squared >= 0)
        interval_s = self._time[rows] - self.previous_time[rows]
        usual = 2 * self._latest.sigma[rows] ** 2 + self._rate()[rows] * interval_s
        kept = np.argsort(-squared[rows] / usual)[_FEW:]
        excess_sum = (squared[rows] / usual - 1)[kept].sum()
        if excess_sum <= _SIGNIFICANT * np.sqrt(2 * len(kept)):
            return 0.0
        return float(2 * np.sqrt(excess_sum / (self.size()[rows] ** 2 / usual)[kept].sum()))


@Direct
def _learn(
    tables: Packed[_Tables], live: Bools, blamed: Bools, switched_at: float
) -> tuple[float, float, int, int, bool]:
    """Move the arrivals to `new`, and take in their changes. `squared` gets the squares of those
    that tell of the grid, and else -1.

    Return the time of the first new reading and of the newest of all, how many tell, how many
    points are believed, and whether any has reported twice.
    """
    readings, (new, on_change, refuted, _), table, squared = unpack(tables)
    value, sigma, time, good, outdated, arrived, lapped = readings
    first, newest, told, believed, laps = np.inf, -np.inf, 0, 0, 0
    for row in range(len(new)):
        believed, laps = believed + (live[row] & ~blamed[row]), laps + lapped[row]
        new[row], arrived[row], lapped[row], squared[row] = arrived[row], False, False, -1.0
    for row in range(len(new)):
        if time[row] > newest:
            newest = time[row]
        if not new[row]:
            continue
        if time[row] < first:
            first = time[row]
        outdated[row] |= time[row] < switched_at
        interval_s, noise = time[row] - table[_TIME, row], 2 * sigma[row] * sigma[row]
        change = (value[row] - table[_VALUE, row]) ** 2
        refuted[row] = (change <= _MOVED * noise) & (refuted[row] | (table[_EXCUSED, row] < np.inf))
        since_jump = (table[_SINCE_JUMP, row] + 1) * (change <= _LARGEST_CHANGE * noise)
        table[_SINCE_JUMP, row] = since_jump if interval_s < np.inf else _JUMP_REMEMBERED - 1
        if interval_s > 0:
            table[_PREVIOUS, row] = table[_TIME, row]
        table[_VALUE, row], table[_TIME, row] = value[row], time[row] if good[row] else -np.inf
        table[_DOUBT, row], table[_EXCUSED, row] = 0.0, np.inf
        if live[row] and not (blamed[row] or on_change[row]) and 0 < interval_s < np.inf:
            squared[row], told, per_noise = change, told + 1, 1 / noise
            rate = max(table[_EXCESS, row], 0.0) / max(table[_EXPOSURE, row], 1e-300)
            excess = min(change, _LARGEST_CHANGE * (noise + rate * interval_s)) * per_noise - 1
            table[_REPORTS, row] = _FORGETTING * table[_REPORTS, row] + 1
            table[_EXCESS, row] = _FORGETTING * table[_EXCESS, row] + excess
            table[_EXPOSURE, row] = _FORGETTING * table[_EXPOSURE, row] + interval_s * per_noise
    return first, newest, told, believed, laps > 0


@Direct
def _find_leftovers(tables: Packed[_Tables], live: Bools, start: float) -> bool:
    (_, _, time, _, outdated, _, _), (_, _, _, leftover), _, _ = unpack(tables)
    count = 0
    for row in range(len(live)):
        leftover[row] = live[row] & ((time[row] < start) | outdated[row])
        count += leftover[row]
    return count > 0


@Direct
def _clear_refuted(tables: Packed[_Tables]) -> None:
    new, _, refuted, _ = unpack(tables)[1]
    for row in range(len(new)):
        refuted[row] &= ~new[row]
