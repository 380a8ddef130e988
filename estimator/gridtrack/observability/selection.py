"""Choose, from ranked candidate rows, a set that completes observability and is wholly critical."""

import numpy as np

from gridtrack.arrays import Bools, Ints
from gridtrack.model.columns import HALVES
from gridtrack.model.rows import Model
from gridtrack.network.topology import components
from gridtrack.observability.matroid import intersect


def select(model: Model, closed: Bools, energised: Bools, given: Bools, ranked: Ints) -> Ints:
    """The chosen rows among `ranked`, best first there. No candidate displaces a `given` row."""
    halves = (spanning_rows(model, closed, energised, given, ranked, half) for half in HALVES)
    return np.sort(np.concatenate(list(halves)))


def spanning_rows(
    model: Model, closed: Bools, energised: Bools, given: Bools, ranked: Ints, half: int
) -> Ints:
    """The chosen candidates for one half of the model.

    In the measurement graph a flow is its branch, a voltage or angle is an edge to ground, and an
    injection offers every branch at its bus.
    """
    network = model.network
    rank = np.where(given, -1.0, np.inf)
    rank[ranked] = np.arange(len(ranked))
    relevant = (model.half == half) & energised[model.bus] & ~model.blind(given)
    rank[~relevant | ~np.append(closed, True)[model.switch]] = np.inf
    available = np.isfinite(rank)

    # Sections joined by unmetered breakers give one injection between them, if each has its own.
    breakers, first_breaker = network.breakers, len(network.branches)
    unmetered = closed[first_breaker:].copy()
    unmetered[model.element[given & relevant & (model.switch >= first_breaker)]] = False
    zones, zone = components(
        len(network.buses), breakers.from_bus[unmetered], breakers.to_bus[unmetered]
    )
    injections = np.flatnonzero(available & model.is_injection)
    injections = injections[np.argsort(rank[injections], kind="stable")]
    buses, first = np.unique(model.bus[injections], return_index=True)
    injections, bus_rank = injections[first], np.full(len(network.buses), np.inf)
    bus_rank[buses] = rank[injections]
    bus_rank[model.sections.head[model.sections.of_bus] != np.arange(len(bus_rank))] = -1.0
    zone_rank = np.full(zones, -np.inf)
    np.maximum.at(zone_rank, zone, bus_rank)

    terminals = np.flatnonzero(np.repeat(closed[:first_breaker], 2))
    flows = np.flatnonzero(available & model.traits.on_branch)
    direct = np.flatnonzero(available & model.traits.is_voltage)
    single, node = np.concatenate([flows, direct]), model.terminal_node
    point_rank = np.concatenate([rank[single], zone_rank])
    point = np.concatenate(
        [np.arange(len(single)), len(single) + zone[network.terminal_bus[terminals]]]
    )
    tails = np.concatenate([node[model.element[flows]], model.node[direct], node[terminals]])
    heads = np.concatenate(
        [
            node[model.element[flows] ^ 1],
            np.full(len(direct), model.node_count),
            node[terminals ^ 1],
        ]
    )

    order = np.argsort(point_rank, kind="stable")[: np.isfinite(point_rank).sum()]
    place = np.full(len(point_rank), len(order))
    place[order] = np.arange(len(order))
    edges = np.argsort(place[point], kind="stable")
    starts = np.searchsorted(place[point][edges], np.arange(len(order) + 1))
    used = np.zeros(len(point_rank), np.bool_)
    used[order] = intersect(model.node_count + 1, starts, tails[edges], heads[edges]) >= 0
    rows = np.concatenate(
        [single[used[: len(single)]], injections[used[len(single) + zone[buses]]]]
    )
    return np.compress(~given[rows], rows)
