"""A column order that limits the fill in the factor of AᵀA."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from gridtrack.arrays import Ints


def fill_reducing_order(indptr: Ints, indices: Ints, column_count: int) -> Ints:
    """Multiple minimum degree on the pattern of AᵀA, for A in compressed rows."""
    if column_count < 3:
        return np.arange(column_count)
    shape = (len(indptr) - 1, column_count)
    rows = sparse.csr_array((np.ones(len(indices)), indices, indptr), shape=shape)
    gain = (rows.T @ rows + sparse.eye_array(column_count, format="csc")).tocsc()
    # SciPy offers its ordering only with a factorisation; dropping every entry makes that free.
    factors = spilu(
        gain,
        drop_tol=1e9,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        panel_size=1,
        relax=1,
        options={"SymmetricMode": True},
    )
    return np.argsort(factors.perm_c)
