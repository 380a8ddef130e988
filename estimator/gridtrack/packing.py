"""Arrays that a kernel is given again and again, laid out once as it sees them.

Numba turns each array argument into a record of its address and shape on every call. For a single
reading or a small network, dozens of those cost more than the work.
"""

from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, intrinsic, models, register_model, unbox

from gridtrack.compiled import kernel

Contents = TypeVar("Contents")
_ROOM_BYTES = 4096  # for about sixty arrays; more fail to compile


class Packed(bytearray, Generic[Contents]):
    """Nested tuples of arrays and numbers, kept alive for a `Direct` kernel to `unpack`."""

    def __init__(self, contents: Contents) -> None:
        super().__init__(_ROOM_BYTES)
        self.contents = contents
        _pack(contents, memoryview(self))

    def __reduce_ex__(self, _: object) -> tuple[type, tuple[Contents]]:
        return Packed, (self.contents,)  # a copy's arrays lie elsewhere

    @property
    def _numba_type_(self) -> "_PackedType":
        return _PackedType(numba.typeof(self.contents))


class _PackedType(types.Type):  # type: ignore[misc]
    def __init__(self, contents: Any) -> None:
        self.contents = contents
        super().__init__(f"packed {contents}")


register_model(_PackedType)(models.OpaqueModel)


def _unbox(_: Any, packed: Any, call: Any) -> Any:
    kind = ir.FunctionType(cgutils.voidptr_t, [packed.type])
    address_of = cgutils.get_or_insert_function(call.builder.module, kind, "PyByteArray_AsString")
    return NativeValue(call.builder.call(address_of, [packed]))


def _write(_: Any, contents: Any, room: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        value, address = arguments[0], context.make_array(room)(context, builder, arguments[1]).data
        if context.get_abi_sizeof(value.type) > _ROOM_BYTES:
            raise TypeError(f"no room to pack {contents}")
        builder.store(value, builder.bitcast(address, value.type.as_pointer()))
        return context.get_dummy_value()

    return types.none(contents, room), generate


def _read(_: Any, packed: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        kind = context.get_value_type(packed.contents)
        return builder.load(builder.bitcast(arguments[0], kind.as_pointer()))

    return packed.contents(packed), generate


unbox(_PackedType)(_unbox)
_write_into = intrinsic(_write)


@kernel
def _pack(contents: object, room: memoryview) -> None:
    _write_into(contents, room)


if TYPE_CHECKING:

    def unpack(packed: Packed[Contents]) -> Contents: ...

else:
    unpack = intrinsic(_read)
