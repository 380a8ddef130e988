"""Sentences on where an estimate rests on something that its reader would not expect."""

from collections.abc import Sequence

import numpy as np

from gridtrack.alarms import name_some
from gridtrack.solvers.directions import Rival
from gridtrack.solvers.frame import Frame
from gridtrack.solvers.solution import Solution
from gridtrack.timeline.latest import Latest

_PRIOR_MATTERS = 0.25  # its share of what is known of its injection


def reference_notes(frame: Frame) -> list[str]:
    """Say where 0° has moved."""
    if frame.model.network.buses.is_reference[frame.coverage.anchors].all():
        return []
    model, buses, island = frame.model, frame.model.network.buses, frame.islands.of_bus
    anchors = frame.coverage.anchors[~buses.is_reference[frame.coverage.anchors]]
    anchors = anchors[model.columns.angles(frame.coverage.known)[model.node_of_bus[anchors]]]
    has_reference = np.bincount(island, buses.is_reference)[island[anchors]] > 0
    return [
        f"The reference bus is out of view, so its island's angles count from bus {buses.ids[bus]}."
        for bus in anchors[has_reference]
    ]


def doubt_notes(solution: Solution, rivals: Sequence[Rival], latest: Latest) -> list[str]:
    """Where the estimate rests on something other than the readings as they were given."""
    problem, notes = solution.problem, []
    ids, network = problem.points.ids, problem.network
    if rows := sorted({row for rival in rivals for row in rival.rows}):
        names = name_some([ids[row] for row in rows])
        notes.append(
            f"The readings also fit power flowing the other way at {names}. "
            "The deviations allow for both."
        )
    if np.count_nonzero(
        raised := (latest.sigma <= latest.least_sigma) & solution.used[problem.meters]
    ):
        names = name_some([ids[row] for row in np.flatnonzero(raised)])
        notes.append(f"The σ of {names} is finer than the arithmetic can hold, and was raised.")
    if len(problem.unmetered.bus) and solution.converged:
        share = solution.variances.of_row[problem.priors] * solution.weight[problem.priors]
        if len(buses := problem.unmetered.bus[share > _PRIOR_MATTERS]):
            names = name_some([network.buses.ids[bus] for bus in buses.tolist()])
            notes.append(
                f"The readings say little of the reactive power at bus {names}, "
                "so it leans on the network file's loads."
            )
    return notes
