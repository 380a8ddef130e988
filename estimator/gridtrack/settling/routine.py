"""The usual scan: like the last in all but its values, and as clean.

While a grid stays so, there is nothing to sort, frame, diagnose or word again. On a small network
that would take several times as long as the estimate.
"""

from typing import Any

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.compiled import Direct
from gridtrack.diagnosis.prices import Limits
from gridtrack.givens.substitute import Matrix, Triangle, back_substitute, replace_values
from gridtrack.packing import Packed, unpack
from gridtrack.results import Estimate, Step, as_step
from gridtrack.settling.report import Details, Voltages
from gridtrack.settling.taking import Held, reading_tables, sort_batch, worst_row
from gridtrack.solvers.again import Again
from gridtrack.solvers.frame import DARK_PU
from gridtrack.solvers.solution import Solution, amended
from gridtrack.solvers.solver import Solver
from gridtrack.solvers.start import Start
from gridtrack.timeline.line import Timeline

_LISTS = ("notes", "learned", "pseudo_measurements", "unverified_switches", "alarms")
# The points that have arrived and are suspended, and how many to leave to walks; the readings; the
# rows' variances and weights, A and its factor; the limits on a score and on J; and work space.
_Fixed = tuple[
    tuple[Bools, Bools, int],
    Held,
    tuple[Floats, Floats, Matrix, Triangle],
    tuple[float, float],
    tuple[Floats, Floats, Ints],
]
# The readings' values, and which are good, outdated and suspended. The bounds on a value, the rows
# that are modelled, and the first scan's live rows, σ and values.
_Rules = tuple[
    tuple[Floats, Bools, Bools, Bools], tuple[Floats, Floats, Bools, Bools, Floats, Floats]
]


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
        self._solver, self._timeline, self._fields = solver, timeline, _own(fields)
        latest, scan = timeline.latest, solution.scan
        # A voltage near zero may show an island to be dead.
        low = np.where(latest.points.traits.is_magnitude, DARK_PU, bounds[0])
        readings = latest.value, latest.good, latest.outdated, timeline.suspended
        rules = low, bounds[1], solver.modelled, scan.live, scan.sigma, scan.value
        self._rules = Packed((readings, rules))
        admitted = solution.coverage.predictable & solver.modelled
        self._held = reading_tables(timeline, bounds, admitted, solution)
        self._limits, rows = (limits.step, float(fields["threshold"] or np.inf)), len(solution.h)
        self._room = np.empty((3, rows)), np.empty((3, len(solution.x))), np.empty(rows, np.int64)
        self._voltages = Voltages(solution.frame)
        self._masks = self._fields["rests_on_pseudo"], solver.modelled
        self._again: Again | None = None
        # The first iteration of the open scan, and the solution that it went on from.
        self._tested_x = solution.x
        self._tested_on: Solution | None = None

    def _on_the_factor_of(self, last: Solution) -> Again:
        if self._again and self._again.linear is last.linear:
            return self._again
        factor, latest = last.linear.factor, self._timeline.latest
        fit = last.variances.of_row, factor.weight, factor.matrix, factor.triangle
        open_scan = latest.arrived, self._timeline.suspended, factor.most_walks
        self._for_test = Packed((open_scan, self._held, fit, self._limits, self._room))
        self._again = Again(self._solver, last)
        return self._again

    def test(self, last: Solution) -> Step | None:
        """The running test of a batch, without a factor of its own. None unless all is well."""
        self._tested_on, x = None, last.x.copy()
        if last.method != "full":
            return None
        self._on_the_factor_of(last)
        objective = _test.call(self._for_test, last.h, last.residual, last.objective, x)
        if objective < 0:
            return None
        self._tested_x, self._tested_on = x, last
        return as_step((objective, last.dof, self._fields["threshold"], False))

    def start(self, last: Solution) -> Start:
        """The last solution's own start, with the first iteration if the test has made it."""
        return last.warm._replace(x=self._first_x(last))

    def _first_x(self, last: Solution) -> Floats:
        return self._tested_x if self._tested_on is last else last.x

    def solve(self, last: Solution, start: Start | None) -> Solution | None:
        """None if the scan that has just closed differs in more than its values.

        `start` is that of a running test with a factor of its own, if there is one.
        """
        timeline, value = self._timeline, np.empty(len(last.h))
        if not timeline.is_uneventful:
            return None
        if not _take_values.call(self._rules, timeline.ageing.sigma(), value):
            return None
        if start is None:
            again = self._on_the_factor_of(last)
            if solution := again.solve(last, value, self._first_x(last)):
                return solution
        return self._solver.solve(amended(last.scan, value=value), start or self.start(last))

    def estimate(self, solution: Solution) -> Estimate:
        fields, timeline, x = _own(self._fields), self._timeline, solution.x
        fields["vm_pu"], fields["va_deg"] = self._voltages.at(x)
        fields["time"], fields["objective"] = timeline.clocks.head_stamp, solution.objective
        fields["closed"], fields["inferred_positions"] = solution.scan.positions.copy(), {}
        for name in (*_LISTS, "events"):
            fields[name] = []
        shown = x, (), *self._masks, timeline, timeline.latest.calibrated
        return Estimate.lazily(fields, Details(solution, solution, *shown))


