"""The topology processor: from switch positions to electrical nodes and islands."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gridtrack.arrays import Bools, Complexes, Floats, Ints
from gridtrack.compiled import allocating, inlined
from gridtrack.network.model import Network

# Less is within what loading does to the angles anyway.
_NOTABLE_SHIFT_RAD = 0.05


class Islands(NamedTuple):
    of_bus: Ints
    energised: Bools  # by bus


@inlined
def find_leader(leader: Ints, vertex: int) -> int:
    while leader[vertex] != vertex:
        leader[vertex] = leader[leader[vertex]]
        vertex = leader[vertex]
    return vertex


@allocating
def _union_find(count: int, tails: Ints, heads: Ints) -> tuple[int, Ints]:
    leader = np.arange(count)
    for edge in range(len(tails)):
        one, other = find_leader(leader, tails[edge]), find_leader(leader, heads[edge])
        leader[max(one, other)] = min(one, other)
    found = 0
    for vertex in range(count):  # a leader comes before its followers
        is_leader = leader[vertex] == vertex
        leader[vertex] = found if is_leader else leader[leader[vertex]]
        found += is_leader
    return found, leader


def components(count: int, tails: Ints, heads: Ints) -> tuple[int, Ints]:
    """The number of connected components of a graph, and the component of each vertex.

    Every scan that loses a point asks this several times, and on a small network SciPy's checks
    of its input would cost more than the estimate.
    """
    return _union_find(count, *(np.ascontiguousarray(ends, np.int64) for ends in (tails, heads)))


def conducting(network: Network, closed: Bools) -> Bools:
    """The switches that are closed and have both their buses in service."""
    return closed & network.can_conduct


def find_nodes(network: Network, closed: Bools) -> tuple[int, Ints]:
    """Merge the buses that closed breakers join: the node count, and each bus's node."""
    breakers = network.breakers
    joins = conducting(network, closed)[len(network.branches) :]
    return components(len(network.buses), breakers.from_bus[joins], breakers.to_bus[joins])


def find_islands(network: Network, closed: Bools, nodes: tuple[int, Ints] | None = None) -> Islands:
    """An island is energised when it holds a generator or a reference bus.

    `nodes` is the result of `find_nodes`, where that is at hand.
    """
    (count, node), branches = nodes or find_nodes(network, closed), network.branches
    joins = conducting(network, closed)[: len(branches)]
    count, of_node = components(count, node[branches.from_bus[joins]], node[branches.to_bus[joins]])
    of_bus = of_node[node]
    has_source = np.zeros(count, np.bool_)
    has_source[of_bus[network.generators.bus]] = True
    has_source[of_bus[network.buses.is_reference]] = True
    return Islands(of_bus, has_source[of_bus] & network.buses.in_service)


def start_angles_rad(
    network: Network, closed: Bools, roots: Ints, tap: Complexes | None = None
) -> Floats:
    """No-load bus angles: 0 at the roots, and transformer shifts followed outward from them."""
    count = len(network.buses)
    joins = conducting(network, closed)
    tap = network.branches.tap if tap is None else tap
    shift = np.concatenate([np.angle(tap), np.zeros(len(network.breakers))])[joins]
    if not (abs(shift) > _NOTABLE_SHIFT_RAD).any():
        return np.zeros(count)
    from_bus, to_bus = (ends[joins] for ends in network.switch_ends)
    # A shifter in a loop cannot be followed exactly. The stiffest tree leaves the misfit on a weak
    # branch, where it causes the least flow.
    length = np.concatenate([abs(network.branches.impedance_pu), np.zeros(len(network.breakers))])
    length = length[joins] + 1e-12
    low, high = np.minimum(from_bus, to_bus), np.maximum(from_bus, to_bus)
    by_length = np.argsort(length, kind="stable")
    pairs, first = np.unique((low * count + high)[by_length], return_index=True)
    stiffest = by_length[first]
    graph = sparse.csr_array((length[stiffest], (low[stiffest], high[stiffest])), (count, count))
    _, parent, _ = csgraph.dijkstra(
        csgraph.minimum_spanning_tree(graph),
        directed=False,
        indices=roots,
        return_predecessors=True,
        min_only=True,
    )
    child = np.flatnonzero(parent >= 0)
    above = np.where(parent >= 0, parent, np.arange(count)).astype(np.int64)
    pair = np.minimum(child, above[child]) * count + np.maximum(child, above[child])
    edge = stiffest[np.searchsorted(pairs, pair)]
    angle = np.zeros(count)
    angle[child] = np.where(to_bus[edge] == child, -shift[edge], shift[edge])
    while (above != above[above]).any():  # pointer jumping sums each path in log(depth) rounds
        angle, above = angle + angle[above], above[above]
    return angle
