"""Angles inside kernels. A loop that calls the C library's sine cannot be vectorised."""

import math
from typing import TypeVar

import numpy as np

from gridtrack.arrays import Floats
from gridtrack.compiled import inlined

_Angle = TypeVar("_Angle", float, Floats)
# Taylor's series, highest power first. Within a quarter turn of zero they end below rounding.
_OF_COS, _OF_SIN = (
    np.array([(-1) ** k / math.factorial(2 * k + odd) for k in range(11, -1, -1)]) for odd in (0, 1)
)


@inlined
def cos_and_sin(angle_rad: float) -> tuple[float, float]:
    half_turns = np.rint(angle_rad * (1 / math.pi))
    rest, is_even = angle_rad - half_turns * math.pi, np.rint(half_turns / 2) == half_turns / 2
    cos, sin, squared = 0.0, 0.0, rest * rest
    for k in range(len(_OF_COS)):
        cos, sin = cos * squared + _OF_COS[k], sin * squared + _OF_SIN[k]
    sign = 1.0 if is_even else -1.0
    return sign * cos, sign * rest * sin


def wrapped(angle_rad: _Angle) -> _Angle:
    """Within half a turn of zero."""
    return (angle_rad + math.pi) % math.tau - math.pi


wrap_one = inlined(wrapped)
