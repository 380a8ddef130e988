"""The relevant subnetwork: the anomaly zone with enough around it to check its switches."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gridtrack.arrays import Bools, Ints
from gridtrack.network.model import Network
from gridtrack.network.topology import components


class Subnetwork(NamedTuple):
    buses: Bools
    branches: Bools
    bridges: list[int]  # branches at the zone that no loop passes through


def relevant_subnetwork(network: Network, closed: Bools, station: Ints, zone: Ints) -> Subnetwork:
    """The zone's substations and their neighbours, and a shortest way round each radial branch.

    A radial branch's flow is fixed by the injections beyond it, so nothing would check its switch.
    """
    tail, head = station[network.branches.from_bus], station[network.branches.to_bus]
    count = int(station.max()) + 1
    inside = np.isin(np.arange(count), zone)
    at_zone = np.flatnonzero(inside[tail] | inside[head])
    inside[tail[at_zone]] = inside[head[at_zone]] = True
    bridges = []
    for branch in at_zone.tolist():
        taken = inside[tail] & inside[head]
        others = taken & (np.arange(len(tail)) != branch)
        side = components(count, tail[others], head[others])[1]
        if side[tail[branch]] == side[head[branch]]:
            continue
        free = closed[: len(tail)] & ~taken
        graph = sparse.csr_array((np.ones(free.sum()), (tail[free], head[free])), (count, count))
        distance, before, _ = csgraph.dijkstra(
            graph,
            directed=False,
            indices=np.flatnonzero(side == side[tail[branch]]),
            unweighted=True,
            return_predecessors=True,
            min_only=True,
        )
        goals = np.flatnonzero(side == side[head[branch]])
        step = int(goals[np.argmin(distance[goals])])
        if not np.isfinite(distance[step]):
            bridges.append(branch)
        while step >= 0:
            inside[step], step = True, int(before[step])
    return Subnetwork(inside[station], inside[tail] & inside[head], bridges)
