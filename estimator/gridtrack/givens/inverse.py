"""Variances from Z = (UᵀDU)⁻¹, computed only on the factor's pattern (Takahashi's recurrence).

From the roots down, Z_kj = −Σ u_kl Z_lj and Z_kk = 1/d_k − Σ u_kl Z_lk over later columns l. A row
of A lies within one front, so a Z aᵀ is taken while that front is at hand, and Z is never stored.
"""

from gridtrack.arrays import Floats, Ints
from gridtrack.compiled import kernel, unsigned
from gridtrack.givens.dense import dot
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
        for i in range(pivots, size):
            source = fronts[parent, STACK_AT]
            source += parent_slot[slots + unsigned(i)] * fronts[parent, SIZE]
            line = unsigned(at + i * size)
            for j in range(unsigned(pivots), unsigned(size)):
                z[line + j] = z[unsigned(source + parent_slot[slots + j])]

        for k in range(pivots - 1, -1, -1):
            pivot, later = fronts[front, FIRST] + k, size - k - 1
            u_at = fronts[front, U_AT] + k * size + k + 1
            for j in range(k + 1, size):
                value = -dot(u, u_at, z, at + j * size + k + 1, later)
                z[unsigned(at + k * size + j)] = z[unsigned(at + j * size + k)] = value
            own = 1.0 / d[pivot] if d[pivot] > 0.0 else 0.0
            of_pivot[pivot] = own - dot(u, u_at, z, at + k * size + k + 1, later)
            z[at + k * size + k] = of_pivot[pivot]

        for place in range(fronts[front, ROWS_AT], fronts[front + 1, ROWS_AT]):
            row = rows[place]
            start, stop = unsigned(indptr[row]), unsigned(indptr[row + 1])
            total = scale = 0.0
            for i in range(start, stop):
                line = unsigned(at + slot[i] * size)
                inner = 0.0
                for j in range(start, stop):
                    inner += data[j] * z[line + unsigned(slot[j])]
                total += data[i] * inner
                scale += data[i] * data[i] * z[line + unsigned(slot[i])]
            of_row[row], magnitude[row] = total, scale
