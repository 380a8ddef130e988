"""A column order that limits the fill in the factor of AᵀA: the least estimated fill goes next.

A column with much of the tree beneath it waits a little. That balances the tree, and shortens the
path that one row's update walks by a third.

The graph is kept in quotient form. An eliminated column stays in it as a *clique*, which lists the
columns that it has joined, so the graph never grows. Columns with the same neighbours are merged,
and `weight` counts those that one stands for. It is 0 for a column that has been merged away, and
for a clique that lies within a later one.
"""

import math

import numpy as np
from numpy.typing import NDArray

from gridtrack.arrays import Ints
from gridtrack.compiled import allocating, filled, inlined, kernel

_Table = NDArray[np.int32]  # narrow, to stay in the cache
_Links = NDArray[np.uint32]
# Columns of the table of vertices.
_START, _LENGTH = 0, 1  # of its list in `links`: a column's neighbours, or a clique's members
_WEIGHT, _IS_CLIQUE = 2, 3
_SEEN = 4  # the last mark that it was given
_OUTSIDE = 5  # the weight of a clique's members, or a column's neighbours, outside the newest one
_HASH, _SAME_HASH = 6, 7
_MERGED, _LAST_MERGED = 8, 9  # the chain of columns that it stands for
_BUCKET, _BEFORE, _AFTER = 10, 11, 12  # its place among those that wait
_BENEATH = 13  # the columns eliminated so far in the subtrees that it joins
# Not all of a clique's edges count as being there, since a column's degree is only a bound.
_JOINED_SHARE = 0.7


@allocating
def fill_reducing_order(indptr: Ints, indices: Ints, count: int) -> Ints:
    """For A in compressed rows, with `count` columns."""
    graph, order = np.zeros((count, 14), np.int32), np.empty(count, np.int64)
    links, end = _neighbours(indptr, indices, graph)
    buckets, by_hash = filled(2 * count + 1, -1), filled(count, -1)
    for column in range(count):
        graph[column, _WEIGHT], graph[column, _SEEN] = 1, -1
        graph[column, _MERGED], graph[column, _LAST_MERGED] = -1, column
        _enqueue(graph, buckets, column, graph[column, _LENGTH], 0)
    done = lowest = mark = 0
    while done < count:
        while buckets[lowest] < 0:
            lowest += 1
        pivot = column = buckets[lowest]
        _dequeue(graph, buckets, pivot)
        while column >= 0:
            order[done], done, column = column, done + 1, graph[column, _MERGED]
        if end + count > len(links):
            links = _lengthened(links, end + count)
        end = _make_clique(graph, links, pivot, end, mark + 1)
        _prune(graph, links, pivot, mark + 1)
        mark = _merge_twins(graph, links, pivot, by_hash, mark + 1)
        lowest = min(lowest, _requeue(graph, links, pivot, buckets, count - done))
    return order


@inlined
def _span(graph: _Table, vertex: int) -> slice:
    return slice(graph[vertex, _START], graph[vertex, _START] + graph[vertex, _LENGTH])


@kernel
def _requeue(graph: _Table, links: _Links, pivot: int, buckets: Ints, left: int) -> int:
    """Give the new clique's members their new places. Return the lowest bucket."""
    lowest = len(buckets)
    for column in links[_span(graph, pivot)]:
        _dequeue(graph, buckets, column)
        if graph[column, _WEIGHT]:
            joined = graph[pivot, _WEIGHT] - graph[column, _WEIGHT]
            degree = min(joined + graph[column, _OUTSIDE], left)
            lowest = min(lowest, _enqueue(graph, buckets, column, degree, joined))
    return lowest


@inlined
def _enqueue(graph: _Table, buckets: Ints, column: int, degree: int, joined: int) -> int:
    """Return its bucket. `joined` of its neighbours already form a clique."""
    fill = degree * degree - _JOINED_SHARE * joined * joined
    bucket = int(math.sqrt(fill) * (1 + math.sqrt(graph[column, _BENEATH] / len(graph))))
    after, buckets[bucket] = buckets[bucket], column
    graph[column, _BUCKET], graph[column, _BEFORE], graph[column, _AFTER] = bucket, -1, after
    if after >= 0:
        graph[after, _BEFORE] = column
    return bucket


@inlined
def _dequeue(graph: _Table, buckets: Ints, column: int) -> None:
    before, after = graph[column, _BEFORE], graph[column, _AFTER]
    if before >= 0:
        graph[before, _AFTER] = after
    else:
        buckets[graph[column, _BUCKET]] = after
    if after >= 0:
        graph[after, _BEFORE] = before


@allocating
def _lengthened(links: _Links, needed: int) -> _Links:
    longer = np.empty(2 * needed, np.uint32)
    for at in range(len(links)):
        longer[at] = links[at]
    return longer


