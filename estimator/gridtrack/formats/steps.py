"""Tap changers, from a branch's parameters at each of their steps."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from gridtrack.errors import InputError
from gridtrack.formats.builder import Section
from gridtrack.network.parameters import TapChanger

# Real changers and banks have a few dozen steps. A far wider range stands for a continuous one.
_MOST_STEPS = 1000


def step_range(one_end: float, other_end: float) -> range:
    """Empty unless the ends are whole numbers that give a choice of steps."""
    if not (one_end.is_integer() and other_end.is_integer()):
        return range(0)
    low, high = sorted((int(one_end), int(other_end)))
    return range(low, high + 1) if 0 < high - low < _MOST_STEPS else range(0)


def tap_changers(
    branch: int,
    present: Section,
    steps: range,
    at_step: Callable[[int], Section],
    quantity: Literal["tap", "shift"] | None = None,
) -> list[TapChanger]:
    """The branch's changer; none if its steps change nothing, or the file cannot give them all.

    Without `quantity`, it is a `shift` if it moves the angle more than the ratio.
    """
    try:
        impedance, shunt_from, shunt_to, tap, _ = np.array([at_step(at) for at in steps]).T
    except (InputError, ArithmeticError, ValueError):  # the present step is still sound
        return []
    shunt = present.shunt_from_pu + present.shunt_to_pu
    with np.errstate(all="ignore"):
        admittance = (shunt_from + shunt_to) / shunt if shunt else np.ones(len(steps), complex)
        factors = np.array([tap / present.tap, impedance / present.impedance_pu, admittance])
    if not (np.isfinite(factors).all() and factors[:2].all()) or np.allclose(factors, 1, 0, 1e-12):
        return []
    change = np.log(factors[0])
    quantity = quantity or ("shift" if np.ptp(change.imag) > np.ptp(change.real) else "tap")
    return [TapChanger(branch, quantity, steps.start, *factors)]
