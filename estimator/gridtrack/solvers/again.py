"""A solved problem again with other values: one compiled call, for as long as its factor serves."""

import numpy as np

from gridtrack.arrays import Floats
from gridtrack.compiled import Direct
from gridtrack.packing import Packed, unpack
from gridtrack.solvers.descent import CONVERGED, Rules, descend
from gridtrack.solvers.least_squares import Target
from gridtrack.solvers.linearisation import Preconditioner
from gridtrack.solvers.newton import INHERITED_PATIENCE
from gridtrack.solvers.problem import Room
from gridtrack.solvers.solution import Solution, amended, normalize
from gridtrack.solvers.solver import Solver, View, is_unwound, view_of

# What `descend` needs, what a state is checked against, and the residuals' variances.
_Fixed = tuple[Target, Preconditioner, Rules, Room, View, Floats]


class Again:
    """The solution must have converged, with every bus energised."""

    def __init__(self, solver: Solver, solution: Solution) -> None:
        self.linear, self._fixed = solution.linear, None
        frame, model = solution.frame, solution.model
        # Angles and currents pose another problem with every value.
        is_plain = not (len(model.wrapped_rows) or len(model.current_rows))
        if is_plain and solution.method == "full" and solution.dof > 0:
            target = solver.pose(solution.scan, frame).target
            weak = frame.leaves, frame.stems(self.linear.factor), frame.factored_branches
            rules = INHERITED_PATIENCE, False, *weak
            for_descent = target, self.linear.tables, rules, frame.problem.room
            self._fixed = Packed((*for_descent, view_of(frame), solution.residual_variance))

    def solve(self, last: Solution, value: Floats, first_x: Floats) -> Solution | None:
        """None if it takes more than that. `last` must have the same factor."""
        if not self._fixed:
            return None
        x, shift, rows = first_x.copy(), last.shift.copy(), len(value)
        h, residual, normalized = np.empty(rows), np.empty(rows), np.empty(rows)
        objective = _solve.call(self._fixed, value, x, shift, h, residual, normalized)
        if objective < 0:
            return None
        return amended(
            last,
            scan=amended(last.scan, value=value),
            x=x,
            shift=shift,
            h=h,
            residual=residual,
            objective=objective,
            normalized=normalized,
        )


@Direct
def _solve(
    fixed: Packed[_Fixed],
    value: Floats,
    x: Floats,
    shift: Floats,
    h: Floats,
    residual: Floats,
    normalized: Floats,
) -> float:
    """Return J; or -1 if this factor does not lead to a state."""
    (equations, _, weight, first, angles, bends), factor, rules, room, view, variance = unpack(
        fixed
    )
    target = equations, value, weight, first, angles, bends
    outcome, objective, _, _ = descend(x, h, residual, shift, target, factor, x[:0], rules, room)
    if outcome != CONVERGED or not is_unwound(x, view):
        return -1.0
    normalize(residual, variance, normalized)
    return objective
