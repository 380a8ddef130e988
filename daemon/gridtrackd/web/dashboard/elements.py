"""Finding a bus, branch, switch or point by what people call it, and what belongs with it."""

import heapq

import numpy as np

from gridtrackd.state.history import Table
from gridtrackd.web.dashboard.grid import Grid, View

MOST_FOUND = 12
MOST_RELATED = 40


def matching(grid: Grid, table: Table, text: str) -> list[int]:
    """The elements whose id, name or substation holds every word of the text."""
    words = text.casefold().split()
    ids, labels = grid.layout.ids[table], grid.labels[table]
    homes = grid.network.buses.substations if table == "bus" else ("",) * len(ids)
    return [
        index
        for index, names in enumerate(zip(ids, labels, homes, strict=False))
        for whole in [" ".join(names).casefold()]
        if all(word in whole for word in words)
    ]


def search(grid: Grid, text: str) -> list[View]:
    """Exact matches first, then names that begin with the text, then names that hold it."""
    wanted, branches = text.strip().casefold(), len(grid.network.branches)
    ranked = []
    for order, table in enumerate(grid.layout.ids):
        for index in matching(grid, table, wanted) if wanted else ():
            own_id, label = grid.layout.ids[table][index].casefold(), grid.label(table, index)
            if table == "switch" and index < branches and not own_id.startswith(wanted):
                continue  # found as the branch, whose name it has
            home = grid.network.buses.substations[index] if table == "bus" else ""
            names = label.casefold(), home.casefold()
            fit = (
                wanted not in (own_id, *names),
                not any(name.startswith(wanted) for name in names),
                not any(wanted in name for name in names),
            )
            ranked.append((fit, order, len(label), index, table))
    return [
        grid.reference(table, index) | {"about": about(grid, table, index)}
        for *_, index, table in heapq.nsmallest(MOST_FOUND, ranked)
    ]


def about(grid: Grid, table: Table, index: int) -> str:
    """Where it is, in a few words."""
    network, buses = grid.network, grid.network.buses
    if table == "bus":
        level = f"{buses.base_kv[index]:g} kV" if buses.base_kv[index] else ""
        return ", ".join(filter(None, [buses.substations[index], level]))
    if table == "point":
        quantity, switch = grid.quantities[index], int(grid.point_switch[index])
        bus = _place(grid, int(grid.point_bus[index]))
        if switch < 0:
            return f"{quantity} at {bus}"
        if switch < len(network.branches):
            return f"{quantity} on branch {grid.label('branch', switch)} at {bus}"
        return f"{quantity} through {grid.label('switch', switch)}"
    tail, head = (_place(grid, int(end[index])) for end in network.switch_ends)
    return f"at {tail}" if tail == head else f"{tail} to {head}"


def _place(grid: Grid, bus: int) -> str:
    label = grid.network.buses.substations[bus] or grid.label("bus", bus)
    return f"bus {label}" if label.isdecimal() else label


def element_view(grid: Grid, table: Table, index: int) -> View:
    """With its meters; for a point, with what it meters."""
    own, network = grid.reference(table, index), grid.network
    related: list[tuple[Table, int]] = []
    if table == "point":
        ends = [own["bus"]]
        if (switch := own["switch"]) >= 0:
            related.append(("branch" if switch < len(network.branches) else "switch", switch))
    else:
        ends = [] if table == "bus" else [int(end[index]) for end in network.switch_ends]
        related += [("point", point) for point in meters(grid, table, index)[:MOST_RELATED]]
    related += [
        ("bus", bus) for bus in dict.fromkeys(map(grid.shown_bus, ends)) if bus < grid.listed
    ]
    return own | {
        "about": about(grid, table, index),
        "related": [grid.reference(*one) for one in related],
    }


def meters(grid: Grid, table: Table, index: int) -> list[int]:
    """The points at a bus, or on a branch or a breaker."""
    if table == "bus":
        own = (grid.point_bus == index) & (grid.point_switch < 0)
    else:
        own = grid.point_switch == index
    found: list[int] = np.flatnonzero(own).tolist()
    return found
