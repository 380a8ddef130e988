"""The one way in which kernels are compiled."""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TypeVar, cast

import numba

from gridtrack.arrays import Floats

Function = TypeVar("Function", bound=Callable[..., object])

# Reordered sums and fused multiply-adds let loops vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"contract", "reassoc", "nsz"}
# Modules whose helpers or constants are compiled into the kernels of other modules.
_SHARED = (
    "compiled.py",
    "givens/dense.py",
    "givens/simd.py",
    "givens/substitute.py",
    "givens/symbolic.py",
    "model/columns.py",
    "model/equations.py",
    "model/kinds.py",
    "network/topology.py",
    "solvers/problem.py",
    "timeline/door.py",
    "timeline/latest.py",
)


@cache
def _shared_fingerprint() -> str:
    sources = (Path(__file__).parent / name for name in _SHARED)
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in sources if path.exists())):08x}"


def kernel(function: Function) -> Function:
    """Compile on first call, release the GIL, and cache on disk where a folder is writable."""
    # Numba checks only a kernel's own file, and names the cache entry after the function. Without
    # this, an upgrade that changed only a shared module would go on running the old code.
    function.__qualname__ += f"_{_shared_fingerprint()}"
    options = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**options)(function))


def inlined(function: Function) -> Function:
    """A helper that is written into each kernel that calls it."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


# Indexing with this type spares the test for negative indices, which stops vectorisation.
unsigned = cast(Callable[[object], int], numba.uint64)


@kernel
def inner(one: Floats, other: Floats) -> float:
    """The dot product, on this thread: waking a BLAS's threads costs more than it does."""
    total = 0.0
    for k in range(len(one)):
        total += one[k] * other[k]
    return total
