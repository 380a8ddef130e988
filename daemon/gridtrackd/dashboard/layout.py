"""Places a graph in the plane so that distances on the page follow distances along its edges.

Sparse stress majorisation: every vertex is held at its graph distance from its first and second
neighbours and from a fixed number of pivots, so time and memory grow linearly. Classical scaling
of the pivot distances gives the start. Positions are complex numbers; an edge is about 1 long.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gridtrack.arrays import Complexes, Floats, Ints

_PIVOT_TERMS = 300_000  # vertices × pivots: what one sweep costs
_FEWEST_PIVOTS = 20
_SWEEPS = 150
_WIDEST_FAN = 60  # second neighbours through a larger hub would be quadratic in its degree


def lay_out(count: int, tail: Ints, head: Ints, length: Floats) -> Complexes:
    """A position for each of `count` vertices, with the longest extent horizontal."""
    if count < 3:
        return np.arange(count, dtype=np.complex128)
    graph = _connected_graph(count, tail, head, length)
    pivots, distance = _pivot_distances(graph)
    position = _reduce_stress(_classical_scaling(distance), graph, pivots, distance)
    position -= position.mean()
    turned: Complexes = position * np.exp(-0.5j * np.angle((position**2).sum()))
    return turned


def _connected_graph(count: int, tail: Ints, head: Ints, length: Floats) -> sparse.csr_array:
    """Symmetric edge lengths, with parallel edges merged and separate parts tied side by side."""
    ends = np.sort(np.column_stack([tail, head]), axis=1)
    (tail, head), first = (found := np.unique(ends, axis=0, return_index=True))[0].T, found[1]
    # Edges at busy vertices are longer, which leaves room for the fan around them.
    degree = np.bincount(np.concatenate([tail, head]), minlength=count)
    length = length[first] * ((degree[tail] + degree[head]) / 6) ** 0.35 * (tail != head)
    graph = sparse.csr_array((length, (tail, head)), shape=(count, count))
    graph.eliminate_zeros()
    _, part = csgraph.connected_components(graph, directed=False)
    members = np.unique(part, return_index=True)[1]
    parents = members[np.arange(len(members) - 1) // 3]
    ties = sparse.csr_array((np.full(len(parents), 3.0), (parents, members[1:])), graph.shape)
    return sparse.csr_array(graph + ties + (graph + ties).T)


def _pivot_distances(graph: sparse.csr_array) -> tuple[Ints, Floats]:
    """Pivots, each as far as can be from those before it, and their distances to all vertices."""
    count = graph.shape[0]
    pivots = np.zeros(min(count, max(_FEWEST_PIVOTS, _PIVOT_TERMS // count)), np.int64)
    distance = np.empty((len(pivots), count))
    nearest = np.full(count, np.inf)
    for rank in range(len(pivots)):
        pivots[rank] = nearest.argmax()
        distance[rank] = csgraph.dijkstra(graph, indices=pivots[rank : rank + 1])[0]
        nearest = np.minimum(nearest, distance[rank])
    return pivots, distance


def _classical_scaling(distance: Floats) -> Complexes:
    squared = distance**2
    centred = squared - squared.mean(0) - squared.mean(1, keepdims=True) + squared.mean()
    axes = np.linalg.eigh(centred @ centred.T)[1][:, -2:].T @ centred
    position = axes[1] + 1j * axes[0]
    position *= distance[0].max() / np.abs(position - position[0]).max()
    # Twin leaves start on one spot, where nothing would tell them which way to part.
    jitter = np.random.default_rng(0).normal(0, 0.05, (2, len(position)))
    start: Complexes = position + jitter[0] + 1j * jitter[1]
    return start


def _near_pairs(graph: sparse.csr_array) -> tuple[Ints, Ints, Floats]:
    """Ordered pairs one or two edges apart, and the mean length of the paths between them."""
    linked = (graph > 0).astype(np.float64)
    through = sparse.diags_array((np.diff(graph.indptr) <= _WIDEST_FAN).astype(np.float64))
    paths = linked @ through @ linked
    total = graph @ through @ linked + linked @ through @ graph
    second = total.multiply(paths.power(-1))
    pairs = sparse.coo_array(second - second.multiply(linked) + graph)
    apart = (pairs.row != pairs.col) & (pairs.data > 0)
    return pairs.row[apart].astype(np.int64), pairs.col[apart].astype(np.int64), pairs.data[apart]


def _reduce_stress(
    position: Complexes, graph: sparse.csr_array, pivots: Ints, distance: Floats
) -> Complexes:
    count = len(position)
    vertex, other, gap = _near_pairs(graph)
    near_weight = gap**-2.0
    # A pivot stands for the vertices nearest to it, but for fewer of them from close by.
    region = np.bincount(distance.argmin(0), minlength=len(pivots))[:, None]
    stands_for = np.clip(distance**2 / 8, 1, region)
    far_weight = np.divide(stands_for, distance**2, np.zeros_like(distance), where=distance > 0)
    far_pull = (far_weight * distance).astype(np.float32)
    total_weight = far_weight.sum(0) + np.bincount(vertex, near_weight, count)
    for _ in range(_SWEEPS):
        # Each term proposes the spot at the right distance from its partner; take their mean.
        offset = position[vertex] - position[other]
        near = near_weight * (position[other] + gap * offset / (np.abs(offset) + 1e-9))
        proposed = np.bincount(vertex, near.real, count) + 1j * np.bincount(
            vertex, near.imag, count
        )
        single = position.astype(np.complex64)
        offsets = single - single[pivots, None]
        proposed += (offsets * (far_pull / (np.abs(offsets) + 1e-9))).sum(0)
        proposed += position[pivots].real @ far_weight + 1j * (position[pivots].imag @ far_weight)
        position = proposed / total_weight
    return position
