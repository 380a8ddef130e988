"""h(x) and its Jacobian for one arrangement of the breakers."""

import copy
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from gridtrack.arrays import Bools, Complexes, Floats, Ints
from gridtrack.errors import InputError
from gridtrack.model.columns import (
    ACTIVE,
    ANGLE,
    HALVES,
    WIDTH,
    Columns,
    by_block,
    column_of,
    columns_of,
)
from gridtrack.model.equations import evaluate_rows, terminal_powers
from gridtrack.model.kinds import TRAITS, Traits
from gridtrack.model.points import Points, point_bus, point_switch
from gridtrack.model.settings import step_values
from gridtrack.network.model import Network
from gridtrack.network.parameters import Parameters
from gridtrack.network.topology import conducting, find_nodes

# Terms other than branch terminals, which count from 0.
FLOW_OUT, FLOW_IN, OWN = -1, -2, -3
_NO_TURNS = np.empty(0)


class Model:
    """Rows of given kinds over the state of `columns.py`.

    Buses that closed breakers join are one node. Each closed breaker adds its flow to the state,
    so that points on it and on its sections keep a row of their own.
    A row's first entry is its own node; a power row then has one entry for each flow that it sums.
    Open branches keep their entries, so branch switching never changes the pattern.
    """

    def __init__(
        self, network: Network, kind: Ints, element: Ints, closed: Bools, constraints: int = 0
    ) -> None:
        self.point_count = len(kind) - constraints  # the last rows are constraints
        self.network, self.kind, self.element = network, kind, element
        self.traits = Traits(kind)
        self.half = self.traits.half
        self.bus = point_bus(network, kind, element)
        self.switch = point_switch(network, kind, element)
        self.node_count, self.node_of_bus = find_nodes(network, closed)
        self.breaker_closed = conducting(network, closed)[len(network.branches) :]
        self.breaker_block = self.node_count + np.cumsum(self.breaker_closed) - 1
        self.block_count = self.node_count + int(self.breaker_closed.sum())
        self.terminal_node = self.node_of_bus[network.terminal_bus]
        self.columns = Columns(self.node_count, self.block_count)
        self.is_injection = self.traits.is_injection
        self.angle_rows = np.flatnonzero(self.traits.is_angle)
        self.ammeter_rows = np.flatnonzero(self.traits.is_ammeter)
        self.wrapped_rows = np.flatnonzero(self.traits.wraps)
        self.current_angle_rows = np.flatnonzero(self.traits.is_current_angle)
        self._set_parameters(network.parameters)
        self._lay_out_rows()

    def with_parameters(self, parameters: Parameters) -> "Model":
        """The same rows and pattern."""
        if parameters is self.parameters:
            return self
        changed = copy.copy(self)
        changed._set_parameters(parameters)
        return changed

    def _set_parameters(self, parameters: Parameters) -> None:
        self.parameters = parameters
        shunt = parameters.bus_shunt_pu[self.bus]
        self._shunt = np.where(self.half == ACTIVE, shunt.real, -shunt.imag) * self.is_injection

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
        on_branch, on_breaker = self.traits.on_branch, np.flatnonzero(self.traits.on_breaker)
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
        return WIDTH * self.starts

    @cached_property
    def indices(self) -> Ints:
        return columns_of(self.block)

    @cached_property
    def own_half(self) -> Ints:
        """The Jacobian entries that decoupling keeps: P by angle, and Q by magnitude."""
        return column_of(np.arange(len(self.block)), self.half[self.entry_row])

    @cached_property
    def phasor_rows(self) -> tuple[Ints, Ints]:
        """Pairs of a current's magnitude and angle: the first of each at a terminal."""
        rows = self.ammeter_rows, self.current_angle_rows
        _, *pairs = np.intersect1d(
            self.element[rows[0]], self.element[rows[1]], return_indices=True
        )
        return rows[0][pairs[0]], rows[1][pairs[1]]

    def blind(self, offered: Bools) -> Bools:
        """The currents that lack their other half. They add redundancy, but no observability."""
        blind = self.traits.is_ammeter | self.traits.is_current_angle
        if len(self.current_angle_rows):
            magnitude, angle = self.phasor_rows
            blind[magnitude] = blind[angle] = ~(offered[magnitude] & offered[angle])
        return blind

    def admittances(self) -> Floats:
        """By row: the size of the terms in its power."""
        own, mutual = self.parameters.terminal_admittances_pu
        return self.sum_terminals(abs(own) + abs(mutual)) + abs(self._shunt)

    def suits(self, closed: Bools) -> bool:
        breakers = conducting(self.network, closed)[len(self.network.branches) :]
        return np.array_equal(breakers, self.breaker_closed)

    def state(self, voltage: Complexes) -> Floats:
        """The state with these bus voltages and no flow through breakers."""
        x = np.zeros((self.block_count, WIDTH))
        x[self.node_of_bus] = np.column_stack([np.angle(voltage), abs(voltage)])
        return x.ravel()

    def terminal_powers(self, x: Floats, closed: Bools) -> Floats:
        """Row 2·terminal holds P into the branch and its derivatives, the next row Q."""
        powers = np.empty((2 * len(self.terminal_node), 4))
        own, mutual = self.parameters.terminal_admittances_pu
        terminal_powers(x, self.terminal_node, closed, own, mutual, powers)
        return powers

    def terminal_flows(self, x: Floats, closed: Bools) -> Floats:
        """By terminal: P and Q into the branch."""
        return by_block(self.terminal_powers(x, closed)[:, 0])

    @property
    def rows(self) -> tuple[Ints, Ints, Floats, Ints, Ints, Ints]:
        """As `evaluate_rows` takes them."""
        return self.traits.form, self.half, self._shunt, self.starts, self.block, self.term

    def evaluate(self, x: Floats, closed: Bools, turn: Floats = _NO_TURNS) -> tuple[Floats, Floats]:
        """h(x), and the Jacobian's entries for `indptr` and `indices`."""
        h, jacobian = np.empty(len(self.kind)), np.empty(WIDTH * len(self.block))
        evaluate_rows(x, self.terminal_powers(x, closed), *self.rows, turn, h, jacobian)
        return h, jacobian

    def sum_terminals(self, by_terminal: Floats) -> Floats:
        """For each row, the sum of a quantity over the branch terminals in it."""
        by_entry = np.append(by_terminal, np.zeros(-OWN))[self.term]
        return np.bincount(self.entry_row, by_entry, len(self.kind)).astype(np.float64)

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
        through_branches = 4 * self.admittances()
        through_breakers = np.bincount(self.entry_row, self.term < 0, len(self.kind)) > 1
        unlimited = through_breakers | (through_branches == 0)
        high = np.where(unlimited, through_branches.sum() or np.inf, through_branches)
        high[self.traits.wraps], high[self.traits.is_setting] = 100.0, np.inf
        low = np.where(self.traits.is_ammeter, 0.0, -high)
        low[self.traits.is_magnitude], high[self.traits.is_magnitude] = -0.5, 3.0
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
    as_filed: Network | None = None,
) -> Floats:
    """What every point would read without noise, in its own unit.

    Flows through breakers follow from the buses' injections; in a ring they divide as if all its
    breakers had the same impedance. Where taps have been moved, `as_filed` gives their steps.
    """
    model = Model(network, points.kind, points.element, closed)
    closed = conducting(network, closed)
    x = model.state(voltage)
    shut = np.flatnonzero(model.breaker_closed)
    if len(shut):
        if injection_pu is None:
            raise InputError("flows through closed breakers need injection_pu")
        powers = model.terminal_flows(x, closed)
        spare = injection_pu - abs(voltage) ** 2 * network.buses.shunt_pu.conj()
        ends = np.concatenate([network.breakers.from_bus[shut], network.breakers.to_bus[shut]])
        incidence = sparse.csr_array(
            (np.repeat([1.0, -1.0], len(shut)), (ends, np.tile(np.arange(len(shut)), 2))),
            shape=(len(network.buses), len(shut)),
        )
        for half, part in zip(HALVES, (spare.real, spare.imag), strict=True):
            through = part - bus_outflows(network, powers[:, half])
            solved = lsqr(incidence, through, atol=1e-15, btol=1e-15, iter_lim=10 * len(shut) + 50)
            model.columns.breaker_flows(x)[:, half] = solved[0]
    value = model.evaluate(x, closed)[0]
    angles = model.current_angle_rows
    value[angles] = np.angle(np.exp(1j * value[angles]))
    value[model.traits.needs_closed_branch & ~np.append(closed, True)[model.switch]] = 0.0
    for row in np.flatnonzero(model.traits.is_setting).tolist():
        device = TRAITS[points.kind[row]].quantity, int(points.element[row])
        value[row] = network.parameters.value(*device)
        if points.in_steps[row]:
            steps = step_values(as_filed or network, device)
            value[row] = min(steps, key=lambda step: abs(steps[step] - value[row]))
    return points.in_own_unit(value)
