"""A factor together with the state it was taken at, reused for as long as it serves."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridtrack.arrays import Floats, Ints
from gridtrack.compiled import kernel
from gridtrack.givens.factor import Factor, Variances
from gridtrack.givens.path import CHECKABLE
from gridtrack.givens.substitute import Matrix, Triangle, add_row, row_times, solve

NO_ROWS, _NO_RECOVERY = np.empty(0, np.int64), np.empty((0, 0))
# A and its factor; the recovered rows; a line for each, with how a solution moves for each unit
# that it fits there; and the state that it is all for.
Preconditioner = tuple[Matrix, Triangle, Ints, Floats, Floats]


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Solves as if the recovered rows were absent, although the factor still holds them.

    A recovered value is the one that leaves its row no residual. With Z = G⁻¹Aᵀ for those rows, it
    moves any solution x by Z (R − AZ)⁻¹ A x.
    """

    factor: Factor  # only ever read; whoever changes one works on a copy
    at: Floats
    recovered: Ints

    def reweighted(self, weight: Floats, recovered: Ints) -> "Linearisation":
        """With these weights, by the cheapest safe way."""
        changed = (weight != self.factor.weight).nonzero()[0]
        if not len(changed):
            same = recovered is self.recovered or recovered.tolist() == self.recovered.tolist()
            return self if same else replace(self, recovered=recovered)
        factor = self.factor.copy()
        gains_first = changed[np.argsort(weight[changed] < factor.weight[changed], kind="stable")]
        if len(changed) > factor.most_walks or not all(
            factor.reweigh(row, weight.item(row)) for row in gains_first.tolist()
        ):
            factor.rebuild(factor.data, weight, factor.rhs)
        return Linearisation(factor, self.at, recovered)

    @property
    def tables(self) -> Preconditioner:
        recovery = self._recovery[2] if len(self.recovered) else _NO_RECOVERY
        return self.factor.matrix, self.factor.triangle, self.recovered, recovery, self.at

    def recover(self, x: Floats) -> Floats:
        if len(self.recovered):
            recover_in_place(self.tables, x, x.copy())
        return x

    def solution(self) -> Floats:
        return self.recover(self.factor.solution())

    def solve(self, gradient: Floats) -> Floats:
        return self.recover(self.factor.solve(gradient))

    def left_by(self, changes: Floats, weight: Floats) -> Floats:
        """The residuals that changes of the readings leave. There is a line for each, by row."""
        left = np.empty(changes.shape)
        _find_left(self.tables, weight, changes, left, np.empty((2, len(self.at))))
        return left

    def influence(self, row: int) -> Floats:
        """The covariance of every row's estimate with this row's."""
        return self.factor.times(self.recover(self.factor.influence(row)))

    def row_variance(self, row: int) -> float:
        return self.influence(row)[row] if len(self.recovered) else self.factor.row_variance(row)

    def variances(self, sigma: Floats, constraints: slice) -> Variances:
        """Each row's is good enough to tell whether it can be checked, except a constraint's."""
        if (plain := self.factor.known_variances) is None:
            needed_to = 0.01 * CHECKABLE * sigma**2
            needed_to[constraints] = np.inf
            plain = self.factor.variances(needed_to)
        if not len(self.recovered):
            return plain
        of_column, of_row, on_columns, on_rows = self._recovery
        return Variances(
            plain.of_column + (on_columns * of_column).sum(axis=0),
            plain.of_row + (on_rows * of_row).sum(axis=0),
        )

    @cached_property
    def _recovery(self) -> tuple[Floats, Floats, Floats, Floats]:
        factor, rows = self.factor, self.recovered
        of_column = np.array([factor.influence(row) for row in rows.tolist()])
        of_row = np.array([factor.times(column) for column in of_column])
        omega = np.diag(1 / factor.weight[rows]) - of_row[:, rows]
        inverse = np.linalg.pinv(omega, hermitian=True)
        return of_column, of_row, inverse @ of_column, inverse @ of_row


@kernel
def recover_in_place(tables: Preconditioner, x: Floats, work: Floats) -> None:
    """Turn a solution of the factor into the one without the recovered rows."""
    matrix, _, recovered, recovery, _ = tables
    for column in range(len(x) if len(recovered) else 0):
        work[column] = x[column]
    for k, row in enumerate(recovered):
        fitted = row_times(matrix, row, work)
        for column in range(len(x)):
            x[column] += fitted * recovery[k, column]


@kernel
def _find_left(
    tables: Preconditioner, weight: Floats, changes: Floats, left: Floats, by_column: Floats
) -> None:
    matrix, triangle, x, work = tables[0], tables[1], by_column[0], by_column[1]
    for line in range(len(changes)):
        x[:] = 0.0
        for row in range(len(weight)):
            add_row(matrix, row, weight[row] * changes[line, row], x)
        solve(triangle, x, work, x)
        recover_in_place(tables, x, work)
        for row in range(len(weight)):
            left[line, row] = (changes[line, row] - row_times(matrix, row, x)) * (weight[row] > 0)
