"""Weak leaves: buses that hang on one branch, which can carry only a few σ.

Noise alone swings the angle across such a branch, by a radian at worst, and no factor of the whole
network would stay true for long. So after each step that angle is solved for by itself. It then
pulls on nothing, and the factor's answer for the rest is as good as ever.
"""

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.compiled import inlined, kernel
from gridtrack.model.angles import cos_and_sin
from gridtrack.model.columns import ANGLE, MAGNITUDE, WIDTH
from gridtrack.model.equations import Evaluated
from gridtrack.model.rows import Model
from gridtrack.solvers.problem import CONSTRAINT_TIGHTNESS

_WEAK_RAD = 0.008  # for each σ of flow; below it, six σ stay within the drift of a factor
_MOST_SWEEPS, _SETTLED_RAD = 30, 1e-10
_NEGLIGIBLE_RAD = 1e-12
_LONGEST_RAD = 0.5
_LEAST_CURVATURE = 0.1  # of Gauss-Newton's, where the true one is flat or bends down


# The terminal at each leaf. By leaf, end of its branch and half: the slots of the terminal's power
# and of its section's. The rows that read those, each with its slot. And work space by slot.
Leaves = tuple[Ints, Ints, Ints, Floats]
WEIGHT, PULL, MOVED = range(3)  # of a slot's rows, and how far its quantity has moved
_NONE = np.empty(0, np.int64)
_NO_LEAVES = _NONE, _NONE.reshape(0, 2, WIDTH, 2), _NONE.reshape(0, 2), np.empty((0, 3))


def find_leaves(model: Model, closed: Bools, pinned: Bools, flow_sigma_pu: float) -> Leaves:
    is_weak = flow_sigma_pu * abs(model.parameters.impedance_pu) > _WEAK_RAD
    if not is_weak.any() or len(model.current_rows) or len(model.angle_rows):
        return _NO_LEAVES
    node, in_use = model.terminal_node, closed[: len(is_weak)].repeat(2)
    is_alone = (np.bincount(node, in_use) == 1)[node] & ~model.columns.angles(pinned)[node]
    is_far_alone = is_alone.reshape(-1, 2)[:, ::-1].ravel()
    terminals = np.flatnonzero(in_use & is_weak.repeat(2) & is_alone & ~is_far_alone)
    quantities = model.quantities_with(np.column_stack([terminals, terminals ^ 1]))
    known, slots = np.unique(quantities, return_inverse=True)
    rows = np.flatnonzero(np.isin(model.source, known))
    listed = np.column_stack([rows, known.searchsorted(model.source[rows])])
    return terminals, slots.reshape(quantities.shape), listed, np.empty((len(known), 3))


@kernel
def follow_stems(step: Floats, terminals: Ints, node: Ints) -> None:
    """In a step, let each leaf's angle go with that of the bus that it hangs on."""
    for terminal in terminals:
        step[WIDTH * node[terminal] + ANGLE] = step[WIDTH * node[terminal ^ 1] + ANGLE]


@kernel
def forget_magnitudes(drift: Floats, terminals: Ints, node: Ints) -> None:
    for terminal in terminals:
        drift[WIDTH * node[terminal] + MAGNITUDE] = 0.0


@kernel
def relax(
    x: Floats,
    leaves: Leaves,
    node: Ints,
    weight: Floats,
    h: Floats,
    residual: Floats,
    shift: Floats,
    at: Evaluated,
) -> float:
    """Newton's method on each leaf's angle in turn. Return the change of J.

    `h`, `residual` and `at` must be at `x`, and follow it.
    """
    (terminals, _, rows, sums), first = leaves, len(weight) - len(shift)
    sums[:] = 0.0
    for k in range(len(rows)):
        row, slot = rows[k, 0], rows[k, 1]
        own = weight[row] * (1.0 if row < first else CONSTRAINT_TIGHTNESS**2)
        sums[slot, WEIGHT] += own
        sums[slot, PULL] += own * residual[row] + (
            0.0 if row < first else weight[row] * shift[row - first]
        )
    for _ in range(_MOST_SWEEPS):
        largest = 0.0
        for leaf, terminal in enumerate(terminals):
            turn, angle = turn_leaf(leaf, leaves, x, node, at[2]), WIDTH * node[terminal] + ANGLE
            at[0][angle] = x[angle] = x[angle] + turn
            largest = max(largest, abs(turn))
        if largest < _SETTLED_RAD:
            break
    change = 0.0
    for k in range(len(rows)):
        row, moved = rows[k, 0], sums[rows[k, 1], MOVED]
        change += weight[row] * moved * (moved - 2 * residual[row]) if row < first else 0.0
        h[row], residual[row] = h[row] + moved, residual[row] - moved
    return change


@inlined
def turn_leaf(leaf: int, leaves: Leaves, x: Floats, node: Ints, couplings: Floats) -> float:
    """One step. The part of each end's power that turns with the angle is scale × its coupling."""
    terminal, slots, sums = leaves[0][leaf], leaves[1][leaf], leaves[3]
    scale = x[WIDTH * node[terminal] + MAGNITUDE] * x[WIDTH * node[terminal ^ 1] + MAGNITUDE]
    slope = plain = bend = 0.0
    for end in range(2):
        at, sign = 2 * (terminal ^ end), 1 - 2 * end
        for half in range(WIDTH):
            power = scale * couplings[at + half]
            change = scale * couplings[at + 1 - half] * sign * (2 * half - 1)
            for k in range(2):
                pull, weight = sums[slots[end, half, k], PULL], sums[slots[end, half, k], WEIGHT]
                slope, plain = slope + pull * change, plain + weight * change * change
                bend += pull * power
    curvature = max(plain + bend, _LEAST_CURVATURE * plain)
    if not abs(slope) > _NEGLIGIBLE_RAD * curvature > 0:
        return 0.0
    turn = min(max(slope / curvature, -_LONGEST_RAD), _LONGEST_RAD)
    cos, sin = cos_and_sin(turn)
    for end in range(2):
        at = 2 * (terminal ^ end)
        old = complex(couplings[at], couplings[at + 1])
        new = old * complex(cos, sin * (1 - 2 * end))
        couplings[at], couplings[at + 1] = new.real, new.imag
        for half in range(WIDTH):
            moved = scale * ((new - old).imag if half else (new - old).real)
            for k in range(2):
                slot = slots[end, half, k]
                sums[slot, PULL] -= sums[slot, WEIGHT] * moved
                sums[slot, MOVED] += moved
    return turn
