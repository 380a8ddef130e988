"""One Givens rotation on eight columns at a time.

A front's lines are too short for the compiler's own vectorised loops, which fall back to scalar
code below a few dozen elements. LLVM maps these vectors onto whatever the processor has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 8


def _rotate_lanes(
    _: Any, u: Any, u_at: Any, p: Any, p_at: Any, lead: Any, cos: Any, sin: Any
) -> Any:
    """`dense.rotate`, for exactly LANES elements."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), LANES)

        def address(place: int) -> Any:
            array = context.make_array(signature.args[place])(context, builder, arguments[place])
            return builder.bitcast(
                builder.gep(array.data, [arguments[place + 1]]), vector.as_pointer()
            )

        def spread(scalar: Any) -> Any:
            first = builder.insert_element(vector(ir.Undefined), scalar, ir.IntType(32)(0))
            return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

        def times(one: Any, other: Any) -> Any:
            return builder.fmul(one, other, flags=["contract"])

        u_at, p_at = address(0), address(2)
        u, p = builder.load(u_at, align=8), builder.load(p_at, align=8)
        lead, cos, sin = map(spread, arguments[4:])
        builder.store(builder.fsub(p, times(lead, u), flags=["contract"]), p_at, align=8)
        builder.store(builder.fadd(times(cos, u), times(sin, p), flags=["contract"]), u_at, align=8)
        return context.get_dummy_value()

    floats, index, number = types.float64[::1], types.int64, types.float64
    return types.none(floats, index, floats, index, number, number, number), generate


rotate_lanes: Any = intrinsic(_rotate_lanes)
