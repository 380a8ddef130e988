"""The one test, made in the linear model without touching the factor.

An explanation frees some directions B in the readings. With W the weights, r the residuals and S
the projection onto them, its multipliers are λ = BᵀWr and their covariance is F = BᵀWSB. Its size
is F⁻¹λ, and it lowers J by λᵀF⁻¹λ. For a meter B is a unit vector, and λ/√F its normalized
residual.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridtrack.arrays import Floats
from gridtrack.compiled import inner
from gridtrack.diagnosis.effects import effect_of
from gridtrack.diagnosis.prices import BEAM, CONSTRAINT_CHECKABLE
from gridtrack.solvers.linearisation import CHECKABLE
from gridtrack.solvers.problem import CONSTRAINT_TIGHTNESS
from gridtrack.solvers.solution import Solution


class Test(NamedTuple):
    gain: float  # the fall in J
    cosine: float  # near 1, the directions explain all that there is
    normalized: Floats  # each multiplier over its deviation; zero if nothing checks it
    size: Floats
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
        self._effects: dict[str, sparse.csc_array[np.float64]] = {}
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

    def effect(self, what: str) -> "sparse.csc_array[np.float64]":
        if what not in self._effects:
            self._effects[what] = effect_of(self.solution, what)
        return self._effects[what]

    def direction(self, key: tuple[str, int]) -> Floats:
        """By row: what a unit of a parameter, or of a meter's bias or gain, adds to it."""
        (what, element), direction = key, np.zeros(len(self.residual))
        if what in ("bias", "gain"):
            direction[element] = self.solution.h[element] if what == "gain" else 1.0
        else:
            effect = self.effect(what)
            own = slice(effect.indptr[element], effect.indptr[element + 1])
            direction[effect.indices[own]] = effect.data[own]
        return direction

    def test_of(self, keys: list[tuple[str, int]]) -> Test:
        return self.test(np.array([self.direction(key) for key in keys]))

    def likeliest(self, keys: list[tuple[str, int]]) -> dict[tuple[str, int], Test]:
        """The tests of these parameters, the one that gains most first."""
        tests = {key: self.test_of([key]) for key in keys}
        return dict(sorted(tests.items(), key=lambda item: -item[1].gain))

    def left_by(self, change: Floats) -> Floats:
        """The residuals that a change of the readings leaves."""
        linear, pull = self.solution.linear, self.solution.weight * change
        fitted = linear.factor.times(linear.solve(linear.factor.times_transposed(pull)))
        return (change - fitted) * self.solution.used

    @cached_property
    def _probes(self) -> Floats:
        """The weighted residuals of a few made-up clean scans."""
        sigma, random = self.solution.scan.sigma, np.random.default_rng(0)
        noises = sigma * random.choice([-1.0, 1.0], (BEAM, len(sigma)))
        return np.array([self.left_by(noise) for noise in noises]) * self.solution.weight

    def rough_information(self, what: str) -> Floats:
        """F for every branch or bus at once, from how its multiplier varies with noise."""
        return np.asarray((np.asarray(self.effect(what).T @ self._probes.T) ** 2).mean(axis=1))

    def rough_gains(self, what: str) -> Floats:
        multipliers = np.asarray(self.effect(what).T @ (self.solution.weight * self.residual))
        # One that the state absorbs has only rounding for its information.
        return np.asarray(multipliers**2 / (self.rough_information(what) + CHECKABLE))

    def test(self, directions: Floats) -> Test:
        """`directions` has a line for each, by row. Each costs one solve."""
        solution, pulls = self.solution, directions * self.solution.weight
        traces = np.array([self.left_by(direction) for direction in directions])
        multipliers = np.einsum("kn,n", pulls, self.residual)
        covariance = np.einsum("kn,jn,n", traces, traces, solution.weight)
        # Judged against what the rows would show if nothing absorbed it.
        pulls[:, solution.problem.constraints] *= CONSTRAINT_TIGHTNESS**2
        whole = np.einsum("kn,kn->k", pulls, directions)
        scale = np.divide(1, np.sqrt(whole), np.zeros(len(whole)), where=whole > 0)
        values, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
        kept = vectors[:, values > CHECKABLE] * scale[:, None]
        inverse = kept / values[values > CHECKABLE] @ kept.T
        own = np.where(covariance.diagonal() > CHECKABLE * whole, covariance.diagonal(), np.inf)
        size = inverse @ multipliers
        gain = float(multipliers @ size)
        cosine = float(np.sqrt(min(gain / self.objective, 1))) if gain > 0 else 0.0
        sized = multipliers / np.sqrt(own), size, np.sqrt(inverse.diagonal())
        return Test(gain, cosine, *sized, traces, multipliers * np.isfinite(own), covariance)
