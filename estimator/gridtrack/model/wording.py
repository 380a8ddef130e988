"""Points and equipment as people call them."""

import math

import numpy as np

from gridtrack.model.kinds import TRAITS, Kind, Site
from gridtrack.model.points import Points, point_bus
from gridtrack.model.units import unit_to_pu, usable_units
from gridtrack.network.model import Network

_QUANTITIES = {
    "v": "Voltage",
    "va": "Voltage angle",
    "p": "Active power",
    "q": "Reactive power",
    "i": "Current",
    "ia": "Current angle",
    "i_active": "Active current",
    "i_reactive": "Reactive current",
    "tap": "Tap",
    "shift": "Phase shift",
    "shunt": "Shunt",
}


def bus_words(network: Network, bus: int) -> str:
    label = network.bus_label(bus)
    return (
        f"bus {label}"
        if label.isdecimal() or (not network.buses.names[bus] and label in network.bus_index)
        else label
    )


def _noun(network: Network, branch: int) -> str:
    from_kv, to_kv = network.buses.base_kv[network.terminal_bus[2 * branch : 2 * branch + 2]]
    return "transformer" if from_kv != to_kv or network.branches.tap[branch] != 1 else "line"


def branch_words(network: Network, branch: int) -> str:
    one, other = (
        bus_words(network, bus)
        for bus in network.terminal_bus[2 * branch : 2 * branch + 2].tolist()
    )
    return f"{_noun(network, branch)} {network.branch_label(branch)} from {one} to {other}"


def point_words(network: Network, points: Points, row: int) -> str:
    """Such as "Active power at Riverside on the line to Mill Road (pf7)"."""
    if points.name[row]:
        return f"{points.name[row]} ({points.ids[row]})"
    trait, element = TRAITS[points.kind[row]], int(points.element[row])
    if trait.site == Site.BUS:
        place = f"at {bus_words(network, element)}"
    elif trait.site == Site.BREAKER:
        place = f"through {network.switch_label(len(network.branches) + element)}"
    elif trait.site == Site.BRANCH:
        place = f"of {branch_words(network, element)}"
    else:
        near, far = (
            bus_words(network, int(network.terminal_bus[end])) for end in (element, element ^ 1)
        )
        place = f"at {near} on the {_noun(network, element // 2)} to {far}"
    return f"{_QUANTITIES[trait.quantity]} {place} ({points.ids[row]})"


def amount(network: Network, points: Points, row: int, value: float) -> str:
    """A value in the point's own unit, which is named unless the point has a scale of its own."""
    kind, bus = (
        Kind(points.kind[row]),
        point_bus(network, points.kind[[row]], points.element[[row]]),
    )
    base_kv = float(network.buses.base_kv[bus].item())
    sizes = {
        unit: unit_to_pu(kind, unit, network.base_mva, base_kv)
        for unit in usable_units(kind, base_kv)
    }
    is_plain = not (points.in_steps[row] or points.offset_pu[row])
    unit = next(
        (u for u, size in sizes.items() if is_plain and math.isclose(size, abs(points.to_pu[row]))),
        "",
    )
    # As many decimals as the meter's σ can bear.
    decimals = int(np.clip(1 - np.floor(np.log10(points.sigma[row])), 0, 9))
    number = f"{value:.{decimals}f}" if abs(value) < 1e9 else f"{value:.4g}"
    return f"{number} {unit}".rstrip()


def parameter_unit(network: Network, what: str) -> tuple[float, str]:
    """The factor from per unit to the unit in which users see a parameter, and its name."""
    units = {"shift": (180 / math.pi, "°"), "shunt": (network.base_mva, " Mvar"), "tap": (1, "")}
    return units.get(what, (1, " pu"))
