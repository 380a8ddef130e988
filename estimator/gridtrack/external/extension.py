"""Extend a fit over the buses that its meters cannot see, with critical pseudo-measurements.

The chosen rows add exactly as many equations as unknowns, so they end with zero residuals and leave
the metered part as it was. The metered part is also fitted alone, first: that is where bad data is
judged, and it is what remains if the guesses admit no solution.

A critical set passes every error on undamped, and over a large area the errors add up to flows that
no state can carry. Then the candidates are reconciled: all of them are fitted together, with the
metered part held where it is, and the chosen ones take their fitted values.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gridtrack.alarms import name_some
from gridtrack.arrays import Bools, Ints
from gridtrack.external.candidates import Candidates
from gridtrack.observability.selection import select
from gridtrack.solvers.fit import Fit
from gridtrack.solvers.flows import bus_injections, terminal_flows
from gridtrack.solvers.iteration import advance, converge, relinearise
from gridtrack.solvers.problem import Problem

_MOST_LIMIT_ROUNDS = 8
_MOST_VOLTAGE_DEVIATION_PU = 0.4  # further from nominal, a solution is no operating point
_RETRY_AFTER_SCANS = 16
_RECONCILED = (
    "The pseudo-measurements as given admit no solution within limits, so they were reconciled."
)
_NO_SOLUTION = "The pseudo-measurements admit no solution, so they are not used."


@dataclass
class Extension:
    fit: Fit
    guessed: Bools  # by bus: known only through pseudo-measurements
    chosen: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    past_limits: list[str] = field(default_factory=list)


class Extender:
    def __init__(self, inner: Fit, candidates: Candidates) -> None:
        self.candidates = candidates
        problem = inner.problem
        self._count = len(problem.points)
        self._points = problem.points.joined(candidates.points)
        whole = Problem(problem.network, self._points, problem.zero_buses, inner.positions)
        self._critical = Fit(
            whole, inner.positions, "dc" if inner.method == "dc" else "full", recover=False
        )
        self._redundant = self._critical.fork()
        self._reconcile_for_scans = 0

    def choose(self, inner: Fit, now: float) -> Ints:
        """The rows of the whole problem that complete what the inner fit sees."""
        fit = self._critical
        fit.move_switches(inner.positions)
        given = self._widen(inner.live & ~inner.left_out & inner.modelled)
        return select(
            fit.model, inner.closed, inner.islands.energised, given, self._ranked(inner, now)
        )

    def ids(self, rows: Ints) -> list[str]:
        return [self._points.ids[row] for row in rows]

    def extend(self, inner: Fit, now: float) -> Extension:
        self._remember(inner, now)
        self.candidates.release_limits()
        nothing = Extension(inner, np.zeros_like(inner.known_buses))
        if (inner.known_buses | ~inner.islands.energised).all():
            return nothing
        if not len(rows := self.choose(inner, now)):
            return nothing
        self._reconcile_for_scans -= 1
        result = (
            None
            if self._reconcile_for_scans > 0
            else self._within_limits(self._solve, inner, rows, now)
        )
        if result is None or result.past_limits:
            reconciled = self._within_limits(self._reconcile, inner, rows, now)
            if reconciled and (
                result is None or len(reconciled.past_limits) < len(result.past_limits)
            ):
                result, reconciled.notes = reconciled, [_RECONCILED]
                if self._reconcile_for_scans <= 0:
                    self._reconcile_for_scans = _RETRY_AFTER_SCANS
        if result is None:
            nothing.notes = [_NO_SOLUTION]
            return nothing
        if result.past_limits:
            result.notes.append(
                f"No pseudo-measurements keep bus {name_some(result.past_limits)} within limits."
            )
        return result

    def _within_limits(
        self, solve: Callable[[Fit, Ints, float], Fit], inner: Fit, rows: Ints, now: float
    ) -> Extension | None:
        """Solve; while a limit is passed, make it the pseudo-measurement and choose again."""
        candidates, buses, result = self.candidates, inner.problem.network.buses, None
        candidates.release_limits()
        for _ in range(_MOST_LIMIT_ROUNDS):
            fit = solve(inner, rows, now)
            guessed = fit.known_buses & ~inner.known_buses
            magnitude = fit.x[2 * fit.model.node_of_bus + 1]
            if not (
                fit.solved and (abs(magnitude[guessed] - 1) < _MOST_VOLTAGE_DEVIATION_PU).all()
            ):
                self._critical.solved = False
                break
            result = Extension(fit, guessed, self.ids(rows[fit.weight[rows] > 0]))
            if not candidates.external.enforce_limits or fit.method == "dc":
                break
            reactive = fit.h[self._count + 1 :: 3][: len(buses)]
            past, any_new = candidates.hold_at_limits(guessed, magnitude, reactive)
            result.past_limits = [buses.ids[bus] for bus in np.flatnonzero(past)]
            if not any_new:
                break
            rows = self.choose(inner, now)
        return result

    def _solve(self, inner: Fit, rows: Ints, now: float) -> Fit:
        self._load(self._critical, inner, rows, now)
        converge(self._critical)
        return self._critical.fork()

    def _reconcile(self, inner: Fit, _: Ints, now: float) -> Fit:
        """Two linear steps share the mismatch out, and the candidates then take what they gave.

        The exact optimum would mean no more, and is hard to reach: large flows that only add losses
        cost such loose values almost nothing, and the iteration swings between them.
        """
        fit, rows = self._redundant, self._ranked(inner, now)
        fit.solved = False
        self._load(fit, inner, rows, now)
        with np.errstate(all="ignore"):
            advance(fit, relinearise(fit))
            step = relinearise(fit)
            fitted = fit.value.copy()
            fitted[rows] = (fit.h + fit.linear.factor.times(step))[rows]
            fit.value = fitted
            advance(fit, step)
        converge(fit)
        held = fit.fork()
        if held.solved:
            nodes = inner.model.node_of_bus[inner.known_buses]
            held.hold(np.concatenate([2 * nodes, 2 * nodes + 1]), inner.x)
            converge(held)
        return held

    def _load(self, fit: Fit, inner: Fit, rows: Ints, now: float) -> None:
        own, live = slice(self._count), self._widen(inner.live)
        live[rows] = True
        value = np.append(inner.value[own], self.candidates.values())
        fit.move_switches(inner.positions)
        fit.load(
            value, np.append(inner.sigma[own], self.candidates.sigmas(now)), live[: len(value)]
        )
        fit.left_out = self._widen(inner.left_out)
        fit.outdated = np.append(inner.outdated, np.ones(len(value) - self._count, np.bool_))
        anchors = inner.coverage.anchors
        fit.prefer_anchors(anchors[inner.known_buses[anchors]])
        if not fit.solved:
            fit.prepare()
            fit.restart(None)

    def _ranked(self, inner: Fit, now: float) -> Ints:
        rows = self._count + self.candidates.ranked(now, inner.known_buses, inner.closed)
        return np.compress(self._critical.modelled[rows], rows)

    def _remember(self, inner: Fit, now: float) -> None:
        """The last estimate of a bus is the best guess for it once its telemetry is lost."""
        if inner.method != "dc":
            buses = np.flatnonzero(inner.known_buses)
            injection = bus_injections(inner, inner.x, terminal_flows(inner, inner.x))
            values = np.column_stack([injection, inner.x[2 * inner.model.node_of_bus + 1]])
            self.candidates.offer(buses, values[buses], now)

    def _widen(self, by_inner_row: Bools) -> Bools:
        return np.insert(by_inner_row, self._count, np.zeros(len(self.candidates.points), np.bool_))
