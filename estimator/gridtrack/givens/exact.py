"""Rank questions answered without rounding: least squares on an integer matrix modulo a prime.

No tolerance can tell a tiny pivot from a zero one in a large network; here zero is zero. An answer
is wrong only if the prime divides a minor by chance, about once in 2·10⁹ for each.
"""

import numpy as np
from scipy import sparse

from gridtrack.arrays import Bools, Ints
from gridtrack.compiled import allocating, inlined, kernel
from gridtrack.givens.ordering import fill_reducing_order
from gridtrack.givens.symbolic import (
    COLUMNS_AT,
    FIRST,
    PARENT,
    PIVOTS,
    ROWS_AT,
    SIZE,
    STACK_AT,
    U_AT,
    analyse,
)

PRIME = 2**31 - 1


class ExactFactor:
    """AᵀA = UᵀDU modulo the prime. The entries of A are whole numbers below 2²⁸."""

    def __init__(self, matrix: "sparse.csr_array[np.int64]") -> None:
        self._matrix = matrix
        self._random = np.random.default_rng(0)
        filled = matrix[np.flatnonzero(np.diff(matrix.indptr))]
        indptr, indices = filled.indptr.astype(np.int64), filled.indices.astype(np.int64)
        order = fill_reducing_order(indptr, indices, matrix.shape[1])
        self._tree = tree = analyse(indptr, indices, order)
        self._u = np.zeros(tree.fronts[-1, U_AT], np.int64)
        self._d_inverse = np.zeros(tree.column_count, np.int64)
        pattern = (tree.fronts, tree.parent_slot, tree.rows, indptr, tree.slot)
        stack = np.zeros(tree.stack_size, np.int64)
        _eliminate(*pattern, filled.data % PRIME, self._u, self._d_inverse, stack)

    @property
    def free(self) -> Bools:
        """Columns that depend on the others: without them the matrix has full rank."""
        free = np.zeros(self._tree.column_count, np.bool_)
        free[self._tree.order] = self._d_inverse == 0
        return free

    def null_vector(self) -> Ints:
        """A random x with Ax = 0. It is zero exactly at the columns that the rows determine."""
        count = self._tree.column_count
        return self._solve(np.zeros(count, np.int64), self._random.integers(1, PRIME, count))

    def residual(self) -> Ints:
        """A random y with Aᵀy = 0. It is zero exactly at the rows that the rank depends on."""
        rhs = self._random.integers(1, PRIME, self._matrix.shape[0])
        gradient = np.asarray(self._matrix.T @ rhs) % PRIME
        x = self._solve(gradient, np.zeros(self._tree.column_count, np.int64))
        return np.asarray((rhs - self._matrix @ x) % PRIME)

    def _solve(self, gradient: Ints, at_free: Ints) -> Ints:
        tree = self._tree
        by_pivot = gradient[tree.order]
        _substitute(tree.fronts, tree.columns, self._u, self._d_inverse, by_pivot, at_free)
        x = np.empty_like(by_pivot)
        x[tree.order] = by_pivot
        return x


@inlined
def _reciprocal(value: int) -> int:
    """value^(p−2), which is 1/value by Fermat's little theorem, and 0 for 0."""
    result, exponent = 1, PRIME - 2
    while exponent:
        if exponent & 1:
            result = result * value % PRIME
        value = value * value % PRIME
        exponent >>= 1
    return result


@allocating
def ratios(numerators: Ints, denominators: Ints) -> Ints:
    """Element-wise division modulo the prime."""
    out = np.empty(len(numerators), np.int64)
    for index in range(len(out)):
        out[index] = numerators[index] * _reciprocal(denominators[index]) % PRIME
    return out


@kernel
def _eliminate(
    fronts: Ints,
    parent_slot: Ints,
    rows: Ints,
    indptr: Ints,
    slot: Ints,
    data: Ints,
    u: Ints,
    d_inverse: Ints,
    stack: Ints,
) -> None:
    for front in range(len(fronts) - 1):
        size, at, parent = fronts[front, SIZE], fronts[front, STACK_AT], fronts[front, PARENT]
        for row in rows[fronts[front, ROWS_AT] : fronts[front + 1, ROWS_AT]]:
            for i in range(indptr[row], indptr[row + 1]):
                for j in range(indptr[row], indptr[row + 1]):
                    cell = at + slot[i] * size + slot[j]
                    stack[cell] = (stack[cell] + data[i] * data[j]) % PRIME
        for k in range(fronts[front, PIVOTS]):
            line = at + k * size
            inverse = d_inverse[fronts[front, FIRST] + k] = _reciprocal(stack[line + k])
            for i in range(k + 1, size):
                lead = u[fronts[front, U_AT] + k * size + i] = stack[line + i] * inverse % PRIME
                for j in range(i, size):
                    cell = at + i * size + j
                    stack[cell] = (stack[cell] + (PRIME - lead) * stack[line + j]) % PRIME
        slots = fronts[front, COLUMNS_AT]
        for i in range(fronts[front, PIVOTS], size):
            line = fronts[parent, STACK_AT] + parent_slot[slots + i] * fronts[parent, SIZE]
            for j in range(i, size):
                cell = line + parent_slot[slots + j]
                stack[cell] = (stack[cell] + stack[at + i * size + j]) % PRIME
        for cell in range(at, at + size * size):
            stack[cell] = 0


@kernel
def _substitute(
    fronts: Ints, columns: Ints, u: Ints, d_inverse: Ints, x: Ints, at_free: Ints
) -> None:
    for front in range(len(fronts) - 1):
        size, at = fronts[front, SIZE], fronts[front, COLUMNS_AT]
        for k in range(fronts[front, PIVOTS]):
            pivot, line = columns[at + k], fronts[front, U_AT] + k * size
            for j in range(k + 1, size):
                x[columns[at + j]] = (x[columns[at + j]] - u[line + j] * x[pivot]) % PRIME
            x[pivot] = x[pivot] * d_inverse[pivot] % PRIME if d_inverse[pivot] else at_free[pivot]
    for front in range(len(fronts) - 2, -1, -1):
        size, at = fronts[front, SIZE], fronts[front, COLUMNS_AT]
        for k in range(fronts[front, PIVOTS] - 1, -1, -1):
            pivot, line = columns[at + k], fronts[front, U_AT] + k * size
            for j in range(k + 1, size):
                x[pivot] = (x[pivot] - u[line + j] * x[columns[at + j]]) % PRIME
