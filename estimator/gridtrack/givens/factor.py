"""A sparse weighted least-squares problem, kept factored while its rows come, change and go."""

from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Floats, Ints
from gridtrack.compiled import inner
from gridtrack.givens.inverse import sparse_inverse
from gridtrack.givens.merge import BATCH, merge_rows
from gridtrack.givens.path import rotate_row, shift_value
from gridtrack.givens.simd import LANES, aligned
from gridtrack.givens.substitute import (
    Triangle,
    add_transposed,
    backward,
    forward,
    multiply,
    replace_values,
)
from gridtrack.givens.symbolic import U_AT, Structure

# Taking out a row with less redundancy than this would cost too many digits.
_SAFE_DOWNDATE = 1e-4


class Variances(NamedTuple):
    of_column: Floats  # diagonal of (AᵀWA)⁻¹
    of_row: Floats  # a (AᵀWA)⁻¹ aᵀ, for rows without weight too


class Factor:
    """Minimises Σ weight·(rhs − a·x)². A row is in the problem while its weight is above zero.

    `objective` is that minimum at all times. Columns that no row determines solve to zero.
    """

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.data = np.zeros(len(structure.indices))
        self.weight = np.zeros(structure.row_count)
        self.rhs = np.zeros(structure.row_count)
        self.objective = 0.0
        self.dof = 0
        self.rotations = 0
        self.weight_changes = 0  # since the last rebuild
        self._is_shared = False  # U and D also belong to a copy
        self._u = np.zeros(structure.fronts[-1, U_AT] + LANES)  # a vector may read past the end
        self._d = np.zeros(structure.column_count)
        self._c = np.zeros(structure.column_count)
        self._work = aligned(2 * (structure.widest // LANES + 1) * LANES)
        self._stack = aligned(structure.stack_size)
        self._variances: Variances | None = None
        self._bind()

    def _bind(self) -> None:
        tree = self.structure
        self._tree = (tree.fronts, tree.parent_slot, tree.rows, tree.indptr, tree.slot)
        self._path = (
            *(tree.fronts, tree.parent_slot, tree.front_of_row, tree.indptr, tree.slot),
            *(self.data, self._u, self._d, self._c, self._work),
        )

    def copy(self) -> "Factor":
        """An independent factor. U and D are copied only when a weight changes."""
        self._is_shared = True
        twin = object.__new__(Factor)
        vars(twin).update(vars(self))
        twin.weight, twin.rhs, twin._c = self.weight.copy(), self.rhs.copy(), self._c.copy()
        twin._bind()
        return twin

    @property
    def triangle(self) -> Triangle:
        """For a kernel that makes its own solves."""
        tree = self.structure
        return tree.fronts, tree.columns, tree.order, self._u, self._d

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self._d))

    def rebuild(self, data: Floats, weight: Floats, rhs: Floats) -> None:
        """Start again from these rows. `data` is kept, and must not change."""
        self.data, self.weight[:], self.rhs[:] = data, weight, rhs
        if self._is_shared:
            self._u, self._d, self._is_shared = (
                np.zeros_like(self._u),
                np.zeros_like(self._d),
                False,
            )
        self._bind()
        problem = (self.data, self.weight, self.rhs)
        batch = aligned(BATCH * (self.structure.widest + LANES))
        self.objective, rotations = merge_rows(
            *self._tree, *problem, self._u, self._d, self._c, self._stack, batch
        )
        self.rotations += rotations
        self.dof, self.weight_changes = int(np.count_nonzero(self.weight)) - self.rank, 0
        self._variances = None

    def replace(self, row: int, rhs: float) -> tuple[float, float]:
        """Give a row that is in a new value. Return its old and new score, r²/Ω."""
        weight, old = self.weight.item(row), self.rhs.item(row)
        change = rhs - old
        fitted, variance = shift_value(row, weight * change, *self._path)
        redundancy = 1.0 - weight * variance
        self.rhs[row] = rhs
        before = old - fitted
        after = before + change * redundancy
        self.objective += weight * change * (before + after)
        scale = weight / redundancy if redundancy > 1e-6 else 0.0
        return scale * before * before, scale * after * after

    def replace_many(self, rows: Ints, rhs: Floats) -> None:
        """`replace` for distinct rows, in one pass over the factor."""
        matrix = self.structure.indptr, self.structure.indices, self.data
        self.objective += replace_values(
            rows, rhs, self.weight, self.rhs, self._c, *matrix, self.triangle
        )

    def take(self, row: int, weight: float, rhs: float) -> float:
        """Rotate in a row that is out. Return its step in the objective."""
        self.rhs[row] = rhs
        return self._add_weight(row, weight)

    def reweigh(self, row: int, weight: float) -> bool:
        """Change a row's weight; zero takes it out. False, with nothing done, if unsafe."""
        loss = self.weight[row] - weight
        if loss > 0 and 1.0 - loss * self.row_variance(row) < _SAFE_DOWNDATE:
            return False
        self._add_weight(row, weight)
        return True

    def _add_weight(self, row: int, weight: float) -> float:
        if self._is_shared:
            self._u, self._d, self._is_shared = self._u.copy(), self._d.copy(), False
            self._bind()
        old = self.weight.item(row)
        step, basic, rotations = rotate_row(row, weight - old, self.rhs.item(row), *self._path)
        self.weight[row] = weight
        self.weight_changes += 1
        self.objective += step
        self.dof += int(weight > 0) - int(old > 0) - basic
        self.rotations += rotations
        self._variances = None
        return float(step)

    def recentre(self, residual: Floats) -> None:
        """Move the origin to a minimum found elsewhere, at which these residuals are left."""
        self.rhs[:] = residual
        self._c[:] = 0.0
        self.objective = inner(self.weight * residual, residual)

    def solution(self) -> Floats:
        return self._backward(self._c.copy())

    def solve(self, gradient: Floats) -> Floats:
        """(AᵀWA)⁻¹ gradient"""
        return self._backward(self._forward(gradient))

    def _forward(self, gradient: Floats) -> Floats:
        x = gradient[self.structure.order]
        forward(self.structure.fronts, self.structure.columns, self._u, self._d, x)
        return x

    def _backward(self, by_pivot: Floats) -> Floats:
        backward(self.structure.fronts, self.structure.columns, self._u, by_pivot)
        x = np.empty_like(by_pivot)
        x[self.structure.order] = by_pivot
        return x

    def times(self, x: Floats, first_row: int = 0) -> Floats:
        """Ax, from a given row on."""
        out = np.empty(self.structure.row_count - first_row)
        multiply(self.structure.indptr[first_row:], self.structure.indices, self.data, x, out)
        return out

    def times_transposed(self, y: Floats, first_row: int = 0) -> Floats:
        """Aᵀy for the rows from a given one on."""
        tree, out = self.structure, np.zeros(self.structure.column_count)
        add_transposed(tree.indptr[first_row:], tree.indices, self.data, y, out)
        return out

    def influence(self, row: int) -> Floats:
        """(AᵀWA)⁻¹ aᵀ"""
        return self.solve(self.times_transposed(np.ones(1), row))

    def row_variance(self, row: int) -> float:
        """a (AᵀWA)⁻¹ aᵀ as a sum of squares along the row's path, free of cancellation."""
        return float(shift_value(row, 0.0, *self._path)[1])

    @property
    def known_variances(self) -> Variances | None:
        return self._variances

    def variances(self, needed_to: Floats) -> Variances:
        """All variances; each row's is good to `needed_to`. Kept until a weight or row changes."""
        if self._variances is None:
            tree = self.structure
            of_pivot, of_column = np.empty((2, tree.column_count))
            of_row, magnitude = np.empty((2, tree.row_count))
            sparse_inverse(
                *self._tree, self.data, self._u, self._d, self._stack, of_pivot, of_row, magnitude
            )
            for row in np.flatnonzero(magnitude * 1e-15 > needed_to).tolist():
                of_row[row] = self.row_variance(row)
            of_column[tree.order] = of_pivot
            self._variances = Variances(of_column, of_row)
        return self._variances
