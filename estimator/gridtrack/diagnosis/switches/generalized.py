"""Generalized estimation on a subnetwork: breaker flows are states, positions are constraints.

Every bus section has its own angle and magnitude, and every breaker its P and Q. The model is
linearised once, at the network's estimate.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.diagnosis.prices import CUT_FLOW_DOUBT, FEW, FLOW_PRIOR, VOLTAGE_PRIOR
from gridtrack.diagnosis.switches.subnetwork import Subnetwork
from gridtrack.model.angles import wrapped
from gridtrack.model.columns import ACTIVE, ANGLE, HALVES, MAGNITUDE, WIDTH, by_block, column_of
from gridtrack.model.kinds import INJECTIONS
from gridtrack.model.rows import Model
from gridtrack.solvers.problem import CONSTRAINT_TIGHTNESS
from gridtrack.solvers.solution import Solution
from gridtrack.solvers.tableau import Tableau

Matrix = sparse.csr_array


class Rows(NamedTuple):
    jacobian: Matrix
    residual: Floats
    sigma: Floats
    is_constraint: Bools
    switch: Ints  # of an operational constraint; -1 for other rows


class Generalized(NamedTuple):
    tableau: Tableau
    switch_of_row: Ints
    opposite: Rows  # the breakers' constraints in their other position, scaled as in the tableau
    dof: int


def generalize(at: Solution, closed: Bools, subnetwork: Subnetwork, station: Ints) -> Generalized:
    """The model for the positions `closed`, linearised at a solution's state."""
    builder = _Builder(at, closed, subnetwork, station)
    parts = [builder.measured(), builder.positions(closed)]
    angles = at.model.wrapped_rows
    if not at.used[angles][subnetwork.buses[at.model.bus[angles]]].any():
        parts.append(builder.reference())
    _, *vectors = zip(*parts, strict=True)
    jacobian = Matrix(sparse.vstack([part.jacobian for part in parts]))
    rows, opposite = Rows(jacobian, *map(np.concatenate, vectors)), builder.positions(~closed)
    columns = np.union1d(rows.jacobian.indices, opposite.jacobian.indices)
    rows, opposite = (
        part._replace(
            jacobian=Matrix(sparse.diags_array(1 / part.sigma) @ part.jacobian[:, columns]),
            residual=part.residual / part.sigma,
        )
        for part in (rows, opposite)
    )
    prior = np.where(columns < len(builder.x), VOLTAGE_PRIOR, FLOW_PRIOR * builder.typical_sigma**2)
    tableau = Tableau(rows.jacobian, rows.residual, rows.is_constraint, prior)
    return Generalized(tableau, rows.switch, opposite, max(len(rows.residual) - len(columns), 1))


