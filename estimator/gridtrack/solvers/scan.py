"""Everything that a solution depends on."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.network.parameters import Parameters


@dataclass(frozen=True, eq=False)
class Scan:
    """Arrays are by row of the problem, in per unit. A hypothesis is simply another scan."""

    value: Floats
    sigma: Floats
    live: Bools  # has a value to be believed
    left_out: Bools  # live, but blamed
    outdated: Bools  # read before the last switching
    positions: Bools  # by switch; true is closed
    parameters: Parameters
    anchors: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # buses preferred for 0°

    def without(self, rows: Ints | list[int]) -> "Scan":
        return self._marked(rows, True)

    def with_back(self, rows: Ints | list[int]) -> "Scan":
        return self._marked(rows, False)

    def with_all_back(self) -> "Scan":
        return replace(self, left_out=np.zeros_like(self.left_out))

    def switched(self, switches: Collection[int]) -> "Scan":
        """With these switches in their other position."""
        positions = self.positions.copy()
        positions[list(switches)] ^= True
        return replace(self, positions=positions)

    def _marked(self, rows: Ints | list[int], left_out: bool) -> "Scan":
        marks = self.left_out.copy()
        marks[rows] = left_out
        return replace(self, left_out=marks)
