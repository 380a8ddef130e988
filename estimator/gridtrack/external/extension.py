"""Extend a fit over the buses that its meters cannot see, with critical pseudo-measurements.

The chosen rows add exactly as many equations as unknowns, so they end with zero residuals and leave
the metered part as it was. The metered part is also fitted alone, first: that is where bad data is
judged, and it is what remains if the guesses admit no solution.

A critical set passes every error on undamped, and over a large area the errors add up to flows that
no state can carry. Then the candidates are reconciled: all of them are fitted together, with the
metered part held where it is, and the chosen ones take their fitted values.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from gridtrack.alarms import name_some
from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.external.candidates import Candidates
from gridtrack.external.case import BY_BUS, Q
from gridtrack.model.angles import wrapped
from gridtrack.model.columns import ACTIVE, columns_of
from gridtrack.observability.selection import select
from gridtrack.solvers.flows import bus_injections, terminal_flows
from gridtrack.solvers.frame import Frame
from gridtrack.solvers.problem import Problem
from gridtrack.solvers.scan import Scan
from gridtrack.solvers.solution import Solution
from gridtrack.solvers.solver import Solver
from gridtrack.solvers.start import Start, aligned, flat_start

_MOST_LIMIT_ROUNDS = 8
_MOST_VOLTAGE_DEVIATION_PU = 0.4  # further from nominal, a solution is no operating point
_RETRY_AFTER_SCANS = 16
_RECONCILED = (
    "The pseudo-measurements as given admit no solution within limits, so they were reconciled."
)
_NO_SOLUTION = "The pseudo-measurements admit no solution, so they are not used."


@dataclass
class Extension:
    solution: Solution
    guessed: Bools  # by bus: known only through pseudo-measurements
    chosen: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    past_limits: list[str] = field(default_factory=list)


class Extender:
    def __init__(self, inner: Solver, candidates: Candidates) -> None:
        self.candidates = candidates
        problem, network = inner.problem, inner.problem.network
        self._count = len(problem.points)
        self._points = problem.points.joined(candidates.points)
        whole = Problem(
            network,
            self._points,
            problem.zero_buses,
            network.initial_positions(),
            problem.unmetered,
            problem.model.standing,
        )
        self._solver = Solver(whole, "dc" if inner.method == "dc" else "full")
        self._start: Start | None = None
        self._reconcile_for_scans = 0

    def choose(self, frame: Frame, now: float) -> Ints:
        """The rows of the whole problem that complete what the metered part's frame sees."""
        problem = self._solver.problem.for_positions(frame.positions)
        if problem is not self._solver.problem:
            self._solver, self._start = replace(self._solver, problem=problem), None
        given, ranked = self._widen(frame.offered), self._ranked(frame, now)
        return select(problem.model, frame.closed, frame.islands.energised, given, ranked)

    def ids(self, rows: Ints) -> list[str]:
        return [self._points.ids[row] for row in rows]

    def extend(self, inner: Solution, now: float) -> Extension:
        self.candidates.release_limits()
        known, injection = inner.frame.known_buses, self._remember(inner, now)
        nothing = Extension(inner, np.zeros_like(known))
        if (known | ~inner.coverage.energised).all() or not len(
            rows := self.choose(inner.frame, now)
        ):
            return nothing
        self.candidates.follow(injection[:, ACTIVE], known)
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
        self,
        solve: Callable[[Solution, Ints, float], Solution],
        inner: Solution,
        rows: Ints,
        now: float,
    ) -> Extension | None:
        """Solve; while a limit is passed, make it the pseudo-measurement and choose again."""
        candidates, buses, result = self.candidates, inner.problem.network.buses, None
        candidates.release_limits()
        for _ in range(_MOST_LIMIT_ROUNDS):
            whole = solve(inner, rows, now)
            guessed = whole.frame.known_buses & ~inner.frame.known_buses
            magnitude = whole.model.columns.magnitudes(whole.x)[whole.model.node_of_bus]
            if not (
                whole.converged and (abs(magnitude[guessed] - 1) < _MOST_VOLTAGE_DEVIATION_PU).all()
            ):
                self._start = whole.cold
                break
            result = Extension(whole, guessed, self.ids(rows[whole.used[rows]]))
            if not candidates.external.enforce_limits or whole.method == "dc":
                break
            reactive = whole.h[self._count + Q :: BY_BUS][: len(buses)]
            past, any_new = candidates.hold_at_limits(guessed, magnitude, reactive)
            result.past_limits = [buses.ids[bus] for bus in np.flatnonzero(past)]
            if not any_new:
                break
            rows = self.choose(inner.frame, now)
        return result

    def _solve(self, inner: Solution, rows: Ints, now: float) -> Solution:
        scan, start = self._scan(inner, rows, now), self._start
        if start is None or start.x is None:
            start = self._from_case(inner, scan)
        whole = self._solver.solve(scan, start)
        self._start = whole.warm
        return whole

    def _from_case(self, inner: Solution, scan: Scan) -> Start:
        """The file's power flow, turned to meet the metered part. From a flat start, a large area
        that hangs on a few ties does not converge."""
        frame = self._solver.frame(scan, self._start.frame if self._start else None)
        model, voltage = inner.model, self.candidates.case.voltage
        if voltage is None or inner.method == "dc" or not (known := inner.frame.known_buses).any():
            return Start(frame)
        x, filed, angles = flat_start(frame), model.state(voltage), model.columns.angles
        is_live = model.columns.magnitudes(filed) > 0
        angles(x)[is_live] += wrapped(angles(filed - x))[is_live]
        model.columns.magnitudes(x)[is_live] = model.columns.magnitudes(filed)[is_live]
        angles(x)[:] += np.median(angles(inner.x - x)[model.node_of_bus[known]])
        return Start(frame, aligned(np.where(inner.coverage.known, inner.x, x), frame, scan.value))

    def _reconcile(self, inner: Solution, _: Ints, now: float) -> Solution:
        """Two linear steps share the mismatch out, and the candidates then take what they gave.

        The exact optimum would mean no more, and is hard to reach: large flows that only add losses
        cost such loose values almost nothing, and the iteration swings between them.
        """
        solver, rows = self._solver, self._ranked(inner.frame, now)
        scan = self._scan(inner, rows, now)
        with np.errstate(all="ignore"):
            first = solver.linearise(scan, self._from_case(inner, scan))
            second = solver.linearise(scan, Start(first.frame, solver.advance(first)))
            fitted = scan.value.copy()
            fitted[rows] = (second.h + second.linear.factor.times(second.linear.solution()))[rows]
            scan = replace(scan, value=fitted)
            whole = solver.solve(scan, Start(first.frame, solver.advance(second)))
        if not whole.converged:
            return whole
        held, x = columns_of(inner.model.node_of_bus[inner.frame.known_buses]), whole.x.copy()
        x[held] = inner.x[held]
        return solver.solve(scan, Start(whole.frame.holding(held), x))

    def _scan(self, inner: Solution, rows: Ints, now: float) -> Scan:
        own, anchors, live = inner.scan, inner.coverage.anchors, self._widen(inner.scan.live)
        live[rows], count = True, self._count
        return replace(
            own,
            value=np.insert(own.value, count, self.candidates.values()),
            sigma=np.insert(own.sigma, count, self.candidates.sigmas(now)),
            live=live,
            left_out=self._widen(own.left_out),
            outdated=~self._widen(~own.outdated),
            anchors=anchors[inner.frame.known_buses[anchors]],
        )

    def _ranked(self, frame: Frame, now: float) -> Ints:
        rows = self._count + self.candidates.ranked(now, frame.known_buses, frame.closed)
        return np.compress(self._solver.modelled[rows], rows)

    def _remember(self, inner: Solution, now: float) -> Floats:
        """The last estimate of a bus is the best guess for it once its telemetry is lost."""
        injection = bus_injections(inner, inner.x, terminal_flows(inner, inner.x))
        if inner.method != "dc":
            buses, model = np.flatnonzero(inner.frame.known_buses), inner.model
            magnitude = model.columns.magnitudes(inner.x)[model.node_of_bus]
            self.candidates.offer(buses, np.column_stack([injection, magnitude])[buses], now)
        return injection

    def _widen(self, by_inner_row: Bools) -> Bools:
        return np.insert(by_inner_row, self._count, np.zeros(len(self.candidates.points), np.bool_))
