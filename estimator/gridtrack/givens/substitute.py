"""Triangular solves with the factor, in pivot order, and products with A. All work in place."""

import numpy as np

from gridtrack.arrays import Floats, Ints
from gridtrack.compiled import kernel, unsigned
from gridtrack.givens.symbolic import COLUMNS_AT, FIRST, PIVOTS, SIZE, U_AT

Triangle = tuple[Ints, Ints, Ints, Floats, Floats]  # fronts, columns, pivot order, U and D


@kernel
def forward(fronts: Ints, columns: Ints, u: Floats, d: Floats, x: Floats) -> None:
    """x ← D⁻¹U⁻ᵀx, with 0 at empty pivots."""
    for front in range(len(fronts) - 1):
        size, at = unsigned(fronts[front, SIZE]), unsigned(fronts[front, COLUMNS_AT])
        for k in range(unsigned(fronts[front, PIVOTS])):
            pivot = unsigned(fronts[front, FIRST]) + k
            y = x[pivot]
            if y != 0.0:
                line = unsigned(fronts[front, U_AT]) + k * size
                for j in range(k + unsigned(1), size):
                    x[unsigned(columns[at + j])] -= y * u[line + j]
                x[pivot] = y / d[pivot] if d[pivot] > 0.0 else 0.0


@kernel
def backward(fronts: Ints, columns: Ints, u: Floats, x: Floats) -> None:
    """x ← U⁻¹x"""
    for front in range(len(fronts) - 2, -1, -1):
        size, at = unsigned(fronts[front, SIZE]), unsigned(fronts[front, COLUMNS_AT])
        for k in range(fronts[front, PIVOTS] - 1, -1, -1):
            line = unsigned(fronts[front, U_AT] + k * fronts[front, SIZE])
            total = 0.0
            for j in range(unsigned(k + 1), size):
                total += u[line + j] * x[unsigned(columns[at + j])]
            x[fronts[front, FIRST] + k] -= total


@kernel
def multiply(indptr: Ints, indices: Ints, data: Floats, x: Floats, out: Floats) -> None:
    """out ← Ax"""
    for row in range(len(out)):
        total = 0.0
        for entry in range(unsigned(indptr[row]), unsigned(indptr[row + 1])):
            total += data[entry] * x[unsigned(indices[entry])]
        out[row] = total


@kernel
def add_transposed(indptr: Ints, indices: Ints, data: Floats, y: Floats, out: Floats) -> None:
    """out ← out + Aᵀy"""
    for row in range(len(y)):
        scale = y[row]
        if scale != 0.0:
            for entry in range(unsigned(indptr[row]), unsigned(indptr[row + 1])):
                out[unsigned(indices[entry])] += scale * data[entry]


@kernel
def replace_values(
    rows: Ints,
    new: Floats,
    weight: Floats,
    rhs: Floats,
    c: Floats,
    indptr: Ints,
    indices: Ints,
    data: Floats,
    triangle: Triangle,
) -> float:
    """Give distinct rows new right-hand sides. Return the change of the objective."""
    fronts, columns, order, u, d = triangle
    pull, gradient, shift, change = np.zeros(len(rhs)), np.zeros(len(c)), np.empty(len(c)), 0.0
    for k in range(len(rows)):
        row = rows[k]
        pull[row] = weight[row] * (new[k] - rhs[row])
        change += pull[row] * (new[k] + rhs[row])
        rhs[row] = new[k]
    add_transposed(indptr, indices, data, pull, gradient)
    for pivot in range(len(c)):
        shift[pivot] = gradient[order[pivot]]
    forward(fronts, columns, u, d, shift)
    for pivot in range(len(c)):
        change -= d[pivot] * shift[pivot] * (2 * c[pivot] + shift[pivot])
        c[pivot] += shift[pivot]
    return change
