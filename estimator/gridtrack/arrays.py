"""Array type names used throughout the library, and a dot product."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def inner(one: Floats, other: Floats) -> float:
    """The dot product, on this thread: waking a BLAS's threads costs more than it does."""
    return float(np.einsum("i,i", one, other))
