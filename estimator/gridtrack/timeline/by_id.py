"""From values by point id to columns.

Python's own ways of going through a dict count a reference to each key and value, which takes a
tenth of a scan. The kernel here only looks, through the interpreter's C interface.
"""

import math
from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gridtrack.arrays import Floats
from gridtrack.compiled import on_objects
from gridtrack.errors import InputError
from gridtrack.model.points import Points
from gridtrack.timeline.readings import Readings


class ById:
    """A source usually sends the same ids in the same order, so the last ones are remembered."""

    def __init__(self, points: Points) -> None:
        self._points, self._ids = points, list(points.ids)
        self._readings = Readings.of(np.arange(len(points)), 0.0, 0.0)

    def read(self, values: Mapping[str, float], time: float) -> Readings:
        """The result holds until the next call."""
        if type(values) is not dict:
            values = dict(values)  # a pandas Series, for one
        if len(values) != len(self._ids):
            self._look_up(list(values))
        readings = self._readings
        same_ids, all_numbers = _read.call(
            id(values), id(self._ids), time, readings.value, readings.time
        )
        if not same_ids:
            self._look_up(list(values))
        if not all_numbers:
            readings.value[:] = list(map(as_number, values.values()))
            for name in compress(values, np.isnan(readings.value)):
                raise InputError(f"point {name!r}: {values[name]!r} is not a number")
        return readings

    def _look_up(self, ids: list[str]) -> None:
        if ids != self._ids:
            try:
                rows = np.fromiter(map(self._points.index.__getitem__, ids), np.int64, len(ids))
            except KeyError as unknown:
                self._points.find(unknown.args[0])
            if len(rows) != len(self._readings):
                self._readings = Readings.of(rows, 0.0, 0.0)
            self._readings.point[:] = rows
        self._ids = ids


def as_number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


@on_objects
def _read(of_dict: int, of_list: int, time: float, out: Floats, times: Floats) -> tuple[bool, bool]:
    """Takes the addresses of a dict and a list, both as long as `out`.

    Return whether the dict's keys are the very objects in the list, and its values all numbers.
    """
    place, same_ids, all_numbers = 0, True, True
    for k in range(len(out)):
        place, key, value = _next_entry(of_dict, place)
        if not key:  # a value's own `__float__` has shortened it
            return False, False
        is_number, out[k] = _as_float(value)
        same_ids &= key == _list_item(of_list, k)
        all_numbers, times[k] = all_numbers & is_number, time
    return same_ids, all_numbers


_ADDRESS = types.intp


@intrinsic  # type: ignore[untyped-decorator]
def _next_entry(_: Any, of_dict: Any, place: Any) -> Any:
    """The next place, and the addresses of the key and the value; zero at the end."""
    result = types.UniTuple(_ADDRESS, 3)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        number = context.get_value_type(_ADDRESS)
        cells = [
            cgutils.alloca_once_value(builder, v) for v in (arguments[1], number(0), number(0))
        ]
        kind = ir.FunctionType(ir.IntType(32), [number, *(cell.type for cell in cells)])
        function = cgutils.get_or_insert_function(builder.module, kind, "PyDict_Next")
        builder.call(function, [arguments[0], *cells])
        return context.make_tuple(builder, result, [builder.load(cell) for cell in cells])

    return result(_ADDRESS, _ADDRESS), generate


@intrinsic  # type: ignore[untyped-decorator]
def _list_item(_: Any, of_list: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        python = context.get_python_api(builder)
        item = python.list_getitem(builder.inttoptr(arguments[0], python.pyobj), arguments[1])
        return builder.ptrtoint(item, arguments[0].type)

    return _ADDRESS(_ADDRESS, _ADDRESS), generate


@intrinsic  # type: ignore[untyped-decorator]
def _as_float(_: Any, of_value: Any) -> Any:
    """Whether the object is a number, and which."""
    result = types.Tuple([types.boolean, types.float64])

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        python = context.get_python_api(builder)
        number = python.float_as_double(builder.inttoptr(arguments[0], python.pyobj))
        is_number = cgutils.alloca_once_value(builder, cgutils.true_bit)
        with builder.if_then(builder.fcmp_ordered("==", number, number.type(-1.0)), likely=False):
            builder.store(builder.not_(python.c_api_error()), is_number)
            python.err_clear()
        return context.make_tuple(builder, result, [builder.load(is_number), number])

    return result(_ADDRESS), generate
