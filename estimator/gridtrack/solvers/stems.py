"""Stems: the buses that the weakest leaves hang on.

When a step changes a stem's injection, its leaves turn and take up some of the misfit. The factor
expects them to answer as they would have at its own state, which noise has long since changed. The
difference is a pull on the stem's P and Q rows. It is found between the forward and the backward
solve, where the step's effect on a row is a sum along that row's path.
"""

import numpy as np

from gridtrack.arrays import Floats, Ints
from gridtrack.compiled import kernel
from gridtrack.givens.factor import Factor
from gridtrack.model.columns import ANGLE, WIDTH
from gridtrack.model.rows import Model
from gridtrack.solvers.leaves import MOVED, PULL, WEIGHT, Leaves, turn_leaf

_LOOSE_RAD = 0.1  # for each σ of flow; a firmer leaf answers much the same in every scan
_LEAST_NODES = 5000  # on a smaller network, the paths cost more than the steps that they save
_MOST_STEMS = 128  # each holds a path, and costs four walks for every factor
_MOST_SWEEPS = 200  # enough to slide off a saddle
_SETTLED_SHARE, _NEGLIGIBLE_PU = 1e-3, 1e-13  # of the change of a stem's injection
# A row's *parts*: the network's share of it, and its leaves'. Each has the two halves.
_NETWORK, _LEAVES, _PARTS = 0, WIDTH, 2 * WIDTH
_PLAIN, _CHANGE, _EXTRA = range(3)  # by part: the factor's own step, the one sought, and the pull

# Each stem's two slots, and where its path starts. The paths' pivots, and U⁻ᵀ of each part there.
# By stem: how the parts follow a pull on the network's, and work space.
Stems = tuple[Ints, Ints, Ints, Floats, Floats, Floats]


def _with_room(slots: Ints, paths: list[tuple[Ints, Floats, Floats]]) -> Stems:
    nothing = np.empty(0, np.int64), np.empty((0, _PARTS)), np.empty((0, _PARTS, WIDTH))
    pivots, traces, gains = (np.concatenate(each) for each in zip(nothing, *paths, strict=True))
    starts = np.cumsum([0, *(len(path[0]) for path in paths)])
    return slots, starts, pivots, traces, gains, np.empty((len(slots), 3, _PARTS))


NO_STEMS = _with_room(np.empty((0, WIDTH), np.int64), [])


def find_stems(
    model: Model, leaves: Leaves, flow_sigma_pu: float, first_constraint: int, factor: Factor
) -> Stems:
    """Those with a P and a Q meter, the loosest first."""
    if model.node_count < _LEAST_NODES:
        return NO_STEMS
    terminals, slots, rows, sums = leaves
    looseness = flow_sigma_pu * abs(model.parameters.impedance_pu[terminals // 2])
    if not (is_loose := looseness > _LOOSE_RAD).any():
        return NO_STEMS
    row_of_slot = np.full(len(sums), -1)
    np.maximum.at(row_of_slot, rows[:, 1], rows[:, 0])
    stems = slots[is_loose, 1, :, 1][np.argsort(-looseness[is_loose])]
    stems = stems[np.sort(np.unique(stems[:, 0], return_index=True)[1])]
    is_metered = (row_of_slot >= 0) & (row_of_slot < first_constraint)
    stems = stems[is_metered[stems].all(axis=1)][:_MOST_STEMS]
    angles = WIDTH * model.terminal_node[terminals] + ANGLE
    return _with_room(stems, [_path(factor, pair, angles) for pair in row_of_slot[stems].tolist()])


def _path(factor: Factor, rows: list[int], leaf_angles: Ints) -> tuple[Ints, Floats, Floats]:
    """A bus's P and Q rows have one pattern, which begins with its own block."""
    indptr, indices, data = factor.matrix
    whole = np.array([data[indptr[row] : indptr[row + 1]] for row in rows])
    of_leaves = whole * np.isin(indices[indptr[rows[0]] : indptr[rows[0] + 1]], leaf_angles)
    of_leaves[:, ANGLE] = -of_leaves.sum(axis=1)
    pivots, traces, variance = factor.traces(rows[0], np.vstack([whole - of_leaves, of_leaves]))
    return pivots, traces.T, ((traces * variance) @ traces[:WIDTH].T)[None]


@kernel
def anticipate(
    c: Floats, d: Floats, stems: Stems, leaves: Leaves, x: Floats, node: Ints, couplings: Floats
) -> None:
    """Add the pulls to a forward solve's result. It uses up what `relax` has left at `x`."""
    slots, starts, pivots, traces, _, work = stems
    work[:], leaves[3][:, MOVED] = 0.0, 0.0
    for stem in range(len(slots)):
        for at in range(starts[stem], starts[stem + 1]):
            for part in range(_PARTS):
                work[stem, _PLAIN, part] += traces[at, part] * c[pivots[at]]
    for _ in range(_MOST_SWEEPS):
        unsettled = 0
        for stem in range(len(slots)):
            unsettled += not _follow_pull(stems, stem, leaves[3])
        if not unsettled:
            break
        for leaf in range(len(leaves[0])):
            turn_leaf(leaf, leaves, x, node, couplings)
        for stem in range(len(slots)):
            for half in range(WIDTH):
                sums, expected = leaves[3][slots[stem, half]], work[stem, _CHANGE, _LEAVES + half]
                work[stem, _EXTRA, half] = sums[WEIGHT] * (expected - sums[MOVED])
    for stem in range(len(slots)):
        if _follow_pull(stems, stem, leaves[3]):  # any other is left to the descent
            for at in range(starts[stem], starts[stem + 1]):
                for half in range(WIDTH):
                    pull = work[stem, _EXTRA, half] * traces[at, _NETWORK + half]
                    c[pivots[at]] += pull / d[pivots[at]]


@kernel
def _follow_pull(stems: Stems, stem: int, sums: Floats) -> bool:
    """Move the stem's rows as its pull has it. Return whether they were there already."""
    slots, gain, work, moved, size = stems[0][stem], stems[4][stem], stems[5][stem], 0.0, 0.0
    for part in range(_PARTS):
        change = work[_PLAIN, part]
        for half in range(WIDTH):
            change += gain[part, half] * work[_EXTRA, half]
        if part < _LEAVES:
            more = change - work[_CHANGE, part]
            sums[slots[part], PULL] -= sums[slots[part], WEIGHT] * more
            moved, size = moved + abs(more), size + abs(change)
        work[_CHANGE, part] = change
    return moved < _SETTLED_SHARE * size + _NEGLIGIBLE_PU
