"""Assembles a network from equipment, with hidden buses where the model needs them."""

import cmath
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gridtrack.errors import InputError
from gridtrack.formats.tables.points import Point, gather_points
from gridtrack.model.kinds import KINDS, TRAITS, Kind
from gridtrack.model.points import Points, point_bus
from gridtrack.model.units import unit_to_pu
from gridtrack.network.model import Branches, Breakers, Buses, Generators, Network


class Embedded(NamedTuple):
    """Measurements are read on request, so that a fault in them does not bar the network."""

    network: Network
    read_measurements: Callable[[], tuple[Points, dict[str, float]]]


@dataclass
class Bus:
    id: str
    base_kv: float
    in_service: bool = True
    vm_pu: float = 1.0
    va_deg: float = 0.0
    vm_min_pu: float = 0.0
    vm_max_pu: float = math.inf
    shunt_pu: complex = 0j
    load_mw: float = 0.0
    load_mvar: float = 0.0
    has_injection: bool = False
    is_reference: bool = False


class Section(NamedTuple):
    """A branch's parameters, as `Branches` defines them."""

    impedance_pu: complex
    shunt_from_pu: complex = 0j
    shunt_to_pu: complex = 0j
    tap: complex = 1 + 0j
    rating_mva: float = math.inf


class Generator(NamedTuple):
    bus: int
    p_mw: float
    vm_setpoint_pu: float
    q_min_mvar: float = -math.inf
    q_max_mvar: float = math.inf
    q_mvar: float = 0.0


class Place(NamedTuple):
    """Where a power is measured: the kind of its P point, and the sign of its readings."""

    kind: Kind
    element: int
    sign: float = 1.0


class _Link(NamedTuple):
    id: str
    from_bus: int
    to_bus: int
    closed: bool


class _Appliance(NamedTuple):
    name: str
    connected: bool
    sign: float


