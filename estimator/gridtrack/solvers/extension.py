"""Extend a fit over the buses that its meters cannot see, with critical pseudo-measurements.

The chosen rows add exactly as many equations as unknowns, so they end with zero residuals and leave
the metered part as it was. The metered part is also fitted alone, first: that is where bad data is
judged, and it is what remains if the guesses admit no solution.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from gridtrack.alarms import name_some
from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.observability.candidates import Candidates
from gridtrack.observability.selection import select
from gridtrack.solvers.fit import Fit
from gridtrack.solvers.flows import bus_injections, terminal_flows
from gridtrack.solvers.iteration import converge
from gridtrack.solvers.problem import Problem

_MOST_LIMIT_ROUNDS = 8
_MOST_VOLTAGE_DEVIATION_PU = 0.4  # further from nominal, a solution is no operating point
_LOOSENESS = 1e3
_RECONCILED = "The pseudo-measurements as given admit no solution, so they were first reconciled."
_NO_SOLUTION = "The pseudo-measurements admit no solution, so they are not used."


@dataclass
class Extension:
    fit: Fit
    guessed: Bools  # by bus: known only through pseudo-measurements
    chosen: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class Extender:
    def __init__(self, inner: Fit, candidates: Candidates) -> None:
        self.candidates = candidates
        problem = inner.problem
        self._count = len(problem.points)
        points = problem.points.joined(candidates.points)
        whole = Problem(problem.network, points, problem.zero_buses, inner.positions)
        self._fit = Fit(
            whole, inner.positions, "dc" if inner.method == "dc" else "full", recover=False
        )
        self._loose = self._fit.fork()

    def choose(self, inner: Fit, now: float) -> Ints:
        """The rows of the whole problem that complete what the inner fit sees."""
        fit, count = self._fit, self._count
        fit.move_switches(inner.positions)
        given = self._widen(inner.live & ~inner.left_out & inner.modelled, False)
        ranked = count + self.candidates.ranked(now, inner.known_buses, inner.closed)
        return select(
            fit.model, inner.closed, inner.islands.energised, given, ranked[fit.modelled[ranked]]
        )

    def chosen_ids(self, inner: Fit, now: float) -> list[str]:
        return [self._fit.problem.points.ids[row] for row in self.choose(inner, now)]

    def extend(self, inner: Fit, now: float) -> Extension:
        result = Extension(inner, np.zeros_like(inner.known_buses))
        self._remember(inner, now)
        if (inner.known_buses | ~inner.islands.energised).all():
            return result
        self.candidates.release_limits()
        for _ in range(_MOST_LIMIT_ROUNDS):
            if not len(rows := self.choose(inner, now)):
                break
            notes = []
            if not self._solve(inner, rows, self.candidates.values(), now):
                values = self._reconciled(inner, now)
                if values is None or not self._solve(inner, rows, values, now, self._loose.x):
                    return result if result.chosen else replace(result, notes=[_NO_SOLUTION])
                notes.append(_RECONCILED)
            fit = self._fit
            chosen = [fit.problem.points.ids[row] for row in rows[fit.weight[rows] > 0]]
            result = Extension(fit.fork(), fit.known_buses & ~inner.known_buses, chosen, notes)
            if not self.candidates.external.enforce_limits or fit.method == "dc":
                break
            state = result.guessed, *self._voltage_and_reactive_power()
            past = np.any(
                [violated for _, violated, _ in self.candidates.violations(*state)], axis=0
            )
            if names := [fit.problem.network.buses.ids[bus] for bus in np.flatnonzero(past)]:
                notes.append(f"No pseudo-measurements keep bus {name_some(names)} within limits.")
            if not self.candidates.hold_at_limits(*state):
                break
        return result

    def _remember(self, inner: Fit, now: float) -> None:
        """The last estimate of a bus is the best guess for it once its telemetry is lost."""
        model, buses = inner.model, np.flatnonzero(inner.known_buses)
        if inner.method != "dc":
            voltage = inner.x[2 * model.node_of_bus + 1]
            injection = bus_injections(inner, inner.x, terminal_flows(inner, inner.x))
            self.candidates.offer(buses, np.column_stack([injection, voltage])[buses], now)

    def _widen(self, by_inner_row: Bools, filler: bool) -> Bools:
        return np.insert(by_inner_row, self._count, np.full(len(self.candidates.points), filler))

    def _load(self, fit: Fit, inner: Fit, rows: Ints, value: Floats, sigma: Floats) -> None:
        live = self._widen(inner.live, False)
        live[rows] = True
        fit.move_switches(inner.positions)
        fit.load(value, np.append(inner.sigma[: self._count], sigma), live[: len(value)])
        fit.left_out = self._widen(inner.left_out, False)
        anchors = inner.coverage.anchors
        fit.prefer_anchors(anchors[inner.known_buses[anchors]])

    def _solve(
        self, inner: Fit, rows: Ints, values: Floats, now: float, start: Floats | None = None
    ) -> bool:
        fit = self._fit
        value = np.append(inner.value[: self._count], values)
        self._load(fit, inner, rows, value, self.candidates.sigmas(now))
        if start is not None:
            fit.prepare()
            fit.restart(start)
        elif not fit.solved:
            fit.prepare()
            fit.restart(None)
        if converge(fit):
            magnitude = fit.x[2 * fit.model.node_of_bus[fit.known_buses & ~inner.known_buses] + 1]
            fit.solved = bool((abs(magnitude - 1) < _MOST_VOLTAGE_DEVIATION_PU).all())
        return fit.solved

    def _reconciled(self, inner: Fit, now: float) -> Floats | None:
        """The nearest values that agree with one another and with the metered part, held fixed.

        A critical set passes every error on undamped. Over a large area the errors add up to flows
        that no state can carry, whereas all the candidates together share them out.
        """
        own, loose = slice(self._count), self._loose
        held = np.where(inner.weight[own] > 0, inner.h[own], inner.value[own])
        rows = self._count + self.candidates.ranked(now, inner.known_buses, inner.closed)
        value = np.append(held, self.candidates.values())
        self._load(loose, inner, rows, value, _LOOSENESS * self.candidates.sigmas(now))
        if not loose.solved:
            loose.prepare()
            loose.restart(None)
        return loose.h[self._count : len(value)] if converge(loose) else None

    def _voltage_and_reactive_power(self) -> tuple[Floats, Floats]:
        by_bus = self._fit.h[self._count :][: 3 * len(self._fit.problem.network.buses)].reshape(
            -1, 3
        )
        return by_bus[:, 2], by_bus[:, 1]
