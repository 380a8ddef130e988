"""The state's columns, by name.

The state is a run of blocks: (angle, magnitude) for each node, then (P, Q) through each closed
breaker. A block's first column belongs to the P–θ half of the model, and its second to Q–V.
"""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from gridtrack.arrays import Ints

WIDTH = 2
ANGLE = ACTIVE = 0
MAGNITUDE = REACTIVE = 1
HALVES = (ACTIVE, REACTIVE)

Entry = TypeVar("Entry", bound=np.generic)


def by_block(by_column: NDArray[Entry]) -> NDArray[Entry]:
    """A view with a line for each block."""
    return by_column.reshape(-1, WIDTH)


def column_of(blocks: Ints, part: Ints | int) -> Ints:
    return WIDTH * blocks + part


def columns_of(blocks: Ints) -> Ints:
    """Every column of each block in turn."""
    columns = np.empty((len(blocks), WIDTH), np.int64)
    for part in range(WIDTH):
        columns[:, part] = column_of(blocks, part)
    return columns.ravel()


@dataclass(frozen=True)
class Columns:
    """Views of an array by column: of the state, a step, or a mask."""

    node_count: int
    block_count: int

    def __len__(self) -> int:
        return WIDTH * self.block_count

    def voltages(self, by_column: NDArray[Entry]) -> NDArray[Entry]:
        """The nodes' columns."""
        return by_column[: WIDTH * self.node_count]

    def angles(self, by_column: NDArray[Entry]) -> NDArray[Entry]:
        return by_column[ANGLE : WIDTH * self.node_count : WIDTH]

    def magnitudes(self, by_column: NDArray[Entry]) -> NDArray[Entry]:
        return by_column[MAGNITUDE : WIDTH * self.node_count : WIDTH]

    def breaker_flows(self, by_column: NDArray[Entry]) -> NDArray[Entry]:
        """A line for each closed breaker."""
        return by_block(by_column)[self.node_count :]
