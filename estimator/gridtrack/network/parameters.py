"""The electrical parameters, apart from the network's shape, and the steps that change them."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Literal

import numpy as np

from gridtrack.arrays import Complexes, Floats, Ints

SETTINGS, LINE_PARAMETERS = ("tap", "shift", "shunt"), ("r", "x", "b")
PARAMETERS = (*SETTINGS, *LINE_PARAMETERS)


@dataclass(frozen=True, eq=False)
class Parameters:
    """By branch, as in `Branches`; and each bus's shunt. All in per unit."""

    impedance_pu: Complexes
    shunt_from_pu: Complexes
    shunt_to_pu: Complexes
    tap: Complexes
    bus_shunt_pu: Complexes

    def copy(self) -> "Parameters":
        """To be changed with `shift` before it is first used."""
        return Parameters(*(getattr(self, one.name).copy() for one in fields(self)))

    def value(self, what: str, elements: Ints | slice | int) -> Floats:
        """`tap`, `shift`, `r`, `x` or `b` of branches, or `shunt` of buses."""
        if what == "shunt":
            return np.imag(self.bus_shunt_pu[elements])
        if what == "b":
            return np.imag(self.shunt_from_pu[elements] + self.shunt_to_pu[elements])
        read = {"tap": np.abs, "shift": np.angle, "r": np.real, "x": np.imag}[what]
        return np.asarray(read((self.impedance_pu if what in "rx" else self.tap)[elements]))  # type: ignore[operator]

    def shift(self, what: str, elements: Ints | slice | int, by: Floats | float) -> None:
        """Add to that value."""
        if what == "shunt":
            self.bus_shunt_pu[elements] += 1j * by
        elif what == "b":
            self.shunt_from_pu[elements] += 0.5j * by
            self.shunt_to_pu[elements] += 0.5j * by
        elif what == "tap":
            self.tap[elements] *= 1 + by / abs(self.tap[elements])
        elif what == "shift":
            self.tap[elements] *= np.exp(1j * by)
        else:
            self.impedance_pu[elements] += by * (1 if what == "r" else 1j)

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
