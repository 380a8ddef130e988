"""PowSyBl's loads, sources, converters and shunts."""

import math
from collections import defaultdict
from typing import Any

from gridtrack.formats.builder import Builder, Generator, leg
from gridtrack.formats.powsybl.buses import Layout
from gridtrack.formats.powsybl.frames import by_id, elements
from gridtrack.formats.records import Record


class InjectionReader:
    def __init__(self, grid: Any, layout: Layout, builder: Builder) -> None:
        self._layout, self._builder = layout, builder
        self._links = by_id(grid, "hvdc_lines")
        self._stations = by_id(grid, "vsc_converter_stations")
        self._stations |= by_id(grid, "lcc_converter_stations")
        self._per_section = by_id(grid, "linear_shunt_compensator_sections")
        self._sections: dict[str, list[Record]] = defaultdict(list)
        for section in elements(grid, "non_linear_shunt_compensator_sections"):
            self._sections[section.id].append(section)
        self.generator_buses: dict[str, int] = {}

    def load(self, load: Record) -> None:
        self._draw(load, complex(load.number("p0", 0.0), load.number("q0", 0.0)))

    def battery(self, unit: Record) -> None:
        self._draw(unit, -complex(unit.number("target_p", 0.0), unit.number("target_q", 0.0)))

    def compensator(self, svc: Record) -> None:
        """Not a generator, even where it holds a voltage: it cannot keep an island alive."""
        set_mvar = svc.number("target_q", 0.0) if svc.flag("regulating", False) else 0.0
        self._draw(svc, 1j * svc.number("q", set_mvar))

    def generator(self, unit: Record) -> None:
        self._generate(unit, unit.number("target_p", 0.0))

    def vsc_station(self, station: Record) -> None:
        self._generate(station, -self._converted_mw(station))

    def lcc_station(self, station: Record) -> None:
        p_mw = self._converted_mw(station)
        self._draw(station, complex(p_mw, abs(leg(p_mw / station.number("power_factor"), p_mw))))

    def shunt(self, shunt: Record) -> None:
        builder, bus = self._builder, self._layout.bus(shunt)
        if linear := self._per_section.get(shunt.id):
            each = complex(linear.number("g_per_section", 0.0), linear.number("b_per_section"))
            siemens = [each * count for count in range(shunt.fields["max_section_count"] + 1)]
        else:
            sections = self._sections[shunt.id]
            siemens = [0j, *(complex(one.number("g", 0.0), one.number("b")) for one in sections)]
        if not self._layout.is_attached(shunt):
            bus, _ = builder.behind_breaker(shunt.id, bus, False, shunt.text("name"))
        base_ohm, present = (
            builder.base_ohm(bus),
            complex(shunt.number("g", 0.0), shunt.number("b")),
        )
        builder.add_bank(bus, present * base_ohm, 0, [one * base_ohm for one in siemens])

    def _draw(self, element: Record, load_mva: complex) -> int:
        bus = self._layout.bus(element)
        # One that is disconnected today may be back tomorrow, and no event would say so.
        self._builder.add_appliance(
            element.id, bus, True, -1.0, load_mva * self._layout.is_attached(element)
        )
        return bus

    def _generate(self, unit: Record, p_mw: float) -> None:
        bus = self._draw(unit, 0j)
        if not unit.flag("connected"):
            return
        vm_pu, q_mvar = math.nan, unit.number("target_q", 0.0)
        if unit.flag("voltage_regulator_on", False):
            vm_pu, q_mvar = self._setpoint_pu(unit, bus), 0.0
        limits = (
            unit.limit("min_q_at_target_p", -math.inf),
            unit.limit("max_q_at_target_p", math.inf),
        )
        self._builder.generators.append(Generator(bus, p_mw, vm_pu, *limits, q_mvar))
        self.generator_buses[unit.id] = bus

    def _setpoint_pu(self, unit: Record, bus: int) -> float:
        """A generator here holds its own bus. For a remote one, the file's state tells more."""
        buses, regulated = self._builder.buses, unit.fields.get("regulated_bus_id")
        if regulated and regulated != unit.fields["bus_id"]:
            if unit.has("q"):
                return buses[bus].vm_pu
            bus = self._layout.bus_of_state.get(regulated, bus)
        return unit.positive("target_v") / buses[bus].base_kv

    def _converted_mw(self, station: Record) -> float:
        """What it takes from the AC network."""
        link = self._links.get(station.fields["hvdc_line_id"])
        if link is None or not (link.flag("connected1") and link.flag("connected2")):
            return 0.0
        first_sends = link.fields["converters_mode"].startswith("SIDE_1_RECTIFIER")
        sender = self._stations[link.fields[f"converter_station{1 if first_sends else 2}_id"]]
        p_mw = link.number("target_p", 0.0)
        if sender.id == station.id:
            return p_mw
        p_mw *= 1 - sender.number("loss_factor", 0.0) / 100
        p_mw -= link.number("r") * (p_mw / link.positive("nominal_v")) ** 2
        return -p_mw * (1 - station.number("loss_factor", 0.0) / 100)
