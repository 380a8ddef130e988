"""Variances from Z = (UᵀDU)⁻¹, computed only on the factor's pattern (Takahashi's recurrence).

From the roots down, Z_kj = −Σ u_kl Z_lj and Z_kk = 1/d_k − Σ u_kl Z_lk over later columns l. A row
of A lies within one front, so a Z aᵀ is taken while that front is at hand, and Z is never stored.
"""

from typing import Any

from gridtrack.arrays import Floats, Ints
from gridtrack.compiled import inlined, kernel, unsigned
from gridtrack.givens.dense import clear_lanes, fetch_rows
from gridtrack.givens.simd import LANES, combine, load, store, zeros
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


@inlined
def _products(
    z: Floats, at: int, apart: int, length: int, u: Floats, u_at: int, k: int, size: int
) -> tuple[Any, Any]:
    """−Σ u_kj Z_j over the lines j after k, for the vectors at `at` and `apart` further on."""
    one, two, odd_one, odd_two = zeros(), zeros(), zeros(), zeros()
    for j in range(size - 2, k - 1, -2):
        line, odd = at + j * length, at + (j + 1) * length
        factor, odd_factor = -u[u_at + unsigned(j)], -u[u_at + unsigned(j + 1)]
        odd_one = combine(odd_factor, load(z, odd), 1.0, odd_one)
        odd_two = combine(odd_factor, load(z, odd + apart), 1.0, odd_two)
        if j > k:
            one = combine(factor, load(z, line), 1.0, one)
            two = combine(factor, load(z, line + apart), 1.0, two)
    return combine(1.0, one, 1.0, odd_one), combine(1.0, two, 1.0, odd_two)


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
            lane = (k + 1) // LANES * LANES
            while lane < size:  # several sums at once, since each waits for its last term
                for_two = lane + LANES < size
                first, second = _products(z, at + lane, LANES * for_two, length, u, u_at, k, size)
                store(z, line + lane + LANES * for_two, second)
                store(z, line + lane, first)
                lane += 2 * LANES
            own = 1.0 / d[pivot] if d[pivot] > 0.0 else 0.0
            for j in range(unsigned(k + 1), unsigned(size)):
                own -= u[u_at + j] * z[unsigned(line) + j]
                z[unsigned(at + k) + j * unsigned(length)] = z[unsigned(line) + j]
            of_pivot[pivot] = z[line + k] = own

        for place in range(fronts[front + 1, ROWS_AT] - 1, fronts[front, ROWS_AT] - 1, -1):
            fetch_rows(rows, place, -1, indptr, slot, data)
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
