"""pandapower nets saved with `to_json`. pandapower itself is not needed, and no code is run."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial

from gridtrack.errors import InputError
from gridtrack.formats.builder import NO_LOADS, Builder, Bus, Generator, Section, leg
from gridtrack.formats.meters import Embedded, Place
from gridtrack.formats.pandapower.frames import Tables, unpack_net
from gridtrack.formats.pandapower.geodata import coordinates
from gridtrack.formats.pandapower.measurements import read_measurements
from gridtrack.formats.pandapower.shunts import shunt_admittances_mva
from gridtrack.formats.pandapower.transformers import (
    WINDINGS,
    TransformerModel,
    no_load_admittance_mva,
)
from gridtrack.formats.problems import Note, Problems
from gridtrack.formats.records import Record, as_id, for_each
from gridtrack.formats.source import Source

_SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_BUS_COLUMN_ENDINGS = ("bus", "bus_dc", "bus_dc_plus", "bus_dc_minus")
_LOADS = ("load", "storage", "sgen", "motor", "asymmetric_load", "asymmetric_sgen")


def is_pandapower(source: Source) -> bool:
    document = source.document
    return document.get("_class") == "pandapowerNet" or isinstance(document.get("bus"), dict)


def read_pandapower(source: Source, note: Note) -> Embedded:
    path = source.path
    settings, tables = unpack_net(source.document, path)
    if str(settings.fields.get("version", "")).startswith(("0.", "1.")):
        raise InputError(f"{path}: this file is from pandapower 1; load it and save it again")
    if not tables["bus"]:
        raise InputError(f"{path}: the net has no buses")
    try:
        reader = _Reader(settings, tables, Problems(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    reader.read()
    if not any(tables[name] for name in (*_LOADS, "ward", "xward")):
        note(f"{path}: {NO_LOADS}")
        reader.builder.free_injections()
    network = reader.builder.network(source.name)
    return Embedded(network, lambda: read_measurements(tables, network, reader.places, path))


class _Reader:
    def __init__(self, settings: Record, tables: Tables, problems: Problems) -> None:
        self.tables, self.problems = tables, problems
        self.builder = Builder(settings.positive("sn_mva", 1.0))
        self.omega = 2 * math.pi * settings.positive("f_hz", 50.0)
        options = settings.fields.get("user_pf_options")
        self.options = Record("user_pf_options", "", options if isinstance(options, dict) else {})
        for option in ("consider_line_temperature", "tdpf"):
            if self.options.flag(option, False):
                raise InputError(f"user_pf_options: {option} is not supported")
        self.transformers = TransformerModel(
            self.builder.base_mva, self.options, tables["trafo_characteristic_table"]
        )
        self.results = {record.id: record for record in tables["res_bus"]}
        self.positions = {record.id: record for record in tables["bus_geodata"]}
        self.metered = {
            f"{record.fields.get('element_type')}-{as_id(record.fields.get('element'))}"
            for record in tables["measurement"]
        }
        # By "load-3", or by "line-3-from".
        self.places: dict[str, Place] = {}
        self.end_switches: dict[tuple[str, str | None, int], list[Record]] = defaultdict(list)

    def read(self) -> None:
        readers: dict[str, Callable[[Record], None]] = {
            "switch": self._switch,
            "line": self._line,
            "trafo": self._trafo,
            "trafo3w": self._trafo3w,
            "impedance": self._impedance,
            "shunt": self._shunt,
            **dict.fromkeys(_LOADS, self._load),
            **dict.fromkeys(("ward", "xward"), self._ward),
            **dict.fromkeys(("ext_grid", "gen"), self._generator),
            "dcline": self._dcline,
        }
        for name in ("bus", "measurement", *readers):
            for label, count in Counter(record.id for record in self.tables[name]).items():
                if count > 1 or not label.isdecimal():
                    cause = "is used twice" if count > 1 else "is not a whole number"
                    self.problems.add(f"table {name}", f"the index {label:.60} {cause}")
        for name, records in self.tables.items():
            if name not in readers:
                for_each(records, self.problems, self._bus if name == "bus" else _refuse_equipment)
        self.problems.raise_any()
        for name, read in readers.items():
            for_each(self.tables[name], self.problems, read)
        self.problems.raise_any()
        for (table, element, bus), switches in self.end_switches.items():
            cause = f"there is no {table} {element} at bus {self.builder.buses[bus].id}"
            self.problems.add(f"element switch {switches[0].id}", cause)
        self.problems.raise_any()
        self.places |= self.builder.place_meters(self.metered)

    def _bus(self, bus: Record) -> None:
        result = self.results.get(bus.id, Record("res_bus", bus.id, {}))
        x, y = coordinates(self.positions.get(bus.id, bus))
        self.builder.add_bus(
            Bus(
                bus.id,
                bus.positive("vn_kv"),
                in_service=bus.flag("in_service", True),
                vm_pu=result.number("vm_pu", 1.0),
                va_deg=result.number("va_degree", 0.0),
                vm_min_pu=bus.limit("min_vm_pu", 0.0),
                vm_max_pu=bus.limit("max_vm_pu", math.inf),
                name=bus.text("name"),
                substation=bus.text("substation"),
                x=x,
                y=y,
            )
        )

    def _find_bus(self, element: Record, key: str = "bus") -> int:
        return element.find(key, self.builder.bus_index, "bus")

    def _switch(self, switch: Record) -> None:
        bus, kind = self._find_bus(switch), switch.word("et", ("b", *_SWITCHED_TABLES))
        closed, name = switch.flag("closed"), switch.text("name")
        if kind != "b":
            element = as_id(switch.fields.get("element"))
            self.end_switches[_SWITCHED_TABLES[kind], element, bus].append(switch)
            return
        other = self._find_bus(switch, "element")
        if (size := switch.number("z_ohm", 0.0) / self.builder.base_ohm(bus)) > 0:
            direction = complex(self.options.number("switch_rx_ratio", 2.0), 1)
            hidden, _ = self.builder.behind_breaker(switch.id, bus, closed, name)
            section = Section(size * direction / abs(direction))
            self.builder.add_branch(_name(switch), (hidden, other), section, True)
        else:
            self.builder.add_breaker(switch.id, (bus, other), closed, name)

    def _terminal(self, element: Record, side: str) -> int:
        """The bus that a branch's end stands on: a hidden one if the end has switches."""
        bus = self._find_bus(element, f"{side}_bus")
        for switch in self.end_switches.pop((element.table, element.id, bus), ()):
            closed, name = switch.flag("closed"), switch.text("name")
            bus, _ = self.builder.behind_breaker(switch.id, bus, closed, name)
        if element.table == "line" and not self.builder.buses[bus].in_service:
            # The line stays charged from its other end.
            bus = self.builder.add_hidden_bus(f"{_name(element)}-{side}", bus)
        return bus

    def _add_branch(self, element: Record, sides: tuple[str, str], section: Section) -> int:
        ends = self._terminal(element, sides[0]), self._terminal(element, sides[1])
        name, closed = _name(element), element.flag("in_service", True)
        terminals = self.builder.add_branch(name, ends, section, closed, element.text("name"))
        self.places |= {f"{name}-{side}": at for side, at in zip(sides, terminals, strict=True)}
        return terminals[0].element // 2

    def _base_kv(self, element: Record, side: str) -> float:
        return self.builder.buses[self._find_bus(element, f"{side}_bus")].base_kv

    def _line(self, line: Record) -> None:
        base_ohm = self.builder.base_ohm(self._find_bus(line, "from_bus"))
        length_km, parallel = line.number("length_km"), line.positive("parallel", 1.0)
        ohm_per_km = complex(line.number("r_ohm_per_km"), line.number("x_ohm_per_km"))
        siemens_per_km = complex(
            line.number("g_us_per_km", 0.0) * 1e-6, self.omega * line.number("c_nf_per_km") * 1e-9
        )
        shunt = siemens_per_km * length_km * parallel * base_ohm / 2
        rated_ka = line.limit("max_i_ka", math.inf) * line.positive("df", 1.0) * parallel
        rating = math.sqrt(3) * self._base_kv(line, "from") * rated_ka if rated_ka > 0 else math.inf
        impedance = ohm_per_km * length_km / parallel / base_ohm
        self._add_branch(line, ("from", "to"), Section(impedance, shunt, shunt, 1, rating))

    def _trafo(self, trafo: Record) -> None:
        bases = self._base_kv(trafo, "hv"), self._base_kv(trafo, "lv")
        branch = self._add_branch(trafo, ("hv", "lv"), self.transformers.two_winding(trafo, *bases))
        self.builder.tap_changers += self.transformers.changers(
            trafo, branch, lambda moved: self.transformers.two_winding(moved, *bases)
        )

    def _trafo3w(self, trafo: Record) -> None:
        base_kv = [self._base_kv(trafo, winding) for winding in WINDINGS]
        sections = self.transformers.three_winding(trafo, base_kv)
        star = self.builder.add_hidden_bus(f"{_name(trafo)}-star", self._find_bus(trafo, "hv_bus"))
        for winding, section in zip(WINDINGS, sections, strict=True):
            name, bus = f"{_name(trafo)}-{winding}", self._terminal(trafo, winding)
            ends = (bus, star) if winding == "hv" else (star, bus)
            closed, called = trafo.flag("in_service", True), trafo.text("name")
            called = called and f"{called} {winding}"
            terminals = self.builder.add_branch(name, ends, section, closed, called)
            self.places[name] = terminals[winding != "hv"]
            self.builder.tap_changers += self.transformers.changers(
                trafo,
                terminals[0].element // 2,
                partial(self.transformers.winding, base_kv, winding),
            )
        if self.transformers.default_loss_side == "star":
            no_load_mva = no_load_admittance_mva(trafo, trafo.positive("sn_hv_mva"))
            ratio = base_kv[0] / trafo.positive("vn_hv_kv")
            self.builder.add_shunt(star, no_load_mva * ratio**2 / self.builder.base_mva)

    def _impedance(self, element: Record) -> None:
        def pair(real: str, imaginary: str, default: float | None = None) -> complex:
            return complex(element.number(real, default), element.number(imaginary, default))

        forward, backward = pair("rft_pu", "xft_pu"), pair("rtf_pu", "xtf_pu")
        if abs(forward - backward) > 1e-9 * abs(forward):
            raise InputError("an impedance that differs by direction is not supported")
        size = element.positive("sn_mva") / self.builder.base_mva
        shunts = pair("gf_pu", "bf_pu", 0.0) * size, pair("gt_pu", "bt_pu", 0.0) * size
        self._add_branch(element, ("from", "to"), Section(forward / size, *shunts))

    def _shunt(self, shunt: Record) -> None:
        bus, connected = self._find_bus(shunt), shunt.flag("in_service", True)
        base_kv, base_mva = self.builder.buses[bus].base_kv, self.builder.base_mva
        table = self.tables["shunt_characteristic_table"]
        present, lowest_step, by_step = shunt_admittances_mva(shunt, base_kv, table)
        if (name := _name(shunt)) in self.metered:
            bus, self.places[name] = self.builder.behind_breaker(name, bus, connected)
        elif not connected:
            return
        self.builder.add_bank(bus, present / base_mva, lowest_step, [y / base_mva for y in by_step])

    def _add_appliance(
        self, element: Record, bus: int, sign: float, load_mva: complex = 0j
    ) -> bool:
        connected = element.flag("in_service", True)
        self.builder.add_appliance(_name(element), bus, connected, sign, load_mva)
        # One that is out of service today may be back tomorrow, and no event would say so.
        self.builder.buses[bus].has_injection = True
        return connected

    def _load(self, load: Record) -> None:
        if load.table == "motor":
            shaft_mw = load.number("pn_mech_mw") * load.number("loading_percent", 100.0)
            p_mw = shaft_mw / load.positive("efficiency_percent", 100.0)
            power = complex(p_mw, abs(leg(p_mw / load.positive("cos_phi"), p_mw)))
        else:
            phases = ("_a", "_b", "_c") if load.table.startswith("asymmetric") else ("",)
            power = sum(
                complex(load.number(f"p{phase}_mw", 0.0), load.number(f"q{phase}_mvar", 0.0))
                for phase in phases
            )
        sign = 1.0 if load.table.endswith("sgen") else -1.0
        scaled = -sign * power * load.number("scaling", 1.0)
        self._add_appliance(load, self._find_bus(load), sign, scaled)

    def _ward(self, ward: Record) -> None:
        builder, bus = self.builder, self._find_bus(ward)
        load_mva = complex(ward.number("ps_mw"), ward.number("qs_mvar"))
        if not (self._add_appliance(ward, bus, -1.0, load_mva) and builder.buses[bus].in_service):
            return
        admittance_mva = complex(ward.number("pz_mw"), -ward.number("qz_mvar"))
        builder.add_shunt(bus, admittance_mva / builder.base_mva)
        if ward.table == "xward":
            source = builder.add_hidden_bus(f"{_name(ward)}-source", bus)
            builder.buses[source].has_injection = True
            builder.generators.append(Generator(source, 0.0, ward.positive("vm_pu")))
            impedance = complex(ward.number("r_ohm"), ward.number("x_ohm")) / builder.base_ohm(bus)
            builder.add_branch(_name(ward), (bus, source), Section(impedance), True)

    def _generator(self, gen: Record) -> None:
        bus = self._find_bus(gen)
        if not self._add_appliance(gen, bus, 1.0):
            return
        vm_pu = gen.positive("vm_pu", 1.0)
        p_mw = gen.number("p_mw", 0.0) * gen.number("scaling", 1.0)
        limits = gen.limit("min_q_mvar", -math.inf), gen.limit("max_q_mvar", math.inf)
        self.builder.generators.append(Generator(bus, p_mw, vm_pu, *limits))
        if gen.table == "ext_grid" or gen.flag("slack", False):
            self.builder.make_reference(bus, vm_pu, gen.number("va_degree", 0.0))

    def _dcline(self, link: Record) -> None:
        sent_mw = link.number("p_mw")
        received_mw = abs(sent_mw) * (1 - link.number("loss_percent", 0.0) / 100)
        received_mw -= link.number("loss_mw", 0.0)
        for side in ("from", "to"):
            bus = self._find_bus(link, f"{side}_bus")
            if self._add_appliance(link, bus, -1.0):
                p_mw = -abs(sent_mw) if (side == "from") == (sent_mw > 0) else received_mw
                vm_pu = link.positive(f"vm_{side}_pu")
                q_min = link.limit(f"min_q_{side}_mvar", -math.inf)
                q_max = link.limit(f"max_q_{side}_mvar", math.inf)
                self.builder.generators.append(Generator(bus, p_mw, vm_pu, q_min, q_max))


def _name(element: Record) -> str:
    return f"{element.table}-{element.id}"


def _refuse_equipment(record: Record) -> None:
    """A row of a table that no reader takes is equipment if it is connected to a bus."""
    connects = any(key.endswith(_BUS_COLUMN_ENDINGS) for key in record.fields)
    if (connects or record.table == "bus_dc") and record.flag("in_service", True):
        raise InputError(f"{record.table} is not supported; remove it or take it out of service")
