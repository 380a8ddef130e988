"""A state fitted to a scan, and what can be read off it."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from gridtrack.arrays import Bools, Floats
from gridtrack.compiled import kernel
from gridtrack.givens.factor import Variances
from gridtrack.givens.path import CHECKABLE
from gridtrack.model.rows import Model
from gridtrack.observability.coverage import Coverage
from gridtrack.options import Method
from gridtrack.solvers.frame import CLEAR_SIGMAS, LIT_PU, Frame
from gridtrack.solvers.linearisation import Linearisation
from gridtrack.solvers.problem import Problem
from gridtrack.solvers.scan import Scan
from gridtrack.solvers.start import Start

Frozen = TypeVar("Frozen")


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

    @cached_property
    def can_be_continued(self) -> bool:
        """What a diverged iteration leaves could mislead the next."""
        return self.converged and self.frame.sees_anything

    @property
    def warm(self) -> Start:
        """A start for the next solve."""
        if not self.can_be_continued:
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

    @cached_property
    def residual_variance(self) -> Floats:
        """Infinite where the others cannot check a row, and for priors and constraints in force."""
        scan, frame, variance = self.scan, self.frame, np.empty(len(self.h))
        masks, priors = (self.used, scan.left_out, frame.coverage.predictable), frame.problem.priors
        _find_variances(
            scan.sigma, self.variances.of_row, *masks, priors.start, priors.stop, variance
        )
        return variance

    @cached_property
    def normalized(self) -> Floats:
        """Each residual over its deviation; zero where the row cannot be checked."""
        normalize(self.residual, self.residual_variance, normalized := np.empty(len(self.h)))
        return normalized

    def without_factor(self) -> "Solution":
        """Small enough to keep. Everything but `linear` and `warm` still works."""
        if self.converged:
            _ = self.variances
        return amended(self, linear=None)


def amended(original: Frozen, **changes: object) -> Frozen:
    """A copy that keeps what is cached. `replace` would take as long as a small network's solve."""
    copy = object.__new__(type(original))
    object.__setattr__(copy, "__dict__", original.__dict__ | changes)
    return copy


@kernel
def _find_variances(
    sigma: Floats,
    fitted: Floats,
    used: Bools,
    left_out: Bools,
    predictable: Bools,
    points: int,
    constraints: int,
    variance: Floats,
) -> None:
    for row in range(len(sigma)):
        own = sigma[row] * sigma[row]
        omega = own - fitted[row] if used[row] else own + fitted[row]
        is_asked = (used[row] & (row < points)) | (
            left_out[row] & ((row < points) | (row >= constraints))
        )
        variance[row] = omega if is_asked & predictable[row] & (omega > CHECKABLE * own) else np.inf


@kernel
def normalize(residual: Floats, variance: Floats, normalized: Floats) -> None:
    for row in range(len(residual)):
        normalized[row] = residual[row] / np.sqrt(variance[row]) if variance[row] < np.inf else 0.0
