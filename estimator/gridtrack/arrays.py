"""Array type names used throughout the library, and the one sum that NumPy lacks."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def sum_by(group: Ints, values: Complexes, count: int) -> Complexes:
    """As `np.bincount` with weights, which takes no complex ones."""
    total = np.zeros(count, np.complex128)
    np.add.at(total, group, values)
    return total
