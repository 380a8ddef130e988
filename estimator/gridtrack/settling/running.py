"""The running test: J and its verdict, current after every reading."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.compiled import Direct, inlined, kernel, unsigned
from gridtrack.diagnosis.prices import Limits
from gridtrack.givens.path import Walk, replace_value
from gridtrack.givens.substitute import Matrix, row_times
from gridtrack.model.columns import HALVES, by_block
from gridtrack.results import Step
from gridtrack.solvers.linearisation import CHECKABLE, Linearisation
from gridtrack.solvers.solution import Solution
from gridtrack.solvers.start import Start
from gridtrack.timeline.line import Timeline

# An error lifts its neighbours' scores too, but theirs were as high before they reported.
_OWN_DOING = 4.0
_MOST_NAMED = 5
_SAME_WEIGHT = 1e-14
_as_step = partial(tuple.__new__, Step)  # in half the time of `Step(…)`
_REPLACED, _REWEIGHED, _WAITS, _IMPOSSIBLE = range(4)  # how a reading is taken

# By point: its value, σ, quality and deadband's variance, and the bounds of what is possible. By
# row: whether the factor can judge it, its value in the model, and whether that is an angle.
_Readings = tuple[Floats, Floats, Bools, Floats, Floats, Floats, Bools, Floats, Bools]
# The manner, the weight and the right-hand side; the change of J, and the old and the new score.
_Taken = tuple[int, float, float, float, float, float]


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
        latest, linear = timeline.latest, origin.linear
        held = latest.value, latest.sigma, latest.good, timeline.ageing.deadband_variance
        self._readings: _Readings = *held, low, high, admitted, origin.h, origin.model.traits.wraps
        if origin.converged:
            self._factor = linear.factor.recentred(origin.residual * origin.used, origin.objective)
        else:
            self._factor = linear.factor.copy()
        self._linear = Linearisation(self._factor, linear.at, linear.recovered)
        self._step_limit, self._recovered = limits.step, len(linear.recovered)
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
        objective, dof = factor.objective, factor.dof - self._recovered
        objective = 0.0 if objective < 0 else objective
        if dof != self._dof:
            self._dof, self._threshold = dof, self._limits.objective(dof)
            if self._halves is not None:
                rows = np.bincount(self.origin.model.half[factor.weight > 0], minlength=len(HALVES))
                states = by_block(~self.origin.coverage.pinned).sum(axis=0)
                self._half_dofs = np.maximum(rows - states, 0).tolist()
        if self._halves is None:
            return _as_step(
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

    @property
    def rotations(self) -> int:
        return self._factor.rotations

    def take(self, row: int) -> Step:
        """Bring one point's latest reading into the factor."""
        factor, self._step = self._factor, None
        before = factor.objective
        manner, weight, rhs, change, old_score, score = _replace_one.call(
            row, self._readings, factor.walk
        )
        factor.objective = before + change
        if manner == _IMPOSSIBLE:
            self.suspects.append(row)
            return self.step(suspect=True)
        if manner == _REWEIGHED:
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
        changed, refused = _sort_batch(rows, self._readings, weight, rhs, impossible)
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
        row = _worst_row(rows, self._readings, *fit, variances, self._step_limit)
        return [row] if row >= 0 else []

    def _solution(self) -> Floats:
        if self._step is None:
            self._linear = replace(self._linear) if self._recovered else self._linear
            self._step = self._linear.solution()
        return self._step

    def _rebuild(self, weight: Floats, rhs: Floats) -> None:
        self._factor.rebuild(self._factor.data, weight, rhs)
        self._recount_halves()


@inlined
def _as_row(row: int, readings: _Readings, old_weight: float) -> tuple[int, float, float]:
    """How a point's latest reading is to be taken, its weight, and its right-hand side."""
    value, sigma, good, held_variance, low, high, admitted, h, is_angle = readings
    if not low[row] <= value[row] <= high[row]:
        return _IMPOSSIBLE if good[row] else _WAITS, 0.0, 0.0
    if not admitted[row]:
        return _WAITS, 0.0, 0.0
    rhs, weight = value[row] - h[row], good[row] / (sigma[row] * sigma[row] + held_variance[row])
    if is_angle[row]:
        rhs = (rhs + math.pi) % math.tau - math.pi
    # The same sum may round otherwise here than where the factor was made.
    return (
        _REPLACED if abs(weight - old_weight) <= _SAME_WEIGHT * weight else _REWEIGHED,
        weight,
        rhs,
    )


@Direct
def _replace_one(row: int, readings: _Readings, walk: Walk) -> _Taken:
    """Take the reading if it keeps its weight, as most do."""
    manner, weight, rhs = _as_row(row, readings, walk[-2][row])
    if manner != _REPLACED or not weight:
        return manner, weight, rhs, 0.0, 0.0, 0.0
    change, old_score, score = replace_value(row, rhs, walk)
    return manner, weight, rhs, change, old_score, score


@kernel
def _sort_batch(
    rows: Ints, readings: _Readings, weight: Floats, rhs: Floats, impossible: Ints
) -> tuple[int, int]:
    """Write in the rows' new weights and right-hand sides, and list the impossible ones.

    Return how many weights have changed, and the length of that list.
    """
    changed = refused = 0
    for row in rows:
        at = unsigned(row)
        manner, new_weight, new_rhs = _as_row(at, readings, weight[at])
        if manner == _IMPOSSIBLE:
            impossible[refused], refused = row, refused + 1
        elif manner != _WAITS:
            rhs[at] = new_rhs
            if manner == _REWEIGHED:
                weight[at], changed = new_weight, changed + 1
    return changed, refused


@kernel
def _worst_row(
    rows: Ints,
    readings: _Readings,
    matrix: Matrix,
    x: Floats,
    weight: Floats,
    rhs: Floats,
    variance: Floats,
    limit: float,
) -> int:
    worst, (value, _, _, _, low, high, _, _, _) = -1, readings
    for row in rows:
        at = unsigned(row)
        redundancy = 1 - weight[at] * variance[at]
        score = weight[at] * (rhs[at] - row_times(matrix, at, x)) ** 2
        if (
            score > limit * redundancy
            and redundancy > CHECKABLE
            and low[at] <= value[at] <= high[at]
        ):
            worst, limit = row, score / redundancy
    return worst
