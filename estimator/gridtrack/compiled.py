"""The one way in which kernels are compiled."""

import sys
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from gridtrack.arrays import Floats, Ints

Function = TypeVar("Function", bound=Callable[..., object])

# Reordered sums and fused multiply-adds let loops vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"contract", "reassoc", "nsz"}


@cache
def _fingerprint(module: str) -> int:
    """Of its source, and of the numbers and compiled helpers that it has imported."""
    names = vars(sys.modules[module])
    parts = [zlib.crc32(Path(path).read_bytes()) for path in (__file__, names["__file__"])]
    for value in list(names.values()):
        if isinstance(value, int | float):
            parts.append(zlib.crc32(repr(value).encode()))
        elif type(value).__module__.startswith("numba.") and hasattr(value, "__wrapped__"):
            parts.append(_fingerprint(value.__module__) if value.__module__ != module else 0)
    return zlib.crc32(repr(parts).encode())


def _compile(function: Function, **options: bool) -> Function:
    # Numba checks only a kernel's own file, and names the cache entry after the function. Without
    # this, an upgrade that changed only an imported helper would go on running the old code.
    function.__qualname__ += f"_{_fingerprint(function.__module__):08x}"
    jit = partial(numba.njit, error_model="numpy", fastmath=_FAST_MATH, **{"nogil": True} | options)
    try:
        return cast(Function, jit(cache=True)(function))
    except RuntimeError:  # no folder is writable
        return cast(Function, jit()(function))


def kernel(function: Function) -> Function:
    """Compile on first call, release the GIL, and cache on disk. It may make no array.

    That spares the counting of references, which costs more than a small network's arithmetic.
    """
    return _compile(function, _nrt=False)


def allocating(function: Function) -> Function:
    """A kernel that makes arrays."""
    return _compile(function)


def on_objects(function: Function) -> "Direct[Function]":
    """A direct kernel that reads Python objects, and so keeps the GIL."""
    return Direct(function, partial(_compile, _nrt=False, nogil=False))


def inlined(function: Function) -> Function:
    """A helper that is written into each kernel that calls it. It may make no array."""
    options = {"forceinline": True, "_nrt": False}
    return cast(Function, numba.njit(error_model="numpy", fastmath=_FAST_MATH, **options)(function))


class Direct(Generic[Function]):
    """A kernel that must always be given arrays like those of its first call.

    Later calls skip the look at their arguments' types, which takes longer than a single reading's
    work, or a small network's.
    """

    def __init__(
        self, function: Function, compiler: Callable[[Function], Function] = kernel
    ) -> None:
        self._hints = list(function.__annotations__.values())
        self._dispatcher = cast(Any, compiler(function))
        self.call = cast(Function, self._first_call)

    def _first_call(self, *arguments: object) -> object:
        hinted = zip(self._hints, arguments, strict=False)
        examples = (hint() if hint in (bool, int, float) else given for hint, given in hinted)
        types = (getattr(one, "_numba_type_", None) or numba.typeof(one) for one in examples)
        self.call = self._dispatcher.compile(tuple(types))
        return self.call(*arguments)


# Indexing with this type spares the test for negative indices, which stops vectorisation.
unsigned = cast(Callable[[object], int], numba.uint64)


def _two_way(name: str) -> Callable[[float, float], float]:
    def define(_: Any, one: Any, other: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            number = arguments[0].type
            kind = ir.FunctionType(number, [number, number])
            return builder.call(builder.module.declare_intrinsic(name, [number], kind), arguments)

        return numba.float64(numba.float64, numba.float64), generate

    return cast(Callable[[float, float], float], intrinsic(define))


# As `max` and `min`, but a NaN wins, and a loop that keeps a running one can be vectorised.
greater, lesser = _two_way("llvm.maximum"), _two_way("llvm.minimum")


@allocating
def filled(count: int, value: int) -> Ints:
    """For a kernel: this compiles far sooner than `np.full`."""
    array = np.empty(count, np.int64)
    for k in range(count):
        array[k] = value
    return array


@kernel
def inner(one: Floats, other: Floats) -> float:
    """The dot product, on this thread: waking a BLAS's threads costs more than it does."""
    total = 0.0
    for k in range(len(one)):
        total += one[k] * other[k]
    return total


@kernel
def fill_with_signs(sigma: Floats, noises: Floats) -> None:
    """±σ by the high bits of Knuth's 64-bit congruential generator, the same every time."""
    state = unsigned(0)
    for line in range(len(noises)):
        for row in range(len(sigma)):
            state = state * unsigned(6364136223846793005) + unsigned(1442695040888963407)
            noises[line, row] = sigma[row] if state >> unsigned(63) else -sigma[row]
