"""One scan's weighted least-squares problem, as the iterations see it.

Constraint rows carry a stiff weight and a `shift`: their multipliers over that weight.
"""

import math
from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.compiled import greater, inner, kernel, unsigned
from gridtrack.model.angles import wrap_one, wrapped
from gridtrack.model.columns import ACTIVE, ANGLE, MAGNITUDE, WIDTH
from gridtrack.model.equations import CURRENT_ROW, Equations, Evaluated, evaluate, pull_back
from gridtrack.options import Method
from gridtrack.solvers.frame import Frame
from gridtrack.solvers.linearisation import NO_ROWS, Linearisation
from gridtrack.solvers.problem import CONSTRAINT_TIGHTNESS, Room
from gridtrack.solvers.scan import Scan
from gridtrack.solvers.start import flat_start

_MOST_RECOVERED = 24  # their block is dense; further ones are removed instead
# |I| has a kink at zero, round which no iteration settles. For readings within this many σ of it,
# both the reading and the model are rounded off alike, so an exact reading still fits exactly.
_FAINT_SIGMAS = 4.0
_LONGEST_REACH = 0.8  # further, a sine is nothing like its tangent
# Lines of the table of bends, by current: the angle along which it is taken, or NaN; the rounding
# of its kink, or 0; and for a row across a phasor the current that a radian stands for, or 0.
_TURN, _ROUNDING, _PER_RADIAN = range(3)
_NO_BENDS = np.empty((3, 0))

# The equations; the readings and their weights; the first constraint; the angles; and the bends.
Target = tuple[Equations, Floats, Floats, int, Ints, Floats]


class Evaluation(NamedTuple):
    x: Floats
    h: Floats
    residual: Floats
    objective: float  # J, without the constraints


class Iterate(NamedTuple):
    here: Evaluation
    shift: Floats
    linear: Linearisation
    converged: bool


class LeastSquares:
    def __init__(self, frame: Frame, scan: Scan, method: Method, recover: bool) -> None:
        self.frame, self.scan, self.method = frame, scan, method
        self.model, self.constraints = model, constraints = frame.model, frame.problem.constraints
        self.used = frame.counted & scan.live
        self.weight = self.factor_weight = np.empty(len(self.used))
        self.dof = _weigh(self.used, scan.sigma, self.weight) - frame.unknown_count
        self.recovered = NO_ROWS
        if recover and scan.left_out.any():
            recoverable = (scan.left_out & frame.coverage.predictable)[frame.problem.meters]
            self.recovered = np.flatnonzero(recoverable)[:_MOST_RECOVERED]
            self.factor_weight = self.weight.copy()
            self.factor_weight[self.recovered] = scan.sigma[self.recovered] ** -2
        bends = self._bends() if len(model.current_rows) else _NO_BENDS
        readings = scan.value, self.weight, constraints.start
        self.target: Target = frame.equations, *readings, model.wrapped_rows, bends

    def _bends(self) -> Floats:
        """A phasor is two rows, along and across its reading: no kink, and one solution."""
        model, value, sigma = self.model, self.scan.value, self.scan.sigma
        bends, blind = np.zeros((3, len(value))), model.blind(self.frame.coverage.usable)
        lone = model.ammeter_rows[blind[model.ammeter_rows]]
        bends[_ROUNDING, lone] = (_FAINT_SIGMAS * sigma[lone] - value[lone].clip(0)).clip(0)
        along, across = (rows[~blind[rows]] for rows in model.phasor_rows)
        bends[_TURN] = np.nan
        bends[_TURN, along], bends[_TURN, across] = value[across], value[across] + np.pi / 2
        # The row across stays in radians. A faint current's angle says no more than its size does.
        is_faint = value[along] < _FAINT_SIGMAS * sigma[along]
        least = np.where(is_faint, sigma[along] / sigma[across], 0.0)
        bends[_PER_RADIAN, across] = np.maximum(value[along], least)
        return np.ascontiguousarray(bends[:, model.current_rows])

    def at(self, x: Floats) -> Evaluation:
        if self.method == "dc":
            h, points = (
                self.model.evaluate_dc(x, self.frame.closed)[0],
                slice(self.constraints.start),
            )
            residual = self.scan.value - h
            residual[self.model.wrapped_rows] = wrapped(residual[self.model.wrapped_rows])
            return Evaluation(
                x, h, residual, inner((self.weight * residual)[points], residual[points])
            )
        h, residual = np.empty(len(self.weight)), np.empty(len(self.weight))
        return Evaluation(
            x, h, residual, find_residuals(x, self.target, self.frame.problem.room[0], h, residual)
        )

    def pull_at(self, x: Floats, shift: Floats, linear: Linearisation) -> tuple[Evaluation, Floats]:
        """Also the downhill gradient of the Lagrangian, from the exact equations."""
        here, room = self.at(x), self.frame.problem.room
        if self.method == "dc":
            residual = np.concatenate([here.residual[: self.constraints.start], shift])
            return here, linear.factor.times_transposed(self.weight * residual)
        find_pull(self.target, here.residual, shift, room)
        return here, room[1][: len(x)].copy()

    def linearise(
        self, x: Floats, shift: Floats, rotations: int
    ) -> tuple[Evaluation, Linearisation]:
        """A new factor, whose solution is the step to its minimum, after so many rotations."""
        problem, here = self.frame.problem, self.at(x)
        if self.method == "full":
            factor, data = (
                problem.coupled.copy(),
                self.model.jacobian(problem.room[0], self.frame.closed),
            )
        else:
            factor, data = problem.decoupled.copy(), self._constant_entries()
        rhs = np.where(self.used, here.residual, 0.0)
        rhs[self.constraints] += shift
        _hold(self.frame.coverage.pinned, factor.structure.indices, data)
        factor.rotations = rotations
        factor.rebuild(data, self.factor_weight, rhs)
        return here, Linearisation(factor, x, self.recovered)

    def _constant_entries(self) -> Floats:
        """P–θ without resistances, and Q–V at flat voltage."""
        model, closed = self.model, self.frame.closed
        lossless = model.linear_entries(model.dc_susceptance(closed))
        at_flat = model.evaluate(flat_start(self.frame), closed)[1]
        return np.where(model.half[model.entry_row] == ACTIVE, lossless, at_flat[model.own_half])

    def merit(self, here: Evaluation, shift: Floats) -> float:
        return here.objective + constraint_terms(self.weight, here.residual, shift)

    def shortened(self, step: Floats) -> Floats:
        if self.method == "dc":
            return step
        return step * trusted_share(
            step, self.model.node_count, self.model.terminal_node, self.frame.closed
        )


