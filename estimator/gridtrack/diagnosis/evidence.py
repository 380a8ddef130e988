"""The one test, made in the linear model without touching the factor.

An explanation frees some directions B in the readings. With W the weights, r the residuals and S
the projection onto them, its multipliers are λ = BᵀWr and their covariance is F = BᵀWSB. Its size
is F⁻¹λ, and it lowers J by λᵀF⁻¹λ. For a meter B is a unit vector, and λ/√F its normalized
residual.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Floats
from gridtrack.compiled import fill_with_signs, inner
from gridtrack.diagnosis.effects import effects_on
from gridtrack.diagnosis.multipliers import joint_gain, size_each, sum_up, test_roughly
from gridtrack.diagnosis.prices import BEAM, CONSTRAINT_CHECKABLE
from gridtrack.givens.substitute import Matrix, add_transposed
from gridtrack.solvers.solution import Solution

_ONE = np.ones(1)


class Test(NamedTuple):
    gain: float  # the fall in J
    cosine: float  # near 1, the directions explain all that there is
    normalized: Floats  # each multiplier over its deviation; zero if nothing checks it
    size: Floats  # of each direction, if it were the only one
    deviation: Floats  # of the size
    traces: Floats  # by direction and row: the residuals that a unit of it leaves
    multipliers: Floats
    covariance: Floats


class Evidence:
    """A solution's residuals and their covariance. Constraints take part through multipliers.

    Of one that is only linearised, the residuals are those that its step would leave.
    `residual` puts others in their place.
    """

    def __init__(self, solution: Solution, residual: Floats | None = None) -> None:
        self.solution, linear, used = solution, solution.linear, solution.used
        constraints = solution.problem.constraints
        self.residual = np.where(used, solution.residual, 0.0)
        if residual is not None:
            self.residual = residual * used
        elif solution.converged:
            self.residual[constraints] = solution.shift
        else:
            self.residual -= linear.factor.times(linear.solution()) * used
        self.variance = np.where(used, solution.residual_variance, np.inf)
        self._columns: dict[int, Floats] = {}
        # A constraint's variance is a tiny difference that needs its own walk, so only the most
        # strained ones get one.
        held = constraints.start + used[constraints].nonzero()[0]
        for row in held[np.argsort(-abs(self.residual[held]))[:BEAM]].tolist():
            own = solution.scan.sigma[row] ** 2
            if (omega := own - linear.row_variance(row)) > CONSTRAINT_CHECKABLE * own:
                self.variance[row] = omega

    @cached_property
    def score(self) -> Floats:
        """By row: the gain of freeing that row alone."""
        return np.square(self.residual) / self.variance

    @cached_property
    def objective(self) -> float:
        return inner(self.solution.weight * self.residual, self.residual)

    def column(self, row: int) -> Floats:
        """The covariance of every residual with this row's."""
        if row not in self._columns:
            column = -self.solution.linear.influence(row) * self.solution.used
            column[row] += self.solution.scan.sigma[row] ** 2
            self._columns[row] = column
        return self._columns[row]

    def likeness(self, row: int) -> Floats:
        """By row: the cos² between its direction and this row's."""
        return np.square(self.column(row)) / self.variance / float(self.variance[row])

    @cached_property
    def effects(self) -> dict[str, Matrix]:
        return effects_on(self.solution)

    def direction(self, key: tuple[str, int]) -> Floats:
        """By row: what a unit of a parameter, or of a meter's bias or gain, adds to it."""
        (what, element), direction = key, np.zeros(len(self.residual))
        if what in ("bias", "gain"):
            direction[element] = self.solution.h[element] if what == "gain" else 1.0
        else:
            indptr, rows, data = self.effects[what]
            add_transposed((indptr[element:], rows, data), _ONE, direction)
        return direction

    def test_of(self, keys: list[tuple[str, int]]) -> Test:
        return self.test(np.array([self.direction(key) for key in keys]))

    def likeliest(self, keys: list[tuple[str, int]]) -> dict[tuple[str, int], Test]:
        """The tests of these parameters, the one that gains most first."""
        tests = {key: self.test_of([key]) for key in keys}
        return dict(sorted(tests.items(), key=lambda item: -item[1].gain))

    def left_by(self, change: Floats) -> Floats:
        """The residuals that a change of the readings leaves."""
        return np.asarray(self.solution.linear.left_by(change[None], self.solution.weight)[0])

    @cached_property
    def _probes(self) -> Floats:
        """By row: its weighted residuals in a few made-up clean scans, and last in this one."""
        solution, noises = self.solution, np.empty((BEAM, len(self.residual)))
        fill_with_signs(solution.scan.sigma, noises)
        probes = np.empty((len(self.residual), BEAM + 1))
        probes[:, :BEAM] = solution.linear.left_by(noises, solution.weight).T
        probes[:, BEAM] = self.residual
        return np.multiply(probes, solution.weight[:, None], probes)

    def rough_test(self, what: str) -> tuple[Floats, Floats]:
        """F and the gain for every branch or bus, from how its multiplier varies with noise."""
        information, gains = np.empty((2, len(self.effects[what][0]) - 1))
        test_roughly(self.effects[what], self._probes, information, gains, np.empty(BEAM + 1))
        return information, gains

    def test(self, directions: Floats) -> Test:
        """`directions` has a line for each, by row. Each costs one solve."""
        solution, count = self.solution, len(directions)
        traces = solution.linear.left_by(directions, solution.weight)
        multipliers, whole = np.empty((2, count))
        covariance = np.empty((count, count))
        rows = solution.weight, self.residual, solution.problem.constraints.start
        sum_up(directions, traces, *rows, multipliers, whole, covariance)
        gain = joint_gain(multipliers.copy(), whole, covariance.copy())
        normalized, (size, deviation) = np.empty(count), np.empty((2, count))
        size_each(multipliers, whole, covariance, normalized, size, deviation)
        cosine = math.sqrt(min(gain / self.objective, 1)) if gain > 0 else 0.0
        return Test(gain, cosine, normalized, size, deviation, traces, multipliers, covariance)
