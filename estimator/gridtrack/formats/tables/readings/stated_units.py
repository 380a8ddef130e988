"""Units that a readings table states, held against those of its points."""

import math

import numpy as np

from gridtrack.alarms import name_some
from gridtrack.errors import InputError
from gridtrack.formats.problems import Note
from gridtrack.model.kinds import Kind
from gridtrack.model.points import Points, point_bus
from gridtrack.model.units import STEP_UNITS, unit_to_pu, usable_units
from gridtrack.network.model import Network


class StatedUnits:
    """A point keeps only its factor to per unit, so it takes the network to tell its unit."""

    def __init__(self, points: Points, network: Network | None) -> None:
        self._points, self._network = points, network
        if network is not None:
            self._base_kv = network.buses.base_kv[point_bus(network, points.kind, points.element)]
        self._factors: dict[tuple[int, str], float] = {}
        self._converted: dict[str, list[str]] = {}
        self._unchecked: list[str] = []

    def factor(self, point: int, unit: str) -> float:
        """What turns a value in this unit into a reading of the point."""
        if (point, unit) not in self._factors:
            self._factors[point, unit] = self._find_factor(point, unit)
        return self._factors[point, unit]

    def check_scale(self, point: int, scale: float) -> None:
        """A table that serves as points and as readings repeats it. It must not count twice."""
        if scale != 1 and not (self._network and self._unit_at(point, scale, signed=True)):
            raise InputError(
                f"scale {scale:g} belongs in the points table, and this point has another there"
            )

    def report(self, place: str, note: Note) -> None:
        for change, ids in self._converted.items():
            note(f"{place}: converted {change}, the unit in the points table: {name_some(ids)}")
        if self._unchecked:
            reason = "they have a scale" if self._network else "that needs the keyword `network`"
            note(
                f"{place}: taken as they stand, and not checked against their stated units, "
                f"since {reason}: {name_some(self._unchecked)}"
            )

    def _find_factor(self, point: int, unit: str) -> float:
        point_id = self._points.ids[point]
        if self._points.in_steps[point]:
            if unit.casefold() not in STEP_UNITS:
                raise InputError(f"the points table has {point_id!r} in steps, not in {unit}")
            return 1.0
        if self._network is None:
            unit_to_pu(Kind(self._points.kind[point]), unit, 1.0, 1.0)  # it fits the quantity
            self._unchecked.append(point_id)
            return 1.0
        factor = self._to_pu(point, unit) / abs(float(self._points.to_pu[point]))
        if math.isclose(factor, 1):
            return 1.0
        if (own := self._unit_at(point, 1.0, signed=False)) is None:
            self._unchecked.append(point_id)
            return 1.0
        self._converted.setdefault(f"from {unit} to {own}", []).append(point_id)
        return factor

    def _unit_at(self, point: int, scale: float, *, signed: bool) -> str | None:
        """The unit that the point has, if it has this scale."""
        to_pu = self._points.to_pu[point] if signed else np.abs(self._points.to_pu[point])
        units = usable_units(Kind(self._points.kind[point]), float(self._base_kv[point]))
        return next((u for u in units if math.isclose(scale * self._to_pu(point, u), to_pu)), None)

    def _to_pu(self, point: int, unit: str) -> float:
        assert self._network is not None
        kind, base_kv = Kind(self._points.kind[point]), float(self._base_kv[point])
        return unit_to_pu(kind, unit, self._network.base_mva, base_kv)
