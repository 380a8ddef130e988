"""The units in which a point may report."""

import math

from gridtrack.errors import InputError, suggestion
from gridtrack.measurements.points import Kind

_VOLTAGE = {"pu": None, "kV": 1.0, "V": 1e-3}
_ANGLE = {"deg": math.pi / 180, "rad": 1.0}
_ACTIVE = {"MW": 1.0, "kW": 1e-3, "W": 1e-6, "pu": None}
_REACTIVE = {"Mvar": 1.0, "kvar": 1e-3, "var": 1e-6, "pu": None}
_CURRENT = {"A": 1e-3, "kA": 1.0, "pu": None}
_SPELLINGS = {"p.u.": "pu", "p.u": "pu", "°": "deg", "degree": "deg", "degrees": "deg"}
_SPELLINGS |= {"radian": "rad", "radians": "rad"}


def units_of(kind: Kind) -> dict[str, float | None]:
    """Each unit's size in kV, radians, MW, Mvar or kA. The standard unit is the first."""
    if kind == Kind.V:
        return _VOLTAGE
    if kind == Kind.VA:
        return dict(_ANGLE)
    if kind >= Kind.I_ACTIVE:
        return _CURRENT
    return _REACTIVE if kind % 2 else _ACTIVE


def unit_to_pu(kind: Kind, unit: str | None, base_mva: float, base_kv: float) -> float:
    """The factor from `unit` (None for the standard one) to per unit, or to radians."""
    units = units_of(kind)
    size = next(iter(units.values())) if unit is None else _size(unit, units)
    if size is None:
        return 1.0
    if kind == Kind.VA:
        return size
    if kind != Kind.V and kind < Kind.I_ACTIVE:
        return size / base_mva
    if not base_kv > 0:
        raise InputError(
            f"a reading in {unit or 'A'} needs its bus's base voltage, which the network file "
            "gives as 0 kV; fill it in there, or use the unit pu"
        )
    return size / base_kv if kind == Kind.V else size * math.sqrt(3) * base_kv / base_mva


def _size(unit: str, units: dict[str, float | None]) -> float | None:
    folded = _SPELLINGS.get(unit.casefold(), unit.casefold())
    for name, size in units.items():
        if name.casefold() == folded:
            return size
    raise InputError(
        f"unit {unit!r:.60} does not fit this quantity, which takes {', '.join(units)}"
        + suggestion(unit, units)
    )