@kernel
def _weigh(used: Bools, sigma: Floats, weight: Floats) -> int:
    count = 0
    for row in range(len(used)):
        weight[row], count = used[row] / (sigma[row] * sigma[row]), count + used[row]
    return count


@kernel
def _hold(pinned: Bools, indices: Ints, data: Floats) -> None:
    for entry in range(len(data)):
        if pinned[indices[entry]]:
            data[entry] = 0.0


@kernel
def find_residuals(x: Floats, target: Target, at: Evaluated, h: Floats, residual: Floats) -> float:
    """Return J."""
    equations, value, weight, first_constraint, angles, bends = target
    evaluate(x, equations, bends[_TURN], at, h)
    for row in range(len(h)):
        residual[row] = value[row] - h[row]
    for row in angles:
        residual[row] = wrap_one(residual[row])
    for k in range(bends.shape[1]):
        row, rounding, scale = equations[3][k, CURRENT_ROW], bends[_ROUNDING, k], 1.0
        if rounding:
            rounded = math.hypot(h[row], rounding)
            scale = h[row] / rounded
            residual[row] = math.hypot(max(value[row], 0.0), rounding) - rounded
        elif bends[_PER_RADIAN, k]:
            scale = 1 / bends[_PER_RADIAN, k]
            residual[row], h[row] = -h[row] * scale, value[row] + h[row] * scale
        for slope in range(at[3].shape[1]):
            at[3][k, slope] *= scale
    objective = 0.0
    for row in range(first_constraint):
        objective += weight[row] * residual[row] * residual[row]
    return objective


@kernel
def find_pull(target: Target, residual: Floats, shift: Floats, room: Room) -> None:
    """At the state last evaluated. The room's array by quantity then begins with it."""
    (equations, _, weight, first_constraint, _, _), (at, pulls, by_row, _, _) = target, room
    for row in range(first_constraint):
        by_row[row] = weight[row] * residual[row]
    stiff, out = weight[first_constraint:], by_row[first_constraint:]
    for k in range(len(shift)):
        out[k] = stiff[k] * shift[k]
    pull_back(equations, at, by_row, pulls)


@kernel
def constraint_terms(weight: Floats, residual: Floats, shift: Floats) -> float:
    """Their part of the merit: the Lagrangian's terms, with a penalty as for the best meter."""
    stiff, gap, total = (
        weight[len(weight) - len(shift) :],
        residual[len(weight) - len(shift) :],
        0.0,
    )
    for k in range(len(shift)):
        total += stiff[k] * gap[k] * (2 * shift[k] + CONSTRAINT_TIGHTNESS**2 * gap[k])
    return total


@kernel
def size_of(step: Floats, nodes: int) -> float:
    """The largest change of an angle or a magnitude; infinite if one is no number."""
    size = 0.0
    for column in range(WIDTH * nodes):
        size = greater(size, abs(step[column]))
    return size if size < np.inf else np.inf


@kernel
def reach_of(step: Floats, nodes: int, node: Ints, counts: Bools) -> float:
    """The largest change of the angle across a branch that counts, or twice that of a magnitude."""
    reach = 0.0
    for at in range(nodes):
        reach = greater(reach, 2 * abs(step[WIDTH * at + MAGNITUDE]))
    for branch in range(len(node) // 2):
        one, other = WIDTH * node[2 * branch] + ANGLE, WIDTH * node[2 * branch + 1] + ANGLE
        reach = greater(reach, counts[branch] * abs(step[unsigned(one)] - step[unsigned(other)]))
    return reach


@kernel
def trusted_share(step: Floats, nodes: int, node: Ints, closed: Bools) -> float:
    """How much of a step the linear model can vouch for."""
    if size_of(step, nodes) < _LONGEST_REACH / 2:
        return 1.0
    return min(1.0, _LONGEST_REACH / reach_of(step, nodes, node, closed))
