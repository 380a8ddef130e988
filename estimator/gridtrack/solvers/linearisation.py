"""A factor together with the point it was taken at, reused for as long as it serves."""

import copy

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.givens.factor import Factor, Variances
from gridtrack.givens.symbolic import Structure

# Past this many changed weights, a rebuild is cheaper than walking the tree for each.
MOST_PATH_UPDATES = 40


class Linearisation:
    """Solves as if the recovered rows were absent, although the factor still holds them.

    A recovered value is the one that leaves its row no residual. With Z = G⁻¹Aᵀ for those rows, it
    moves any solution x by Z (R − AZ)⁻¹ A x.
    """

    def __init__(self, structure: Structure) -> None:
        self.factor = Factor(structure)
        self.at: Floats | None = None
        self.uses = 0
        self._pinned: Bools | None = None
        self.recovered: Ints = np.empty(0, np.int64)
        self._recovery: tuple[Floats, Floats, Floats] | None = None

    def copy(self) -> "Linearisation":
        twin = copy.copy(self)
        twin.factor = self.factor.copy()
        return twin

    def rebuild(self, x: Floats, data: Floats, pinned: Bools, weight: Floats, rhs: Floats) -> None:
        """Factor these entries, after zeroing those in pinned columns in place."""
        if pinned is not self._pinned:
            self._pinned = pinned
            self._pinned_entries = np.flatnonzero(pinned[self.factor.structure.indices])
        data[self._pinned_entries] = 0.0
        self.factor.rebuild(data, weight, rhs)
        self.at, self.uses, self._recovery = x.copy(), 0, None

    def adopt(self, weight: Floats, recovered: Ints) -> None:
        """Bring the factor to these weights, by the cheapest safe way."""
        factor = self.factor
        self.recovered, self._recovery = recovered, None
        if self.at is None:
            return
        changed = np.flatnonzero(weight != factor.weight)
        self.uses += len(changed)
        gains_first = changed[np.argsort(weight[changed] < factor.weight[changed], kind="stable")]
        if len(changed) > MOST_PATH_UPDATES or not all(
            factor.reweigh(row, weight.item(row)) for row in gains_first.tolist()
        ):
            factor.rebuild(factor.data, weight, factor.rhs)

    def recover(self, x: Floats) -> Floats:
        """Turn a solution of the factor into the one without the recovered rows."""
        if not len(self.recovered):
            return x
        of_column, _, inverse = self._recovery_terms()
        pull = self.factor.times(x)[self.recovered]
        return x + (inverse @ pull) @ of_column

    def solve(self, gradient: Floats) -> Floats:
        return self.recover(self.factor.solve(gradient))

    def influence(self, row: int) -> Floats:
        """The covariance of every row's estimate with this row's."""
        return self.factor.times(self.recover(self.factor.influence(row)))

    def variances(self, needed_to: Floats) -> Variances:
        plain = self.factor.variances(needed_to)
        if not len(self.recovered):
            return plain
        of_column, of_row, inverse = self._recovery_terms()
        return Variances(
            plain.of_column + ((inverse @ of_column) * of_column).sum(axis=0),
            plain.of_row + ((inverse @ of_row) * of_row).sum(axis=0),
        )

    def _recovery_terms(self) -> tuple[Floats, Floats, Floats]:
        if self._recovery is None:
            factor, rows = self.factor, self.recovered
            of_column = np.array([factor.influence(row) for row in rows.tolist()])
            of_row = np.array([factor.times(column) for column in of_column])
            omega = np.diag(1 / factor.weight[rows]) - of_row[:, rows]
            self._recovery = of_column, of_row, np.linalg.pinv(omega, hermitian=True)
        return self._recovery
