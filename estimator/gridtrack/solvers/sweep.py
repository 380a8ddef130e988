"""A first state read off the flow meters, where they span the network.

Each branch of a tree gives the voltage at one end from that at the other. The tree is the stiffest,
so noise moves the voltages least, and what is left over falls on weak branches. That is so near the
optimum that one factor is enough, where a flat start takes two.
"""

import numpy as np

from gridtrack.arrays import Bools, Complexes, Floats, Ints
from gridtrack.compiled import allocating, filled, inlined
from gridtrack.model.columns import WIDTH
from gridtrack.model.equations import Branches
from gridtrack.network.topology import find_leader
from gridtrack.solvers.frame import Frame
from gridtrack.solvers.scan import Scan
from gridtrack.solvers.start import aligned

_PASSES = 3  # each begins at the voltage level that the last has found
_USUAL_PU = (0.7, 1.3)  # beyond this a reading is wrong, and a flat start is safer
_READ_PU, _WEIGHT = range(2)  # columns of the table of voltage meters, by node


def swept_state(frame: Frame, scan: Scan) -> Floats | None:
    """None unless P and Q meters span one island, and the voltages that they give are usual."""
    model, used = frame.model, frame.counted & scan.live
    if len(model.wrapped_rows) or len(model.current_rows) or not frame.sees_all:
        return None
    power = np.full((len(model.terminal_node), WIDTH), np.nan)
    rows = (used & model.traits.on_branch).nonzero()[0]
    power[model.element[rows], model.half[rows]] = scan.value[rows]
    rows = (used & model.traits.is_magnitude).nonzero()[0]
    size_pu, meters = abs(model.parameters.impedance_pu), np.zeros((model.node_count, 2))
    meters[model.node[rows], _READ_PU] = scan.value[rows]
    meters[model.node[rows], _WEIGHT] = scan.sigma[rows] ** -2
    drop_variance = np.minimum(size_pu * frame.problem.points.usual_flow_sigma_pu, 1) ** 2
    by_terminal = power.view(np.complex128).ravel()
    voltage = _sweep(frame.equations[0], size_pu.argsort(), by_terminal, drop_variance, meters)
    magnitude, angle = voltage.T
    if not (magnitude.min() > _USUAL_PU[0] and magnitude.max() < _USUAL_PU[1]):
        return None
    x = np.zeros(len(model.columns))
    model.columns.angles(x)[:], model.columns.magnitudes(x)[:] = angle, magnitude
    return aligned(x, frame, scan.value)


@allocating
def _sweep(
    branches: Branches, order: Ints, power: Complexes, drop_variance: Floats, meters: Floats
) -> Floats:
    """By node: the magnitude and the angle; zeros if there is no tree. `power` is by terminal."""
    (closed, node, _, _), nodes = branches, len(meters)
    tree, voltage = _tree(closed, node, order, power, nodes), np.zeros((nodes, 2))
    if len(tree) < nodes - 1:
        return voltage
    voltage[0, 0], phasor = 1.0, np.empty(len(tree), np.complex128)
    for to_come in range(_PASSES - 1, -1, -1):
        for k, terminal in enumerate(tree):
            near, far = voltage[node[terminal], 0], node[terminal ^ 1]
            phasor[k] = _far_voltage(branches, power, terminal, near)
            by_flow = np.sqrt(_squared(phasor[k]))
            # Beyond a weak branch, a voltage meter knows better, once the level is right.
            odds = 0.0 if to_come else drop_variance[terminal >> 1] * meters[far, _WEIGHT]
            voltage[far, 0] = (by_flow + odds * meters[far, _READ_PU]) / (1 + odds)
        gap = weight = 0.0
        for at in range(nodes):
            gap += meters[at, _WEIGHT] * (meters[at, _READ_PU] - voltage[at, 0])
            weight += meters[at, _WEIGHT]
        for at in range(nodes):
            voltage[at, 0] += gap / weight
    for k, terminal in enumerate(tree):
        turn = np.arctan2(phasor[k].imag, phasor[k].real)
        voltage[node[terminal ^ 1], 1] = voltage[node[terminal], 1] + turn
    return voltage


@allocating
def _tree(closed: Bools, node: Ints, order: Ints, power: Complexes, nodes: int) -> Ints:
    """Kruskal's, as the terminals that lead outward from node 0, each after the one before it."""
    leader, last, earlier = np.arange(nodes), filled(nodes, -1), filled(len(node), -1)
    for branch in order:
        one, other = (
            find_leader(leader, node[2 * branch]),
            find_leader(leader, node[2 * branch + 1]),
        )
        is_metered = _is_read(power[2 * branch]) or _is_read(power[2 * branch + 1])
        if closed[branch] and is_metered and one != other:
            leader[max(one, other)] = min(one, other)
            for terminal in (2 * branch, 2 * branch + 1):
                earlier[terminal], last[node[terminal]] = last[node[terminal]], terminal
    tree, count = filled(nodes, 0), 0
    for done in range(-1, nodes - 1):
        if done >= count:
            break
        way_back = tree[done] ^ 1 if done >= 0 else -1
        terminal = last[node[way_back] if done >= 0 else 0]
        while terminal >= 0:
            tree[count], count = terminal, count + (terminal != way_back)
            terminal = earlier[terminal]
    return tree[:count]


@inlined
def _is_read(power: complex) -> bool:
    return power == power


@inlined
def _far_voltage(branches: Branches, power: Complexes, terminal: int, near: float) -> complex:
    """With the near end at 0°. The current into a terminal is own·V + mutual·V_far."""
    (_, _, own, mutual), other = branches, terminal ^ 1
    if _is_read(power[terminal]):
        current = power[terminal].conjugate() * (1 / near)
        return complex((current - own[terminal] * near) * _inverse(mutual[terminal]))
    # V = unloaded + drop / conj(V), so |V|² is the larger root of a quadratic.
    impedance = _inverse(own[other])
    unloaded, drop = -mutual[other] * near * impedance, power[other].conjugate() * impedance
    half = drop.real + _squared(unloaded) / 2
    squared = half + np.sqrt(half * half - _squared(drop))
    return complex(((squared - drop) * _inverse(unloaded)).conjugate())


@inlined
def _squared(number: complex) -> float:
    return number.real**2 + number.imag**2


@inlined
def _inverse(number: complex) -> complex:
    """Unlike a complex division, it does not raise at zero."""
    return number.conjugate() * (1 / _squared(number))
