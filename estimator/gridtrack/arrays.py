"""Array type names used throughout the library, and two small operations on them."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def inner(one: Floats, other: Floats) -> float:
    """The dot product, on this thread: waking a BLAS's threads costs more than it does."""
    return float(np.einsum("i,i", one, other))


def paired(blocks: Ints) -> Ints:
    """2b and 2b + 1 for each b."""
    both = np.empty(2 * len(blocks), np.int64)
    both[0::2] = 2 * blocks
    both[1::2] = both[0::2] + 1
    return both