@allocating
def _neighbours(indptr: Ints, indices: Ints, graph: _Table) -> tuple[_Links, int]:
    """List the columns that share a row with each. Return the lists, and where they end."""
    count = len(graph)
    last, earlier = filled(count, -1), np.empty((len(indices), 2), np.int64)
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            earlier[entry, 0], earlier[entry, 1] = last[indices[entry]], row
            last[indices[entry]] = entry
    links, end, seen_by = np.empty(4 * len(indices), np.uint32), 0, filled(count, -1)
    for column in range(count):
        if end + count > len(links):
            links = _lengthened(links, end + count)
        graph[column, _START], seen_by[column], entry = end, column, last[column]
        while entry >= 0:
            entry, row = earlier[entry, 0], earlier[entry, 1]
            for at in range(indptr[row], indptr[row + 1]):
                other = links[end] = indices[at]
                end, seen_by[other] = end + (seen_by[other] != column), column
        graph[column, _LENGTH] = end - graph[column, _START]
    return links, end


@kernel
def _make_clique(graph: _Table, links: _Links, pivot: int, start: int, mark: int) -> int:
    """List and mark the pivot's neighbours from `start` on. Return where the list ends."""
    end, weight, beneath, graph[pivot, _SEEN] = start, 0, graph[pivot, _WEIGHT], mark
    for at in range(graph[pivot, _START], graph[pivot, _START] + graph[pivot, _LENGTH]):
        near, columns = links[at], links[at : at + 1]
        if graph[near, _IS_CLIQUE]:
            if not graph[near, _WEIGHT]:
                continue
            columns, beneath = links[_span(graph, near)], beneath + graph[near, _BENEATH]
            graph[near, _WEIGHT] = 0
        for column in columns:
            if graph[column, _WEIGHT] and graph[column, _SEEN] != mark:
                links[end], end, graph[column, _SEEN] = column, end + 1, mark
                weight += graph[column, _WEIGHT]
    graph[pivot, _START], graph[pivot, _LENGTH] = start, end - start
    graph[pivot, _WEIGHT], graph[pivot, _BENEATH] = weight, beneath
    graph[pivot, _IS_CLIQUE], graph[pivot, _OUTSIDE] = 1, 0
    return end


@kernel
def _prune(graph: _Table, links: _Links, pivot: int, mark: int) -> None:
    """In each member's list, put the new clique in place of everything that it covers."""
    for column in links[_span(graph, pivot)]:
        for near in links[_span(graph, column)]:
            if graph[near, _IS_CLIQUE]:
                if graph[near, _SEEN] != mark:
                    graph[near, _SEEN], graph[near, _OUTSIDE] = mark, graph[near, _WEIGHT]
                graph[near, _OUTSIDE] -= graph[column, _WEIGHT]
    for column in links[_span(graph, pivot)]:
        end, outside, total, beneath = graph[column, _START], 0, 0, graph[pivot, _BENEATH]
        for near in links[_span(graph, column)]:
            beyond = graph[near, _WEIGHT] * (graph[near, _SEEN] != mark)
            beyond = graph[near, _OUTSIDE] if graph[near, _IS_CLIQUE] else beyond
            if beyond > 0:
                links[end], end, outside, total = near, end + 1, outside + beyond, total + near
                beneath += graph[near, _BENEATH] * graph[near, _IS_CLIQUE]
        links[end], graph[column, _LENGTH] = pivot, end + 1 - graph[column, _START]
        graph[column, _OUTSIDE], graph[column, _BENEATH] = outside, beneath
        graph[column, _HASH] = total % len(graph)


@kernel
def _merge_twins(graph: _Table, links: _Links, pivot: int, by_hash: Ints, mark: int) -> int:
    """Merge the clique's members whose lists are equal. Return the last mark used."""
    for column in links[_span(graph, pivot)]:
        twin, mark = by_hash[graph[column, _HASH]], mark + 1
        if twin >= 0:
            for near in links[_span(graph, column)]:
                graph[near, _SEEN] = mark
        while twin >= 0:
            shared = 0
            for near in links[_span(graph, twin)]:
                shared += graph[near, _SEEN] == mark
            if shared == graph[column, _LENGTH] == graph[twin, _LENGTH]:
                break
            twin = graph[twin, _SAME_HASH]
        if twin < 0:
            graph[column, _SAME_HASH] = by_hash[graph[column, _HASH]]
            by_hash[graph[column, _HASH]] = column
        else:
            graph[twin, _WEIGHT] += graph[column, _WEIGHT]
            graph[graph[twin, _LAST_MERGED], _MERGED], graph[column, _WEIGHT] = column, 0
            graph[twin, _LAST_MERGED] = graph[column, _LAST_MERGED]
    for column in links[_span(graph, pivot)]:
        by_hash[graph[column, _HASH]] = -1
    return mark