class _Builder:
    """Blocks of columns: one for each bus, then one for each breaker."""

    def __init__(self, at: Solution, closed: Bools, subnetwork: Subnetwork, station: Ints) -> None:
        self.at, self.closed, self.subnetwork = at, closed, subnetwork
        self.network = network = at.model.network
        self.breakers = np.flatnonzero(subnetwork.buses[network.breakers.from_bus])
        self.halves = (ACTIVE,) if at.method == "dc" else HALVES
        self.alive = alive = at.frame.islands.energised
        x = by_block(at.x)[at.model.node_of_bus]
        # A dead section might be alive, at about the voltage of its substation.
        of_station = np.zeros((len(station), WIDTH))
        of_station[:, MAGNITUDE] = 1.0
        of_station[station[alive]] = x[alive]
        self.x = np.where(alive[:, None], x, of_station[station]).ravel()
        self.width = len(self.x) + WIDTH * len(network.breakers)
        sigmas = at.scan.sigma[at.problem.meters][
            (at.used & at.model.traits.is_flow)[at.problem.meters]
        ]
        best = float(at.scan.sigma.min()) / CONSTRAINT_TIGHTNESS
        self.typical_sigma = float(np.median(sigmas)) if len(sigmas) else best

    def _entries(self, rows: Ints, columns: Ints, values: Floats | float, count: int) -> Matrix:
        return Matrix((np.full(len(rows), values), (rows, columns)), shape=(count, self.width))

    def _flow_column(self, breakers: Ints, half: Ints | int) -> Ints:
        return column_of(len(self.network.buses) + breakers, half)

    def _flows(self, model: Model) -> Matrix:
        """How the breakers' flows enter the rows of a model in which all of them are open."""
        ends, breakers = self.network.breakers, self.breakers
        bus = np.concatenate([ends.from_bus[breakers], ends.to_bus[breakers]])
        column, sign = (
            np.tile(self._flow_column(breakers, 0), 2),
            np.repeat([1.0, -1.0], len(breakers)),
        )
        by_bus = self._entries(bus, column, sign, len(self.network.buses))[model.bus].tocoo()
        summed = model.is_injection[by_bus.row]
        own = np.flatnonzero(model.traits.on_breaker)
        row = np.concatenate([by_bus.row[summed], own])
        column = np.concatenate([by_bus.col[summed], self._flow_column(model.element[own], 0)])
        values = np.append(by_bus.data[summed], np.ones(len(own)))
        return self._entries(row, column + model.half[row], values, len(model.kind))

    def _zero_injections(self) -> tuple[Ints, Ints]:
        """The bus and half of each inside, those that the network's model has merged away too."""
        at, model, network = self.at, self.at.model, self.network
        holds = np.zeros((len(network.buses), WIDTH), np.bool_)
        holds[at.problem.zero_buses, : len(self.halves)] = True
        is_known = model.columns.magnitudes(at.coverage.known)[model.node_of_bus] | ~self.alive
        is_known[network.terminal_bus[np.repeat(~at.coverage.branch_known, 2)]] = False
        blamed = model.point_count + np.flatnonzero(at.scan.left_out[model.point_count :])
        holds[model.bus[blamed], model.half[blamed]] = False
        bus, half = np.nonzero(holds & (is_known & self.subnetwork.buses)[:, None])
        return bus, half

    def measured(self) -> Rows:
        """The points and zero injections inside, with the flows on cut branches as injections."""
        at, model, scan, inside = self.at, self.at.model, self.at.scan, self.subnetwork
        wanted = at.used & inside.buses[model.bus]
        wanted[model.traits.on_branch] &= inside.branches[model.switch[model.traits.on_branch]]
        rows, (bus, half) = np.flatnonzero(wanted[: model.point_count]), self._zero_injections()
        kind = np.append(model.kind[rows], INJECTIONS[half])
        value, sigma = (np.pad(column[rows], (0, len(bus))) for column in (scan.value, scan.sigma))

        closed = self.closed.copy()
        closed[: len(inside.branches)] &= inside.branches
        apart = Model(
            self.network, kind, np.append(model.element[rows], bus), np.zeros_like(closed)
        )
        apart = apart.with_parameters(model.parameters)
        h, data = (apart.evaluate_dc if at.method == "dc" else apart.evaluate)(self.x, closed)
        jacobian = Matrix((data, apart.indices, apart.indptr), shape=(len(kind), self.width))
        outflow, outflow_variance = self._cut_flows()
        residual = value - h - outflow[apart.bus, apart.half] * apart.is_injection
        residual = np.where(apart.traits.wraps, wrapped(residual), residual)
        variance = sigma**2 + outflow_variance[apart.bus, apart.half] * apart.is_injection
        exact = variance == 0
        sigma = np.where(exact, self.typical_sigma, np.sqrt(variance))
        return Rows(jacobian + self._flows(apart), residual, sigma, exact, np.full(len(kind), -1))

    def _cut_flows(self) -> tuple[Floats, Floats]:
        """By bus and half: what leaves the subnetwork, metered where possible, and its variance."""
        at, model, network, closed = self.at, self.at.model, self.network, self.at.frame.closed
        if at.method == "dc":
            flow = by_block(np.repeat(model.dc_terminal_flows(at.x, closed), WIDTH))
        else:
            flow = model.terminal_flows(at.x, closed)
        variance = (CUT_FLOW_DOUBT * abs(flow) + FEW * self.typical_sigma) ** 2
        correction = np.zeros_like(flow)
        metered = np.flatnonzero(model.traits.on_branch & model.traits.is_power & at.used)
        for end, sign in ((1, -1.0), (0, 1.0)):  # a meter at the near end has the last word
            place = model.element[metered] ^ end, model.half[metered]
            correction[place] = sign * at.residual[metered]
            variance[place] = at.scan.sigma[metered] ** 2
        is_cut = closed[: len(network.branches)] & ~self.subnetwork.branches
        cut = np.flatnonzero(np.repeat(is_cut, 2) & self.subnetwork.buses[network.terminal_bus])
        outflow, outflow_variance = np.zeros((2, len(network.buses), WIDTH))
        np.add.at(outflow, network.terminal_bus[cut], (flow + correction)[cut])
        np.add.at(outflow_variance, network.terminal_bus[cut], variance[cut])
        return outflow, outflow_variance

    def _constraints(self, jacobian: Matrix, residual: Floats, switch: Ints) -> Rows:
        sigma, exact = np.full(len(residual), self.typical_sigma), np.ones(len(residual), np.bool_)
        return Rows(jacobian, residual, sigma, exact, switch)

    def positions(self, closed: Bools) -> Rows:
        """Closed: both ends have one angle and one magnitude. Open: no flow."""
        ends, branches = self.network.breakers, self.network.branches
        breaker = np.repeat(self.breakers, len(self.halves))
        half, count = np.tile(self.halves, len(self.breakers)), len(breaker)
        switch = len(branches) + breaker
        shut, apart = np.flatnonzero(closed[switch]), np.flatnonzero(~closed[switch])
        # Scaled as the flow that the voltage difference would drive through a usual branch.
        impedances = abs(branches.impedance_pu[self.subnetwork.branches])
        scale = 1 / float(np.median(impedances)) if len(impedances) else 1.0
        jacobian = (
            self._entries(shut, column_of(ends.from_bus[breaker], half)[shut], scale, count)
            - self._entries(shut, column_of(ends.to_bus[breaker], half)[shut], scale, count)
            + self._entries(apart, self._flow_column(breaker, half)[apart], 1.0, count)
        )
        return self._constraints(jacobian, -(jacobian[:, : len(self.x)] @ self.x), switch)

    def reference(self) -> Rows:
        """One angle is held. The prior holds any further island, so that it can still be joined."""
        bus = np.argmax(self.subnetwork.buses & self.alive, keepdims=True)
        held = self._entries(np.zeros(1, np.int64), column_of(bus, ANGLE), 1.0, 1)
        return self._constraints(held, np.zeros(1), np.full(1, -1))
