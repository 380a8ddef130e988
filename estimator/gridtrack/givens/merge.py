"""Build the factor of a weighted least-squares problem by row merging.

Gives U, d and c with AᵀWA = UᵀDU and Ux = c at the minimum of Σ w (b − a·x)², and that minimum.
Each front rotates its own rows into a dense triangle, keeps the pivot rows, and rotates the rest
into its parent's triangle. A pivot that no row reaches stays empty: d = 0.
"""

import numpy as np

from gridtrack.arrays import Floats, Ints
from gridtrack.compiled import inlined, kernel
from gridtrack.givens.dense import clear, copy, rotate
from gridtrack.givens.symbolic import (
    COLUMNS_AT,
    FIRST,
    PARENT,
    PIVOTS,
    ROWS_AT,
    SIZE,
    STACK_AT,
    U_AT,
)

# A row with this little weight left beside its entries is spent; stopping there prevents overflow.
_SPENT = 1e-200


@inlined
def _absorb(
    stack: Floats, at: int, size: int, p: Floats, start: int, weight: float
) -> tuple[float, int]:
    """Rotate p into the triangle at `at`, whose lines hold d on the diagonal and c at `size`."""
    rotations = 0
    for k in range(start, size):
        lead = p[k]
        if lead == 0.0:
            continue
        diagonal = at + k * (size + 3)
        old = stack[diagonal]
        new = old + weight * lead * lead
        if new < _SPENT:
            continue
        cos, sin = old / new, weight * lead / new
        stack[diagonal] = new
        rotate(stack, diagonal + 1, p, k + 1, size - k, lead, cos, sin)
        rotations += 1
        weight *= cos
        if weight < _SPENT:
            return 0.0, rotations
    return weight * p[size] * p[size], rotations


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
    p: Floats,
) -> tuple[float, int]:
    """Fill u, d and c. Return the residual sum and the number of rotations."""
    objective, rotations = 0.0, 0
    begun = np.zeros(len(fronts), np.bool_)
    for front in range(len(fronts) - 1):
        size, at, parent = fronts[front, SIZE], fronts[front, STACK_AT], fronts[front, PARENT]
        if not begun[front]:
            clear(stack, at, size * (size + 2))
        for place in range(fronts[front, ROWS_AT], fronts[front + 1, ROWS_AT]):
            row = rows[place]
            if weight[row] > 0.0:
                clear(p, 0, size)
                for entry in range(indptr[row], indptr[row + 1]):
                    p[slot[entry]] += data[entry]
                p[size] = rhs[row]
                left, count = _absorb(stack, at, size, p, 0, weight[row])
                objective += left
                rotations += count

        for k in range(fronts[front, PIVOTS]):
            line, pivot = at + k * (size + 2), fronts[front, FIRST] + k
            d[pivot], c[pivot] = stack[line + k], stack[line + size]
            copy(u, fronts[front, U_AT] + k * size + k + 1, stack, line + k + 1, size - k - 1)
        if parent < 0:
            continue

        above, above_at = fronts[parent, SIZE], fronts[parent, STACK_AT]
        slots = fronts[front, COLUMNS_AT]
        if not begun[parent]:
            clear(stack, above_at, above * (above + 2))
            begun[parent] = True
        for k in range(fronts[front, PIVOTS], size):
            line, start = at + k * (size + 2), parent_slot[slots + k]
            if stack[line + k] > 0.0:
                clear(p, start, above - start)
                p[start], p[above] = 1.0, stack[line + size]
                for j in range(k + 1, size):
                    p[parent_slot[slots + j]] = stack[line + j]
                left, count = _absorb(stack, above_at, above, p, start, stack[line + k])
                objective += left
                rotations += count
    return objective, rotations
