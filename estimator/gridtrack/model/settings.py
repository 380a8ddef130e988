"""Taps, phase shifts and switched shunts: from a position to the network's parameters."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Floats
from gridtrack.network.model import Network
from gridtrack.network.parameters import Parameters, ShuntBank, TapChanger

Device = tuple[str, int]  # "tap", "shift" or "shunt", and its branch or bus


class Position(NamedTuple):
    value: float  # the ratio, the angle in radians, or the susceptance in per unit
    is_step: bool = False  # or else the number of a step


def steps_of(network: Network, device: Device) -> TapChanger | ShuntBank | None:
    """The file's table of steps; of a bus with several banks, the first."""
    what, element = device
    if what == "shunt":
        return next((bank for bank in network.shunt_banks if bank.bus == element), None)
    return next((one for one in network.tap_changers if (one.quantity, one.branch) == device), None)


def step_values(network: Network, device: Device) -> dict[int, float]:
    """What each step amounts to; nothing if the file has no steps."""
    if (table := steps_of(network, device)) is None:
        return {}
    values: Floats
    if isinstance(table, ShuntBank):
        values = table.shunt_pu.imag
    else:
        taps = network.branches.tap[table.branch] * table.tap_factor
        values = abs(taps) if device[0] == "tap" else np.angle(taps)
    return dict(enumerate(values.tolist(), table.lowest_step))


def is_possible(network: Network, device: Device, position: Position) -> bool:
    if position.is_step:
        return position.value in step_values(network, device)
    if device[0] == "tap":  # no changer halves or doubles a ratio
        return 1 / 2 < position.value / float(network.parameters.value(*device)) < 2
    if device[0] == "shift":
        return abs(position.value) <= 2 * np.pi
    # Past the admittance of the network's strongest branch, a shunt is a short circuit.
    return bool(abs(position.value) <= abs(1 / network.branches.impedance_pu).max(initial=0.0))


def positioned(network: Network, positions: Mapping[Device, Position]) -> Parameters:
    """The file's parameters with these devices moved."""
    if not positions:
        return network.parameters
    moved = network.parameters.copy()
    for (what, element), (value, is_step) in sorted(positions.items(), key=lambda p: -p[1].is_step):
        table = steps_of(network, (what, element)) if is_step else None
        if isinstance(table, ShuntBank):
            moved.bus_shunt_pu[element] = table.shunt_pu[int(value) - table.lowest_step]
        elif table:
            at = int(value) - table.lowest_step
            moved.tap[element] *= table.tap_factor[at]
            moved.impedance_pu[element] *= table.impedance_factor[at]
            moved.shunt_from_pu[element] *= table.admittance_factor[at]
            moved.shunt_to_pu[element] *= table.admittance_factor[at]
        else:
            moved.shift(what, element, value - moved.value(what, element))
    return moved


def with_parameters(network: Network, parameters: Parameters) -> Network:
    """For a power flow."""
    columns = ("impedance_pu", "shunt_from_pu", "shunt_to_pu", "tap")
    branches = replace(network.branches, **{name: getattr(parameters, name) for name in columns})
    buses = replace(network.buses, shunt_pu=parameters.bus_shunt_pu)
    return replace(network, buses=buses, branches=branches)
