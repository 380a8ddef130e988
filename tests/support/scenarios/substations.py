"""Buses expanded into substations at breaker level."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from gridtrack.model.kinds import Kind
from gridtrack.network.model import Breakers
from gridtrack.network.topology import find_nodes
from tests.support.grids import Grid, plan

RING, AND_A_HALF, DOUBLE_BUS = "ring", "breaker-and-a-half", "double bus"
EXAMPLES = {
    "ieee14-substations": (
        "case14",
        {1: RING, 2: RING, 4: DOUBLE_BUS, 5: AND_A_HALF, 9: DOUBLE_BUS},
    ),
    "ieee30-substations": (
        "case_ieee30",
        {2: RING, 6: DOUBLE_BUS, 10: AND_A_HALF, 12: DOUBLE_BUS, 14: RING, 15: AND_A_HALF},
    ),
}


def _switchgear(layout, feeders, bars):
    """(from, to, closed) for each breaker."""
    if layout == RING:
        return [(a, b, True) for a, b in zip(feeders, [*feeders[1:], feeders[0]], strict=True)]
    if layout == AND_A_HALF:
        bays = [[bars[0], *feeders[k : k + 2], bars[1]] for k in range(0, len(feeders), 2)]
        return [(bay[k], bay[k + 1], True) for bay in bays for k in range(len(bay) - 1)]
    selectors = [
        (f, bar, k % 2 == side) for k, f in enumerate(feeders) for side, bar in enumerate(bars)
    ]
    return [(*bars, True), *selectors]


def detail(network, layouts):
    """Bus n keeps its injection. Its branches end on n01, n02, …; busbars are n91 and n92."""
    buses, terminal_bus = network.buses, network.terminal_bus.copy()
    ids, home, gear = list(buses.ids), list(range(len(buses))), []

    def section(bus, number):
        ids.append(f"{ids[bus]}{number:02}")
        home.append(bus)
        return len(ids) - 1

    for name, layout in layouts.items():
        bus = network.bus_index[str(name)]
        terminals = np.flatnonzero(terminal_bus == bus)
        terminal_bus[terminals] = [section(bus, k + 1) for k in range(len(terminals))]
        bars = [] if layout == RING else [section(bus, 91), section(bus, 92)]
        gear += _switchgear(layout, [bus, *terminal_bus[terminals]], bars)
    return _rewired(network, ids, home, terminal_bus, gear)


def double_busbars(network):
    """Each bus gets a second busbar and a coupler. Each branch end gets a bay: a disconnector to
    each busbar, of which one is closed, a breaker, and a disconnector to the line."""
    count, ids = len(network.buses), list(network.buses.ids)
    ids += [f"{name}b" for name in ids]
    home, gear = [*range(count)] * 2, [(bus, count + bus, True) for bus in range(count)]
    for terminal, bus in enumerate(network.terminal_bus.tolist()):
        bay, is_first = len(ids), terminal % 3 > 0
        ids += [f"t{terminal}{part}" for part in "abc"]
        home += [bus] * 3
        gear += [(bus, bay, is_first), (count + bus, bay, not is_first)]
        gear += [(bay, bay + 1, True), (bay + 1, bay + 2, True)]
    terminal_bus = 2 * count + 3 * np.arange(len(network.terminal_bus)) + 2
    return _rewired(network, ids, home, terminal_bus, gear)


def bay_breaker(terminal):
    return f"cb-t{terminal}a-t{terminal}b"


def _rewired(network, ids, home, terminal_bus, gear):
    buses = network.buses
    original = np.arange(len(ids)) < len(buses)
    copied = ("base_kv", "in_service", "vm_pu", "va_deg", "vm_min_pu", "vm_max_pu", "x", "y")
    emptied = ("shunt_pu", "load_mw", "load_mvar", "has_injection", "is_reference", "is_junction")
    columns = {name: getattr(buses, name)[home] for name in copied}
    columns |= {name: getattr(buses, name)[home] * original for name in emptied}
    from_bus, to_bus, closed = map(np.array, zip(*gear, strict=True))
    names = tuple(f"cb-{ids[a]}-{ids[b]}" for a, b, _ in gear)
    return replace(
        network,
        buses=replace(
            buses, ids=tuple(ids), names=(), substations=(), voltage_levels=(), **columns
        ),
        branches=replace(network.branches, from_bus=terminal_bus[0::2], to_bus=terminal_bus[1::2]),
        breakers=Breakers(names, from_bus, to_bus, closed),
    )


def metered(network, original_buses, *, breakers, sigma_mw=1.0):
    """V, P and Q at the original buses, flows at both ends of branches, and maybe on breakers."""
    entries = []
    for bus, name in enumerate(network.buses.ids[:original_buses]):
        entries += [(f"v{name}", Kind.V, bus, 0.004)]
        entries += [(f"{q}{name}", Kind.P_BUS + half, bus, sigma_mw) for half, q in enumerate("pq")]
    for half, q in enumerate("pq"):
        for branch, name in enumerate(network.branches.ids):
            entries += [
                (f"{q}{e}{name}", Kind.P_BRANCH + half, 2 * branch + k, sigma_mw)
                for k, e in enumerate("ft")
            ]
        for breaker, name in enumerate(network.breakers.ids if breakers else ()):
            entries += [(f"{q}-{name}", Kind.P_BREAKER + half, breaker, sigma_mw)]
    return Grid(network, plan(network, entries))


def without_breaker_meters(grid):
    kind = grid.points.kind
    keep = np.flatnonzero((kind != Kind.P_BREAKER) & (kind != Kind.Q_BREAKER))
    return grid.but(points=grid.points.select(keep))


def splits(grid):
    """Every smallest set of up to three breakers whose opening splits a node in two."""
    network, found = grid.network, []
    count, node = find_nodes(network, grid.closed)
    first = len(network.branches)
    shut = np.flatnonzero(network.breakers.closed)
    for station in np.unique(node[network.breakers.from_bus]):
        for size in (1, 2, 3):
            for cut in combinations(shut[node[network.breakers.from_bus[shut]] == station], size):
                names = tuple(network.switch_ids[first + breaker] for breaker in cut)
                is_new = not any(set(smaller) <= set(names) for smaller in found)
                if is_new and find_nodes(network, grid.but(opened=names).closed)[0] > count:
                    found.append(names)
    return [names for names in found if grid.but(opened=names).is_connected()]
