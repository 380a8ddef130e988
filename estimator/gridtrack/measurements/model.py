"""h(x) and its Jacobian for one arrangement of the breakers."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from gridtrack.arrays import Bools, Complexes, Floats, Ints, paired
from gridtrack.errors import InputError
from gridtrack.measurements.equations import evaluate_rows, terminal_powers
from gridtrack.measurements.points import Kind, Points, point_bus, point_switch
from gridtrack.network.model import Network
from gridtrack.network.topology import conducting, find_nodes

# Terms other than branch terminals, which count from 0.
FLOW_OUT, FLOW_IN, OWN = -1, -2, -3


class Model:
    """Rows of given kinds over a state of two-column blocks.

    Buses that closed breakers join are one node, with one block (angle, magnitude). Each closed
    breaker adds a block (P, Q), so that points on it and on its sections keep a row of their own.
    A row's first entry is its own node; a power row then has one entry for each flow that it sums.
    Open branches keep their entries, so branch switching never changes the pattern.
    """

    def __init__(
        self, network: Network, kind: Ints, element: Ints, closed: Bools, constraints: int = 0
    ) -> None:
        self.point_count = len(kind) - constraints  # the last rows are constraints
        self.network, self.kind, self.element = network, kind, element
        self.half = kind & 1
        self.bus = point_bus(network, kind, element)
        self.switch = point_switch(network, kind, element)
        self.node_count, self.node_of_bus = find_nodes(network, closed)
        self.breaker_closed = conducting(network, closed)[len(network.branches) :]
        self.breaker_block = self.node_count + np.cumsum(self.breaker_closed) - 1
        self.block_count = self.node_count + int(self.breaker_closed.sum())
        self.terminal_node = self.node_of_bus[network.terminal_bus]
        self.is_injection = (kind == Kind.P_BUS) | (kind == Kind.Q_BUS)
        self.angle_rows = np.flatnonzero(kind == Kind.VA)
        shunt = network.buses.shunt_pu[self.bus]
        self._shunt = np.where(self.half == 0, shunt.real, -shunt.imag) * self.is_injection
        self._lay_out_rows()

    def _lay_out_rows(self) -> None:
        network, breakers = self.network, self.network.breakers
        terminals, shut = np.arange(len(self.terminal_node)), np.flatnonzero(self.breaker_closed)
        # Every flow that leaves a bus: branch terminals, then each closed breaker's two sides.
        flow_bus = np.concatenate(
            [network.terminal_bus, breakers.from_bus[shut], breakers.to_bus[shut]]
        )
        flow_term = np.concatenate([terminals, np.repeat([FLOW_OUT, FLOW_IN], len(shut))])
        flow_block = np.concatenate(
            [self.terminal_node[terminals ^ 1], np.tile(self.breaker_block[shut], 2)]
        )
        degree = np.bincount(flow_bus, minlength=len(network.buses))
        # A row sums a run of this list: the flows in their own order, then grouped by bus.
        flows = np.concatenate([np.arange(len(flow_bus)), np.argsort(flow_bus, kind="stable")])
        on_branch = self.kind >= Kind.P_BRANCH
        on_breaker = np.flatnonzero((self.switch >= 0) & ~on_branch)
        run_at = np.where(
            on_branch, self.element, len(flow_bus) + (degree.cumsum() - degree)[self.bus]
        )
        run_length = np.where(self.is_injection, degree[self.bus], on_branch)
        breaker = self.element[on_breaker]
        run_at[on_breaker] = len(terminals) + self.breaker_block[breaker] - self.node_count
        run_length[on_breaker] = self.breaker_closed[breaker]

        self.starts = np.concatenate([[0], np.cumsum(run_length + 1)]).astype(np.int64)
        self.entry_row = np.repeat(np.arange(len(self.kind)), run_length + 1)
        place = np.arange(self.starts[-1]) - self.starts[self.entry_row] - 1
        summed = np.flatnonzero(place >= 0)
        flow = flows[run_at[self.entry_row[summed]] + place[summed]]
        self.term = np.full(len(place), OWN)
        self.term[summed] = flow_term[flow]
        self.block = self.node_of_bus[self.bus][self.entry_row]
        self.block[summed] = flow_block[flow]

    @cached_property
    def indptr(self) -> Ints:
        return 2 * self.starts

    @cached_property
    def indices(self) -> Ints:
        return paired(self.block)

    @cached_property
    def own_half(self) -> Ints:
        """The Jacobian entries that decoupling keeps: P by angle, and Q by magnitude."""
        return 2 * np.arange(len(self.block)) + self.half[self.entry_row]

    def suits(self, closed: Bools) -> bool:
        breakers = conducting(self.network, closed)[len(self.network.branches) :]
        return np.array_equal(breakers, self.breaker_closed)

    def state(self, voltage: Complexes) -> Floats:
        """The state with these bus voltages and no flow through breakers."""
        x = np.zeros((self.block_count, 2))
        x[self.node_of_bus] = np.column_stack([np.angle(voltage), abs(voltage)])
        return x.ravel()

    def terminal_powers(self, x: Floats, closed: Bools) -> Floats:
        """Row 2·terminal holds P into the branch and its derivatives, the next row Q."""
        powers = np.empty((2 * len(self.terminal_node), 4))
        own, mutual = self.network.terminal_admittances_pu
        terminal_powers(x, self.terminal_node, closed, own, mutual, powers)
        return powers

    def evaluate(self, x: Floats, closed: Bools) -> tuple[Floats, Floats]:
        """h(x), and the Jacobian's entries for `indptr` and `indices`."""
        h, jacobian = np.empty(len(self.kind)), np.empty(2 * len(self.block))
        rows = (self.kind, self._shunt, self.starts, self.block, self.term)
        evaluate_rows(x, self.terminal_powers(x, closed), *rows, h, jacobian)
        return h, jacobian

    def sum_terminals(self, by_terminal: Floats) -> Floats:
        """For each row, the sum of a quantity over the branch terminals in it."""
        by_entry = np.append(by_terminal, np.zeros(-OWN))[self.term]
        return np.bincount(self.entry_row, by_entry, len(self.kind)).astype(np.float64)

    def linear_entries(self, susceptance: Floats) -> Floats:
        """Block entries of the lossless model, flow = susceptance·(near − far), for both halves."""
        by_terminal = np.repeat(susceptance, 2)
        entries: Floats = np.append(-by_terminal, [0.0, -1.0, 1.0])[self.term]
        entries[self.starts[:-1]] = self.sum_terminals(by_terminal) + (self.kind <= Kind.V)
        return entries

    def dc_susceptance(self, closed: Bools) -> Floats:
        branches = self.network.branches
        reactance = branches.impedance_pu.imag
        if not reactance.all():
            branch = branches.ids[int(np.argmin(abs(reactance)))]
            raise InputError(f"branch {branch} has no reactance, so the DC model does not apply")
        return closed[: len(branches)] / reactance

    def dc_terminal_flows(self, x: Floats, closed: Bools) -> Floats:
        """P into each terminal by the DC model: (θ_from − θ_to − shift) / x."""
        angle = x[2 * self.terminal_node]
        across = angle[0::2] - angle[1::2] - np.angle(self.network.branches.tap)
        flow = self.dc_susceptance(closed) * across
        return np.column_stack([flow, -flow]).ravel()

    def evaluate_dc(self, x: Floats, closed: Bools) -> tuple[Floats, Floats]:
        """`evaluate` for the DC model. Only the rows of the P–θ half mean anything."""
        entries = self.linear_entries(self.dc_susceptance(closed))
        jacobian = np.zeros(2 * len(entries))
        jacobian[self.own_half] = entries
        shifts = self.sum_terminals(self.dc_terminal_flows(np.zeros_like(x), closed))
        linear = np.bincount(self.entry_row, entries * x[2 * self.block], len(self.kind))
        return linear + shifts, jacobian

    def plausible_range(self) -> tuple[Floats, Floats]:
        """Bounds that no reading of a working network passes, in per unit."""
        own, mutual = self.network.terminal_admittances_pu
        through_branches = 4 * (self.sum_terminals(abs(own) + abs(mutual)) + abs(self._shunt))
        through_breakers = np.bincount(self.entry_row, self.term < 0, len(self.kind)) > 1
        unlimited = through_breakers | (through_branches == 0)
        high = np.where(unlimited, 1e4, through_branches)
        high[self.kind == Kind.VA] = 100.0
        low = np.where(self.kind == Kind.I_MAGNITUDE, 0.0, -high)
        low[self.kind == Kind.V], high[self.kind == Kind.V] = -0.5, 3.0
        return low, high


