"""A factor together with the state it was taken at, reused for as long as it serves."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridtrack.arrays import Floats, Ints
from gridtrack.givens.factor import Factor, Variances

# A row whose residual keeps less than this share of its variance cannot be checked.
CHECKABLE = 1e-6
NO_ROWS, _NO_RECOVERY = np.empty(0, np.int64), np.empty((0, 0))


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

    def recover(self, x: Floats) -> Floats:
        """Turn a solution of the factor into the one without the recovered rows."""
        if not len(self.recovered):
            return x
        return x + self.factor.times(x)[self.recovered] @ self.recovery

    @property
    def recovery(self) -> Floats:
        """A line for each recovered row: how a solution moves for each unit that it fits there."""
        return self._recovery[2] if len(self.recovered) else _NO_RECOVERY

    def solution(self) -> Floats:
        return self.recover(self.factor.solution())

    def solve(self, gradient: Floats) -> Floats:
        return self.recover(self.factor.solve(gradient))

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
