"""Vectors of eight numbers for use inside kernels.

A front's lines are too short for the compiler's own vectorised loops, which fall back to scalar
code below a few dozen elements. LLVM maps these vectors onto whatever the processor has.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from gridtrack.arrays import Floats

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES, _ARRAY = _LanesType("lanes"), types.float64[::1]
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, array: Any, at: Any) -> Any:
    data = context.make_array(_ARRAY)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), _VECTOR.as_pointer())


def _load(_: Any, array: Any, at: Any) -> Any:
    """array[at : at + LANES]"""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, *arguments), align=8)

    return _LANES(_ARRAY, types.int64), generate


def _store(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    """array[at : at + LANES] = lanes"""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, *arguments[:2]), align=8)
        return context.get_dummy_value()

    return types.none(_ARRAY, types.int64, _LANES), generate


def _prefetch(_: Any, array: Any, at: Any) -> Any:
    """A hint that array[at] will be read soon. It may lie outside the array.

    It goes into the second cache, which can wait for far more lines at once than the first.
    """

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        data, small = context.make_array(array)(context, builder, arguments[0]).data, ir.IntType(32)
        address = builder.bitcast(builder.gep(data, arguments[1:]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, small, small, small])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, small(0), small(2), small(1)])  # read, into L2, data
        return context.get_dummy_value()

    return types.none(array, types.int64), generate


def _combine(_: Any, a: Any, x: Any, b: Any, y: Any) -> Any:
    """a·x + b·y for numbers a and b"""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        def times(number: Any, lanes: Any) -> Any:
            first = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
            spread = builder.shuffle_vector(
                first, first, ir.VectorType(ir.IntType(32), LANES)(None)
            )
            return builder.fmul(spread, lanes, flags=["contract"])

        return builder.fadd(times(*arguments[:2]), times(*arguments[2:]), flags=["contract"])

    return _LANES(types.float64, _LANES, types.float64, _LANES), generate


def _add_product(_: Any, x: Any, y: Any, more: Any) -> Any:
    """x·y + more, lane by lane"""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        product = builder.fmul(*arguments[:2], flags=["contract"])
        return builder.fadd(product, arguments[2], flags=["contract"])

    return _LANES(_LANES, _LANES, _LANES), generate


def _zeros(_: Any) -> Any:
    return _LANES(), lambda *_: _VECTOR(None)


def _sum(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        lanes, half = arguments[0], LANES
        while half := half // 2:
            places = ir.VectorType(ir.IntType(32), LANES)([k ^ half for k in range(LANES)])
            lanes = builder.fadd(lanes, builder.shuffle_vector(lanes, lanes, places))
        return builder.extract_element(lanes, ir.IntType(32)(0))

    return types.float64(_LANES), generate


load, store, prefetch, combine = map(intrinsic, (_load, _store, _prefetch, _combine))
add_product, zeros, sum_of = map(intrinsic, (_add_product, _zeros, _sum))


def aligned(count: int) -> Floats:
    """Work space that starts on a cache line, so that no vector straddles two."""
    room = np.empty(count + LANES)
    start = -room.ctypes.data // room.itemsize % LANES
    return room[start : start + count]
