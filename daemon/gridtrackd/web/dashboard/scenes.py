"""What the diagram draws: the whole network, or the neighbourhood of a few buses.

A scene has nodes, each standing for some buses, and links, each for a branch or a breaker.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gridtrack.arrays import Complexes, Ints
from gridtrackd.web.dashboard.grid import Grid, View, rounded
from gridtrackd.web.dashboard.layout import lay_out

NEIGHBOURHOOD_NODES = 22  # as many as can all show their names and figures
MOST_SEEDS = 60
_MOST_HOPS = 6
_PLACED_SHARE = 0.7  # of the nodes; with fewer coordinates a map would be mostly guesswork
_FILLING_SWEEPS = 50


def has_map(grid: Grid) -> bool:
    place = _file_places(grid)
    placed = place[np.isfinite(place)]
    return len(placed) >= _PLACED_SHARE * len(place) and len(np.unique(placed)) > 2


def overview(grid: Grid, as_map: bool) -> View:
    tail, head = _branch_nodes(grid)
    count = len(grid.members)
    if as_map := as_map and has_map(grid):
        place = _mapped(_file_places(grid), tail, head)
    else:
        place = lay_out(count, tail, head, np.ones(len(tail)))
    return _scene(grid, np.arange(count), place) | {"to_scale": as_map}


def neighbourhood(grid: Grid, buses: Ints) -> View:
    """These buses' nodes and the nearest others, laid out afresh."""
    tail, head = _branch_nodes(grid)
    count, seeds = len(grid.members), np.unique(grid.node[buses[:MOST_SEEDS]])
    graph = sparse.csr_array((np.ones(len(tail)), (tail, head)), shape=(count, count))
    hops = csgraph.dijkstra(graph, False, seeds, unweighted=True, limit=_MOST_HOPS, min_only=True)
    # Whole rings only, so that the picture is not lopsided; and always the first.
    within = np.cumsum(np.bincount(hops[np.isfinite(hops)].astype(np.int64)))
    nodes = np.flatnonzero(hops <= max(1, int((within <= NEIGHBOURHOOD_NODES).sum()) - 1))
    inside = np.isin(tail, nodes) & np.isin(head, nodes)
    tail, head = (np.searchsorted(nodes, end[inside]) for end in (tail, head))
    return _scene(grid, nodes, lay_out(len(nodes), tail, head, np.ones(len(tail))))


def _branch_nodes(grid: Grid) -> tuple[Ints, Ints]:
    branches = grid.network.branches
    return grid.node[branches.from_bus], grid.node[branches.to_bus]


def _scene(grid: Grid, nodes: Ints, place: Complexes) -> View:
    tail, head = _branch_nodes(grid)
    has_tail, has_head = np.isin(tail, nodes), np.isin(head, nodes)
    drawn = np.flatnonzero(has_tail & has_head & (tail != head))
    leaving = np.concatenate([tail[has_tail & ~has_head], head[has_head & ~has_tail]])
    shapes = np.where(grid.is_station[nodes], "station", "bus")
    return {
        "node": {
            "x": rounded(place.real, 4),
            "y": rounded(place.imag, 4),
            "buses": [grid.members[node] for node in nodes.tolist()],
            "label": [grid.node_label(node) for node in nodes.tolist()],
            "shape": shapes.tolist(),
            "beyond": np.bincount(leaving, minlength=len(grid.members))[nodes],
        },
        "link": {
            "switch": drawn,
            "from": np.searchsorted(nodes, tail[drawn]),
            "to": np.searchsorted(nodes, head[drawn]),
        },
    }


def _file_places(grid: Grid) -> Complexes:
    """By node, with y downward as on a screen. NaN where the file has none."""
    buses = grid.network.buses
    known = np.flatnonzero(np.isfinite(buses.x + buses.y))[::-1]  # so that the first bus wins
    x, y = buses.x[known], buses.y[known]
    if len(known) and np.abs(x).max() <= 180 and np.abs(y).max() < 85:
        x = x * np.cos(np.radians(y.mean()))  # degrees of longitude are shorter
    place = np.full(len(grid.members), complex(np.nan, np.nan))
    place[grid.node[known]] = x - 1j * y
    return place


def _mapped(place: Complexes, tail: Ints, head: Ints) -> Complexes:
    """Nodes without a place go among their neighbours, and those on one spot are parted."""
    count, is_placed = len(place), np.isfinite(place)
    links = sparse.csr_array((np.ones(len(tail)), (tail, head)), shape=(count, count))
    links = links + links.T + sparse.eye_array(count) * 1e-6
    place = np.where(is_placed, place, place[is_placed].mean())
    for _ in range(0 if is_placed.all() else _FILLING_SWEEPS):
        place = np.where(is_placed, place, links @ place / links.sum(1))
    lengths = np.abs(place[tail] - place[head])
    lengths = lengths[lengths > 1e-9 * np.abs(place - place.mean()).max()]
    place = (place - place.mean()) / (np.median(lengths) if len(lengths) else 1.0)
    spot = np.unique(np.round(place, 2), return_inverse=True)[1]
    order = np.argsort(spot, kind="stable")
    rank = np.empty(count)
    rank[order] = np.arange(count) - np.searchsorted(spot[order], spot[order])
    golden_angle = 2.4  # a sunflower's, which packs any number evenly
    parted: Complexes = place + 0.7 * np.sqrt(rank) * np.exp(1j * golden_angle * rank)
    return parted
