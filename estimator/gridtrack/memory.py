"""What a tracker has gathered besides its readings, as plain values that JSON can hold.

Each part names the attributes that it remembers. A name that a memory lacks keeps its first value,
so a later release can add names and still open what an earlier one saved.
"""

import base64
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridtrack.arrays import Ints

Memory = Mapping[str, Any]


class Match(NamedTuple):
    """The items that a memory and the present files have in common, by their places in each."""

    then: Ints
    now: Ints


def match(then: Sequence[str], now: Sequence[str]) -> Match:
    place = {key: index for index, key in enumerate(now)}
    found = np.fromiter((place.get(key, -1) for key in then), np.int64, len(then))
    return Match(np.flatnonzero(found >= 0), found[found >= 0])


def pack(array: NDArray[Any]) -> str:
    """Most arrays hold one value throughout, which is then all that is kept."""
    numbers = np.ascontiguousarray(array, "<f8")
    bits = numbers.view("<i8")
    return base64.b64encode(
        (numbers[:1] if (bits == bits[:1]).all() else numbers).tobytes()
    ).decode()


def unpack_into(array: NDArray[Any], text: str, common: Match) -> None:
    numbers = np.frombuffer(base64.b64decode(text), "<f8")
    array[common.now] = numbers if len(numbers) == 1 else numbers[common.then]


class Remembers:
    BY_POINT: ClassVar[tuple[str, ...]] = ()  # arrays, which are restored in place
    PLAIN: ClassVar[tuple[str, ...]] = ()

    def memory(self) -> dict[str, Any]:
        arrays = {name.lstrip("_"): pack(getattr(self, name)) for name in self.BY_POINT}
        return arrays | {name.lstrip("_"): getattr(self, name) for name in self.PLAIN}

    def recall(self, memory: Memory, points: Match) -> None:
        for name in (*self.BY_POINT, *self.PLAIN):
            if (kept := memory.get(name.lstrip("_"))) is None:
                continue
            if name in self.PLAIN:
                setattr(self, name, kept)
            else:
                unpack_into(getattr(self, name), kept, points)
