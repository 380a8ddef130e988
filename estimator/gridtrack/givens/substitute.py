"""Triangular solves with the factor, in pivot order, and products with A. All work in place."""

from gridtrack.arrays import Floats, Ints
from gridtrack.compiled import inlined, kernel, unsigned
from gridtrack.givens.dense import clear_lanes
from gridtrack.givens.simd import LANES, add_product, combine, load, prefetch, store, sum_of, zeros
from gridtrack.givens.symbolic import COLUMNS_AT, FIRST, PIVOTS, SIZE, U_AT

Matrix = tuple[Ints, Ints, Floats]  # in compressed rows
# Fronts, their columns, the pivot order, U, D, and room for one front's vector.
Triangle = tuple[Ints, Ints, Ints, Floats, Floats, Floats]
# Entries of U. The processor does not foresee its short lines, least of all backward.
_AHEAD = 2048


@inlined
def take_lines(
    work: Floats,
    at: int,
    one: float,
    two: float,
    u: Floats,
    line: int,
    other: int,
    k: int,
    size: int,
    ahead: int,
) -> None:
    """Subtract multiples of a front's line k and of another, in one pass over the vector at `at`.

    U is zero up to its diagonal, and what lands past `size` is never read.
    """
    for lane in range((k + 1) // LANES * LANES, size, LANES):
        if ahead:
            prefetch(u, line + lane + ahead)
            prefetch(u, other + lane + ahead)
        rest = combine(-one, load(u, line + lane), 1.0, load(work, at + lane))
        store(work, at + lane, combine(-two, load(u, other + lane), 1.0, rest))


@kernel
def forward(triangle: Triangle, x: Floats) -> None:
    """x ← D⁻¹U⁻ᵀx, with 0 at empty pivots."""
    fronts, columns, _, u, d, work = triangle
    for front in range(len(fronts) - 1):
        size, at = fronts[front, SIZE], unsigned(fronts[front, COLUMNS_AT])
        pivots, first = fronts[front, PIVOTS], fronts[front, FIRST]
        clear_lanes(work, 0, size)
        for k in range(0, pivots, 2):
            line, is_pair = fronts[front, U_AT] + k * size, k + 1 < pivots
            one = x[unsigned(first + k)] = x[unsigned(first + k)] + work[unsigned(k)]
            two = 0.0
            if is_pair:
                two = work[unsigned(k + 1)] - one * u[unsigned(line + k + 1)]
                two = x[unsigned(first + k + 1)] = x[unsigned(first + k + 1)] + two
            take_lines(work, 0, one, two, u, line, line + size * is_pair, k, size, _AHEAD)
        for j in range(unsigned(pivots), unsigned(size)):
            x[unsigned(columns[at + j])] += work[j]
    for pivot in range(len(d)):
        x[pivot] = x[pivot] / d[pivot] if d[pivot] > 0.0 else 0.0


@kernel
def backward(triangle: Triangle, x: Floats) -> None:
    """x ← U⁻¹x"""
    fronts, columns, _, u, _, work = triangle
    for front in range(len(fronts) - 2, -1, -1):
        size, at = fronts[front, SIZE], unsigned(fronts[front, COLUMNS_AT])
        pivots, first = fronts[front, PIVOTS], fronts[front, FIRST]
        clear_lanes(work, 0, size)
        for j in range(unsigned(pivots), unsigned(size)):
            work[j] = x[unsigned(columns[at + j])]
        for k in range((pivots - 1) & -2, -1, -2):
            line, is_pair = fronts[front, U_AT] + k * size, k + 1 < pivots
            of_one, of_two = zeros(), zeros()
            # Downward, so that the values found last are needed last.
            for lane in range((size - 1) // LANES * LANES, k // LANES * LANES - 1, -LANES):
                prefetch(u, line + lane - _AHEAD)
                prefetch(u, line + size + lane - _AHEAD)
                known = load(work, lane)
                of_one = add_product(load(u, line + lane), known, of_one)
                of_two = add_product(load(u, line + size * is_pair + lane), known, of_two)
            one = x[unsigned(first + k)] - sum_of(of_one)
            if is_pair:
                two = x[unsigned(first + k + 1)] - sum_of(of_two)
                x[unsigned(first + k + 1)] = work[unsigned(k + 1)] = two
                one -= two * u[unsigned(line + k + 1)]
            x[unsigned(first + k)] = work[unsigned(k)] = one


@kernel
def back_substitute(triangle: Triangle, by_pivot: Floats, out: Floats) -> None:
    """out ← U⁻¹ by_pivot, in the columns' order. It uses up `by_pivot`."""
    backward(triangle, by_pivot)
    for pivot, column in enumerate(triangle[2]):
        out[unsigned(column)] = by_pivot[pivot]


@kernel
def forward_substitute(triangle: Triangle, gradient: Floats, by_pivot: Floats) -> None:
    """by_pivot ← D⁻¹U⁻ᵀ gradient, which is in the columns' order."""
    for pivot, column in enumerate(triangle[2]):
        by_pivot[pivot] = gradient[unsigned(column)]
    forward(triangle, by_pivot)


@kernel
def solve(triangle: Triangle, gradient: Floats, by_pivot: Floats, out: Floats) -> None:
    """out ← (UᵀDU)⁻¹ gradient; the two may be one array. `by_pivot` is work space."""
    forward_substitute(triangle, gradient, by_pivot)
    back_substitute(triangle, by_pivot, out)


@inlined
def row_times(matrix: Matrix, row: int, x: Floats) -> float:
    (indptr, indices, data), total = matrix, 0.0
    for entry in range(unsigned(indptr[row]), unsigned(indptr[row + 1])):
        total += data[entry] * x[unsigned(indices[entry])]
    return total


@inlined
def add_row(matrix: Matrix, row: int, scale: float, out: Floats) -> None:
    indptr, indices, data = matrix
    if scale != 0.0:
        for entry in range(unsigned(indptr[row]), unsigned(indptr[row + 1])):
            out[unsigned(indices[entry])] += scale * data[entry]


@kernel
def multiply(matrix: Matrix, x: Floats, out: Floats) -> None:
    """out ← Ax"""
    for row in range(len(out)):
        out[row] = row_times(matrix, row, x)


@kernel
def add_transposed(matrix: Matrix, y: Floats, out: Floats) -> None:
    """out ← out + Aᵀy"""
    for row in range(len(y)):
        add_row(matrix, row, y[row], out)


@kernel
def replace_values(
    matrix: Matrix,
    weight: Floats,
    old: Floats,
    new: Floats,
    triangle: Triangle,
    c: Floats,
    work: Floats,
) -> float:
    """Make c follow new right-hand sides, and return the change of the residual sum.

    `work` has two lines by column.
    """
    gradient, shift, d, change = work[0], work[1], triangle[4], 0.0
    gradient[:] = 0.0
    for row in range(len(new)):
        pull = weight[row] * (new[row] - old[row])
        add_row(matrix, row, pull, gradient)
        change += pull * (new[row] + old[row])
    forward_substitute(triangle, gradient, shift)
    for pivot in range(len(c)):
        change -= d[pivot] * shift[pivot] * (2 * c[pivot] + shift[pivot])
        c[pivot] += shift[pivot]
    return change
