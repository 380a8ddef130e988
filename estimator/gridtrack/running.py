"""The running test: J and its verdict, current after every reading."""

import math

import numpy as np

from gridtrack.arrays import Floats, Ints
from gridtrack.diagnosis.budget import Budget
from gridtrack.model.kinds import Kind
from gridtrack.results import Step
from gridtrack.solvers.fit import Fit, wrapped
from gridtrack.solvers.linearisation import MOST_PATH_UPDATES
from gridtrack.timeline.latest import Latest

# Up to this many readings, a walk for each is cheaper than one pass over the whole factor.
_MOST_WALKS = 24


class RunningTest:
    """Keeps the fit's factor equal to the problem linearised at the fit's state.

    Readings that the factor cannot judge wait for the scan to close: those of blamed points, and
    those in an unobservable area. Impossible values never enter it, and are suspect.
    """

    def __init__(
        self, fit: Fit, latest: Latest, budget: Budget, bounds: tuple[Floats, Floats]
    ) -> None:
        self._fit, self._latest, self._budget = fit, latest, budget
        self._low, self._high = bounds
        self._factor = fit.linear.factor
        self._origin = fit.h
        self._admitted = fit.coverage.predictable & ~fit.left_out & fit.modelled
        self._is_angle = fit.model.kind == Kind.VA
        self._step_limit = budget.step_limit
        self._recovered = len(fit.linear.recovered)
        self._dof, self._threshold = -1, 0.0
        self._halves: list[float] | None = None
        self._recount_halves()

    def _recount_halves(self) -> None:
        """The decoupled method tests its active and its reactive factor separately."""
        if self._fit.method == "decoupled":
            factor, half = self._factor, self._fit.model.half
            terms = factor.weight * (factor.rhs - factor.times(factor.solution())) ** 2
            self._halves = np.bincount(half, terms, 2).tolist()
            self._dof = -1

    def step(self, suspect: bool = False) -> Step:
        factor = self._factor
        objective, dof = max(factor.objective, 0.0), factor.dof - self._recovered
        if dof != self._dof:
            self._dof, self._threshold = dof, self._budget.objective_limit(dof)
            if self._halves is not None:
                rows = np.bincount(self._fit.model.half[factor.weight > 0], minlength=2)
                states = (~self._fit.coverage.pinned).reshape(-1, 2).sum(axis=0)
                self._half_dofs = np.maximum(rows - states, 0).tolist()
        if self._halves is None:
            return Step(objective, dof, self._threshold, suspect or 0 < self._threshold < objective)
        return Step(
            objective, dof, self._threshold, suspect or any(s.suspect for s in self.halves())
        )

    def tracking_state(self) -> Floats:
        """The state at which J is least in the linear model."""
        return self._fit.x + self._fit.linear.recover(self._factor.solution())

    def halves(self) -> list[Step]:
        if self._halves is None:
            return []
        limits = [self._budget.objective_limit(dof, parts=2) for dof in self._half_dofs]
        tests = zip(self._halves, self._half_dofs, limits, strict=True)
        return [Step(total, dof, limit, 0 < limit < total) for total, dof, limit in tests]

    def take(self, row: int) -> Step:
        """Bring one point's latest reading into the factor."""
        latest, factor = self._latest, self._factor
        value = latest.value.item(row)
        if not self._low.item(row) <= value <= self._high.item(row):
            return self.step(suspect=latest.good.item(row))
        if not self._admitted.item(row):
            return self.step()
        rhs = value - self._origin.item(row)
        if self._is_angle.item(row):
            rhs = math.remainder(rhs, math.tau)
        sigma, held, before = latest.sigma.item(row), factor.weight.item(row), factor.objective
        weight = 1 / (sigma * sigma) if latest.good.item(row) else 0.0
        if held == 0.0:
            score = factor.take(row, weight, rhs) if weight else 0.0
        else:
            score = factor.replace(row, rhs) if weight else 0.0
            if weight != held and not factor.reweigh(row, weight):
                self._rebuild(np.array([row]), np.array([weight]), np.array([rhs]))
                return self.step()
        if self._halves is not None:
            self._halves[self._fit.model.half[row]] += factor.objective - before
        return self.step(score > self._step_limit)

    def take_many(self, rows: Ints) -> Step:
        if len(rows) <= _MOST_WALKS:
            steps = [self.take(row) for row in rows.tolist()]
            return self.step(any(step.suspect for step in steps))
        latest, factor = self._latest, self._factor
        possible = ((self._low <= latest.value) & (latest.value <= self._high))[rows]
        suspect = bool(latest.good[rows[~possible]].any())
        rows = rows[possible & self._admitted[rows]]
        rhs = latest.value[rows] - self._origin[rows]
        if len(self._fit.model.angle_rows):
            rhs = np.where(self._is_angle[rows], wrapped(rhs), rhs)
        weight = latest.good[rows] / latest.sigma[rows] ** 2
        same = weight == factor.weight[rows]
        if len(rows) - np.count_nonzero(same) > MOST_PATH_UPDATES:
            self._rebuild(rows, weight, rhs)
        else:
            factor.replace_many(rows[same], rhs[same])
            for row in rows[~same].tolist():
                self.take(row)
            self._recount_halves()
        return self.step(suspect)

    def _rebuild(self, rows: Ints, weight: Floats, rhs: Floats) -> None:
        factor = self._factor
        factor.weight[rows], factor.rhs[rows] = weight, rhs
        factor.rebuild(factor.data, factor.weight, factor.rhs)
        self._recount_halves()
