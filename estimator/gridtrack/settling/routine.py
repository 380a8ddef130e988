"""The usual scan: like the last in all but its values, and as clean.

While a grid stays so, there is nothing to sort, frame, diagnose or word again. On a small network
that would take several times as long as the estimate.
"""

from typing import Any

import numpy as np

from gridtrack.arrays import Bools, Floats
from gridtrack.compiled import kernel
from gridtrack.results import Estimate
from gridtrack.settling.report import Details, voltage_fields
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

    def solve(self, start: Start) -> Solution | None:
        """None if the scan that has just closed differs in more than its values."""
        problem, timeline = self._problem, self._timeline
        value = problem.scan.value.copy()
        if not (
            timeline.is_uneventful
            and _take_values(self._readings, timeline.ageing.sigma(), self._rules, value)
        ):
            return None
        problem.take_values(problem.scan.with_values(value))
        return self._solver.solve_posed(problem, start)

    def estimate(self, solution: Solution) -> Estimate:
        fields, timeline = self._fields | voltage_fields(solution, solution.x), self._timeline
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
