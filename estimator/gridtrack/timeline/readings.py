"""Readings in bulk, as columns."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.errors import InputError
from gridtrack.timeline.stamps import parse_times

_COLUMNS = "point", "value", "time", "sigma", "good"
_TYPES = np.int64, np.float64, np.float64, np.float64, np.bool_


@dataclass(frozen=True, eq=False)
class Readings:
    """Readings in the order of their arrival, in their points' own units."""

    point: Ints  # index into the points table
    value: Floats
    time: Floats  # Unix seconds; NaN: none was given
    sigma: Floats  # NaN: the points table's
    good: Bools  # false: flagged bad by its source, which takes the point out of the estimate

    def __post_init__(self) -> None:
        """Kernels rely on the columns' types and lengths."""
        columns = [np.ascontiguousarray(*pair) for pair in zip(self.columns, _TYPES, strict=True)]
        if len({column.shape for column in columns}) > 1 or columns[0].ndim > 1:
            raise InputError("the columns of readings need one length")
        writable = (one if one.flags.writeable else one.copy() for one in columns)
        vars(self).update(zip(_COLUMNS, writable, strict=True))

    @classmethod
    def of(
        cls,
        point: ArrayLike,
        value: ArrayLike,
        time: ArrayLike,
        sigma: ArrayLike = np.nan,
        good: ArrayLike = True,
    ) -> "Readings":
        """Build from sequences; a single value stands for the whole column.

        Times are Unix seconds, Unix milliseconds or ISO 8601.
        """
        indices = np.array(point, np.int64, ndmin=1)
        numbers = np.empty((3, len(indices)))
        readings = cls(
            indices, numbers[0], numbers[1], numbers[2], np.empty(len(indices), np.bool_)
        )
        for column, given in zip(
            readings.columns[1:], (value, parse_times(time), sigma, good), strict=True
        ):
            if not isinstance(given, float | bool) and np.shape(given) not in ((), indices.shape):
                raise InputError(
                    f"each column of readings needs one value or {len(indices)}, as the points have"
                )
            column[:] = given
        return readings

    @property
    def columns(self) -> tuple[Ints, Floats, Floats, Floats, Bools]:
        return self.point, self.value, self.time, self.sigma, self.good

    def __len__(self) -> int:
        return len(self.point)

    def __getitem__(self, part: slice | Ints | Bools) -> "Readings":
        return Readings(
            self.point[part], self.value[part], self.time[part], self.sigma[part], self.good[part]
        )
