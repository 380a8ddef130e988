"""What the meters of a frame can see, by id."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gridtrack.arrays import Bools
from gridtrack.model.rows import Model
from gridtrack.observability.coverage import Coverage
from gridtrack.observability.criticality import find_criticality
from gridtrack.results import Observability
from gridtrack.solvers.frame import Frame


def describe_observability(frame: Frame) -> Callable[[], Observability]:
    """Put off until asked for. It holds no factor, so that an estimate stays small."""
    ids, unseen = frame.problem.points.ids, frame.unseen_buses
    return partial(_observability, frame.model, frame.closed, frame.coverage, ids, unseen)


def _observability(
    model: Model, closed: Bools, coverage: Coverage, ids: tuple[str, ...], unseen: Bools
) -> Observability:
    bus_ids = model.network.buses.ids
    criticality = find_criticality(model, closed, coverage.usable)
    sets = [[ids[row] for row in rows if row < len(ids)] for rows in criticality.sets]
    node = model.node_of_bus[model.network.buses.listed]
    seen = np.flatnonzero(model.columns.magnitudes(coverage.known)[node])
    label = coverage.observable_island[node[seen]]
    cuts = np.cumsum(np.unique(label, return_counts=True)[1])
    islands = np.split(seen[np.argsort(label, kind="stable")], cuts)[:-1]
    return Observability(
        sorted(([bus_ids[bus] for bus in buses] for buses in islands), key=len, reverse=True),
        [bus_ids[bus] for bus in np.flatnonzero(unseen)],
        [ids[row] for row in criticality.critical if row < len(ids)],
        [names for names in sets if len(names) > 1],
    )
