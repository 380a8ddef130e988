"""The units in which a point may report."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Floats, Ints
from gridtrack.errors import InputError, suggestion
from gridtrack.model.kinds import TRAITS, Kind

STEP_UNITS = ("step", "steps")  # of a setting that reports its position by number
PER_UNIT = "pu"


class Family(NamedTuple):
    sizes: dict[str, float]  # each unit in kV, radians, MW, Mvar or kA; the standard one first
    base: Callable[[float, Floats], Floats | float]  # one per unit, given MVA and kV


_FAMILIES = {
    "voltage": Family({PER_UNIT: 1.0, "kV": 1.0, "V": 1e-3}, lambda _, kv: kv),
    "ratio": Family({PER_UNIT: 1.0}, lambda *_: 1.0),
    "angle": Family({"deg": math.pi / 180, "rad": 1.0}, lambda *_: 1.0),
    "active": Family({"MW": 1.0, "kW": 1e-3, "W": 1e-6, PER_UNIT: 1.0}, lambda mva, _: mva),
    "reactive": Family({"Mvar": 1.0, "kvar": 1e-3, "var": 1e-6, PER_UNIT: 1.0}, lambda mva, _: mva),
    "current": Family(
        {"A": 1e-3, "kA": 1.0, PER_UNIT: 1.0}, lambda mva, kv: mva / (math.sqrt(3) * kv)
    ),
}
_SPELLINGS = {"p.u.": "pu", "p.u": "pu", "°": "deg", "degree": "deg", "degrees": "deg"}
_SPELLINGS |= {"radian": "rad", "radians": "rad"}


def units_of(kind: Kind) -> list[str]:
    """The standard unit comes first."""
    return list(_FAMILIES[TRAITS[kind].units].sizes)


def usable_units(kind: Kind, base_kv: float) -> list[str]:
    """Those that can be turned into per unit at a bus with this base voltage."""
    factors = {unit: _to_pu(kind, unit, 1.0, np.array([base_kv])) for unit in units_of(kind)}
    return [unit for unit, factor in factors.items() if 0 < factor.item() < math.inf]


def unit_to_pu(kind: Kind, unit: str | None, base_mva: float, base_kv: float) -> float:
    """The factor from `unit` (None for the standard one) to per unit, or to radians."""
    name = units_of(kind)[0] if unit is None else _spelt(unit, units_of(kind))
    factor = float(_to_pu(kind, name, base_mva, np.array([base_kv])).item())
    if not 0 < factor < math.inf:
        raise InputError(
            f"a reading in {name} needs its bus's base voltage, which the network file "
            "gives as 0 kV; fill it in there, or use the unit pu"
        )
    return factor


def standard_factors(kinds: Ints, base_mva: float, base_kv: Floats) -> Floats:
    """`unit_to_pu` of each kind's standard unit."""
    factors = np.ones(len(kinds))
    for kind in Kind:
        own = kinds == kind
        factors[own] = _to_pu(kind, units_of(kind)[0], base_mva, base_kv[own])
    return factors


def _to_pu(kind: Kind, unit: str, base_mva: float, base_kv: Floats) -> Floats:
    family, ones = _FAMILIES[TRAITS[kind].units], np.ones(len(base_kv))
    if unit == PER_UNIT:
        return ones
    with np.errstate(divide="ignore"):
        return ones * family.sizes[unit] / family.base(base_mva, base_kv)


def _spelt(unit: str, units: list[str]) -> str:
    folded = _SPELLINGS.get(unit.casefold(), unit.casefold())
    for name in units:
        if name.casefold() == folded:
            return name
    raise InputError(
        f"unit {unit!r:.60} does not fit this quantity, which takes {', '.join(units)}"
        + suggestion(unit, units)
    )
