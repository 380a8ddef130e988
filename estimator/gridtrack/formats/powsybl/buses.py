"""The buses of a PowSyBl network, with every switch between them.

In a node-breaker voltage level each node is a bus. Results list the busbar sections and the nodes
with a load, source or shunt, under the id of that equipment; the nodes within bays are hidden.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from typing import Any

from gridtrack.formats.builder import Builder, Bus
from gridtrack.formats.powsybl.frames import by_id, elements, records
from gridtrack.formats.powsybl.positions import Routes
from gridtrack.formats.records import Record

INJECTION_TABLES = (
    *("loads", "generators", "batteries", "static_var_compensators"),
    *("vsc_converter_stations", "lcc_converter_stations"),
)
_BRANCH_TYPES = ("LINE", "TWO_WINDINGS_TRANSFORMER", "THREE_WINDINGS_TRANSFORMER", "BOUNDARY_LINE")
_UNLISTED_TYPES = ("", "GROUND", *_BRANCH_TYPES)

Node = tuple[str, Hashable]  # a voltage level, and a node's number or a bus's id


class Layout:
    def __init__(self, grid: Any, routes: Routes, builder: Builder) -> None:
        self._grid, self._builder = grid, builder
        self._levels, self._stations = by_id(grid, "voltage_levels"), by_id(grid, "substations")
        self._states = by_id(grid, "buses")  # of the sets of nodes that closed switches join
        self._names = {
            one.id: one.text("name")
            for table in ("busbar_sections", *INJECTION_TABLES, "shunt_compensators")
            for one in records(getattr(grid, f"get_{table}")(attributes=["name"]), table)
        }
        self._routes = routes
        self._switches = elements(grid, "switches")
        self._bus_of: dict[Node, int] = {}
        self.bus_of_state: dict[str, int] = {}  # a listed one for each of PowSyBl's merged buses
        self.buses_of_equipment: dict[str, list[int]] = defaultdict(list)  # at nodes only
        self._state_of_equipment: dict[tuple[str, str], set[str]] = defaultdict(set)
        for terminal in elements(grid, "terminals"):
            level, state = terminal.fields["voltage_level_id"], terminal.fields["bus_id"]
            self._state_of_equipment[level, terminal.id].add(state)

    def add_buses(self) -> None:
        for bus in elements(self._grid, "bus_breaker_view_buses"):
            level = self._levels[bus.fields["voltage_level_id"]]
            if not _has_nodes(level):
                added = self._add(self._bus(level, bus.id, bus.text("name"), bus.fields["bus_id"]))
                self._bus_of[level.id, bus.id] = added
                self.bus_of_state.setdefault(bus.fields["bus_id"], added)
        hidden = [
            pair
            for level in self._levels.values()
            if _has_nodes(level)
            for pair in self._add_listed_nodes(level)
        ]
        for in_bay, nodes, equipment in hidden:
            self._builder.buses.append(in_bay)
            self._register(len(self._builder.buses) - 1, nodes, equipment)

    def add_switches(self) -> None:
        for switch in self._switches:
            near, far = (self.bus(switch, side, switch.fields["voltage_level_id"]) for side in "12")
            if near == far:  # bridged for good, but it may still report
                far = self._builder.add_hidden_bus(f"behind-{switch.id}", near)
            closed = not switch.flag("open")
            self._builder.add_breaker(switch.id, (near, far), closed, switch.text("name"))

    def bus(self, element: Record, side: str = "", level: str = "") -> int:
        level = level or element.fields[f"voltage_level{side}_id"]
        key = f"node{side}" if _has_nodes(self._levels[level]) else f"bus_breaker_bus{side}_id"
        return self._bus_of[level, element.fields[key]]

    def is_attached(self, element: Record, side: str = "") -> bool:
        """At a node it always is: there, switches do the disconnecting."""
        level = self._levels[element.fields[f"voltage_level{side}_id"]]
        return _has_nodes(level) or element.flag(f"connected{side}")

    def _add_listed_nodes(self, level: Record) -> list[tuple[Bus, list[Node], list[str]]]:
        """Return the hidden ones, which have to wait until every listed bus is in."""
        topology = self._grid.get_node_breaker_topology(level.id)
        table = topology.nodes
        holds = dict(zip(table.index, table["connectable_id"], strict=True))
        types = dict(zip(table.index, table["connectable_type"], strict=True))
        wires, switches = _ends(topology.internal_connections), topology.switches
        closed = _ends(switches[~switches["open"].astype(bool)])
        switch_count = Counter(node for ends in _ends(switches) for node in ends)
        hidden = []
        for group in _places(holds, wires, closed):
            nodes = [node for place in group for node in place]
            states = (self._state_of_equipment[level.id, holds[node]] for node in nodes)
            state = next((min(one) for one in states if len(one) == 1 and "" not in one), "")
            # Without a busbar section, the node with the most switches stands for the bus.
            hub = max(group, key=lambda place: sum(switch_count[node] for node in place))
            has_busbar = any(types[node] == "BUSBAR_SECTION" for node in nodes)
            group.sort(key=lambda place: all(types[node] != "BUSBAR_SECTION" for node in place))
            for place in group:
                equipment = [holds[node] for node in place if holds[node]]
                ranked = sorted(place, key=lambda node: types[node] != "BUSBAR_SECTION")
                owners = [holds[node] for node in ranked if types[node] not in _UNLISTED_TYPES]
                if place is hub and state and not has_busbar:
                    owners = [state]
                keys: list[Node] = [(level.id, node) for node in place]
                if owners:
                    name = self._names.get(owners[0], level.text("name"))
                    added = self._add(self._bus(level, owners[0], name, state))
                    self._register(added, keys, equipment)
                    self.bus_of_state.setdefault(state, added)
                else:
                    bus = self._bus(level, f"{level.id}-node-{place[0]}", "", state)
                    hidden.append((bus, keys, equipment))
        return hidden

    def _add(self, bus: Bus) -> int:
        self._builder.add_bus(bus)
        return self._builder.bus_index[bus.id]

    def _register(self, bus: int, nodes: list[Node], equipment: list[str]) -> None:
        self._bus_of |= dict.fromkeys(nodes, bus)
        for one in equipment:
            self.buses_of_equipment[one].append(bus)

    def _bus(self, level: Record, bus_id: str, name: str, state_id: str) -> Bus:
        base_kv, station_id = level.positive("nominal_v"), level.fields["substation_id"]
        station = self._stations.get(station_id)
        state = self._states.get(state_id, Record("bus", "", {}))
        placed = (self._routes.get(one) for one in (bus_id, level.id, station_id))
        x, y = next(filter(None, placed), [(math.nan, math.nan)])[0]
        return Bus(
            bus_id,
            base_kv,
            vm_pu=state.number("v_mag", base_kv) / base_kv,
            va_deg=state.number("v_angle", 0.0),
            vm_min_pu=level.limit("low_voltage_limit", 0.0) / base_kv,
            vm_max_pu=level.limit("high_voltage_limit", math.inf) / base_kv,
            name=name,
            substation=(station.text("name") or station.id) if station else "",
            voltage_level=level.text("name") or level.id,
            x=x,
            y=y,
        )


def _has_nodes(level: Record) -> bool:
    return bool(level.fields["topology_kind"] == "NODE_BREAKER")


def _ends(frame: Any) -> list[tuple[int, int]]:
    return list(zip(frame["node1"], frame["node2"], strict=True))


def _sets(nodes: Iterable[int], links: list[tuple[int, int]]) -> Any:
    from scipy.cluster.hierarchy import DisjointSet  # slow, and no other format needs SciPy

    sets = DisjointSet(nodes)
    for one, other in links:
        sets.merge(one, other)
    return sets


def _places(
    nodes: Iterable[int], wires: list[tuple[int, int]], closed: list[tuple[int, int]]
) -> list[list[list[int]]]:
    """The nodes that wires make one place, grouped by the closed switches between places."""
    joined, groups = _sets(nodes, wires + closed), defaultdict(list)
    for place in sorted(map(sorted, _sets(nodes, wires).subsets())):
        groups[joined[place[0]]].append(place)
    return list(groups.values())