def bus_outflows(network: Network, by_terminal: Floats) -> Floats:
    """Sum a flow over the branch terminals at each bus."""
    return np.bincount(network.terminal_bus, by_terminal, len(network.buses)).astype(np.float64)


def true_readings(
    network: Network,
    points: Points,
    voltage: Complexes,
    closed: Bools,
    injection_pu: Complexes | None = None,
) -> Floats:
    """What every point would read without noise, in its own unit.

    Flows through breakers follow from the buses' injections; in a ring they divide as if all its
    breakers had the same impedance.
    """
    model = Model(network, points.kind, points.element, closed)
    closed = conducting(network, closed)
    x = model.state(voltage)
    shut = np.flatnonzero(model.breaker_closed)
    if len(shut):
        if injection_pu is None:
            raise InputError("flows through closed breakers need injection_pu")
        powers = model.terminal_powers(x, closed)[:, 0]
        spare = injection_pu - abs(voltage) ** 2 * network.buses.shunt_pu.conj()
        ends = np.concatenate([network.breakers.from_bus[shut], network.breakers.to_bus[shut]])
        incidence = sparse.csr_array(
            (np.repeat([1.0, -1.0], len(shut)), (ends, np.tile(np.arange(len(shut)), 2))),
            shape=(len(network.buses), len(shut)),
        )
        for half, part in enumerate((spare.real, spare.imag)):
            through = part - bus_outflows(network, powers[half::2])
            solved = lsqr(incidence, through, atol=1e-15, btol=1e-15, iter_lim=10 * len(shut) + 50)
            x[2 * model.node_count + half :: 2] = solved[0]
    return model.evaluate(x, closed)[0] / points.to_pu
