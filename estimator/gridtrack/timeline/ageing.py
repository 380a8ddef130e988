"""How far readings left over from earlier scans can still be trusted.

A leftover's variance is σ² + rate·age + (doubt·size)². Each point's rate is learned from its own
changes. Doubt grows once the reading is no longer fresh, with any sudden movement that the newer
readings show, and when the diagnosis finds that the grid has moved on from it: an *excuse*.
"""

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.memory import Remembers
from gridtrack.options import Options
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
        self._value, self._doubt = np.zeros((2, count))
        self._time, self.previous_time = np.full((2, count), -np.inf)
        self._reports, self._excess, self._exposure = np.zeros((3, count))
        self._excused_at = np.full(count, np.inf)
        self._refuted = np.zeros(count, np.bool_)  # was excused, but had not moved
        self._since_jump = np.zeros(count)  # reports
        self.new = np.zeros(count, np.bool_)  # arrived in the last scan that brought anything
        self.leftover = np.zeros(count, np.bool_)
        self.has_leftovers = False
        self._scan_start = self._switched_at = -np.inf
        self._now = 0.0

    def resume(self, newest: float) -> None:
        """With readings, but no memory of the scans that brought them."""
        self._scan_start = newest - self._options.scan_window_s
        self._value[:], self._time[:] = self._latest.value, self._latest.time

    def note_switching(self, time: float) -> None:
        self._switched_at = max(self._switched_at, time)

    def close_scan(self, live: Bools, blamed: Bools, now: float) -> None:
        """Learn from the readings that arrived, and sort the live ones into new and left over."""
        latest, options, movement, self._now = self._latest, self._options, 0.0, now
        if latest.arrived.any():
            self.new[:] = new = latest.arrived
            first, newest = latest.time.min(initial=np.inf, where=new), latest.time.max()
            # Points that reported twice show that the scan holds an earlier one.
            span_s = options.scan_window_s if latest.lapped.any() else options.longest_scan_s
            self._scan_start = float(max(first, newest - span_s))
            latest.outdated[new & (latest.time < self._switched_at)] = True
            movement = self._learn(np.flatnonzero(new), live & ~blamed)
        # An on-change point that has not reported by now has not moved.
        lapsed = self._on_change & (self._excused_at < now - options.fresh_for_s)
        self._doubt[lapsed], self._excused_at[lapsed], self._refuted[lapsed] = 0.0, np.inf, True
        if now > self._switched_at + options.fresh_for_s:
            latest.outdated[self._on_change] = False
        self.leftover = live & ((latest.time < self._scan_start) | latest.outdated)
        self.has_leftovers = bool(self.leftover.any())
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
        return self.new & ~self._refuted & (self._since_jump >= _JUMP_REMEMBERED)

    @property
    def in_doubt(self) -> Bools:
        """The readings that are known to be out of date."""
        return self.leftover & (self._latest.outdated | (self._doubt > 0))

    def next_lapse(self) -> float:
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
        self._refuted[self.new] = False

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
        return np.divide(self._excess, self._exposure, np.zeros(len(shown)), where=shown)

    def _learn(self, rows: Ints, believed: Bools) -> float:
        """Take in these points' changes. Return the share of its size by which the grid moved."""
        latest = self._latest
        interval_s, change = (
            latest.time[rows] - self._time[rows],
            latest.value[rows] - self._value[rows],
        )
        noise = 2 * latest.sigma[rows] ** 2
        was_excused = np.isfinite(self._excused_at[rows])
        has_moved = change**2 > _MOVED * noise
        self._refuted[rows] = ~has_moved & (was_excused | self._refuted[rows])
        self._doubt[rows], self._excused_at[rows] = 0.0, np.inf
        since_jump = np.where(change**2 > _LARGEST_CHANGE * noise, 0, self._since_jump[rows] + 1)
        self._since_jump[rows] = np.where(interval_s < np.inf, since_jump, _JUMP_REMEMBERED - 1)
        later = rows[interval_s > 0]
        self.previous_time[later] = self._time[later]
        self._value[rows] = latest.value[rows]
        self._time[rows] = np.where(latest.good[rows], latest.time[rows], -np.inf)

        told = believed[rows] & ~self._on_change[rows] & (interval_s > 0) & (interval_s < np.inf)
        rows, interval_s, noise = rows[told], interval_s[told], noise[told]
        squared = change[told] ** 2
        so_far = np.maximum(self._excess[rows], 0) / np.maximum(self._exposure[rows], 1e-300)
        expected = noise + so_far * interval_s
        excess = np.minimum(squared, _LARGEST_CHANGE * expected) / noise - 1
        for total, term in (
            (self._reports, 1.0),
            (self._excess, excess),
            (self._exposure, interval_s / noise),
        ):
            total[rows] = _FORGETTING * total[rows] + term
        if len(rows) == np.count_nonzero(believed) or len(rows) <= _FEW:
            return 0.0
        usual = noise + self._rate()[rows] * interval_s
        kept = np.argsort(-squared / usual)[_FEW:]
        excess_sum = (squared / usual - 1)[kept].sum()
        if excess_sum <= _SIGNIFICANT * np.sqrt(2 * len(kept)):
            return 0.0
        return float(2 * np.sqrt(excess_sum / (self.size()[rows] ** 2 / usual)[kept].sum()))
