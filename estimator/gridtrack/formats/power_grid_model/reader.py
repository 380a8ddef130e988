"""power-grid-model input JSON, as its symmetric calculation sees it."""

import cmath
import math
from collections.abc import Callable
from functools import partial
from typing import Any

from gridtrack.errors import InputError, suggestion
from gridtrack.formats.builder import (
    Builder,
    Bus,
    Generator,
    Section,
)
from gridtrack.formats.meters import Embedded, Place
from gridtrack.formats.power_grid_model.sensors import SENSORS, Terminal, phases, read_sensors
from gridtrack.formats.power_grid_model.transformers import BASE_MVA, changers, two_winding, winding
from gridtrack.formats.problems import Note, Problems
from gridtrack.formats.records import Record, as_id, for_each
from gridtrack.formats.source import Source
from gridtrack.model.kinds import Kind

# The file does not hold the frequency, and this is that library's default.
_OMEGA = 2 * math.pi * 50
# Settings of other calculations. They are no equipment, and change no state estimate.
_STUDY_SETTINGS = ("fault", "transformer_tap_regulator", "voltage_regulator")
_APPLIANCES = {
    "source": Terminal.SOURCE,
    "sym_load": Terminal.LOAD,
    "asym_load": Terminal.LOAD,
    "sym_gen": Terminal.GENERATOR,
    "asym_gen": Terminal.GENERATOR,
}


def is_power_grid_model(source: Source) -> bool:
    return "data" in source.document or "node" in source.document


def read_power_grid_model(source: Source, note: Note) -> Embedded:
    path = source.path
    problems = Problems(path)
    components = _components(source.document, problems)
    reader = _Reader(components, problems)
    reader.read()
    network = reader.builder.network(source.name)
    return Embedded(network, lambda: read_sensors(reader.sensors, network, reader.places, path))


def _components(document: dict[str, Any], problems: Problems) -> dict[str, list[Record]]:
    path, data = problems.path, document.get("data", document)
    if document.get("type", "input") != "input":
        raise InputError(f"{path}: this is {document['type']!r:.60} data, not an input data set")
    if not isinstance(data, dict) or not data.get("node"):
        raise InputError(f"{path}: expected one power-grid-model data set with nodes")
    attributes = document.get("attributes")
    components: dict[str, list[Record]] = {}
    owners: dict[str, str] = {}
    for name, rows in data.items():
        if not isinstance(rows, list):
            raise InputError(f"{path}: {name!r:.60} is not a list")
        keys = attributes.get(name) if isinstance(attributes, dict) else None
        records = components[name] = []
        for position, row in enumerate(rows, 1):
            if isinstance(row, list) and isinstance(keys, list) and len(row) == len(keys):
                row = dict(zip(map(str, keys), row, strict=True))
            if not isinstance(row, dict) or (label := as_id(row.get("id"))) is None:
                problems.add(f"entry {position} of {name:.60}", "it has no whole-number id")
            elif label in owners:
                problems.add(f"element {name} {label}", f"a {owners[label]} has the same id")
            else:
                owners[label] = name
                records.append(Record(name, label, row))
    problems.raise_any()
    return components


