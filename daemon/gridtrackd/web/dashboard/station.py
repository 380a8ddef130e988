"""A station opened as a single-line diagram: busbars across, and bays hanging from them.

Each switchyard is drawn beside the last, the highest voltage first. A column is 1 wide.
"""

from collections import defaultdict
from collections.abc import Iterable
from itertools import count

import numpy as np

from gridtrackd.web.dashboard.grid import Grid, View

_BAR_GAP = 0.45
_STEP = 0.62  # from a node of a bay down to the next
_FEEDER_LENGTH = 1.0
_TAP_GAP = 0.36  # between the taps by which one bay reaches several busbars
_YARD_GAP = 0.8
_BAR_SHARE = 0.7  # of the most breakers at any bus of the switchyard


def opened(grid: Grid, node: int) -> View:
    members, buses = grid.members[node], grid.network.buses
    drawing = _Drawing(grid, node)
    yards = [members[grid.yard[members] == yard].tolist() for yard in np.unique(grid.yard[members])]
    for yard in sorted(yards, key=lambda yard: -buses.base_kv[yard[0]]):
        drawing.add_yard(yard)
    return {"node": drawing.nodes, "link": drawing.links, "title": grid.node_label(node)}


class _Drawing:
    def __init__(self, grid: Grid, node: int) -> None:
        self.nodes: View = defaultdict(list)
        self.links: View = {key: [] for key in ("switch", "from", "to", "from_x", "to_x")}
        self._grid, self._node, self._right = grid, node, 0.0
        self._drawn: dict[int, int] = {}  # bus → its node in the drawing
        network = grid.network
        self._breakers: dict[int, list[tuple[int, int]]] = defaultdict(list)  # (switch, far bus)
        self._terminals: dict[int, list[int]] = defaultdict(list)
        tails, heads = network.breakers.from_bus, network.breakers.to_bus
        for breaker in np.flatnonzero(grid.node[tails] == node).tolist():
            switch, tail, head = (
                len(network.branches) + breaker,
                int(tails[breaker]),
                int(heads[breaker]),
            )
            self._breakers[tail].append((switch, head))
            self._breakers[head].append((switch, tail))
        for terminal in np.flatnonzero(grid.node[network.terminal_bus] == node).tolist():
            self._terminals[int(network.terminal_bus[terminal])].append(terminal)

    def add_yard(self, yard: list[int]) -> None:
        bars, left = self._busbars(yard), self._right
        for row, bar in enumerate(bars):
            self._place(bar, 0, row * _BAR_GAP, "bar")
        top = 2 * (len(bars) - 1) * _BAR_GAP  # so that the selectors stand clear of the last bar
        bays = self._bays(yard, bars)
        bottom = top + _STEP * max([0, *map(len, bays)]) + _FEEDER_LENGTH
        for bay in bays:
            self._add_bay(bay, top, bottom)
        for bar in bars:
            for terminal in self._terminals[bar]:
                self._add_feeder(terminal, x := self._next_column(), bottom, near_x=x)
        for switch, tail, head in self._switches(yard):
            self._add_breaker(switch, tail, head, bars)
        right = max(self._right, left + 1)
        for bar in bars:
            self.nodes["x"][self._drawn[bar]] = (left + right) / 2
            self.nodes["reach"][self._drawn[bar]] = (right - left) / 2
        self._right = right + _YARD_GAP

    def _busbars(self, yard: list[int]) -> list[int]:
        """The file does not say which they are, but they are listed and much hangs from them."""
        listed = [bus for bus in yard if bus < self._grid.listed] or yard
        busiest = max(listed, key=lambda bus: len(self._breakers[bus]))
        # Where the bays' own nodes are listed too, a busbar has to stand out among them.
        fewest = 2 if listed != yard else max(3, _BAR_SHARE * len(self._breakers[busiest]))
        return [bus for bus in listed if len(self._breakers[bus]) >= fewest] or [busiest]

    def _bays(self, yard: list[int], bars: list[int]) -> list[list[list[int]]]:
        """What hangs together without the busbars, each as its rows from the top down."""
        bays, left_over = [], dict.fromkeys(bus for bus in yard if bus not in bars)
        while left_over:
            bay = [bus for row in self._rows([next(iter(left_over))], left_over) for bus in row]
            tapped = [bus for bus in bay if any(far in bars for _, far in self._breakers[bus])]
            bays.append(self._rows(tapped, dict.fromkeys(bay)))
        return bays

    def _rows(self, first: list[int], unvisited: dict[int, None]) -> list[list[int]]:
        rows, row = [], first
        while row:
            rows.append(row)
            for bus in row:
                del unvisited[bus]
            beyond = (far for bus in row for _, far in self._breakers[bus])
            row = list(dict.fromkeys(far for far in beyond if far in unvisited))
        return rows

    def _add_bay(self, rows: list[list[int]], top: float, bottom: float) -> None:
        ends = [terminal for row in rows for bus in row for terminal in self._terminals[bus]]
        width = max(len(ends), *map(len, rows))
        left, self._right = self._right, self._right + width
        for depth, row in enumerate(rows, 1):
            for x, bus in zip(_spaced(left, width, len(row)), row, strict=False):
                self._place(bus, x, top + depth * _STEP, "bus")
        ends.sort(key=lambda end: self._x(int(self._grid.network.terminal_bus[end])))
        for x, terminal in zip(_spaced(left, width, len(ends)), ends, strict=False):
            self._add_feeder(terminal, x, bottom)

    def _add_feeder(self, terminal: int, x: float, y: float, near_x: float | None = None) -> None:
        """A branch, ending in the name of where it leads."""
        grid = self._grid
        near, far = (int(grid.network.terminal_bus[end]) for end in (terminal, terminal ^ 1))
        stays = grid.node[far] == self._node
        label = (
            f"{grid.network.buses.base_kv[far]:g} kV" if stays else grid.node_label(grid.node[far])
        )
        buses = [far] if stays else grid.members[grid.node[far]].tolist()
        end = self._add_node(buses, x, y, label or "junction", "feeder")
        ends = [(self._drawn[near], self._x(near) if near_x is None else near_x), (end, x)]
        self._add_link(terminal // 2, *(ends[::-1] if terminal % 2 else ends))

    def _switches(self, yard: list[int]) -> list[tuple[int, int, int]]:
        tails, heads = self._grid.network.switch_ends
        switches = sorted({switch for bus in yard for switch, _ in self._breakers[bus]})
        return [(switch, int(tails[switch]), int(heads[switch])) for switch in switches]

    def _add_breaker(self, switch: int, tail: int, head: int, bars: list[int]) -> None:
        xs = [self._x(tail), self._x(head)]
        if tail in bars and head in bars:
            xs = [self._next_column()] * 2
        elif tail in bars or head in bars:
            hanging = head if tail in bars else tail
            taps = [one for one, far in self._breakers[hanging] if far in bars]
            aside = _TAP_GAP * (taps.index(switch) - (len(taps) - 1) / 2)
            xs[tail not in bars] = self._x(hanging) + aside
        self._add_link(switch, (self._drawn[tail], xs[0]), (self._drawn[head], xs[1]))

    def _next_column(self) -> float:
        self._right += 1
        return self._right - 0.5

    def _x(self, bus: int) -> float:
        x: float = self.nodes["x"][self._drawn[bus]]
        return x

    def _place(self, bus: int, x: float, y: float, shape: str) -> None:
        label = self._grid.label("bus", bus) if bus < self._grid.listed else ""
        self._drawn[bus] = self._add_node([bus], x, y, label, shape)

    def _add_node(self, buses: list[int], x: float, y: float, label: str, shape: str) -> int:
        node = {"buses": buses, "x": x, "y": y, "label": label, "shape": shape, "reach": 0.0}
        for key, value in node.items():
            self.nodes[key].append(value)
        return len(self.nodes["x"]) - 1

    def _add_link(self, switch: int, tail: tuple[int, float], head: tuple[int, float]) -> None:
        for key, value in zip(
            self.links, (switch, tail[0], head[0], tail[1], head[1]), strict=True
        ):
            self.links[key].append(value)


def _spaced(left: float, width: int, items: int) -> Iterable[float]:
    return (left + width * (rank + 0.5) / max(items, 1) for rank in count())
