"""A state fitted to a scan, and what can be read off it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridtrack.arrays import Bools, Floats
from gridtrack.compiled import kernel
from gridtrack.givens.factor import Variances
from gridtrack.model.rows import Model
from gridtrack.observability.coverage import Coverage
from gridtrack.options import Method
from gridtrack.solvers.frame import CLEAR_SIGMAS, LIT_PU, Frame
from gridtrack.solvers.linearisation import CHECKABLE, Linearisation
from gridtrack.solvers.problem import Problem
from gridtrack.solvers.scan import Scan
from gridtrack.solvers.start import Start


@dataclass(frozen=True, eq=False)
class Solution:
    """Arrays are by row of the problem, in per unit."""

    scan: Scan
    frame: Frame
    method: Method
    converged: bool
    x: Floats
    h: Floats
    residual: Floats
    objective: float
    weight: Floats  # zero for rows that are not in use
    used: Bools
    dof: int
    shift: Floats  # the constraints' multipliers over their weight
    linear: Linearisation

    @property
    def problem(self) -> Problem:
        return self.frame.problem

    @property
    def model(self) -> Model:
        return self.frame.model

    @property
    def coverage(self) -> Coverage:
        return self.frame.coverage

    @property
    def warm(self) -> Start:
        """A start for the next solve. What a diverged iteration leaves could mislead it."""
        if not (self.converged and self.frame.sees_anything):
            return self.cold
        return Start(self.frame, self.x, self.shift, self.linear, self.linear.factor.rotations)

    @property
    def cold(self) -> Start:
        return Start(self.frame, rotations=self.linear.factor.rotations)

    @cached_property
    def lit_but_dead(self) -> Bools:
        """By row: a meter that shows a voltage at a bus that no source reaches."""
        scan, energised = self.scan, self.frame.islands.energised
        if self.frame.all_energised:
            return np.zeros(len(scan.live), np.bool_)
        lit = scan.live & ~scan.outdated & self.model.traits.is_magnitude
        lit &= scan.value > np.maximum(LIT_PU, CLEAR_SIGMAS * scan.sigma)
        return lit & ~energised[self.model.bus]

    @cached_property
    def variances(self) -> Variances:
        return self.linear.variances(self.scan.sigma, self.problem.constraints)

    @property
    def residual_variance(self) -> Floats:
        """Infinite where the others cannot check a row, and for priors and constraints in force."""
        return self._judged[0]

    @property
    def normalized(self) -> Floats:
        """Each residual over its deviation; zero where the row cannot be checked."""
        return self._judged[1]

    @cached_property
    def _judged(self) -> tuple[Floats, Floats]:
        scan, frame, rows = self.scan, self.frame, len(self.h)
        variance, normalized = np.empty(rows), np.empty(rows)
        masks, priors = (self.used, scan.left_out, frame.coverage.predictable), frame.problem.priors
        figures = self.residual, scan.sigma, self.variances.of_row
        _judge(*figures, *masks, priors.start, priors.stop, variance, normalized)
        return variance, normalized

    def without_factor(self) -> "Solution":
        """Small enough to keep. Everything but `linear` and `warm` still works."""
        if self.converged:
            _ = self.variances
        light = object.__new__(Solution)
        vars(light).update(vars(self), linear=None)
        return light


@kernel
def _judge(
    residual: Floats,
    sigma: Floats,
    fitted: Floats,
    used: Bools,
    left_out: Bools,
    predictable: Bools,
    points: int,
    constraints: int,
    variance: Floats,
    normalized: Floats,
) -> None:
    for row in range(len(sigma)):
        own = sigma[row] * sigma[row]
        omega = own - fitted[row] if used[row] else own + fitted[row]
        is_asked = (used[row] & (row < points)) | (
            left_out[row] & ((row < points) | (row >= constraints))
        )
        variance[row] = omega if is_asked & predictable[row] & (omega > CHECKABLE * own) else np.inf
    for row in range(len(sigma)):
        normalized[row] = residual[row] / np.sqrt(variance[row]) if variance[row] < np.inf else 0.0