@dataclass
class Builder:
    base_mva: float
    buses: list[Bus] = field(default_factory=list)
    bus_index: dict[str, int] = field(default_factory=dict)  # the file's own buses
    generators: list[Generator] = field(default_factory=list)
    _branches: list[_Link] = field(default_factory=list)
    _sections: list[Section] = field(default_factory=list)
    _breakers: list[_Link] = field(default_factory=list)
    _appliances: dict[int, list[_Appliance]] = field(default_factory=lambda: defaultdict(list))

    def add_bus(self, bus: Bus) -> None:
        """Add one of the file's buses. They all come before the first hidden one."""
        if not 1e-9 < bus.base_kv < 1e9:
            raise InputError(f"a rated voltage of {bus.base_kv:g} kV is out of range")
        self.bus_index[bus.id] = len(self.buses)
        self.buses.append(bus)

    def add_hidden_bus(self, name: str, beside: int) -> int:
        like = self.buses[beside]
        self.buses.append(Bus(name, like.base_kv, vm_pu=like.vm_pu, va_deg=like.va_deg))
        return len(self.buses) - 1

    def base_ohm(self, bus: int) -> float:
        return self.buses[bus].base_kv ** 2 / self.base_mva

    def add_branch(
        self, name: str, ends: tuple[int, int], section: Section, closed: bool
    ) -> tuple[Place, Place]:
        """Add a branch and return its two terminals."""
        if section.impedance_pu == 0:
            raise InputError("it has no impedance; model such a connection as a switch or a link")
        sizes = abs(section.impedance_pu), abs(section.tap), 1 + abs(sum(section[1:3]))
        if not all(1e-30 < size < 1e30 for size in sizes):
            raise InputError("its parameters are out of range")
        if ends[0] == ends[1]:
            raise InputError(f"both ends are on bus {self.buses[ends[0]].id}")
        terminal = 2 * len(self._branches)
        self._branches.append(self._link(name, ends, closed))
        self._sections.append(section)
        return Place(Kind.P_BRANCH, terminal), Place(Kind.P_BRANCH, terminal + 1)

    def add_breaker(self, name: str, ends: tuple[int, int], closed: bool) -> Place:
        if ends[0] == ends[1]:
            raise InputError(f"both ends are on bus {self.buses[ends[0]].id}")
        self._breakers.append(self._link(name, ends, closed))
        return Place(Kind.P_BREAKER, len(self._breakers) - 1)

    def _link(self, name: str, ends: tuple[int, int], closed: bool) -> _Link:
        return _Link(name, *ends, closed and all(self.buses[end].in_service for end in ends))

    def behind_breaker(self, name: str, bus: int, closed: bool) -> tuple[int, Place]:
        """A hidden bus that a new breaker joins to `bus`, and the flow towards it."""
        hidden = self.add_hidden_bus(f"behind-{name}", bus)
        return hidden, self.add_breaker(name, (bus, hidden), closed)

    def add_shunt(self, bus: int, admittance_pu: complex) -> None:
        self.buses[bus].shunt_pu += admittance_pu
        if not cmath.isfinite(self.buses[bus].shunt_pu):
            raise InputError("its parameters are out of range")

    def add_appliance(
        self, name: str, bus: int, connected: bool, sign: float, load_mva: complex = 0j
    ) -> None:
        """Add a load or a source. `sign` is 1 if its meter counts generation positive."""
        self._appliances[bus].append(_Appliance(name, connected, sign))
        if connected:
            host = self.buses[bus]
            host.has_injection = True
            host.load_mw += load_mva.real
            host.load_mvar += load_mva.imag
            if not math.isfinite(host.load_mw + host.load_mvar):
                raise InputError("its parameters are out of range")

    def make_reference(self, bus: int, vm_pu: float, va_deg: float) -> None:
        host = self.buses[bus]
        host.is_reference, host.vm_pu, host.va_deg = host.in_service, vm_pu, va_deg

    def place_meters(self, metered: Collection[str]) -> dict[str, Place]:
        """Give each metered appliance a place. Call it once, after all equipment is in.

        A bus's only appliance is its injection. Where there are several, the rest of the network
        moves to a hidden bus, and each appliance is one of the parallel breakers between the two.
        Their flows add up to the listed bus's injection, which so keeps its meaning.
        """
        places: dict[str, Place] = {}
        network_side: dict[int, int] = {}
        own_breakers = len(self._breakers)
        for bus, appliances in self._appliances.items():
            with_meter = [one for one in appliances if one.name in metered]
            connected = [one for one in appliances if one.connected]
            if len(with_meter) == 1 and with_meter == connected:
                places[connected[0].name] = Place(Kind.P_BUS, bus, connected[0].sign)
            elif with_meter:
                host = self.buses[bus]
                side = network_side[bus] = self.add_hidden_bus(f"{host.id}-network", bus)
                self.buses[side].shunt_pu, host.shunt_pu = host.shunt_pu, 0j
                self.buses[side].in_service = host.in_service
                for one in with_meter:
                    flow = self.add_breaker(one.name, (bus, side), one.connected)
                    places[one.name] = flow._replace(sign=one.sign)
                if not connected or any(one.name not in metered for one in connected):
                    self.add_breaker(f"{host.id}-unmetered", (bus, side), True)

        def moved(links: list[_Link]) -> list[_Link]:
            side_of = network_side.get
            return [_Link(name, side_of(a, a), side_of(b, b), on) for name, a, b, on in links]

        self._branches = moved(self._branches)
        self._breakers[:own_breakers] = moved(self._breakers[:own_breakers])
        return places

    def network(self, name: str) -> Network:
        running = [one for one in self.generators if self.buses[one.bus].in_service]
        ends: dict[str, type] = {"from_bus": int, "to_bus": int, "closed": bool}
        bus_types = {key: kind for key, kind in Bus.__annotations__.items() if key != "id"}
        return Network(
            self.base_mva,
            Buses(
                tuple(bus.id for bus in self.buses),
                **_columns(self.buses, bus_types),
                hidden=len(self.buses) - len(self.bus_index),
            ),
            Branches(
                tuple(branch.id for branch in self._branches),
                **_columns(self._branches, ends),
                **_columns(self._sections, Section.__annotations__),
            ),
            Generators(**_columns(running, Generator.__annotations__)),
            Breakers(tuple(one.id for one in self._breakers), **_columns(self._breakers, ends)),
            name,
        )


def _columns(rows: Iterable[object], types: dict[str, type]) -> dict[str, Any]:
    return {key: np.array([getattr(row, key) for row in rows], kind) for key, kind in types.items()}


class Meters:
    """Gathers a file's own measurements."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._points: list[Point] = []
        self._values: dict[str, float] = {}

    def add(self, name: str, place: Place, unit: str, value: float, sigma: float) -> None:
        """A NaN value makes a point that has no reading yet."""
        network, (kind, element, sign) = self._network, place
        if not sigma > 0:
            raise InputError(f"a standard deviation of {sigma:g} is not above zero")
        bus = point_bus(network, np.array([kind]), np.array([element]))
        base_kv = float(network.buses.base_kv[bus].item())
        to_pu = sign * unit_to_pu(kind, unit, network.base_mva, base_kv)
        self._points.append(Point(name, kind, element, min(sigma, 1e300), to_pu))
        if math.isfinite(value):
            self._values[name] = value

    def gathered(self) -> tuple[Points, dict[str, float]]:
        return gather_points(self._points), self._values


def reactive(place: Place) -> Place:
    """The Q point beside a P point."""
    return place._replace(kind=KINDS["q"][TRAITS[place.kind].site])


def leg(hypotenuse: float, other_leg: float) -> float:
    """A reactance from |Z| and R, or a susceptance from |Y| and G, with the sign of the first."""
    return math.copysign(math.sqrt(max(hypotenuse**2 - other_leg**2, 0.0)), hypotenuse)


def star_from_pairs(z_12: complex, z_13: complex, z_23: complex) -> list[complex]:
    """The three windings' own impedances from those measured between pairs."""
    half_total = (z_12 + z_13 + z_23) / 2
    return [half_total - z_23, half_total - z_13, half_total - z_12]
