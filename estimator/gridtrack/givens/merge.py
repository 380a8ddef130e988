"""Build the factor of a weighted least-squares problem by row merging.

Gives U, d and c with AᵀWA = UᵀDU and Ux = c at the minimum of Σ w (b − a·x)², and that minimum.
Each front rotates its own rows into a dense triangle, keeps the pivot rows, and rotates the rest
into its parent's triangle. A pivot that no row reaches stays empty: d = 0.

A front of n columns lies on the stack as n lines of `line_length(n)`, with c at place n of each,
and then its n values of d. Whatever stands on or left of a line's diagonal is never read.
"""

from typing import Any

import numpy as np

from gridtrack.arrays import Floats, Ints
from gridtrack.compiled import allocating, inlined, kernel, unsigned
from gridtrack.givens.dense import clear_lanes, copy, fetch_rows
from gridtrack.givens.simd import LANES, combine, load, prefetch, store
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
BATCH = 48
# A row with this little weight left is spent; stopping there prevents overflow.
_SPENT = 1e-200
_WEIGHT, _LEAD, _COS, _SIN = range(4)


@inlined
def _rotate(u: Any, batch: Floats, at: int, turn: tuple[float, float, float]) -> Any:
    """One vector of a line, and of a row in the batch. Return the line's."""
    (minus_lead, cos, sin), p = turn, load(batch, at)
    store(batch, at, combine(minus_lead, u, 1.0, p))
    return combine(cos, u, sin, p)


@kernel
def _absorb(
    stack: Floats,
    at: int,
    size: int,
    batch: Floats,
    turns: Floats,
    met_at: Ints,
    count: int,
    start: int,
) -> tuple[float, int]:
    """Rotate the batch's rows, which are zero left of `start`, into the front at `at`.

    turns[row, _WEIGHT] is each row's weight. The rest, with `met_at`, list one pivot's rotations.
    """
    length, rotations = line_length(size), 0
    for k in range(start, size):
        d, met = stack[unsigned(at + size * length + k)], 0
        for row in range(count):
            lead, weight = batch[unsigned(row * length + k)], turns[row, _WEIGHT]
            pull = weight * lead
            if pull * lead > _SPENT:
                new, place = d + pull * lead, unsigned(met)
                inverse = 1.0 / new
                turns[place, _LEAD], met_at[place] = -lead, row * length
                turns[place, _COS], turns[place, _SIN] = d * inverse, pull * inverse
                d, turns[row, _WEIGHT], met = new, weight * d * inverse, met + 1
        stack[unsigned(at + size * length + k)] = d
        rotations, line, lane = rotations + met, at + k * length, (k + 1) // LANES * LANES
        while met and lane + LANES < length:  # two vectors at once share their loads of the turn
            u, v = load(stack, line + lane), load(stack, line + lane + LANES)
            for i in range(met):
                to, turn = met_at[i] + lane, (turns[i, _LEAD], turns[i, _COS], turns[i, _SIN])
                u, v = _rotate(u, batch, to, turn), _rotate(v, batch, to + LANES, turn)
            store(stack, line + lane, u)
            store(stack, line + lane + LANES, v)
            lane += 2 * LANES
        if met and lane < length:
            u = load(stack, line + lane)
            for i in range(met):
                turn = turns[i, _LEAD], turns[i, _COS], turns[i, _SIN]
                u = _rotate(u, batch, met_at[i] + lane, turn)
            store(stack, line + lane, u)
    left = 0.0
    for row in range(count):
        if turns[row, _WEIGHT] > 0.0:
            left += turns[row, _WEIGHT] * batch[row * length + size] ** 2
    return left, rotations


@allocating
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
    begun, turns = np.zeros(len(fronts), np.bool_), np.empty((BATCH, 4))
    met_at = np.empty(BATCH, np.int64)
    for front in range(len(fronts) - 1):
        size, at, parent = fronts[front, SIZE], fronts[front, STACK_AT], fronts[front, PARENT]
        length, pivots = line_length(size), fronts[front, PIVOTS]
        if not begun[front]:
            clear_lanes(stack, at, size * (length + 1))
        count = 0
        for place in range(fronts[front, ROWS_AT], fronts[front + 1, ROWS_AT]):
            later = fetch_rows(rows, place, 1, indptr, slot, data)
            prefetch(weight, later)
            prefetch(rhs, later)
            row, to = rows[place], count * length
            if weight[row] > 0.0:
                clear_lanes(batch, to, length)
                for entry in range(unsigned(indptr[row]), unsigned(indptr[row + 1])):
                    batch[unsigned(to + slot[entry])] += data[entry]
                batch[to + size], turns[count, _WEIGHT], count = rhs[row], weight[row], count + 1
            if count == BATCH or (count and place == fronts[front + 1, ROWS_AT] - 1):
                left, made = _absorb(stack, at, size, batch, turns, met_at, count, 0)
                objective, rotations, count = objective + left, rotations + made, 0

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
            clear_lanes(stack, above_at, above * (above_length + 1))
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
                    clear_lanes(batch, to, above_length)
                    batch[to + own_slot], turns[count, _WEIGHT] = 1.0, line_weight
                    _spread(batch, to, above, stack, line, size, k, parent_slot, slots)
                    count += 1
            if count == BATCH or (count and k == size - 1):
                left, made = _absorb(stack, above_at, above, batch, turns, met_at, count, start)
                objective, rotations, count = objective + left, rotations + made, 0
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
