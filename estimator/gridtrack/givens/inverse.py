"""Variances from Z = (UᵀDU)⁻¹, computed only on the factor's pattern (Takahashi's recurrence).

From the roots down, Z_kj = −Σ u_kl Z_lj and Z_kk = 1/d_k − Σ u_kl Z_lk over later columns l. A row
of A lies within one front, so a Z aᵀ is taken while that front is at hand, and Z is never stored.
"""

from gridtrack.arrays import Floats, Ints
from gridtrack.compiled import kernel, unsigned
from gridtrack.givens.dense import clear_lanes
from gridtrack.givens.simd import LANES, combine, load, store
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


@kernel
def sparse_inverse(
    fronts: Ints,
    parent_slot: Ints,
    rows: Ints,
    indptr: Ints,
    slot: Ints,
    data: Floats,
    u: Floats,
    d: Floats,
    z: Floats,
    of_pivot: Floats,
    of_row: Floats,
    magnitude: Floats,
) -> None:
    """Fill Z's diagonal, a Z aᵀ for every row, and the size of the terms that cancel in it."""
    for front in range(len(fronts) - 2, -1, -1):
        size, at, parent = fronts[front, SIZE], fronts[front, STACK_AT], fronts[front, PARENT]
        pivots, slots = fronts[front, PIVOTS], unsigned(fronts[front, COLUMNS_AT])
        length = line_length(size)
        clear_lanes(z, at, size * length)
        for i in range(pivots, size):
            source = fronts[parent, STACK_AT]
            source += parent_slot[slots + unsigned(i)] * line_length(fronts[parent, SIZE])
            line = unsigned(at + i * length)
            for j in range(unsigned(pivots), unsigned(size)):
                z[line + j] = z[unsigned(source + parent_slot[slots + j])]

        for k in range(pivots - 1, -1, -1):
            pivot, line = fronts[front, FIRST] + k, at + k * length
            u_at = unsigned(fronts[front, U_AT] + k * size)
            for lane in range((k + 1) // LANES * LANES, size, LANES):
                lanes = load(z, line + lane)
                for j in range(k + 1, size):
                    later = load(z, at + j * length + lane)
                    lanes = combine(-u[u_at + unsigned(j)], later, 1.0, lanes)
                store(z, line + lane, lanes)
            own = 1.0 / d[pivot] if d[pivot] > 0.0 else 0.0
            for j in range(unsigned(k + 1), unsigned(size)):
                own -= u[u_at + j] * z[unsigned(line) + j]
                z[unsigned(at + k) + j * unsigned(length)] = z[unsigned(line) + j]
            of_pivot[pivot] = z[line + k] = own

        for place in range(fronts[front, ROWS_AT], fronts[front + 1, ROWS_AT]):
            row = rows[place]
            start, stop = unsigned(indptr[row]), unsigned(indptr[row + 1])
            total = scale = 0.0
            for i in range(start, stop):
                line = unsigned(at + slot[i] * length)
                inner = 0.0
                for j in range(start, i):
                    inner += data[j] * z[line + unsigned(slot[j])]
                total += 2 * data[i] * inner
                scale += data[i] * data[i] * z[line + unsigned(slot[i])]
            of_row[row], magnitude[row] = total + scale, scale
