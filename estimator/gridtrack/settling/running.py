"""The running test: J and its verdict, current after every reading."""

from dataclasses import replace

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.diagnosis.prices import Limits
from gridtrack.givens.path import Walk
from gridtrack.model.columns import HALVES, by_block
from gridtrack.packing import Packed
from gridtrack.results import Step, as_step
from gridtrack.settling.taking import (
    IMPOSSIBLE,
    REWEIGHED,
    reading_tables,
    replace_one,
    sort_batch,
    worst_row,
)
from gridtrack.solvers.linearisation import Linearisation
from gridtrack.solvers.solution import Solution
from gridtrack.solvers.start import Start
from gridtrack.timeline.line import Timeline

# An error lifts its neighbours' scores too, but theirs were as high before they reported.
_OWN_DOING = 4.0
_MOST_NAMED = 5


class RunningTest:
    """Its own copy of a solution's factor, kept equal to the problem linearised there.

    Old readings keep their aged weights, and a new one gets its full weight. Readings that the
    factor cannot judge wait for the scan to close: those of blamed points, and those in an
    unobservable area. Impossible values never enter it, and are suspect.
    """

    def __init__(
        self,
        origin: Solution,
        timeline: Timeline,
        limits: Limits,
        bounds: tuple[Floats, Floats],
        modelled: Bools,
    ) -> None:
        self.origin, self._limits = origin, limits
        low, high = bounds
        admitted = origin.coverage.predictable & ~origin.scan.left_out & modelled
        if timeline.has_suspended:
            admitted[: len(timeline.suspended)] &= ~timeline.suspended
            low = np.where(timeline.suspended, -np.inf, low)
            high = np.where(timeline.suspended, np.inf, high)
        self._readings = reading_tables(timeline, (low, high), admitted, origin)
        linear = origin.linear
        if origin.converged:
            self._factor = linear.factor.recentred(origin.residual * origin.used, origin.objective)
        else:
            self._factor = linear.factor.copy()
        self._linear = Linearisation(self._factor, linear.at, linear.recovered)
        self._step_limit, self._recovered = limits.step, len(linear.recovered)
        self._dof, self._threshold = -1, 0.0
        self._step: Floats | None = None
        self._walk: Walk | None = None  # the one that is packed
        self._halves: list[float] | None = None
        self._recount_halves()
        self.suspects: list[int] = []  # readings that failed by their own doing, to be taken away

    def _recount_halves(self) -> None:
        """The decoupled method tests its active and its reactive factor separately."""
        if self.origin.method == "decoupled":
            factor, half = self._factor, self.origin.model.half
            terms = factor.weight * (factor.rhs - factor.times(factor.solution())) ** 2
            self._halves = np.bincount(half, terms, len(HALVES)).tolist()
            self._dof = -1

    def step(self, suspect: bool = False) -> Step:
        factor = self._factor
        objective, dof = factor.objective, factor.dof - self._recovered
        objective = 0.0 if objective < 0 else objective
        if dof != self._dof:
            self._dof, self._threshold = dof, self._limits.objective(dof)
            if self._halves is not None:
                rows = np.bincount(self.origin.model.half[factor.weight > 0], minlength=len(HALVES))
                states = by_block(~self.origin.coverage.pinned).sum(axis=0)
                self._half_dofs = np.maximum(rows - states, 0).tolist()
        if self._halves is None:
            return as_step(
                (objective, dof, self._threshold, suspect or 0 < self._threshold < objective)
            )
        return Step(
            objective, dof, self._threshold, suspect or any(s.suspect for s in self.halves())
        )

    def halves(self) -> list[Step]:
        if self._halves is None:
            return []
        limits = [self._limits.objective(dof, parts=len(HALVES)) for dof in self._half_dofs]
        tests = zip(self._halves, self._half_dofs, limits, strict=True)
        return [Step(total, dof, limit, 0 < limit < total) for total, dof, limit in tests]

    def tracking_state(self) -> Floats:
        """The state at which J is least in the linear model."""
        return self.origin.x + self._solution()

    def start(self) -> Start:
        """For settling: its first iteration is already made, unless something looks wrong."""
        x = self.origin.x if self.step().suspect else self.tracking_state()
        shift = self.origin.shift if self.origin.converged else None
        linear = replace(self._linear) if self._recovered else self._linear
        return Start(self.origin.frame, x, shift, linear, self._factor.rotations)

    def cold_start(self) -> Start:
        """Where it began at a flat state. Only the full method's factor depends on that."""
        linear = None if self.origin.method == "full" else replace(self._linear)
        return Start(self.origin.frame, linear=linear, rotations=self._factor.rotations)

    @property
    def rotations(self) -> int:
        return self._factor.rotations

    def take(self, row: int) -> Step:
        """Bring one point's latest reading into the factor."""
        factor, self._step = self._factor, None
        before = factor.objective
        if self._walk is not factor.walk:
            self._walk, self._tables = factor.walk, Packed((self._readings, factor.walk))
        manner, weight, rhs, change, old_score, score = replace_one.call(row, self._tables)
        factor.objective = before + change
        if manner == IMPOSSIBLE:
            self.suspects.append(row)
            return self.step(suspect=True)
        if manner == REWEIGHED:
            if factor.weight.item(row) == 0.0:
                score = factor.take(row, weight, rhs)
            elif not factor.reweigh(row, weight):
                weights, factor.rhs[row] = factor.weight.copy(), rhs
                weights[row] = weight
                self._rebuild(weights, factor.rhs)
                return self.step()
            elif weight:
                old_score, score = factor.replace(row, rhs)
        if self._halves is not None:
            self._halves[self.origin.model.half[row]] += factor.objective - before
        if score > self._step_limit and score > _OWN_DOING * old_score:
            self.suspects.append(row)
        return self.step(score > self._step_limit)

    def take_many(self, rows: Ints) -> Step:
        known = len(self.suspects)
        if len(rows) <= self._factor.most_walks:
            suspect = [self.take(row).suspect for row in rows.tolist()]
            return self.step(len(self.suspects) > known or any(suspect[-1:]))
        factor, self._step = self._factor, None
        weight, rhs, impossible = factor.weight.copy(), factor.rhs.copy(), rows.copy()
        changed, refused = sort_batch(rows, self._readings, weight, rhs, impossible)
        if changed > factor.most_walks:
            self._rebuild(weight, rhs)
        else:
            factor.replace_all(rhs)
            for row in (weight != factor.weight).nonzero()[0].tolist() if changed else ():
                self.take(row)
            self._recount_halves()
        suspects = impossible[:refused].tolist() + (
            self._worst(rows) if self.origin.converged else []
        )
        self.suspects[known:] = suspects[:_MOST_NAMED]
        return self.step(bool(suspects))

    def any_impossible(self, rows: Ints) -> bool:
        value, _, good, _, low, high, *_ = self._readings
        return bool((good & ~((low <= value) & (value <= high)))[rows].any())

    def _worst(self, rows: Ints) -> list[int]:
        """The reading with the largest normalized residual, if that is past the limit."""
        factor, origin = self._factor, self.origin
        variances = self._linear.variances(origin.scan.sigma, origin.problem.constraints).of_row
        fit = factor.matrix, self._solution(), factor.weight, factor.rhs
        row = worst_row(rows, self._readings, *fit, variances, self._step_limit)
        return [row] if row >= 0 else []

    def _solution(self) -> Floats:
        if self._step is None:
            self._linear = replace(self._linear) if self._recovered else self._linear
            self._step = self._linear.solution()
        return self._step

    def _rebuild(self, weight: Floats, rhs: Floats) -> None:
        self._factor.rebuild(self._factor.data, weight, rhs)
        self._recount_halves()
