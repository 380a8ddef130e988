"""The network and its points as the page knows them: names, places, and the diagram's nodes."""

import re
import uuid
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.errors import InputError, suggestion
from gridtrack.model.kinds import TRAITS, Kind
from gridtrack.model.points import Points, point_bus, point_switch
from gridtrack.model.units import unit_to_pu, usable_units
from gridtrack.network.model import Network
from gridtrackd.state.history import Layout, Table

View = dict[str, Any]

# One that holds a UUID, as those of CGMES do.
_MACHINE_ID = re.compile(
    r"(?<![\w-])[\w-]{0,16}[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}[\w-]*", re.I
)
_BRACKETED_ID = re.compile(rf" \({_MACHINE_ID.pattern}\)", re.I)


def parts(count: int, tail: Ints, head: Ints) -> Ints:
    """The connected part of each vertex, numbered in the order of their first vertices."""
    graph = sparse.csr_array((np.ones(len(tail)), (tail, head)), shape=(count, count))
    return csgraph.connected_components(graph, directed=False)[1].astype(np.int64)


def rounded(values: Floats, decimals: int) -> list[float]:
    listed: list[float] = np.round(values, decimals).tolist()
    return listed


class Grid:
    """Everything is worked out when first asked for, so an unwatched daemon pays nothing."""

    def __init__(self, network: Network, points: Points) -> None:
        self.network, self.points = network, points
        self.layout = Layout.of(network, points)
        self.listed: int = network.buses.listed.stop
        self.revision = uuid.uuid4().hex  # also tells an open page of a restart

    @cached_property
    def point_bus(self) -> Ints:
        return point_bus(self.network, self.points.kind, self.points.element)

    @cached_property
    def point_switch(self) -> Ints:
        return point_switch(self.network, self.points.kind, self.points.element)

    @cached_property
    def quantities(self) -> np.ndarray[Any, Any]:
        return np.array([TRAITS[kind].quantity for kind in Kind])[self.points.kind]

    @cached_property
    def yard(self) -> Ints:
        """By bus: its switchyard, which is all that breakers can join to it."""
        breakers = self.network.breakers
        return parts(len(self.network.buses), breakers.from_bus, breakers.to_bus)

    @cached_property
    def node(self) -> Ints:
        """By bus: its node in the diagram. A substation's switchyards share one."""
        names, count = np.array(self.network.buses.substations), len(self.yard)
        _, first, group = np.unique(names, return_index=True, return_inverse=True)
        named = np.flatnonzero(names != "")
        tail = np.concatenate([self.network.breakers.from_bus, named])
        head = np.concatenate([self.network.breakers.to_bus, first[group[named]]])
        return parts(count, tail, head)

    @cached_property
    def members(self) -> list[Ints]:
        """By node: its buses, the listed ones first."""
        order = np.argsort(self.node, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.node))[:-1])

    @cached_property
    def is_station(self) -> Bools:
        """By node: whether it has more inside than one bus and the switches at its lines' ends."""
        breakers, count = self.network.breakers, len(self.members)
        inner = breakers.from_bus[np.minimum(breakers.from_bus, breakers.to_bus) >= self.listed]
        several = np.bincount(self.node[: self.listed], minlength=count) > 1
        return several | (np.bincount(self.node[inner], minlength=count) > 0)

    def node_label(self, node: int) -> str:
        if (bus := int(self.members[node][0])) >= self.listed:
            return ""
        substation = self.network.buses.substations[bus]
        return substation or self.label("bus", bus)

    @cached_property
    def labels(self) -> dict[Table, list[str]]:
        """What people call each element. A name that several share comes with the substation."""
        network, buses = self.network, self.network.buses
        homes = np.array([*buses.substations])

        def called(table: Table, names: tuple[str, ...], bus: Ints) -> list[str]:
            _, name, sharers = np.unique(names, return_inverse=True, return_counts=True)
            columns = self.layout.ids[table], names, homes[bus].tolist(), sharers[name].tolist()
            return [
                f"{home} {own}" if own and home and count > 1 else own or own_id
                for own_id, own, home, count in zip(*columns, strict=False)
            ]

        branches = network.branches
        switches = called("switch", branches.names + network.breakers.names, network.switch_ends[0])
        labels: dict[Table, list[str]] = {
            "bus": called("bus", buses.names, np.arange(self.listed)),
            "branch": called("branch", branches.names, branches.from_bus),
            "switch": switches,
            "point": called("point", self.points.name, self.point_bus),
        }
        for point, label in enumerate(labels["point"]):
            if _MACHINE_ID.fullmatch(label):
                bus, switch = self.shown_bus(self.point_bus[point]), self.point_switch[point]
                site = (
                    switches[switch] if switch >= 0 else buses.substations[bus] or buses.names[bus]
                )
                if site and not _MACHINE_ID.search(site):
                    labels["point"][point] = f"{self.quantities[point].upper()} {site}"
        return labels

    def in_words(self, text: str) -> str:
        """With names in place of the ids that nobody can read."""

        def named(found: re.Match[str]) -> str:
            indices = ((table, ids.get(found[0])) for table, ids in self.layout.index.items())
            return next((self.label(t, n) for t, n in indices if n is not None), found[0])

        # In brackets it follows its name already.
        return _MACHINE_ID.sub(named, _BRACKETED_ID.sub("", text))

    def label(self, table: Table, index: int) -> str:
        if table == "bus" and index >= self.listed:
            index = self.shown_bus(index)
        return self.labels[table][index] if table != "bus" or index < self.listed else "a junction"

    def shown_bus(self, bus: int) -> int:
        """The listed bus that stands for a hidden one, if there is any."""
        return next(iter(self.network.listed_buses_at(bus)), bus)

    def find(self, table: Table, element_id: str) -> int:
        if (index := self.layout.index[table].get(element_id)) is None:
            hint = suggestion(element_id, self.layout.ids[table])
            raise InputError(f"unknown {table} {element_id!r}{hint}")
        return index

    def reference(self, table: Table, index: int) -> View:
        """Enough for the page to name an element, mark it, and ask about it."""
        if table == "bus":
            bus, switch = index, -1
        elif table == "point":
            bus, switch = int(self.point_bus[index]), int(self.point_switch[index])
        else:
            bus, switch = int(self.network.switch_ends[0][index]), index
        named = {"id": self.layout.ids[table][index], "label": self.label(table, index)}
        return {"kind": table, **named, "bus": bus, "switch": switch}

    def unit(self, point: int) -> str:
        """That of its readings; none where a scale or an offset hides it."""
        if self.points.in_steps[point]:
            return "step"
        kind, network = Kind(self.points.kind[point]), self.network
        base_kv, size = network.buses.base_kv[self.point_bus[point]], abs(self.points.to_pu[point])
        for unit in () if self.points.offset_pu[point] else usable_units(kind, base_kv):
            if abs(unit_to_pu(kind, unit, network.base_mva, base_kv) - size) < 1e-9 * size:
                return unit
        return ""

    def cut_terminals(self, closed: Bools) -> Ints:
        """The branch ends that open breakers part from every listed bus of their switchyard."""
        network, breakers = self.network, self.network.breakers
        if (joins := closed[len(network.branches) :]).all():
            return np.empty(0, np.int64)
        joined = parts(len(self.yard), breakers.from_bus[joins], breakers.to_bus[joins])
        ends, listed = network.terminal_bus, slice(self.listed)
        could_reach = np.isin(self.yard[ends], self.yard[listed])
        return np.flatnonzero(could_reach & ~np.isin(joined[ends], joined[listed]))
