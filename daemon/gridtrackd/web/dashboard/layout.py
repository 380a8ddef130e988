"""Places a graph in the plane so that distances on the page follow distances along its edges.

Sparse stress majorisation: every vertex is held at its graph distance from its first and second
neighbours and from a fixed number of pivots, so time and memory grow linearly. Classical scaling
of the pivot distances gives the start, and a last pass parts vertices that would overlap.
Positions are complex numbers; an edge is about 1 long.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from gridtrack.arrays import Complexes, Floats, Ints, sum_by

_PIVOT_TERMS = 300_000  # vertices × pivots: what one sweep costs
_FEWEST_PIVOTS = 20
_SWEEPS = 120
_RETRIES = 20  # with distorted edges, for a small graph, where every crossing shows
_SMALL_EDGES = 60
_WIDEST_FAN = 60  # second neighbours through a larger hub would be quadratic in its degree


def lay_out(count: int, tail: Ints, head: Ints, length: Floats) -> Complexes:
    """A position for each of `count` vertices, with the longest extent horizontal."""
    if count < 3:
        return np.arange(count, dtype=np.complex128)
    graph = _connected_graph(count, tail, head, length)
    edges = sparse.triu(graph, format="coo")
    tail, head = edges.row.astype(np.int64), edges.col.astype(np.int64)
    random = np.random.default_rng(0)

    def attempt(distortion: float) -> Complexes:
        lengths = edges.data * random.lognormal(0, distortion, len(tail))
        half = sparse.csr_array((lengths, (tail, head)), graph.shape)
        distorted = sparse.csr_array(half + half.T)
        pivots, distance = _pivot_distances(distorted)
        # Twin leaves start on one spot, where only a shake tells them which way to part.
        shake = random.normal(0, 0.05, count) + 1j * random.normal(0, 0.05, count)
        relaxed = _reduce_stress(_classical_scaling(distance) + shake, distorted, pivots, distance)
        return _spread(relaxed, tail, head, edges.data)

    position = attempt(0)
    if len(tail) <= _SMALL_EDGES:
        attempts = [position, *(attempt(0.3) for _ in range(_RETRIES))]
        position = min(attempts, key=lambda one: _crossings(one[tail], one[head]))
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
    position: Complexes = axes[1] + 1j * axes[0]
    position *= distance[0].max() / np.abs(position - position[0]).max()
    return position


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
        proposed = sum_by(vertex, near, count)
        single = position.astype(np.complex64)
        offsets = single - single[pivots, None]
        proposed += (offsets * (far_pull / (np.abs(offsets) + 1e-9))).sum(0)
        proposed += position[pivots].real @ far_weight + 1j * (position[pivots].imag @ far_weight)
        position = proposed / total_weight
    return position


def _spread(position: Complexes, tail: Ints, head: Ints, length: Floats) -> Complexes:
    """Push apart vertices that lack room, while weakening springs keep the edges short."""
    count = len(position)
    room = min(1, (300 / count) ** 0.15)  # more would pack a large graph into a shapeless lump
    for stiffness in np.linspace(0.05, 0, _SWEEPS // 2):
        tree = KDTree(np.column_stack([position.real, position.imag]))
        one, other = tree.query_pairs(room, output_type="ndarray").T
        first, second = np.concatenate([one, tail]), np.concatenate([other, head])
        wanted = np.concatenate([np.full(len(one), room), length])
        strength = np.repeat([0.4, stiffness], [len(one), len(tail)])
        offset = position[first] - position[second]
        push = strength * offset * (wanted / (np.abs(offset) + 1e-9) - 1)
        step = sum_by(first, push, count) - sum_by(second, push, count)
        position = position + step / np.maximum(1, np.abs(step))
    return position


def _crossings(start: Complexes, end: Complexes) -> int:
    def side(point: Complexes) -> Floats:
        return np.imag((point - start[:, None]) * (end - start).conj()[:, None])

    straddles = side(start) * side(end) < -1e-9
    return int((straddles & straddles.T).sum()) // 2
