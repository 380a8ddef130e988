"""The running test: J and its verdict, current after every reading."""

import math
from dataclasses import replace

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.compiled import kernel
from gridtrack.diagnosis.prices import Limits
from gridtrack.model.columns import HALVES, by_block
from gridtrack.results import Step
from gridtrack.solvers.linearisation import CHECKABLE, MOST_PATH_UPDATES, Linearisation
from gridtrack.solvers.solution import Solution
from gridtrack.solvers.start import Start
from gridtrack.timeline.line import Timeline

# Up to this many readings, a walk for each is cheaper than one pass over the whole factor.
_MOST_WALKS = 24
# An error lifts its neighbours' scores too, but theirs were as high before they reported.
_OWN_DOING = 4.0
_MOST_NAMED = 5
_SAME_WEIGHT = 1e-14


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
        self.origin, self._latest, self._limits = origin, timeline.latest, limits
        self._held_variance = timeline.ageing.deadband_variance
        self._low, self._high = bounds
        self._admitted = origin.coverage.predictable & ~origin.scan.left_out & modelled
        if np.count_nonzero(timeline.suspended):
            self._admitted[: len(timeline.suspended)] &= ~timeline.suspended
            self._low = np.where(timeline.suspended, -np.inf, self._low)
            self._high = np.where(timeline.suspended, np.inf, self._high)
        self._linear = Linearisation(
            origin.linear.factor.copy(), origin.linear.at, origin.linear.recovered
        )
        self._factor = self._linear.factor
        if origin.converged:
            self._factor.recentre(origin.residual * origin.used)
        self._h, self._is_angle = origin.h, origin.model.traits.wraps
        self._step_limit, self._recovered = limits.step, len(origin.linear.recovered)
        self._dof, self._threshold = -1, 0.0
        self._step: Floats | None = None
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
        objective, dof = max(factor.objective, 0.0), factor.dof - self._recovered
        if dof != self._dof:
            self._dof, self._threshold = dof, self._limits.objective(dof)
            if self._halves is not None:
                rows = np.bincount(self.origin.model.half[factor.weight > 0], minlength=len(HALVES))
                states = by_block(~self.origin.coverage.pinned).sum(axis=0)
                self._half_dofs = np.maximum(rows - states, 0).tolist()
        if self._halves is None:
            return Step(objective, dof, self._threshold, suspect or 0 < self._threshold < objective)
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

    @property
    def rotations(self) -> int:
        return self._factor.rotations

    def take(self, row: int) -> Step:
        """Bring one point's latest reading into the factor."""
        latest, factor, self._step = self._latest, self._factor, None
        value, good = latest.value.item(row), latest.good.item(row)
        if not self._low.item(row) <= value <= self._high.item(row):
            self.suspects += [row] * good
            return self.step(suspect=good)
        if not self._admitted.item(row):
            return self.step()
        rhs = value - self._h.item(row)
        if self._is_angle.item(row):
            rhs = math.remainder(rhs, math.tau)
        sigma, held, before = latest.sigma.item(row), factor.weight.item(row), factor.objective
        weight = 1 / (sigma * sigma + self._held_variance.item(row)) if good else 0.0
        old_score = score = 0.0
        if held == 0.0:
            score = factor.take(row, weight, rhs) if weight else 0.0
        elif weight != held and not factor.reweigh(row, weight):
            self._rebuild(np.array([row]), np.array([weight]), np.array([rhs]))
            return self.step()
        elif weight:
            old_score, score = factor.replace(row, rhs)
        if self._halves is not None:
            self._halves[self.origin.model.half[row]] += factor.objective - before
        if score > self._step_limit and score > _OWN_DOING * old_score:
            self.suspects.append(row)
        return self.step(score > self._step_limit)

    def take_many(self, rows: Ints) -> Step:
        if len(rows) <= _MOST_WALKS:
            known = len(self.suspects)
            suspect = [self.take(row).suspect for row in rows.tolist()]
            return self.step(len(self.suspects) > known or any(suspect[-1:]))
        latest, factor, self._step = self._latest, self._factor, None
        held = latest.value, latest.sigma, latest.good, self._held_variance
        taken = _sort_batch(
            rows,
            *held,
            self._low,
            self._high,
            self._admitted,
            self._h,
            self._is_angle,
            factor.weight,
        )
        (rows, rhs, weight, same, impossible), known = taken, len(self.suspects)
        if (changed := len(rows) - np.count_nonzero(same)) > MOST_PATH_UPDATES:
            self._rebuild(rows, weight, rhs)
        else:
            factor.replace_many(*((rows[same], rhs[same]) if changed else (rows, rhs)))
            for row in rows[~same].tolist() if changed else ():
                self.take(row)
            self._recount_halves()
        suspects = impossible.tolist() + (self._worst(rows) if self.origin.converged else [])
        self.suspects[known:] = suspects[:_MOST_NAMED]
        return self.step(bool(suspects))

    def possible(self, rows: Ints) -> Bools:
        value = self._latest.value
        return ((self._low <= value) & (value <= self._high))[rows]

    def _worst(self, rows: Ints) -> list[int]:
        """The reading with the largest normalized residual, if that is past the limit."""
        factor, origin = self._factor, self.origin
        variances = self._linear.variances(origin.scan.sigma, origin.problem.constraints).of_row
        fitted = factor.times(self._solution())
        row = _worst_row(rows, factor.weight, factor.rhs, fitted, variances, self._step_limit)
        return [row] if row >= 0 else []

    def _solution(self) -> Floats:
        if self._step is None:
            self._linear = replace(self._linear) if self._recovered else self._linear
            self._step = self._linear.solution()
        return self._step

    def _rebuild(self, rows: Ints, weight: Floats, rhs: Floats) -> None:
        factor = self._factor
        factor.weight[rows], factor.rhs[rows] = weight, rhs
        factor.rebuild(factor.data, factor.weight, factor.rhs)
        self._recount_halves()


