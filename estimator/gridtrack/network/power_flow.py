"""AC power flow by sparse Newton-Raphson. Generators' reactive limits are not enforced."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridtrack.arrays import Bools, Complexes, Floats, Ints, sum_by
from gridtrack.network.model import Network
from gridtrack.network.topology import find_islands, find_nodes, start_angles_rad

_TOLERANCE_PU = 1e-10
_MOST_ITERATIONS = 25
_LARGEST_STEP = 0.3  # as a share of a voltage magnitude


@dataclass(frozen=True, eq=False)
class PowerFlow:
    """By bus. Both arrays are 0 at dead buses, and NaN at live ones if it did not converge."""

    converged: bool
    voltage: Complexes  # per unit; each island's slack is at 0°
    injection_pu: Complexes  # generation positive, shunts not included


@dataclass(frozen=True, eq=False)
class _Equations:
    """By node, which is a set of buses joined by closed breakers."""

    admittance: "sparse.csr_array[np.complex128]"
    scheduled_pu: Complexes
    free_angle: Ints
    free_magnitude: Ints

    def surplus_pu(self, voltage: Complexes) -> Complexes:
        """What flows into the network beyond the schedule."""
        return np.asarray(voltage * self.admittance.dot(voltage).conj() - self.scheduled_pu)

    def mismatch(self, voltage: Complexes) -> Floats:
        surplus = self.surplus_pu(voltage)
        return np.concatenate([surplus.real[self.free_angle], surplus.imag[self.free_magnitude]])


def power_flow(
    network: Network,
    closed: Bools | None = None,
    *,
    load_scale: float | Floats = 1.0,
    start: Complexes | None = None,
) -> PowerFlow:
    """Solve every energised island, with its reference buses or its largest generator as slack.

    `load_scale` (one number, or one a bus) scales the loads, and each island's generation by
    the change in its total load. `start` is an earlier solution's voltage.
    """
    closed = network.initial_positions() if closed is None else closed
    buses, branches, generators = network.buses, network.branches, network.generators
    count, node = find_nodes(network, closed)
    islands = find_islands(network, closed)
    island, live = islands.of_bus, islands.energised
    roots, is_slack = _slack_buses(network, island, live)

    holds_voltage = ~np.isnan(generators.vm_setpoint_pu) & live[generators.bus]
    held_vm = np.full(count, np.nan)
    held_vm[node[is_slack]] = np.where(buses.vm_pu > 0, buses.vm_pu, 1.0)[is_slack]
    held_vm[node[generators.bus[holds_voltage]]] = generators.vm_setpoint_pu[holds_voltage]
    live_node, slack_node = _at_nodes(node, live, count), _at_nodes(node, is_slack, count)
    scheduled = _schedule_pu(network, island, load_scale) * live
    in_use = closed[: len(branches)] & live[branches.from_bus] & live[branches.to_bus]
    equations = _Equations(
        _admittance(network, in_use, node, count, live),
        sum_by(node, scheduled, count),
        free_angle=np.flatnonzero(live_node & ~slack_node),
        free_magnitude=np.flatnonzero(live_node & np.isnan(held_vm)),
    )

    root = np.zeros(len(buses), np.int64)
    root[island[roots]] = roots
    root = root[island]
    slack_va = np.radians(buses.va_deg - buses.va_deg[root])[is_slack]

    def at_nodes(by_bus: Complexes) -> Complexes:
        vm, va = np.ones(count), np.zeros(count)
        vm[node[live]], va[node[live]] = abs(by_bus[live]), np.angle(by_bus / by_bus[root])[live]
        va[node[is_slack]] = slack_va
        return _polar(np.where(np.isnan(held_vm), vm, held_vm), va)

    def starts() -> Iterator[Complexes]:
        if start is not None and np.all(abs(start[live]) > 0):
            yield at_nodes(start)
        cold_vm = _no_load_magnitudes(network, in_use, node, held_vm)[node]
        candidates = [at_nodes(_polar(cold_vm, start_angles_rad(network, closed, roots)))]
        if np.all(buses.vm_pu[live] > 0) and np.any(buses.va_deg[live & ~is_slack]):
            candidates.append(at_nodes(_polar(buses.vm_pu, np.radians(buses.va_deg))))
        yield from sorted(candidates, key=lambda guess: abs(equations.mismatch(guess)).sum())

    with np.errstate(all="ignore"):
        solutions = (_newton(equations, guess) for guess in starts())
        voltage = next((solution for solution in solutions if solution is not None), None)
    if voltage is None:
        unknown = np.where(live, complex(np.nan, np.nan), 0)
        return PowerFlow(False, unknown, unknown.copy())

    surplus = equations.surplus_pu(voltage)[node]
    regulators = np.bincount(generators.bus[holds_voltage], minlength=len(buses))
    injection = scheduled.copy()
    injection.real += surplus.real * _shares(node, is_slack.astype(np.int64))
    injection.imag += surplus.imag * _shares(node, np.maximum(regulators, is_slack))
    return PowerFlow(True, voltage[node] * live, injection)


def _slack_buses(network: Network, island: Ints, live: Bools) -> tuple[Ints, Bools]:
    """Each live island's bus at 0°, and every slack. Further references keep the file's angles."""
    is_slack = network.buses.is_reference & live
    generators = network.generators
    by_size = generators.bus[np.argsort(-generators.p_mw, kind="stable")]
    candidates = np.concatenate([np.flatnonzero(is_slack), by_size[live[by_size]]])
    roots = candidates[np.unique(island[candidates], return_index=True)[1]]
    is_slack[roots] = True
    return roots, is_slack


def _schedule_pu(network: Network, island: Ints, load_scale: float | Floats) -> Complexes:
    buses, generators = network.buses, network.generators
    _, island = np.unique(island, return_inverse=True)
    before = np.bincount(island, abs(buses.load_mw))
    after = np.bincount(island, abs(buses.load_mw) * load_scale)
    growth = np.divide(after, before, out=np.ones(len(before)), where=before > 0)
    generation = generators.p_mw * growth[island[generators.bus]] + 1j * generators.q_mvar
    load = (buses.load_mw + 1j * buses.load_mvar) * load_scale
    return (sum_by(generators.bus, generation, len(buses)) - load) / network.base_mva


def _admittance(
    network: Network, in_use: Bools, node: Ints, count: int, live: Bools
) -> "sparse.csr_array[np.complex128]":
    terminals = np.flatnonzero(np.repeat(in_use, 2))
    near, far = node[network.terminal_bus[terminals]], node[network.terminal_bus[terminals ^ 1]]
    own, mutual = network.parameters.terminal_admittances_pu
    values = np.concatenate([own[terminals], mutual[terminals], network.buses.shunt_pu * live])
    places = np.concatenate([near, near, node]), np.concatenate([near, far, node])
    return sparse.csr_array((values, places), shape=(count, count))


def _newton(equations: _Equations, voltage: Complexes) -> Complexes | None:
    free_angle, free_magnitude = equations.free_angle, equations.free_magnitude
    # Rounding in Y·V keeps the mismatch above the tolerance beside very short lines.
    floor = 2e-15 * abs(equations.admittance).sum(axis=1)
    tolerance = _TOLERANCE_PU + np.concatenate([floor[free_angle], floor[free_magnitude]])
    vm, va = np.abs(voltage), np.angle(voltage)
    for _ in range(_MOST_ITERATIONS):
        mismatch = equations.mismatch(voltage)
        if np.all(abs(mismatch) < tolerance):
            return voltage
        step = _solve(_jacobian(equations, voltage), -mismatch)
        if step is None:
            return None
        angle_step, magnitude_step = np.split(step, [len(free_angle)])
        damping = _LARGEST_STEP / max(abs(magnitude_step).max(initial=0), _LARGEST_STEP)
        va[free_angle] += damping * angle_step
        vm[free_magnitude] *= 1 + damping * magnitude_step
        voltage = _polar(vm, va)
    return None


def _jacobian(equations: _Equations, voltage: Complexes) -> "sparse.csc_array[np.float64]":
    """Of the mismatch, by the angles and by the logarithms of the magnitudes."""
    angles, magnitudes = equations.free_angle, equations.free_magnitude
    diagonal = sparse.diags_array(voltage)
    terms = diagonal @ (equations.admittance @ diagonal).conj()
    total = sparse.diags_array(np.asarray(terms.sum(axis=1), np.complex128))
    by_angle = sparse.csr_array(1j * (total - terms))[:, angles]
    by_magnitude = sparse.csr_array(total + terms)[:, magnitudes]
    blocks = [
        [by_angle[angles].real, by_magnitude[angles].real],
        [by_angle[magnitudes].imag, by_magnitude[magnitudes].imag],
    ]
    return sparse.block_array(blocks, format="csc", dtype=np.float64)


def _no_load_magnitudes(network: Network, in_use: Bools, node: Ints, held_vm: Floats) -> Floats:
    """By node: the magnitudes that best fit set-points and tap ratios, stiff branches first.

    A flat start puts set-points beside buses at 1 pu. Across a short line that is a huge flow, from
    which Newton's method can head for a low-voltage solution.
    """
    branches, used = network.branches, np.flatnonzero(in_use)
    weight = 1 / abs(branches.impedance_pu[used])
    ends = node[np.concatenate([branches.from_bus[used], branches.to_bus[used]])]
    places = np.tile(np.arange(len(used)), 2), ends
    signs = np.repeat([1.0, -1.0], len(used))
    incidence = sparse.csc_array((signs, places), shape=(len(used), len(held_vm)))
    log_vm = np.nan_to_num(np.log(held_vm))
    misfit = np.log(abs(branches.tap[used])) - incidence.dot(log_vm)
    free = np.unique(ends[np.isnan(held_vm[ends])])
    weighted = incidence[:, free].T @ sparse.diags_array(weight)
    solution = _solve(sparse.csc_array(weighted @ incidence[:, free]), weighted.dot(misfit))
    if solution is not None:
        log_vm[free] = solution
    return np.asarray(np.exp(log_vm))


def _solve(matrix: "sparse.csc_array[np.float64]", right: Floats) -> Floats | None:
    if not (len(right) and np.isfinite(matrix.data).all()):
        return None
    try:
        solution = splu(matrix).solve(right)
    except RuntimeError:  # singular
        return None
    return solution if np.isfinite(solution).all() else None


def _polar(vm: Floats, va: Floats) -> Complexes:
    return np.asarray(vm * np.exp(1j * va))


def _at_nodes(node: Ints, marked: Bools, count: int) -> Bools:
    return np.bincount(node[marked], minlength=count) > 0


def _shares(node: Ints, weight: Ints) -> Floats:
    """Each bus's part of its node's weight."""
    total = np.bincount(node, weight)[node]
    return np.divide(weight, total, out=np.zeros(len(node)), where=total > 0)
