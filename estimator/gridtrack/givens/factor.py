"""A sparse weighted least-squares problem, kept factored while its rows come, change and go."""

from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Floats, Ints
from gridtrack.givens.inverse import sparse_inverse
from gridtrack.givens.merge import BATCH, merge_rows
from gridtrack.givens.path import Walk, replace_value, rotate_row, shift_value
from gridtrack.givens.simd import LANES, aligned
from gridtrack.givens.substitute import (
    Matrix,
    Triangle,
    add_transposed,
    back_substitute,
    multiply,
    replace_values,
    solve,
)
from gridtrack.givens.symbolic import U_AT, Structure, pivots_above

# Taking out a row with less redundancy than this would cost too many digits.
_SAFE_DOWNDATE = 1e-4
_FEW_WALKS, _COLUMNS_A_WALK = 24, 30


class Variances(NamedTuple):
    of_column: Floats  # diagonal of (AᵀWA)⁻¹
    of_row: Floats  # a (AᵀWA)⁻¹ aᵀ, for rows without weight too


class Edition:
    """Stands for one state of U and D, which copies share. A key for what is derived from them."""


class Factor:
    """Minimises Σ weight·(rhs − a·x)². A row is in the problem while its weight is above zero.

    `objective` is that minimum at all times. Columns that no row determines solve to zero.
    """

    # For kernels that work on the factor themselves.
    matrix: Matrix
    triangle: Triangle
    walk: Walk

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.data = np.empty(len(structure.indices))  # like U, of no use before `rebuild`
        self.weight = np.zeros(structure.row_count)
        self.rhs = np.zeros(structure.row_count)
        self.objective = 0.0
        self.rank = self.dof = self.rotations = 0
        self.weight_changes = 0  # since the last rebuild
        self._is_shared = True  # the weights, U and D are not its own to change
        self._u = np.empty(structure.fronts[-1, U_AT] + LANES)  # a vector may read past the end
        self._d = np.zeros(structure.column_count)
        self._c = np.zeros(structure.column_count)
        self._work = aligned(2 * (structure.widest // LANES + 1) * LANES)
        self._by_column = np.empty((2, structure.column_count))
        self._stack = aligned(structure.stack_size)
        self._batch = aligned(BATCH * (structure.widest + LANES))
        pattern = structure.rows, structure.indptr, structure.slot
        self._tree = structure.fronts, structure.parent_slot, *pattern
        self._variances: Variances | None = None
        self.edition = Edition()
        self._bind()

    def _bind(self) -> None:
        tree, data, u, d, work = self.structure, self.data, self._u, self._d, self._work
        self.matrix = tree.indptr, tree.indices, data
        self.triangle = tree.fronts, tree.columns, tree.order, u, d, work
        pattern = tree.fronts, tree.parent_slot, tree.front_of_row, tree.indptr, tree.slot
        self.walk = *pattern, data, u, d, self._c, work, self.weight, self.rhs

    @property
    def most_walks(self) -> int:
        """For more rows than this, a pass over the whole factor is cheaper than their walks."""
        return _FEW_WALKS + len(self._c) // _COLUMNS_A_WALK

    def copy(self) -> "Factor":
        """An independent factor. The weights, U and D are copied only when a weight changes."""
        return self._twin(self.rhs.copy(), self._c.copy(), self.objective)

    def recentred(self, residual: Floats, objective: float) -> "Factor":
        """A copy whose origin is a minimum found elsewhere. It keeps `residual`."""
        return self._twin(residual, np.zeros(len(self._c)), objective)

    def _twin(self, rhs: Floats, c: Floats, objective: float) -> "Factor":
        self._is_shared = True
        twin = object.__new__(Factor)
        twin.__dict__ = vars(self).copy()
        twin.rhs, twin._c, twin.objective = rhs, c, objective
        twin._bind()
        return twin

    def rebuild(self, data: Floats, weight: Floats, rhs: Floats) -> None:
        """Start again from these rows. `data` is kept, and must not change."""
        self.data, self.weight, self.rhs = data, weight.copy(), rhs.copy()
        if self._is_shared:
            self._u, self._d = np.zeros(len(self._u)), np.zeros(len(self._d))
        self._is_shared, self._variances, self.weight_changes = False, None, 0
        self.edition = Edition()
        self._bind()
        rows = data, self.weight, self.rhs
        self.objective, rotations = merge_rows(
            *self._tree, *rows, self._u, self._d, self._c, self._stack, self._batch
        )
        self.rotations += rotations
        self.rank = int(np.count_nonzero(self._d > 0))
        self.dof = int(np.count_nonzero(weight > 0)) - self.rank

    def replace(self, row: int, rhs: float) -> tuple[float, float]:
        """Give a row that is in a new value. Return its old and new score, r²/Ω."""
        change, old_score, score = replace_value(row, rhs, self.walk)
        self.objective += change
        return old_score, score

    def replace_all(self, rhs: Floats) -> None:
        """`replace` in one pass over the factor. `rhs` is kept."""
        self.objective += replace_values(
            self.matrix, self.weight, self.rhs, rhs, self.triangle, self._c, self._by_column
        )
        self.rhs = rhs
        self._bind()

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
            self.weight, self._u, self._d = self.weight.copy(), self._u.copy(), self._d.copy()
            self._is_shared = False
            self._bind()
        old = self.weight.item(row)
        step, basic, rotations = rotate_row(row, weight - old, self.rhs.item(row), self.walk)
        self.weight[row] = weight
        self.weight_changes += 1
        self.objective += step
        self.rank += basic
        self.dof += int(weight > 0) - int(old > 0) - basic
        self.rotations += rotations
        self._variances, self.edition = None, Edition()
        return float(step)

    def solution(self) -> Floats:
        x = np.empty(len(self._c))
        back_substitute(self.triangle, self._c.copy(), x)
        return x

    def solve(self, gradient: Floats) -> Floats:
        """(AᵀWA)⁻¹ gradient"""
        x = np.empty(len(gradient))
        solve(self.triangle, gradient, self._by_column[0], x)
        return x

    def times(self, x: Floats, first_row: int = 0) -> Floats:
        """Ax, from a given row on."""
        (indptr, indices, data), out = self.matrix, np.empty(len(self.rhs) - first_row)
        multiply((indptr[first_row:], indices, data), x, out)
        return out

    def times_transposed(self, y: Floats, first_row: int = 0) -> Floats:
        """Aᵀy for the rows from a given one on."""
        (indptr, indices, data), out = self.matrix, np.zeros(len(self._c))
        add_transposed((indptr[first_row:], indices, data), y, out)
        return out

    def influence(self, row: int) -> Floats:
        """(AᵀWA)⁻¹ aᵀ"""
        return self.solve(self.times_transposed(np.ones(1), row))

    def row_variance(self, row: int) -> float:
        """a (AᵀWA)⁻¹ aᵀ as a sum of squares along the row's path, free of cancellation."""
        return float(shift_value(row, 0.0, self.walk)[1])

    def traces(self, row: int, entries: Floats) -> tuple[Ints, Floats, Floats]:
        """For vectors with a row's pattern: the pivots that they reach, U⁻ᵀ of each, and 1/D."""
        (fronts, parent_slot, front_of_row, indptr, slot, *_), c = self.walk, np.zeros(len(self._c))
        own, path = slice(indptr[row], indptr[row + 1]), pivots_above(fronts, front_of_row[row])
        path = path[self._d[path] > 0]
        pattern = front_of_row[row : row + 1], np.array([0, entries.shape[1]]), slot[own]
        traces = np.empty((len(entries), len(path)))
        for line, trace in zip(entries, traces, strict=True):
            factor = self._u, self._d, c, self._work, self.weight, self.rhs
            shift_value(0, 1.0, (fronts, parent_slot, *pattern, line, *factor))
            trace[:], c[path] = c[path] * self._d[path], 0.0
        return path, traces, 1 / self._d[path]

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
