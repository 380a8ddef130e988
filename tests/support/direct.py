"""A direct kernel takes its arguments' types on trust. In the tests, every call is checked."""

import numpy as np

from gridtrack.compiled import Direct
from gridtrack.packing import Packed


def layout(value):
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.c_contiguous
    if isinstance(value, Packed):
        if "layout" not in vars(value):
            value.layout = layout(value.contents)
        return [value.layout]
    return tuple(map(layout, value)) if isinstance(value, tuple) else type(value)


def check_direct_calls():
    first_call = Direct._first_call

    def checked_from_now_on(self, *first):
        def of_arrays(arguments):
            return [
                layout(one) for one in arguments if isinstance(one, np.ndarray | tuple | Packed)
            ]

        result, call, expected = first_call(self, *first), self.call, of_arrays(first)

        def checked(*arguments):
            assert of_arrays(arguments) == expected
            return call(*arguments)

        self.call = checked
        return result

    Direct._first_call = checked_from_now_on
