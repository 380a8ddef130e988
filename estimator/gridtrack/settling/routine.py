"""The usual scan: like the last in all but its values, and as clean.

While a grid stays so, there is nothing to sort, frame, diagnose or word again. On a small network
that would take several times as long as the estimate.
"""

from typing import Any

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.compiled import kernel
from gridtrack.diagnosis.prices import Limits
from gridtrack.givens.substitute import Matrix, Triangle, back_substitute, replace_values
from gridtrack.results import Estimate, Step, as_step
from gridtrack.settling.report import Details, voltage_fields
from gridtrack.settling.taking import Held, sort_batch, worst_row
from gridtrack.solvers.frame import DARK_PU
from gridtrack.solvers.solution import Solution
from gridtrack.solvers.solver import Solver
from gridtrack.solvers.start import Start
from gridtrack.timeline.line import Timeline

_LISTS = ("notes", "learned", "pseudo_measurements", "unverified_switches", "alarms", "events")


class Routine:
    def __init__(
        self,
        solver: Solver,
        timeline: Timeline,
        limits: Limits,
        bounds: tuple[Floats, Floats],
        solution: Solution,
        fields: dict[str, Any],
    ) -> None:
        """`fields` are those of the solution's estimate, which has nothing to tell."""
        self._solver, self._timeline, self._fields = solver, timeline, fields
        self._problem, latest = solver.pose(solution.scan, solution.frame), timeline.latest
        # A voltage near zero may show an island to be dead.
        low = np.where(latest.points.traits.is_magnitude, DARK_PU, bounds[0])
        self._readings = latest.value, latest.good, latest.outdated, timeline.suspended
        self._rules = low, bounds[1], solver.modelled, solution.scan.live, solution.scan.sigma
        admitted, held_variance = (
            solution.coverage.predictable & solver.modelled,
            timeline.ageing.deadband_variance,
        )
        self._held = latest.value, latest.sigma, latest.good, held_variance, *bounds, admitted
        self._limits, rows = (limits.step, fields["threshold"] or np.inf), len(solution.h)
        self._room = np.empty((3, rows)), np.empty((3, len(solution.x))), np.empty(rows, np.int64)
        self.tested_x: Floats | None = None  # the first iteration of the open scan

    def test(self, last: Solution, rows: Ints) -> Step | None:
        """The running test of a batch, without a factor of its own. None unless all is well."""
        factor, self.tested_x = last.linear.factor, None
        if len(rows) <= factor.most_walks or last.method != "full" or self._timeline.has_suspended:
            return None
        held, x = (*self._held, last.h, last.model.traits.wraps), last.x.copy()
        fit = last.residual, last.objective, last.variances.of_row, factor.weight
        objective = _test(
            rows, held, *fit, factor.matrix, factor.triangle, self._limits, self._room, x
        )
        if objective < 0:
            return None
        self.tested_x = x
        return as_step((objective, last.dof, self._fields["threshold"], False))

    def solve(self, start: Start) -> Solution | None:
        """None if the scan that has just closed differs in more than its values."""
        problem, timeline = self._problem, self._timeline
        value, sigma = problem.scan.value.copy(), timeline.ageing.sigma()
        if not (timeline.is_uneventful and _take_values(self._readings, sigma, self._rules, value)):
            return None
        problem.take_values(problem.scan.with_values(value))
        return self._solver.solve_posed(problem, start)

    def estimate(self, solution: Solution) -> Estimate:
        fields, timeline = self._fields | voltage_fields(solution, solution.x), self._timeline
        self.tested_x = None
        fields["time"], fields["objective"] = timeline.clocks.head_stamp, solution.objective
        fields["closed"], fields["inferred_positions"] = solution.scan.positions.copy(), {}
        for name in _LISTS:
            fields[name] = []
        guessed, modelled = fields["rests_on_pseudo"], self._solver.modelled
        return Estimate.lazily(
            fields, Details(solution, solution, solution.x, (), guessed, modelled, timeline)
        )


def has_nothing_to_tell(fields: dict[str, Any]) -> bool:
    is_whole = fields["settled"] and fields["observable"] and not fields["inferred_positions"]
    return bool(is_whole) and not any(fields[name] for name in _LISTS)


@kernel
def _test(
    rows: Ints,
    held: Held,
    residual: Floats,
    objective: float,
    variance: Floats,
    weight: Floats,
    matrix: Matrix,
    triangle: Triangle,
    limits: tuple[float, float],
    room: tuple[Floats, Floats, Ints],
    x: Floats,
) -> float:
    """Return J, and move `x` to where it is reached; or -1 if a weight changes or a test fails."""
    (by_row, by_column, impossible), (step_limit, objective_limit) = room, limits
    old, new, new_weight, c, step = by_row[0], by_row[1], by_row[2], by_column[2], by_column[0]
    for row in range(len(weight)):
        old[row] = new[row] = residual[row] * (weight[row] > 0)
        new_weight[row] = weight[row]
    if sort_batch(rows, held, new_weight, new, impossible) != (0, 0):
        return -1.0
    c[:] = 0.0
    objective += replace_values(matrix, weight, old, new, triangle, c, by_column)
    back_substitute(triangle, c, step)
    for column in range(len(x)):
        x[column] += step[column]
    worst = worst_row(rows, held, matrix, step, weight, new, variance, step_limit)
    return max(objective, 0.0) if worst < 0 and objective <= objective_limit else -1.0


@kernel
def _take_values(
    readings: tuple[Floats, Bools, Bools, Bools],
    sigma: Floats,
    rules: tuple[Floats, Floats, Bools, Bools, Floats],
    out: Floats,
) -> bool:
    """Return whether the same points are live, with the same σ, and their values are possible."""
    (value, good, outdated, suspended), (low, high, modelled, was_live, old_sigma) = readings, rules
    faults = 0
    for row in range(len(value)):
        is_live, out[row] = good[row] & ~suspended[row] & modelled[row], value[row]
        is_odd = (value[row] < low[row]) | (value[row] > high[row]) | outdated[row]
        faults += (is_live != was_live[row]) | (sigma[row] != old_sigma[row]) | (is_live & is_odd)
    return faults == 0
