"""Build the factor of a weighted least-squares problem by row merging.

Gives U, d and c with AᵀWA = UᵀDU and Ux = c at the minimum of Σ w (b − a·x)², and that minimum.
Each front rotates its own rows into a dense triangle, keeps the pivot rows, and rotates the rest
into its parent's triangle. A pivot that no row reaches stays empty: d = 0.

A front of n columns lies on the stack as n lines of `line_length(n)`, with c at place n of each,
and then its n values of d. Whatever stands on or left of a line's diagonal is never read.
"""

import numpy as np

from gridtrack.arrays import Floats, Ints
from gridtrack.compiled import inlined, kernel, unsigned
from gridtrack.givens.dense import clear, copy
from gridtrack.givens.simd import LANES, rotate_lanes
from gridtrack.givens.symbolic import (
    COLUMNS_AT,
    FIRST,
    PARENT,
    PIVOTS,
    ROWS_AT,
    SIZE,
    STACK_AT,
    U_AT,
    line_length,
)

# Rows go in this many at a time, pivot by pivot, so that their divisions overlap.
BATCH = 16
# A row with this little weight left is spent; stopping there prevents overflow.
_SPENT = 1e-200


@inlined
def _absorb(
    stack: Floats, at: int, size: int, batch: Floats, weights: Floats, count: int, start: int
) -> tuple[float, int]:
    """Rotate the batch's rows, which are zero left of `start`, into the front at `at`."""
    length, rotations = line_length(size), 0
    for k in range(start, size):
        line, first_lane = at + k * length, (k + 1) // LANES * LANES
        d = stack[unsigned(at + size * length + k)]
        for row in range(count):
            lead, weight = batch[unsigned(row * length + k)], weights[unsigned(row)]
            pull = weight * lead
            if pull * lead > _SPENT:
                new = d + pull * lead
                inverse = 1.0 / new
                cos, sin = d * inverse, pull * inverse
                d, weights[unsigned(row)] = new, weight * cos
                for lane in range(first_lane, length, LANES):
                    rotate_lanes(stack, line + lane, batch, row * length + lane, lead, cos, sin)
                rotations += 1
        stack[unsigned(at + size * length + k)] = d
    left = 0.0
    for row in range(count):
        if weights[row] > 0.0:
            left += weights[row] * batch[row * length + size] ** 2
    return left, rotations


@kernel
def merge_rows(
    fronts: Ints,
    parent_slot: Ints,
    rows: Ints,
    indptr: Ints,
    slot: Ints,
    data: Floats,
    weight: Floats,
    rhs: Floats,
    u: Floats,
    d: Floats,
    c: Floats,
    stack: Floats,
    batch: Floats,
) -> tuple[float, int]:
    """Fill u, d and c. Return the residual sum and the number of rotations."""
    objective, rotations = 0.0, 0
    begun, weights = np.zeros(len(fronts), np.bool_), np.empty(BATCH)
    for front in range(len(fronts) - 1):
        size, at, parent = fronts[front, SIZE], fronts[front, STACK_AT], fronts[front, PARENT]
        length, pivots = line_length(size), fronts[front, PIVOTS]
        if not begun[front]:
            clear(stack, at, size * (length + 1))
        for first in range(fronts[front, ROWS_AT], fronts[front + 1, ROWS_AT], BATCH):
            count = min(BATCH, fronts[front + 1, ROWS_AT] - first)
            clear(batch, 0, count * length)
            for k in range(count):
                row = rows[first + k]
                for entry in range(unsigned(indptr[row]), unsigned(indptr[row + 1])):
                    batch[unsigned(k * length + slot[entry])] += data[entry]
                batch[k * length + size], weights[k] = rhs[row], weight[row]
            left, turns = _absorb(stack, at, size, batch, weights, count, 0)
            objective, rotations = objective + left, rotations + turns

        for k in range(pivots):
            line, pivot = at + k * length, fronts[front, FIRST] + k
            d[pivot], c[pivot] = stack[at + size * length + k], stack[line + size]
            copy(u, fronts[front, U_AT] + k * size + k + 1, stack, line + k + 1, size - k - 1)
        if parent < 0:
            continue

        above, above_at = fronts[parent, SIZE], fronts[parent, STACK_AT]
        above_length, slots = line_length(above), fronts[front, COLUMNS_AT]
        is_first_child, begun[parent] = not begun[parent], True
        if is_first_child:
            clear(stack, above_at, above * (above_length + 1))
        count = start = 0
        for k in range(pivots, size):
            line, own_slot = at + k * length, parent_slot[slots + k]
            line_weight = stack[at + size * length + k]
            if line_weight > 0.0:
                if is_first_child:  # an empty triangle takes the lines as they are
                    to = above_at + own_slot * above_length
                    stack[above_at + above * above_length + own_slot] = line_weight
                    _spread(stack, to, above, stack, line, size, k, parent_slot, slots)
                else:
                    to = count * above_length
                    if count == 0:
                        start = own_slot
                    clear(batch, to, above_length)
                    batch[to + own_slot], weights[count] = 1.0, line_weight
                    _spread(batch, to, above, stack, line, size, k, parent_slot, slots)
                    count += 1
            if count == BATCH or (count and k == size - 1):
                left, turns = _absorb(stack, above_at, above, batch, weights, count, start)
                objective, rotations, count = objective + left, rotations + turns, 0
    return objective, rotations


@inlined
def _spread(
    out: Floats,
    to: int,
    above: int,
    stack: Floats,
    line: int,
    size: int,
    k: int,
    slot: Ints,
    at: int,
) -> None:
    """Write line k of a front, right of its diagonal, in its parent's columns."""
    for j in range(unsigned(k + 1), unsigned(size)):
        out[unsigned(to + slot[unsigned(at) + j])] = stack[unsigned(line) + j]
    out[to + above] = stack[line + size]
