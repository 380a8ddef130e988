"""Generalized estimation on a subnetwork: switch flows are states, positions are constraints.

Every bus section has its own angle and magnitude. A breaker adds its P and Q; a branch with an
explicit switch adds P and Q at both ends. The model is linearised once, at the network's estimate.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.diagnosis.topology.subnetwork import Subnetwork
from gridtrack.model.kinds import Kind
from gridtrack.model.rows import Model
from gridtrack.solvers.fit import Fit, wrapped
from gridtrack.solvers.tableau import Tableau

_VOLTAGE_PRIOR, _FLOW_PRIOR = 1e2, 1e4  # variances in per unit: far wider than any true value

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


def generalize(
    fit: Fit, closed: Bools, subnetwork: Subnetwork, station: Ints, explicit: Ints
) -> Generalized:
    """The model for the positions `closed`, linearised at the state of `fit`.

    `explicit` lists the branches whose switches are in question; all breakers are explicit.
    """
    builder = _Builder(fit, closed, subnetwork, station, explicit)
    parts = [builder.measured(), builder.branch_positions(), builder.breaker_positions(closed)]
    angles = fit.model.angle_rows
    if not fit.weight[angles][subnetwork.buses[fit.model.bus[angles]]].any():
        parts.append(builder.reference())
    _, *vectors = zip(*parts, strict=True)
    jacobian = Matrix(sparse.vstack([part.jacobian for part in parts]))
    rows, opposite = (
        Rows(jacobian, *map(np.concatenate, vectors)),
        builder.breaker_positions(~closed),
    )
    columns = np.union1d(rows.jacobian.indices, opposite.jacobian.indices)
    rows, opposite = (
        part._replace(
            jacobian=Matrix(sparse.diags_array(1 / part.sigma) @ part.jacobian[:, columns]),
            residual=part.residual / part.sigma,
        )
        for part in (rows, opposite)
    )
    prior = np.where(columns < len(builder.x), _VOLTAGE_PRIOR, _FLOW_PRIOR)
    tableau = Tableau(rows.jacobian, rows.residual, rows.is_constraint, prior)
    return Generalized(tableau, rows.switch, opposite, max(len(rows.residual) - len(columns), 1))


class _Builder:
    """Columns: two for each bus, then two for each branch terminal, then two for each breaker."""

    def __init__(
        self, fit: Fit, closed: Bools, subnetwork: Subnetwork, station: Ints, explicit: Ints
    ) -> None:
        self.fit, self.closed, self.subnetwork, self.explicit = fit, closed, subnetwork, explicit
        self.network = network = fit.problem.network
        self.breakers = np.flatnonzero(subnetwork.buses[network.breakers.from_bus])
        self.all_open = np.zeros(len(fit.closed), np.bool_)
        self.halves = [0] if fit.method == "dc" else [0, 1]
        alive = fit.islands.energised
        x = fit.x.reshape(-1, 2)[fit.model.node_of_bus]
        # A dead section might be alive, at about the voltage of its substation.
        of_station = np.tile([0.0, 1.0], (len(station), 1))
        of_station[station[alive]] = x[alive]
        self.x = np.where(alive[:, None], x, of_station[station]).ravel()
        self.terminals_at = len(self.x)
        self.breakers_at = self.terminals_at + 4 * len(network.branches)
        self.width = self.breakers_at + 2 * len(network.breakers)
        used = (fit.weight > 0)[: len(fit.problem.points)] & (fit.problem.points.kind > Kind.V)
        self.typical_sigma = float(np.median(fit.sigma[: len(used)][used])) if used.any() else 0.01

    def _linearise(self, kind: Ints, element: Ints, closed: Bools) -> tuple[Floats, Matrix]:
        model = Model(self.network, kind, element, self.all_open)
        evaluate = model.evaluate_dc if self.fit.method == "dc" else model.evaluate
        h, data = evaluate(self.x, closed)
        return h, Matrix((data, model.indices, model.indptr), shape=(len(kind), self.width))

    def _entries(self, rows: Ints, columns: Ints, values: Floats | float, count: int) -> Matrix:
        return Matrix((np.full(len(rows), values), (rows, columns)), shape=(count, self.width))

    def _flows(self, rows: Ints) -> Matrix:
        """How the explicit flows enter these rows of the fit."""
        model, network = self.fit.model, self.network
        terminals = np.concatenate([2 * self.explicit, 2 * self.explicit + 1])
        breakers, ends = self.breakers, network.breakers
        column = np.concatenate(
            [self.terminals_at + 2 * terminals, np.tile(self.breakers_at + 2 * breakers, 2)]
        )
        bus = np.concatenate(
            [network.terminal_bus[terminals], ends.from_bus[breakers], ends.to_bus[breakers]]
        )
        sign = np.repeat([1.0, 1.0, -1.0], [len(terminals), len(breakers), len(breakers)])
        by_bus = self._entries(bus, column, sign, len(network.buses))[model.bus[rows]].tocoo()
        summed = model.is_injection[rows][by_bus.row]
        on_branch = (model.kind[rows] >= Kind.P_BRANCH) & np.isin(model.element[rows], terminals)
        on_breaker = model.switch[rows] >= len(network.branches)
        own = np.flatnonzero(on_branch | on_breaker)
        own_column = (
            np.where(on_branch, self.terminals_at, self.breakers_at) + 2 * model.element[rows]
        )
        row = np.concatenate([by_bus.row[summed], own])
        column = np.concatenate([by_bus.col[summed], own_column[own]]) + model.half[rows][row]
        return self._entries(
            row, column, np.append(by_bus.data[summed], np.ones(len(own))), len(rows)
        )

    def measured(self) -> Rows:
        """The points and zero injections inside, with the flows on cut branches as injections."""
        fit, model, inside = self.fit, self.fit.model, self.subnetwork
        is_constraint = np.arange(len(fit.value)) >= len(fit.problem.points)
        dead_constraint = (
            is_constraint & fit.modelled & ~fit.left_out & ~fit.islands.energised[model.bus]
        )
        wanted = ((fit.weight > 0) | dead_constraint) & inside.buses[model.bus]
        on_branch = np.flatnonzero(model.kind >= Kind.P_BRANCH)
        branch = model.switch[on_branch]
        is_current = model.kind[on_branch] >= Kind.I_ACTIVE
        wanted[on_branch] &= inside.branches[branch] & ~(
            is_current & np.isin(branch, self.explicit)
        )
        rows = np.flatnonzero(wanted)

        closed = self.closed.copy()
        closed[: len(inside.branches)] &= inside.branches
        closed[self.explicit] = False
        h, jacobian = self._linearise(model.kind[rows], model.element[rows], closed)
        outflow, outflow_variance = self._cut_flows()
        at = model.bus[rows], model.half[rows]
        residual = fit.value[rows] - h - outflow[at] * model.is_injection[rows]
        residual = np.where(model.kind[rows] == Kind.VA, wrapped(residual), residual)
        variance = fit.sigma[rows] ** 2 * ~is_constraint[rows]
        variance += outflow_variance[at] * model.is_injection[rows]
        exact = variance == 0
        sigma = np.where(exact, self.typical_sigma, np.sqrt(variance))
        return Rows(jacobian + self._flows(rows), residual, sigma, exact, np.full(len(rows), -1))

    def _cut_flows(self) -> tuple[Floats, Floats]:
        """By bus and half: what leaves the subnetwork, metered where possible, and its variance."""
        fit, model, network = self.fit, self.fit.model, self.network
        if fit.method == "dc":
            flow = np.repeat(model.dc_terminal_flows(fit.x, fit.closed), 2).reshape(-1, 2)
        else:
            flow = model.terminal_powers(fit.x, fit.closed)[:, 0].reshape(-1, 2)
        # Without a meter there is only the estimate, which the error under study has bent.
        variance = (0.1 * abs(flow) + 3 * self.typical_sigma) ** 2
        correction = np.zeros_like(flow)
        is_flow = (model.kind == Kind.P_BRANCH) | (model.kind == Kind.Q_BRANCH)
        metered = np.flatnonzero(is_flow & (fit.weight > 0))
        for end, sign in ((1, -1.0), (0, 1.0)):  # a meter at the near end has the last word
            at = model.element[metered] ^ end, model.half[metered]
            correction[at], variance[at] = sign * fit.residual[metered], fit.sigma[metered] ** 2
        is_cut = fit.closed[: len(network.branches)] & ~self.subnetwork.branches
        cut = np.flatnonzero(np.repeat(is_cut, 2) & self.subnetwork.buses[network.terminal_bus])
        outflow, outflow_variance = np.zeros((2, len(network.buses), 2))
        np.add.at(outflow, network.terminal_bus[cut], (flow + correction)[cut])
        np.add.at(outflow_variance, network.terminal_bus[cut], variance[cut])
        return outflow, outflow_variance

    def _constraints(self, jacobian: Matrix, residual: Floats, switch: Ints) -> Rows:
        count = len(residual)
        return Rows(
            jacobian, residual, np.full(count, self.typical_sigma), np.ones(count, np.bool_), switch
        )

    def branch_positions(self) -> Rows:
        """Closed: the flows are those that the voltages drive. Open: they are zero."""
        terminals = np.concatenate([2 * self.explicit, 2 * self.explicit + 1])
        terminal, half = (
            np.repeat(terminals, len(self.halves)),
            np.tile(self.halves, len(terminals)),
        )
        h, jacobian = self._linearise(Kind.P_BRANCH + half, terminal, self.closed)
        own = self._entries(np.arange(len(h)), self.terminals_at + 2 * terminal + half, 1.0, len(h))
        return self._constraints(own - jacobian, h, terminal // 2)

    def breaker_positions(self, closed: Bools) -> Rows:
        """Closed: both ends have one angle and one magnitude. Open: no flow."""
        ends, branches = self.network.breakers, self.network.branches
        breaker = np.repeat(self.breakers, len(self.halves))
        half, count = np.tile(self.halves, len(self.breakers)), len(breaker)
        switch = len(branches) + breaker
        shut, apart = (
            np.flatnonzero(closed[switch]),
            np.flatnonzero(~closed[switch]),
        )
        # Scaled as the flow that the voltage difference would drive through a usual branch.
        impedances = abs(branches.impedance_pu[self.subnetwork.branches])
        scale = 1 / float(np.median(impedances)) if len(impedances) else 1.0
        jacobian = (
            self._entries(shut, (2 * ends.from_bus[breaker] + half)[shut], scale, count)
            - self._entries(shut, (2 * ends.to_bus[breaker] + half)[shut], scale, count)
            + self._entries(apart, (self.breakers_at + 2 * breaker + half)[apart], 1.0, count)
        )
        return self._constraints(jacobian, -(jacobian[:, : len(self.x)] @ self.x), switch)

    def reference(self) -> Rows:
        """One angle is held. The prior holds any further island, so that it can still be joined."""
        bus = np.argmax(self.subnetwork.buses & self.fit.islands.energised, keepdims=True)
        held = self._entries(np.zeros(1, np.int64), 2 * bus, 1.0, 1)
        return self._constraints(held, np.zeros(1), np.full(1, -1))