def _own(fields: dict[str, Any]) -> dict[str, Any]:
    """A caller may write to an estimate's arrays, so no two share any."""
    fields = fields.copy()
    fields["energised"] = fields["energised"].copy()
    fields["rests_on_pseudo"] = fields["rests_on_pseudo"].copy()
    return fields


def has_nothing_to_tell(fields: dict[str, Any]) -> bool:
    is_whole = fields["settled"] and fields["observable"] and not fields["inferred_positions"]
    return bool(is_whole) and not any(fields[name] for name in _LISTS)


@Direct
def _test(fixed: Packed[_Fixed], h: Floats, residual: Floats, objective: float, x: Floats) -> float:
    """Return J, and move `x` to where it is reached.

    Return -1 if walks would be quicker, a point is suspended, a weight changes or a test fails.
    """
    open_scan, readings, fit, (step_limit, objective_limit), room = unpack(fixed)
    arrived, suspended, most_walks = open_scan
    (variance, weight, matrix, triangle), (by_row, by_column, rows), count = fit, room, 0
    for row in range(len(arrived)):
        rows[count], count = row, count + arrived[row]
        if suspended[row]:
            return -1.0
    if count <= most_walks:
        return -1.0
    old, new, new_weight, rows = by_row[0], by_row[1], by_row[2], rows[:count]
    for row in range(len(weight)):
        old[row] = new[row] = residual[row] * (weight[row] > 0)
        new_weight[row] = weight[row]
    held = (*readings[:-2], h, readings[-1])
    if sort_batch(rows, held, new_weight, new, rows) != (0, 0):
        return -1.0
    c, step = by_column[2], by_column[0]
    c[:] = 0.0
    objective += replace_values(matrix, weight, old, new, triangle, c, by_column)
    back_substitute(triangle, c, step)
    for column in range(len(x)):
        x[column] += step[column]
    worst = worst_row(rows, held, matrix, step, weight, new, variance, step_limit)
    return max(objective, 0.0) if worst < 0 and objective <= objective_limit else -1.0


@Direct
def _take_values(tables: Packed[_Rules], sigma: Floats, out: Floats) -> bool:
    """Return whether the same points are live, with the same σ, and their values are possible."""
    ((value, good, outdated, suspended), rules), faults = unpack(tables), 0
    low, high, modelled, was_live, old_sigma, old_value = rules
    for row in range(len(value), len(out)):
        out[row] = old_value[row]
    for row in range(len(value)):
        is_live, out[row] = good[row] & ~suspended[row] & modelled[row], value[row]
        is_odd = (value[row] < low[row]) | (value[row] > high[row]) | outdated[row]
        faults += (is_live != was_live[row]) | (sigma[row] != old_sigma[row]) | (is_live & is_odd)
    return faults == 0
