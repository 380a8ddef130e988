"""Weighted intersection of a graphic matroid with a partition matroid.

Each point offers some edges, and may supply at most one of them to a forest. The weights sit on the
points, and the sets of points that a forest can represent form a matroid themselves (Rado). Taking
the points in order of weight is therefore exact, provided that earlier points may change edges to
make room: a shortest augmenting path does that. A pass that never moves an edge is not exact.
"""

import numpy as np

from gridtrack.arrays import Ints
from gridtrack.compiled import allocating, filled, inlined
from gridtrack.network.topology import find_leader


@inlined
def _link(above: Ints, up_edge: Ints, low: int, high: int, edge: int) -> None:
    """Hang `low`'s tree from `high`, turning the path from `low` to its old root upside down."""
    while low >= 0:
        old_above, old_edge = above[low], up_edge[low]
        above[low], up_edge[low] = high, edge
        low, high, edge = old_above, low, old_edge


@inlined
def _meeting(above: Ints, seen_at: Ints, stamp: int, one: int, other: int) -> int:
    """The lowest common ancestor of two vertices of one tree, climbing from both in turn."""
    while True:
        if one >= 0:
            if seen_at[one] == stamp:
                return one
            seen_at[one], one = stamp, above[one]
        one, other = other, one


@allocating
def intersect(vertex_count: int, starts: Ints, tails: Ints, heads: Ints) -> Ints:
    """The edge that each point supplies, or -1, for points listed from the heaviest down.

    Point k offers the edges `starts[k]` to `starts[k + 1]`. The forest is as large as can be, and
    the heaviest of that size.
    """
    count = len(starts) - 1
    supplied, owner = filled(count, -1), np.empty(len(tails), np.int64)
    above = filled(vertex_count, -1)
    up_edge, seen_at, leader = above.copy(), above.copy(), np.arange(vertex_count)
    reached_in, displaced_by, queue = supplied.copy(), supplied.copy(), supplied.copy()
    stamp = 0
    for point in range(count):
        owner[starts[point] : starts[point + 1]] = point
        queue[0], reached_in[point], found = point, point, -1
        done, queued = 0, 1
        while done < queued and found < 0:
            for edge in range(starts[queue[done]], starts[queue[done] + 1]):
                if find_leader(leader, tails[edge]) != find_leader(leader, heads[edge]):
                    found = edge
                    break
                stamp += 1
                top = _meeting(above, seen_at, stamp, tails[edge], heads[edge])
                for vertex in (tails[edge], heads[edge]):
                    while vertex != top:  # the edge could replace any on the cycle that it closes
                        holder = owner[up_edge[vertex]]
                        if reached_in[holder] < point:
                            reached_in[holder], displaced_by[holder] = point, edge
                            queue[queued] = holder
                            queued += 1
                        vertex = above[vertex]
            done += 1
        if found < 0:
            # These points span all their own edges for good, so no later path leads through them.
            for place in range(queued):
                reached_in[queue[place]] = count
            continue

        leader[find_leader(leader, tails[found])] = find_leader(leader, heads[found])
        moved, edge = 0, found
        while True:
            holder, old = owner[edge], supplied[owner[edge]]
            supplied[holder], queue[moved] = edge, edge
            moved += 1
            if holder == point:
                break
            above[tails[old] if up_edge[tails[old]] == old else heads[old]] = -1
            up_edge[tails[old] if up_edge[tails[old]] == old else heads[old]] = -1
            edge = displaced_by[holder]
        for place in range(moved):
            _link(above, up_edge, tails[queue[place]], heads[queue[place]], queue[place])
    return supplied
