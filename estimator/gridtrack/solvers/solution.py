"""A state fitted to a scan, and what can be read off it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridtrack.arrays import Bools, Floats, inner
from gridtrack.givens.factor import Variances
from gridtrack.model.rows import Model
from gridtrack.observability.coverage import Coverage
from gridtrack.options import Method
from gridtrack.solvers.frame import CLEAR_SIGMAS, LIT_PU, Frame
from gridtrack.solvers.linearisation import Linearisation
from gridtrack.solvers.problem import Problem
from gridtrack.solvers.scan import Scan
from gridtrack.solvers.start import Start

# A row whose residual keeps less than this share of its variance cannot be checked.
CHECKABLE = 1e-6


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
    weight: Floats  # zero for rows that are not in use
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
        if not (self.converged and self.coverage.known.any()):
            return self.cold
        return Start(self.frame, self.x, self.shift, self.linear, self.linear.factor.rotations)

    @property
    def cold(self) -> Start:
        return Start(self.frame, rotations=self.linear.factor.rotations)

    @cached_property
    def used(self) -> Bools:
        return self.weight > 0

    @cached_property
    def objective(self) -> float:
        rows = slice(self.problem.constraints.start)
        return inner(self.weight[rows] * self.residual[rows], self.residual[rows])

    @cached_property
    def dof(self) -> int:
        return int(np.count_nonzero(self.used)) - self.frame.unknown_count

    @cached_property
    def lit_but_dead(self) -> Bools:
        """By row: a meter that shows a voltage at a bus that no source reaches."""
        scan, energised = self.scan, self.frame.islands.energised
        if energised.all():
            return np.zeros_like(scan.live)
        lit = scan.live & ~scan.outdated & self.model.traits.is_magnitude
        lit &= scan.value > np.maximum(LIT_PU, CLEAR_SIGMAS * scan.sigma)
        return lit & ~energised[self.model.bus]

    @cached_property
    def variances(self) -> Variances:
        needed_to = 0.01 * CHECKABLE * self.scan.sigma**2
        needed_to[self.problem.constraints] = np.inf
        return self.linear.variances(needed_to)

    @cached_property
    def residual_variance(self) -> Floats:
        """Infinite where the others cannot check a row, and for priors and constraints in force."""
        own, fitted, used = self.scan.sigma**2, self.variances.of_row, self.used
        omega = np.where(used, own - fitted, own + fitted)
        checkable = (used | self.scan.left_out) & self.coverage.predictable
        checkable[self.problem.priors] = False
        checkable &= omega > CHECKABLE * own
        checkable[self.problem.constraints] &= ~used[self.problem.constraints]
        return np.where(checkable, omega, np.inf)

    @cached_property
    def normalized(self) -> Floats:
        """Each residual over its deviation; zero where the row cannot be checked."""
        return self.residual / np.sqrt(self.residual_variance)
