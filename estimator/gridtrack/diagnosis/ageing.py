"""How far readings left over from earlier scans can still be trusted.

A leftover's deviation is σ² + (doubt · size)². Doubt grows with age, and with the movement that the
newer readings show. A conflict that remains is taken for a change of the grid, unless a few of the
newest readings explain it on their own.
"""

from fnmatch import fnmatchcase

import numpy as np

from gridtrack.arrays import Bools, Floats
from gridtrack.diagnosis.budget import Budget
from gridtrack.diagnosis.identify import Evidence, identify
from gridtrack.diagnosis.screening import confirm_unclean
from gridtrack.errors import InputError, suggestion
from gridtrack.model.kinds import Kind
from gridtrack.model.points import Points
from gridtrack.options import Options
from gridtrack.solvers.fit import Fit
from gridtrack.solvers.iteration import converge
from gridtrack.timeline.latest import Latest

_FEW = 3  # so many jumps are bad meters; more are a moving grid
_WITNESSES = 30  # the least number of recent readings in which to look for movement
_VOLTAGE_SIZE_PU, _ANGLE_SIZE_RAD = 0.15, 0.5  # what doubling the load might do to them


class Ageing:
    def __init__(self, latest: Latest, options: Options) -> None:
        self._latest, self._options = latest, options
        self.on_change = _matching(latest.points, options)
        self.leftover = np.zeros(len(latest.value), np.bool_)
        self.new = self.leftover  # arrived in the scan that closed last
        self._doubt = np.zeros(len(latest.value))
        self._scan_start = self._last_close = -np.inf
        self._outdated_until = np.full(len(latest.value), -np.inf)
        self._movement = 0.0

    def note_switching(self, time: float) -> None:
        """Readings from before this time describe another network."""
        latest = self._latest
        # A switch may be stamped by another clock than the readings. Unless the two plainly agree,
        # only the readings already here are outdated by it.
        same_clock = abs(time - latest.newest) < self._options.longest_scan_s
        until = (
            np.nextafter(time, -np.inf)
            if same_clock
            else np.where(latest.time < time, latest.time, -np.inf)
        )
        self._outdated_until = np.maximum(self._outdated_until, until)

    @property
    def outdated(self) -> Bools:
        """By point: its reading is from before the last switching."""
        return (self._latest.time <= self._outdated_until) & ~self.on_change

    def expired(self, now: float) -> Bools:
        latest = self._latest
        silent: Bools = (latest.time < now - self._options.stale_after_s) & np.isfinite(latest.time)
        return silent & ~self.on_change

    def forget_later_than(self, time: float) -> None:
        """The clock has been set back to this time."""
        self._scan_start, self._last_close = (
            min(self._scan_start, time),
            min(self._last_close, time),
        )
        self._outdated_until = np.minimum(self._outdated_until, time)

    def next_expiry(self, now: float) -> float:
        """The time after `now` at which a point expires if none reports."""
        due = self._latest.time[~self.on_change] + self._options.stale_after_s
        return float(due.min(initial=np.inf, where=due >= now))

    def close_scan(self, live: Bools, witnesses: Bools) -> None:
        """Sort the live readings into this scan's and leftovers, and weigh how the grid moved."""
        latest = self._latest
        if arrived := latest.arrived.any():
            self.new = latest.arrived.copy()
            latest.arrived[:] = False
            self._doubt[self.new] = 0.0
            first = latest.time.min(initial=np.inf, where=self.new)
            self._scan_start = max(first, latest.newest - self._options.longest_scan_s)
            # Points that reported twice show that the scan holds an earlier one.
            lapped = latest.previous_time.max(initial=-np.inf, where=self.new)
            if lapped >= first:
                self._scan_start = max(self._scan_start, np.nextafter(lapped, np.inf))
        self.leftover = live & ((latest.time < self._scan_start) | self.outdated) & ~self.on_change
        if arrived and self.leftover.any():
            self._weigh_movement(witnesses & live)
        self._last_close = latest.newest

    def _weigh_movement(self, witnesses: Bools) -> None:
        latest = self._latest
        self._movement = 0.0
        usable = witnesses & (latest.points.kind > Kind.V) & np.isfinite(latest.previous_time)
        rows = np.flatnonzero(usable & ~self.leftover & ~self.on_change)
        if len(rows) < _WITNESSES:
            rows = np.flatnonzero(usable)
            rows = rows[np.argsort(-latest.time[rows], kind="stable")[:_WITNESSES]]
        current = rows[latest.time[rows] >= self._scan_start]
        size = self._size()
        for group in (current, rows)[: 1 + (len(current) < len(rows))]:
            noise = 2 * latest.sigma[group] ** 2
            change = (latest.value[group] - latest.previous_value[group]) ** 2 / noise
            kept = np.argsort(-change)[min(_FEW, -(-len(group) // 3)) :]
            excess = change[kept].sum() - len(kept) - 4 * np.sqrt(2 * len(kept))
            if excess > 0:
                movement = min(2 * np.sqrt(excess / (size[group] ** 2 / noise)[kept].sum()), 1.0)
                interval = np.median(latest.time[group] - latest.previous_time[group])
                share = min(1.0, (latest.newest - self._last_close) / interval)
                older = self.leftover & (latest.time < latest.time[group].min())
                grown = np.clip(self._doubt + share * movement, movement, 1.0)
                self._doubt = np.where(older, grown, self._doubt)
                self._movement = max(self._movement, movement if older.any() else 0.0)

    def _size(self) -> Floats:
        """About how much each point would change if the grid's loading doubled."""
        latest, kind = self._latest, self._latest.points.kind
        size = np.minimum(abs(latest.value), 1e4)
        flows = size[(kind > Kind.V) & latest.good]
        size += np.median(flows) if len(flows) else 0.0
        size[kind == Kind.V], size[kind == Kind.VA] = _VOLTAGE_SIZE_PU, _ANGLE_SIZE_RAD
        return np.maximum(size, latest.sigma)

    def sigma(self, now: float) -> Floats:
        latest, options = self._latest, self._options
        if not self.leftover.any():
            return latest.sigma
        age_s = now - np.where(self.leftover, latest.time, now)
        doubt = self._doubt * self.leftover
        doubt += options.drift_per_s * np.maximum(age_s - options.fresh_for_s, 0)
        return np.hypot(latest.sigma, doubt * self._size()) if doubt.any() else latest.sigma

    def reconcile(self, fit: Fit, budget: Budget, now: float) -> bool:
        """Given a fit that fails its tests, widen the leftovers that are out of date.

        Return whether it still fails.
        """
        count = len(self.leftover)
        if not self.leftover.any() or (fit.solved and self._newest_are_to_blame(fit, budget)):
            return True
        for everywhere in (False, False, False, True):
            if everywhere or not fit.solved:
                self._doubt = np.where(self.leftover, np.maximum(self._doubt, 1.0), self._doubt)
            else:
                residual = abs(fit.residual[:count])
                in_conflict = self.leftover & (residual**2 > 6 * fit.residual_variance()[:count])
                wider = np.maximum(self._doubt, 4 * residual / self._size())
                self._doubt = np.where(in_conflict, wider, self._doubt)
            gave_up = everywhere or not fit.solved
            sigma = np.where(fit.left_out[:count], self._latest.sigma, self.sigma(now))
            fit.load(fit.value[:count], sigma, fit.live[:count])
            if converge(fit) and not confirm_unclean(fit, budget):
                return False
            if gave_up:
                break
        return True

    def _newest_are_to_blame(self, fit: Fit, budget: Budget) -> bool:
        latest, limit = self._latest, budget.residual_limit
        if (self.leftover & self.outdated).any():
            return False
        suspects = identify(Evidence(fit), limit, np.ones(len(fit.value), np.bool_), [])
        if not 0 < len(suspects) <= _FEW:
            return False
        usual = np.hypot(np.sqrt(2) * latest.sigma, self._movement * self._size())
        is_first = ~np.isfinite(latest.previous_time)
        jump = abs(latest.value - latest.previous_value) / usual * ~is_first
        in_turns = np.count_nonzero(self.new) > _FEW
        cadence_s = np.subtract(latest.time, latest.previous_time, 0 * jump, where=~is_first)
        due_in_s = latest.time + cadence_s - latest.newest
        is_due_soon = (
            self.leftover & (due_in_s > 0.1 * cadence_s) & (due_in_s < self._options.longest_scan_s)
        )
        for row, score in suspects:
            if row >= len(jump) or not self.new[row]:
                return False
            if not (is_first[row] or jump[row] > 4 or score > 4 * limit):
                return False
            # Meters fail alone. A neighbour that moved too is a witness to a real change.
            near = (_near(fit, row) & (fit.weight > 0))[: len(jump)]
            near[row] = False
            since = latest.time.min(initial=np.inf, where=near & self.leftover)
            if (near & (jump > 3) & (self.new | (latest.time > since))).any():
                return False
            if in_turns and jump[row] > 3 and (near & is_due_soon).any():
                return False  # they will bear it out or not in a moment
        return True


def _near(fit: Fit, row: int) -> Bools:
    """The rows at this row's node or one branch away."""
    model = fit.model
    node = model.node_of_bus[model.bus]
    ends = model.terminal_node.reshape(-1, 2)
    return np.isin(node, np.append(ends[(ends == node[row]).any(axis=1)], node[row]))


def _matching(points: Points, options: Options) -> Bools:
    chosen = np.zeros(len(points), np.bool_)
    problems = []
    for pattern in map(str, options.on_change):
        if pattern in points.index:
            chosen[points.index[pattern]] = True
        elif any(hits := [fnmatchcase(name, pattern) for name in points.ids]):
            chosen |= hits
        else:
            problems.append(
                f"on_change: {pattern!r} matches no point{suggestion(pattern, points.ids)}"
            )
    if problems:
        raise InputError(*problems)
    return chosen
