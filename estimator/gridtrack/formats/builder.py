"""Assembles a network from equipment, with hidden buses where the model needs them."""

import cmath
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from gridtrack.errors import InputError
from gridtrack.formats.meters import Place
from gridtrack.model.kinds import Kind
from gridtrack.network.model import Branches, Breakers, Buses, Generators, Network
from gridtrack.network.parameters import ShuntBank, TapChanger

NO_LOADS = (
    "the file has no loads, so no bus is taken as a zero injection; "
    "list any that are under zero_injection"
)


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
    is_junction: bool = False
    name: str = ""
    substation: str = ""
    voltage_level: str = ""
    x: float = math.nan
    y: float = math.nan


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


class _Link(NamedTuple):
    id: str
    from_bus: int
    to_bus: int
    closed: bool
    name: str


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
    tap_changers: list[TapChanger] = field(default_factory=list)
    _banks: list[ShuntBank] = field(default_factory=list)  # as changes from the present step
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

    def add_hidden_bus(self, bus_id: str, beside: int) -> int:
        like = self.buses[beside]
        shared = ("vm_pu", "va_deg", "substation", "voltage_level", "x", "y")
        self.buses.append(Bus(bus_id, like.base_kv, **{key: getattr(like, key) for key in shared}))
        return len(self.buses) - 1

    def base_ohm(self, bus: int) -> float:
        return self.buses[bus].base_kv ** 2 / self.base_mva

    def add_branch(
        self, branch_id: str, ends: tuple[int, int], section: Section, closed: bool, name: str = ""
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
        self._branches.append(self._link(branch_id, ends, closed, name))
        self._sections.append(section)
        return Place(Kind.P_BRANCH, terminal), Place(Kind.P_BRANCH, terminal + 1)

    def add_breaker(
        self, switch_id: str, ends: tuple[int, int], closed: bool, name: str = ""
    ) -> Place:
        if ends[0] == ends[1]:
            raise InputError(f"both ends are on bus {self.buses[ends[0]].id}")
        self._breakers.append(self._link(switch_id, ends, closed, name))
        return Place(Kind.P_BREAKER, len(self._breakers) - 1)

    def _link(self, link_id: str, ends: tuple[int, int], closed: bool, name: str) -> _Link:
        return _Link(link_id, *ends, closed and all(self.buses[at].in_service for at in ends), name)

    def behind_breaker(
        self, switch_id: str, bus: int, closed: bool, name: str = ""
    ) -> tuple[int, Place]:
        """A hidden bus that a new breaker joins to `bus`, and the flow towards it."""
        hidden = self.add_hidden_bus(f"behind-{switch_id}", bus)
        return hidden, self.add_breaker(switch_id, (bus, hidden), closed, name)

    def add_bank(
        self, bus: int, present_pu: complex, lowest_step: int, by_step_pu: Sequence[complex]
    ) -> None:
        """Add a shunt, with its admittance at each of its steps if it has any."""
        self.add_shunt(bus, present_pu)
        if len(by_step_pu) > 1 and all(map(cmath.isfinite, by_step_pu)):
            change_pu = np.array(by_step_pu, np.complex128) - present_pu
            self._banks.append(ShuntBank(bus, lowest_step, change_pu))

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

    def free_injections(self) -> None:
        """Where a file leaves out all loads, a bus without one may well draw power."""
        for bus in self.bus_index.values():
            self.buses[bus].has_injection = True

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

        def side_of(bus: int) -> int:
            return network_side.get(bus, bus)

        def moved(links: list[_Link]) -> list[_Link]:
            return [
                one._replace(from_bus=side_of(one.from_bus), to_bus=side_of(one.to_bus))
                for one in links
            ]

        self._banks = [replace(bank, bus=side_of(bank.bus)) for bank in self._banks]
        self._branches = moved(self._branches)
        self._breakers[:own_breakers] = moved(self._breakers[:own_breakers])
        return places

    def network(self, name: str) -> Network:
        running = [one for one in self.generators if self.buses[one.bus].in_service]
        buses, links = Bus.__annotations__, _Link.__annotations__
        banks = (
            replace(bank, shunt_pu=bank.shunt_pu + self.buses[bank.bus].shunt_pu)
            for bank in self._banks
        )
        return Network(
            self.base_mva,
            Buses(**_columns(self.buses, buses), hidden=len(self.buses) - len(self.bus_index)),
            Branches(
                **_columns(self._branches, links),
                **_columns(self._sections, Section.__annotations__),
            ),
            Generators(**_columns(running, Generator.__annotations__)),
            Breakers(**_columns(self._breakers, links)),
            name,
            tuple(self.tap_changers),
            tuple(banks),
        )


def _columns(rows: Iterable[object], types: dict[str, type]) -> dict[str, Any]:
    """Numbers as arrays; text as tuples, under the plural of its field's name."""
    columns: dict[str, Any] = {}
    for key, kind in types.items():
        cells = [getattr(row, key) for row in rows]
        if kind is str:
            columns[f"{key}s"] = tuple(cells)
        else:
            columns[key] = np.array(cells, kind)
    return columns


def leg(hypotenuse: float, other_leg: float) -> float:
    """A reactance from |Z| and R, or a susceptance from |Y| and G, with the sign of the first."""
    return math.copysign(math.sqrt(max(hypotenuse**2 - other_leg**2, 0.0)), hypotenuse)


def star_from_pairs(z_12: complex, z_13: complex, z_23: complex) -> list[complex]:
    """The three windings' own impedances from those measured between pairs."""
    half_total = (z_12 + z_13 + z_23) / 2
    return [half_total - z_23, half_total - z_13, half_total - z_12]