class _Reader:
    def __init__(self, components: dict[str, list[Record]], problems: Problems) -> None:
        self.components, self.problems = components, problems
        self.builder = Builder(BASE_MVA)
        self.sensors = [record for name in SENSORS for record in components.get(name, ())]
        self.metered = {as_id(one.fields.get("measured_object")) or "" for one in self.sensors}
        self.places: dict[tuple[str, Terminal], Place] = {}

    def read(self) -> None:
        readers: dict[str, Callable[[Record], None]] = {
            "line": self._line,
            "link": self._link,
            "generic_branch": self._generic_branch,
            "transformer": self._transformer,
            "three_winding_transformer": self._three_winding_transformer,
            "shunt": self._shunt,
            **dict.fromkeys(_APPLIANCES, self._appliance),
        }
        known = ("node", *readers, *SENSORS, *_STUDY_SETTINGS)
        for name, records in self.components.items():
            for record in records if name not in known else ():
                hint = "" if name == "asym_line" else suggestion(name, known)
                self.problems.add(f"element {name} {record.id}", f"{name} is not supported{hint}")
        for_each(self.components["node"], self.problems, self._node)
        self.problems.raise_any()
        for name, read in readers.items():
            for_each(self.components.get(name, ()), self.problems, read)
        self.problems.raise_any()
        for sensor in self.sensors:
            node = self.builder.bus_index.get(as_id(sensor.fields.get("measured_object")) or "")
            if node is not None and "power" in sensor.table:
                self.builder.buses[node].is_junction = not self.builder.buses[node].has_injection
        places = self.builder.place_meters(self.metered)
        for name, terminal in _APPLIANCES.items():
            for record in self.components.get(name, ()):
                if record.id in places:
                    self.places[record.id, terminal] = places[record.id]

    def _node(self, node: Record) -> None:
        self.builder.add_bus(Bus(node.id, node.positive("u_rated") / 1000, name=node.text("name")))
        self.places[node.id, Terminal.NODE] = Place(Kind.P_BUS, self.builder.bus_index[node.id])

    def _find(self, element: Record, key: str = "node") -> int:
        return element.find(key, self.builder.bus_index, "node")

    def _rated_v(self, element: Record, key: str) -> float:
        return 1000 * self.builder.buses[self._find(element, key)].base_kv

    def _add_branch(self, element: Record, section: Section) -> int:
        ends = [self._find(element, "from_node"), self._find(element, "to_node")]
        connected = [element.flag("from_status"), element.flag("to_status")]
        if connected[0] != connected[1]:
            end = connected.index(False)
            name = f"{element.id}-{('from', 'to')[end]}"
            ends[end], _ = self.builder.behind_breaker(name, ends[end], False)
        terminals = self.builder.add_branch(
            element.id, (ends[0], ends[1]), section, any(connected), element.text("name")
        )
        self.places[element.id, Terminal.FROM], self.places[element.id, Terminal.TO] = terminals
        return terminals[0].element // 2

    def _line(self, line: Record) -> None:
        rated_v = self._rated_v(line, "from_node")
        if not math.isclose(rated_v, self._rated_v(line, "to_node")):
            raise InputError("its two nodes differ in rated voltage")
        base_ohm = self.builder.base_ohm(self._find(line, "from_node"))
        impedance = complex(line.number("r1"), line.number("x1")) / base_ohm
        shunt = _OMEGA * line.number("c1") * complex(line.number("tan1"), 1) * base_ohm / 2
        rating = math.sqrt(3) * rated_v * line.limit("i_n", math.inf) / 1e6
        self._add_branch(line, Section(impedance, shunt, shunt, 1, rating or math.inf))

    def _link(self, link: Record) -> None:
        ends = self._find(link, "from_node"), self._find(link, "to_node")
        closed = link.flag("from_status") & link.flag("to_status")
        flow = self.builder.add_breaker(link.id, ends, closed, link.text("name"))
        self.places[link.id, Terminal.FROM] = flow
        self.places[link.id, Terminal.TO] = flow._replace(sign=-1.0)

    def _generic_branch(self, branch: Record) -> None:
        base_ohm = self.builder.base_ohm(self._find(branch, "to_node"))
        impedance = complex(branch.number("r1"), branch.number("x1")) / base_ohm
        shunt = complex(branch.number("g1"), branch.number("b1")) * base_ohm / 2
        tap = cmath.rect(branch.positive("k", 1.0), branch.number("theta", 0.0))
        rating = branch.limit("sn", math.inf) / 1e6 or math.inf
        self._add_branch(branch, Section(impedance, shunt, shunt, tap, rating))

    def _transformer(self, trafo: Record) -> None:
        node_v = [self._rated_v(trafo, f"{end}_node") for end in ("from", "to")]
        section_of = partial(two_winding, node_v)
        branch = self._add_branch(trafo, section_of(trafo))
        self.builder.tap_changers += changers(trafo, branch, section_of)

    def _three_winding_transformer(self, trafo: Record) -> None:
        """Three branches, each from a node to the star point, which has the first node's base."""
        node_v = [self._rated_v(trafo, f"node_{side}") for side in "123"]
        star = self.builder.add_hidden_bus(f"{trafo.id}-star", self._find(trafo, "node_1"))
        for at, side in enumerate("123"):
            section_of, called = partial(winding, node_v, at), trafo.text("name")
            name, bus = f"{trafo.id}-{side}", self._find(trafo, f"node_{side}")
            if not trafo.flag(f"status_{side}"):
                bus, _ = self.builder.behind_breaker(name, bus, False)
            terminal, _ = self.builder.add_branch(
                name, (bus, star), section_of(trafo), True, called and f"{called} {side}"
            )
            self.places[trafo.id, Terminal(Terminal.SIDE_1 + at)] = terminal
            self.builder.tap_changers += changers(trafo, terminal.element // 2, section_of)

    def _shunt(self, shunt: Record) -> None:
        bus, connected = self._find(shunt), shunt.flag("status")
        admittance = complex(shunt.number("g1"), shunt.number("b1")) * self.builder.base_ohm(bus)
        if shunt.id in self.metered:
            bus, flow = self.builder.behind_breaker(shunt.id, bus, connected)
            self.places[shunt.id, Terminal.SHUNT] = flow
        elif not connected:
            return
        self.builder.add_shunt(bus, admittance)

    def _appliance(self, appliance: Record) -> None:
        bus, connected = self._find(appliance), appliance.flag("status")
        terminal = _APPLIANCES[appliance.table]
        sign = -1.0 if terminal == Terminal.LOAD else 1.0
        power_va = sum(
            complex(phase.number("p_specified", 0.0), phase.number("q_specified", 0.0))
            for phase in phases(appliance)
        )
        self.builder.add_appliance(appliance.id, bus, connected, sign, -sign * power_va / 1e6)
        if terminal == Terminal.SOURCE and connected:
            vm_pu = appliance.positive("u_ref", 1.0)
            self.builder.generators.append(Generator(bus, 0.0, vm_pu))
            va_deg = math.degrees(appliance.number("u_ref_angle", 0.0) % math.tau)
            self.builder.make_reference(bus, vm_pu, va_deg)
