"""The electrical parameters, apart from the network's shape, and the steps that change them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from gridtrack.arrays import Complexes


@dataclass(frozen=True, eq=False)
class Parameters:
    """By branch, as in `Branches`; and each bus's shunt. All in per unit."""

    impedance_pu: Complexes
    shunt_from_pu: Complexes
    shunt_to_pu: Complexes
    tap: Complexes
    bus_shunt_pu: Complexes

    @cached_property
    def terminal_admittances_pu(self) -> tuple[Complexes, Complexes]:
        """(own, mutual) by terminal: the current into a closed branch is own·V + mutual·V_far."""
        series, tap = 1 / self.impedance_pu, self.tap
        own = [(series + self.shunt_from_pu) / abs(tap) ** 2, series + self.shunt_to_pu]
        mutual = [-series / tap.conj(), -series / tap]
        return np.column_stack(own).ravel(), np.column_stack(mutual).ravel()


@dataclass(frozen=True, eq=False)
class TapChanger:
    """Factors on a branch's parameters at each step, counted up from `lowest_step`.

    All are 1 at the step that the file gives, so the changers of one branch multiply.
    """

    branch: int
    quantity: Literal["tap", "shift"]  # the kind of point that reports its step
    lowest_step: int
    tap_factor: Complexes
    impedance_factor: Complexes
    admittance_factor: Complexes  # on both of the branch's shunts


@dataclass(frozen=True, eq=False)
class ShuntBank:
    """A bus's whole shunt admittance at each step of its bank, counted up from `lowest_step`."""

    bus: int
    lowest_step: int
    shunt_pu: Complexes