@kernel
def _sort_batch(
    rows: Ints,
    value: Floats,
    sigma: Floats,
    good: Bools,
    held_variance: Floats,
    low: Floats,
    high: Floats,
    admitted: Bools,
    h: Floats,
    is_angle: Bools,
    old_weight: Floats,
) -> tuple[Ints, Floats, Floats, Bools, Ints]:
    """Those to take, their right-hand sides and weights, and which keep theirs; the impossible."""
    taken, impossible, count, refused = np.empty_like(rows), np.empty_like(rows), 0, 0
    rhs, weight, same = np.empty(len(rows)), np.empty(len(rows)), np.empty(len(rows), np.bool_)
    for row in rows:
        if not low[row] <= value[row] <= high[row]:
            impossible[refused], refused = row, refused + good[row]
        elif admitted[row]:
            taken[count], rhs[count] = row, value[row] - h[row]
            if is_angle[row]:
                rhs[count] = (rhs[count] + math.pi) % math.tau - math.pi
            weight[count] = good[row] / (sigma[row] * sigma[row] + held_variance[row])
            # The same sum may round otherwise here than where the factor was made.
            same[count] = abs(weight[count] - old_weight[row]) <= _SAME_WEIGHT * weight[count]
            count += 1
    return taken[:count], rhs[:count], weight[:count], same[:count], impossible[:refused]


@kernel
def _worst_row(
    rows: Ints, weight: Floats, rhs: Floats, fitted: Floats, variance: Floats, limit: float
) -> int:
    worst = -1
    for row in rows:
        redundancy, score = (
            1 - weight[row] * variance[row],
            weight[row] * (rhs[row] - fitted[row]) ** 2,
        )
        if redundancy > CHECKABLE and score > limit * redundancy:
            worst, limit = row, score / redundancy
    return worst
