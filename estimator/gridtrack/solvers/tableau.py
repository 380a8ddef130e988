"""Hachtel's sparse tableau: least squares with constraints whose multipliers can be tested.

    [ R    H   ] [ λ  ]   [ r ]
    [ Hᵀ  −P⁻¹ ] [ Δx ] = [ 0 ]

Rows come divided by their deviations, so R is 1 for a measurement. The top-left block V of the
inverse gives λ = V r, and freeing a set s of rows lowers λᵀRλ by λ_sᵀ V_ss⁻¹ λ_s.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.givens.path import CHECKABLE

# R on constraint rows. Exactly zero would be singular wherever constraints repeat one another, as
# in a ring of closed breakers.
_CONSTRAINT_VARIANCE = 1e-8
# A freed row gets the variance 1/RIDGE. That stands in for setting aside all but one member of
# each critical set, whose block of V is singular.
RIDGE = 1e-6
_IMPOSED_VARIANCE = 1e-3  # of a trial constraint, which may repeat those that hold already


class Tableau:
    def __init__(
        self,
        jacobian: "sparse.csr_array[np.float64]",
        residual: Floats,
        is_constraint: Bools,
        prior_variance: Floats,
    ) -> None:
        self._is_measurement = ~is_constraint
        variance = sparse.diags_array(np.where(is_constraint, _CONSTRAINT_VARIANCE, 1.0))
        prior = sparse.diags_array(-1 / prior_variance)
        matrix = sparse.block_array([[variance, jacobian], [jacobian.T, prior]], format="csc")
        try:
            self._factors = splu(matrix, relax=1)  # padded supernodes only slow the many solves
        except RuntimeError as error:  # SuperLU's word for a singular matrix
            raise np.linalg.LinAlgError(*error.args) from None
        self._size = matrix.shape[0]
        solution = self._factors.solve(np.concatenate([residual, np.zeros(len(prior_variance))]))
        self.multipliers: Floats
        self.multipliers, self._step = np.split(solution, [len(residual)])
        self.objective = float(np.sum(self.multipliers[self._is_measurement] ** 2))

    def covariance(self, rows: Ints) -> Floats:
        """These columns of V."""
        units = np.zeros((self._size, len(rows)), order="F")
        units[rows, np.arange(len(rows))] = 1.0
        return self._factors.solve(units)[: len(self.multipliers)]

    def exchange(
        self, freed: Ints, jacobian: "sparse.csr_array[np.float64]", residual: Floats
    ) -> tuple[Floats, Floats]:
        """(g, M) for freeing rows and imposing new constraints, in that order.

        Doing any subset s of these changes the objective by g_sᵀ M_ss⁻¹ g_s.
        """
        border = np.zeros((self._size, len(freed) + len(residual)), order="F")
        border[freed, np.arange(len(freed))] = 1.0
        border[len(self.multipliers) :, len(freed) :] = jacobian.toarray().T
        gap = np.concatenate([-self.multipliers[freed], residual - jacobian @ self._step])
        slack = np.repeat([-RIDGE, _IMPOSED_VARIANCE], [len(freed), len(residual)])
        solved = self._factors.solve(border)
        imposed = np.asarray(jacobian @ solved[len(self.multipliers) :])
        return gap, np.diag(slack) - np.vstack([solved[freed], imposed])

    def normalized(self, rows: Ints, columns: Floats) -> Floats:
        """λ over its deviation, given the rows' columns of V; NaN for a critical row.

        The variance is that of V R V, which equals V except that it stays finite where constraints
        repeat one another.
        """
        variance = np.sum(columns[self._is_measurement] ** 2, axis=0)
        deviation: Floats = np.sqrt(np.where(variance > CHECKABLE, variance, np.nan))
        return self.multipliers[rows] / deviation
