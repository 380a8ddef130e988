"""One scan's weighted least-squares problem, as the iterations see it.

Constraint rows carry a stiff weight and a `shift`: their multipliers over that weight.
"""

from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Floats
from gridtrack.compiled import inner
from gridtrack.givens.substitute import add_transposed
from gridtrack.model.columns import ACTIVE
from gridtrack.options import Method
from gridtrack.solvers.frame import Frame
from gridtrack.solvers.linearisation import Linearisation
from gridtrack.solvers.problem import CONSTRAINT_TIGHTNESS
from gridtrack.solvers.scan import Scan
from gridtrack.solvers.start import flat_start

_MOST_RECOVERED = 24  # their block is dense; further ones are removed instead
# |I| has a kink at zero, round which no iteration settles. For readings within this many σ of it,
# both the reading and the model are rounded off alike, so an exact reading still fits exactly.
_FAINT_SIGMAS = 4.0


class Evaluation(NamedTuple):
    x: Floats
    h: Floats
    residual: Floats
    jacobian: Floats


class LeastSquares:
    def __init__(self, frame: Frame, scan: Scan, method: Method, recover: bool) -> None:
        self.frame, self.scan, self.method = frame, scan, method
        self.model, self.constraints = frame.model, frame.problem.constraints
        self.weight = (frame.counted & scan.live) / scan.sigma**2
        self.factor_weight, self.recovered = self.weight, np.empty(0, np.int64)
        if recover and scan.left_out.any():
            recoverable = (scan.left_out & frame.coverage.predictable)[frame.problem.meters]
            self.recovered = np.flatnonzero(recoverable)[:_MOST_RECOVERED]
            self.factor_weight = self.weight.copy()
            self.factor_weight[self.recovered] = scan.sigma[self.recovered] ** -2
        self._faint = self._across = np.empty(0, np.int64)
        is_curved = len(self.model.ammeter_rows) or len(self.model.wrapped_rows)
        self.is_plain = method == "full" and not (is_curved or len(self.recovered))
        if len(self.model.ammeter_rows):
            self._prepare_currents()

    def _prepare_currents(self) -> None:
        """A phasor is two rows, along and across its reading: no kink, and one solution."""
        model, value, sigma = self.model, self.scan.value, self.scan.sigma
        blind = model.blind(self.frame.coverage.usable)
        lone = model.ammeter_rows[blind[model.ammeter_rows]]
        room = _FAINT_SIGMAS * sigma[lone] - np.maximum(value[lone], 0)
        self._faint, self._rounding = lone[room > 0], room[room > 0]
        along, across = (rows[~blind[rows]] for rows in model.phasor_rows)
        self._across, self._turn = across, np.full(len(value), np.nan)
        self._turn[along], self._turn[across] = value[across], value[across] + np.pi / 2
        # The row across stays in radians. A faint current's angle says no more than its size does.
        is_faint = value[along] < _FAINT_SIGMAS * sigma[along]
        least = np.where(is_faint, sigma[along] / sigma[across], 0.0)
        self._per_radian = np.maximum(value[along], least)

    def at(self, x: Floats) -> Evaluation:
        model, closed, value = self.model, self.frame.closed, self.scan.value
        if len(self._across):
            h, jacobian = model.evaluate(x, closed, self._turn)
        else:
            h, jacobian = (model.evaluate_dc if self.method == "dc" else model.evaluate)(x, closed)
        residual = value - h
        if len(model.wrapped_rows):
            residual[model.wrapped_rows] = wrapped(residual[model.wrapped_rows])
        if len(self._faint) or len(self._across):
            scale, faint, across = np.ones(len(h)), self._faint, self._across
            rounded = np.hypot(h[faint], self._rounding)
            residual[faint] = np.hypot(np.maximum(value[faint], 0), self._rounding) - rounded
            scale[faint], scale[across] = h[faint] / rounded, 1 / self._per_radian
            residual[across] = -h[across] * scale[across]
            h[across] = value[across] - residual[across]
            jacobian *= np.repeat(scale, np.diff(model.indptr))
        return Evaluation(x, h, residual, jacobian)

    def linearise(self, here: Evaluation, shift: Floats, rotations: int) -> Linearisation:
        """A new factor, whose solution is the step to its minimum, after so many rotations."""
        problem = self.frame.problem
        factor = (problem.coupled if self.method == "full" else problem.decoupled).copy()
        data = here.jacobian if self.method == "full" else self._constant_entries()
        rhs = np.where(self.weight > 0, here.residual, 0.0)
        rhs[self.constraints] += shift
        factor.rotations = rotations
        pinned = self.frame.coverage.pinned[factor.structure.indices]
        factor.rebuild(np.where(pinned, 0.0, data), self.factor_weight, rhs)
        return Linearisation(factor, here.x, self.recovered)

    def _constant_entries(self) -> Floats:
        """P–θ without resistances, and Q–V at flat voltage."""
        model, closed = self.model, self.frame.closed
        lossless = model.linear_entries(model.dc_susceptance(closed))
        at_flat = model.evaluate(flat_start(self.frame), closed)[1]
        return np.where(model.half[model.entry_row] == ACTIVE, lossless, at_flat[model.own_half])

    def pull(self, here: Evaluation, shift: Floats) -> Floats:
        """The downhill gradient of the Lagrangian, from the exact equations."""
        by_row, gradient = self.weight * here.residual, np.zeros(len(here.x))
        by_row[self.constraints] = self.weight[self.constraints] * shift
        add_transposed(self.model.indptr, self.model.indices, here.jacobian, by_row, gradient)
        return gradient

    def step(self, here: Evaluation, pull: Floats, linear: Linearisation) -> Floats:
        """The factor's answer to the pull. An old one changes the path, but not where it ends."""
        violation = (self.weight * here.residual)[self.constraints]
        if len(violation):
            # The stiff part must pull along the factor's own rows, or it would swamp the rest.
            pull = pull + linear.factor.times_transposed(violation, self.constraints.start)
        return linear.solve(pull)

    def shifted(
        self, here: Evaluation, shift: Floats, step: Floats, linear: Linearisation
    ) -> Floats:
        """The shift that goes with a step."""
        if not len(shift):
            return shift
        gap = here.residual[self.constraints] - linear.factor.times(step, self.constraints.start)
        return np.where(self.weight[self.constraints] > 0, shift + gap, 0.0)

    def merit(self, here: Evaluation, shift: Floats) -> float:
        """J and the constraints' Lagrangian terms, with a penalty as for the best meter."""
        terms = here.residual.copy()
        terms[self.constraints] = 2 * shift + CONSTRAINT_TIGHTNESS**2 * terms[self.constraints]
        return inner(self.weight * here.residual, terms)

    def size(self, step: Floats) -> float:
        return float(abs(self.model.columns.voltages(step)).max())

    def reach(self, step: Floats) -> float:
        """The largest change of the angle across a closed branch, or twice that of a magnitude."""
        across = self.model.across(step)
        angle = abs(across * self.frame.closed[: len(across)]).max(initial=0)
        return float(max(angle, 2 * abs(self.model.columns.magnitudes(step)).max()))


class Iterate(NamedTuple):
    here: Evaluation
    shift: Floats
    linear: Linearisation
    converged: bool


def wrapped(angle_rad: Floats) -> Floats:
    return (angle_rad + np.pi) % (2 * np.pi) - np.pi
