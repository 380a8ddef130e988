"""Points one at a time, as tables and network files give them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gridtrack.errors import InputError
from gridtrack.model.kinds import KINDS, TRAITS, Kind
from gridtrack.model.points import Points, point_bus
from gridtrack.model.units import unit_to_pu
from gridtrack.network.model import Network


class Point(NamedTuple):
    """A row of `Points`."""

    id: str
    kind: int
    element: int
    sigma: float  # NaN: the readings have to give it
    to_pu: float
    deadband: float = 0.0
    source: str = ""
    name: str = ""
    offset_pu: float = 0.0
    sigma_share: float = 0.0
    forecast: bool = False
    in_steps: bool = False


def gather_points(rows: Sequence[Point]) -> Points:
    columns: dict[str, Any] = {}
    for key, kind in Point.__annotations__.items():
        cells = [getattr(row, key) for row in rows]
        columns["ids" if key == "id" else key] = (
            tuple(cells) if kind is str else np.array(cells, kind)
        )
    return Points(**columns)


class Embedded(NamedTuple):
    """Measurements are read on request, so that a fault in them does not bar the network."""

    network: Network
    read_measurements: Callable[[], tuple[Points, dict[str, float]]] = lambda: (
        gather_points([]),
        {},
    )


class Place(NamedTuple):
    """Where a power is measured: the kind of its P point, and the sign of its readings."""

    kind: Kind
    element: int
    sign: float = 1.0


def reactive(place: Place) -> Place:
    """The Q point beside a P point."""
    return place._replace(kind=KINDS["q"][TRAITS[place.kind].site])


class Meters:
    """Gathers a file's own measurements."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._points: list[Point] = []
        self._values: dict[str, float] = {}

    def add(
        self, point_id: str, place: Place, unit: str, value: float, sigma: float, name: str = ""
    ) -> None:
        """A NaN value makes a point that has no reading yet."""
        network, (kind, element, sign) = self._network, place
        if sigma <= 0:
            raise InputError(f"a standard deviation of {sigma:g} is not above zero")
        bus = point_bus(network, np.array([kind]), np.array([element]))
        base_kv = float(network.buses.base_kv[bus].item())
        to_pu = sign * unit_to_pu(kind, unit, network.base_mva, base_kv)
        self._points.append(Point(point_id, kind, element, min(sigma, 1e300), to_pu, name=name))
        if math.isfinite(value):
            self._values[point_id] = value

    def gathered(self) -> tuple[Points, dict[str, float]]:
        return gather_points(self._points), self._values
