"""h(x) and its Jacobian for one arrangement of the breakers."""

import copy
import hashlib
from functools import cached_property

import numpy as np

from gridtrack.arrays import Bools, Complexes, Floats, Ints, sum_by
from gridtrack.compiled import allocating, filled
from gridtrack.errors import InputError
from gridtrack.model import equations
from gridtrack.model.columns import ANGLE, WIDTH, Columns, by_block, column_of, columns_of
from gridtrack.model.equations import FLOW_IN, FLOW_OUT, OWN, Equations, Evaluated
from gridtrack.model.kinds import Traits
from gridtrack.model.points import point_bus, point_switch
from gridtrack.model.sections import OWN_INJECTION, find_sections
from gridtrack.network.model import Network
from gridtrack.network.parameters import Parameters
from gridtrack.network.topology import conducting, find_nodes


class Model:
    """Rows of given kinds over the state of `columns.py`.

    Buses that closed breakers join are one node. A closed breaker between two of its sections adds
    its flow to the state, so that points on it and on those sections keep a row of their own.
    A row's first entry is its own node; a power row then has one entry for each flow that it sums.
    Open branches keep their entries, so branch switching never changes the pattern.
    """

    def __init__(
        self,
        network: Network,
        kind: Ints,
        element: Ints,
        closed: Bools,
        constraints: int = 0,
        standing: Ints | None = None,
    ) -> None:
        """`standing` is by bus, as in `sections.py`. Without it, every bus is a section."""
        self.point_count = len(kind) - constraints  # the last rows are constraints
        self.network, self.kind, self.element = network, kind, element
        self.standing = np.full(len(network.buses), OWN_INJECTION) if standing is None else standing
        self.traits = traits = Traits(kind)
        self.half = traits.half
        self.bus = point_bus(network, kind, element)
        self.switch = point_switch(network, kind, element)
        self.angle_rows = traits.is_angle.nonzero()[0]
        self.ammeter_rows = traits.is_ammeter.nonzero()[0]
        self.wrapped_rows = traits.wraps.nonzero()[0]
        self.current_angle_rows = traits.is_current_angle.nonzero()[0]
        self.current_rows = rows = (traits.is_current | traits.is_current_angle).nonzero()[0]
        self._currents = np.array(
            [rows, traits.form[rows], self.half[rows], element[rows]]
        ).T.copy()
        self.parameters = network.parameters
        self._wire(closed)

    def with_parameters(self, parameters: Parameters) -> "Model":
        """The same rows and pattern."""
        if parameters is self.parameters:
            return self
        changed = copy.copy(self)
        changed.parameters = parameters
        vars(changed).pop("admittances", None)
        changed._sum_shunts()
        return changed

    def with_breakers(self, closed: Bools) -> "Model":
        """The same rows. It is this model itself unless a breaker has moved."""
        breakers = conducting(self.network, closed)[len(self.network.branches) :]
        if np.array_equal(breakers, self.breaker_closed):
            return self
        changed = copy.copy(self)
        for name in ("indptr", "indices", "entry_row", "own_half", "admittances"):
            vars(changed).pop(name, None)
        changed._wire(closed)
        return changed

    def _wire(self, closed: Bools) -> None:
        network, traits, breakers = self.network, self.traits, self.network.breakers
        self.node_count, self.node_of_bus = find_nodes(network, closed)
        self.breaker_closed = conducting(network, closed)[len(network.branches) :]
        is_metered = np.zeros(len(breakers), np.bool_)
        is_metered[self.element[traits.on_breaker]] = True
        self.sections = find_sections(network, self.breaker_closed, is_metered, self.standing)
        of_bus, head, has_flow = self.sections
        flows = has_flow.nonzero()[0]
        self.block_count = self.node_count + len(flows)
        self.columns = Columns(self.node_count, self.block_count)
        self.terminal_node = self.node_of_bus[network.terminal_bus]
        self.node, self.section = self.node_of_bus[self.bus], of_bus[self.bus]  # by row
        # An injection at a bus that has been merged away is idle: it reads zero, and is not used.
        self.is_injection = traits.is_injection & (head[self.section] == self.bus)
        self.is_idle = traits.is_setting | (traits.is_injection ^ self.is_injection)
        self._flow_ends = np.array(
            [of_bus[breakers.from_bus[flows]], of_bus[breakers.to_bus[flows]]]
        ).T.copy()
        self._section_ends = of_bus[network.terminal_bus], self.node_of_bus[head]
        self._sum_shunts()

        first_section = self.block_count + len(self.terminal_node)
        block = np.where(self.is_injection, first_section + self.section, first_section + len(head))
        block = np.where(traits.on_branch, self.block_count + self.element, block)
        block = np.where(traits.is_voltage, self.node, block)
        rows = traits.on_breaker.nonzero()[0]
        rows = rows[has_flow[self.element[rows]]]
        block[rows] = self.node_count + flows.searchsorted(self.element[rows])
        self.source = column_of(block, self.half)
        self.starts, self.block, self.term = _lay_out(
            self.source, self.node, self.terminal_node, self._section_table, self.node_count
        )

    def _sum_shunts(self) -> None:
        buses = self.parameters.bus_shunt_pu.nonzero()[0]
        self.section_shunt_pu = sum_by(
            self.sections.of_bus[buses],
            self.parameters.bus_shunt_pu[buses],
            len(self.sections.head),
        )
        self._section_table = *self._section_ends, self.section_shunt_pu, self._flow_ends

    @property
    def wiring(self) -> bytes:
        """Equal for two arrangements of the breakers that give the same equations."""
        parts = self.source, self.node, self.terminal_node, *self._section_table
        return hashlib.sha1(
            b"".join(part.tobytes() for part in parts), usedforsecurity=False
        ).digest()

    @cached_property
    def entry_row(self) -> Ints:
        return np.repeat(np.arange(len(self.kind)), self.starts[1:] - self.starts[:-1])

    @cached_property
    def indptr(self) -> Ints:
        return WIDTH * self.starts

    @cached_property
    def indices(self) -> Ints:
        return columns_of(self.block)

    @cached_property
    def own_half(self) -> Ints:
        """The Jacobian entries that decoupling keeps: P by angle, and Q by magnitude."""
        return column_of(np.arange(len(self.block)), self.half[self.entry_row])

    def outline(self) -> tuple[Ints, Ints]:
        """The pattern in blocks, without the rows that lie within another."""
        terminals = self.block_count, self._section_ends[0], len(self.sections.head)
        return _outline(self.source, self.starts, self.block, *terminals)

    @cached_property
    def phasor_rows(self) -> tuple[Ints, Ints]:
        """Pairs of a current's magnitude and angle: the first of each at a terminal."""
        rows = self.ammeter_rows, self.current_angle_rows
        _, *pairs = np.intersect1d(
            self.element[rows[0]], self.element[rows[1]], return_indices=True
        )
        return rows[0][pairs[0]], rows[1][pairs[1]]

    def overlaps(self, row: int, others: list[int]) -> bool:
        """Whether it depends on a node or a breaker's flow that one of the others does."""
        own, *theirs = (
            {*self.block[self.starts[r] : self.starts[r + 1]].tolist()} for r in (row, *others)
        )
        return not all(map(own.isdisjoint, theirs))

    def blind(self, offered: Bools) -> Bools:
        """The currents that lack their other half. They add redundancy, but no observability."""
        blind = self.traits.is_ammeter | self.traits.is_current_angle
        if len(self.current_angle_rows):
            magnitude, angle = self.phasor_rows
            blind[magnitude] = blind[angle] = ~(offered[magnitude] & offered[angle])
        return blind

    @cached_property
    def admittances(self) -> Floats:
        """By row: the size of the terms in its power."""
        own, mutual = self.parameters.terminal_admittances_pu
        of_shunt = abs(self.section_shunt_pu)[self.section] * self.is_injection
        return np.asarray(self.sum_terminals(abs(own) + abs(mutual)) + of_shunt)

    def state(self, voltage: Complexes) -> Floats:
        """The state with these bus voltages and no flow through breakers."""
        x = np.zeros((self.block_count, WIDTH))
        x[self.node_of_bus] = np.column_stack([np.angle(voltage), abs(voltage)])
        return x.ravel()

    def equations(self, closed: Bools) -> Equations:
        branches = closed, self.terminal_node, *self.parameters.terminal_admittances_pu
        return branches, self._section_table, self.source, self._currents

    def quantities_with(self, terminals: Ints) -> Ints:
        """For each, and by half: its own power among the quantities, and its section's."""
        section = len(self.terminal_node) + self._section_ends[0][terminals]
        blocks = self.block_count + np.stack([terminals, section], axis=-1)
        return np.stack([column_of(blocks, half) for half in range(WIDTH)], axis=-2)

    def room(self) -> Evaluated:
        counts = len(self.terminal_node), len(self.sections.head), len(self.current_rows)
        return equations.room_for(self.block_count, self.node_count, *counts)

    def evaluated(self, x: Floats, closed: Bools) -> tuple[Floats, Evaluated]:
        """h(x), and what its derivatives are read from."""
        h, room, turn = np.empty(len(self.kind)), self.room(), np.full(len(self._currents), np.nan)
        equations.evaluate(x, self.equations(closed), turn, room, h)
        return h, room

    def values(self, x: Floats, closed: Bools) -> Floats:
        """h(x)"""
        return self.evaluated(x, closed)[0]

    def jacobian(self, at: Evaluated, closed: Bools) -> Floats:
        """Its entries for `indptr` and `indices`."""
        entries = np.empty(WIDTH * len(self.block))
        equations.fill_jacobian(self.equations(closed), at, self.starts, self.term, entries)
        return entries

    def evaluate(self, x: Floats, closed: Bools) -> tuple[Floats, Floats]:
        """h(x) and the Jacobian's entries."""
        h, at = self.evaluated(x, closed)
        return h, self.jacobian(at, closed)

    def terminal_flows(self, x: Floats, closed: Bools) -> Floats:
        """By terminal: P and Q into the branch."""
        quantities = by_block(self.evaluated(x, closed)[1][0])
        return quantities[self.block_count : self.block_count + len(self.terminal_node)]

    def sum_terminals(self, by_terminal: Floats) -> Floats:
        """For each row, the sum of a quantity over the branch terminals in it."""
        by_section = np.bincount(self._section_ends[0], by_terminal, len(self.sections.head) + 1)
        sums = np.concatenate(
            [np.zeros(self.block_count), by_terminal, by_section], dtype=np.float64
        )
        return sums[self.source // WIDTH]

    def linear_entries(self, susceptance: Floats) -> Floats:
        """Block entries of the lossless model, flow = susceptance·(near − far), for both halves."""
        by_terminal = np.repeat(susceptance, 2)
        entries: Floats = np.append(-by_terminal, [0.0, -1.0, 1.0])[self.term]
        entries[self.starts[:-1]] = self.sum_terminals(by_terminal) + self.traits.is_voltage
        return entries

    def across(self, x: Floats) -> Floats:
        """By branch: the angle at its from end less that at its to end."""
        from_angle, to_angle = self.columns.angles(x)[self.terminal_node].reshape(-1, 2).T
        return np.subtract(from_angle, to_angle)

    def dc_susceptance(self, closed: Bools) -> Floats:
        branches = self.network.branches
        reactance = self.parameters.impedance_pu.imag
        if not reactance.all():
            branch = branches.ids[int(np.argmin(abs(reactance)))]
            raise InputError(f"branch {branch} has no reactance, so the DC model does not apply")
        return closed[: len(branches)] / reactance

    def dc_terminal_flows(self, x: Floats, closed: Bools) -> Floats:
        """P into each terminal by the DC model: (θ_from − θ_to − shift) / x."""
        flow = self.dc_susceptance(closed) * (self.across(x) - np.angle(self.parameters.tap))
        return np.column_stack([flow, -flow]).ravel()

    def evaluate_dc(self, x: Floats, closed: Bools) -> tuple[Floats, Floats]:
        """`evaluate` for the DC model. Only the rows of the P–θ half mean anything."""
        entries = self.linear_entries(self.dc_susceptance(closed))
        jacobian = np.zeros(WIDTH * len(entries))
        jacobian[self.own_half] = entries
        shifts = self.sum_terminals(self.dc_terminal_flows(np.zeros_like(x), closed))
        linear = np.bincount(
            self.entry_row, entries * by_block(x)[self.block, ANGLE], len(self.kind)
        )
        return linear + shifts, jacobian

    def plausible_range(self) -> tuple[Floats, Floats]:
        """Bounds that no reading of a working network passes, in per unit."""
        through_branches = 4 * self.admittances
        has_breaker, breakers = np.zeros(len(self.standing), np.bool_), self.network.breakers
        has_breaker[breakers.from_bus] = has_breaker[breakers.to_bus] = True
        through_breakers = self.traits.is_injection & has_breaker[self.bus]
        unlimited = through_breakers | (through_branches == 0)
        high = np.where(unlimited, through_branches.sum() or np.inf, through_branches)
        high[self.traits.wraps], high[self.traits.is_setting] = 100.0, np.inf
        low = np.where(self.traits.is_ammeter, 0.0, -high)
        low[self.traits.is_magnitude], high[self.traits.is_magnitude] = -0.5, 3.0
        return low, high


@allocating
def _lay_out(
    source: Ints, node: Ints, terminal_node: Ints, sections: equations.Sections, node_count: int
) -> tuple[Ints, Ints, Ints]:
    """Where each row's entries start, and the block and the term of each entry."""
    of_terminal, section_node, _, of_breaker = sections
    terminals, first_terminal = len(of_terminal), node_count + len(of_breaker)
    # What each block of quantities sums: flows, as a chain of `last` and `earlier`.
    blocks = first_terminal + terminals + len(section_node) + 1
    last, length = filled(blocks, -1), filled(blocks, 1)
    flows, count = np.empty((2 * terminals + 3 * len(of_breaker), 3), np.int64), 0

    def add(quantity: int, term: int, block: int, count: int) -> int:
        flows[count, 0], flows[count, 1], flows[count, 2] = last[quantity], term, block
        last[quantity], length[quantity] = count, length[quantity] + 1
        return count + 1

    for terminal in range(terminals):
        far = terminal_node[terminal ^ 1]
        count = add(first_terminal + terminal, terminal, far, count)
        count = add(first_terminal + terminals + of_terminal[terminal], terminal, far, count)
    for breaker in range(len(of_breaker)):
        own = node_count + breaker
        count = add(own, FLOW_OUT, own, count)
        count = add(first_terminal + terminals + of_breaker[breaker, 0], FLOW_OUT, own, count)
        count = add(first_terminal + terminals + of_breaker[breaker, 1], FLOW_IN, own, count)

    starts = filled(len(source) + 1, 0)
    for row in range(len(source)):
        starts[row + 1] = starts[row] + length[source[row] // WIDTH]
    block, term = np.empty(starts[-1], np.int64), np.empty(starts[-1], np.int64)
    for row in range(len(source)):
        block[starts[row]], term[starts[row]], flow = node[row], OWN, last[source[row] // WIDTH]
        for entry in range(starts[row + 1] - 1, starts[row], -1):
            flow, term[entry], block[entry] = flows[flow, 0], flows[flow, 1], flows[flow, 2]
    return starts, block, term


@allocating
def _outline(
    source: Ints, starts: Ints, block: Ints, first_terminal: int, of_terminal: Ints, sections: int
) -> tuple[Ints, Ints]:
    """One row for each block of quantities; none for a terminal whose section has one."""
    first_section = first_terminal + len(of_terminal)
    row_of = filled(first_section + sections + 1, -1)
    for row in range(len(source)):
        row_of[source[row] // WIDTH] = row
    for terminal, section in enumerate(of_terminal):
        if row_of[first_section + section] >= 0:
            row_of[first_terminal + terminal] = -1
    indptr, indices, count = filled(len(row_of) + 1, 0), np.empty(len(block), np.int64), 0
    for row in row_of:
        if row >= 0 and starts[row + 1] - starts[row] > 1:
            indptr[count + 1] = indptr[count] + starts[row + 1] - starts[row]
            for k in range(starts[row + 1] - starts[row]):
                indices[indptr[count] + k] = block[starts[row] + k]
            count += 1
    return indptr[: count + 1], indices[: indptr[count]]
