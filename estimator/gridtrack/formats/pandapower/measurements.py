"""pandapower's measurement table."""

import math
from pathlib import Path

from gridtrack.errors import InputError
from gridtrack.formats.meters import Meters, Place, reactive
from gridtrack.formats.pandapower.frames import Tables
from gridtrack.formats.problems import Problems
from gridtrack.formats.records import Record, as_id, for_each
from gridtrack.model.kinds import Kind
from gridtrack.model.points import Points
from gridtrack.network.model import Network

_SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
_APPLIANCES = ("load", "sgen", "gen", "ext_grid", "shunt", "storage")
_UNITS = {"v": "pu", "va": "deg", "p": "MW", "q": "Mvar", "i": "kA", "ia": "deg"}


def read_measurements(
    tables: Tables, network: Network, places: dict[str, Place], path: Path
) -> tuple[Points, dict[str, float]]:
    meters, problems = Meters(network), Problems(path)
    elements = {
        table: {record.id: record for record in tables[table]}
        for table in ("bus", *_SIDES, *_APPLIANCES)
    }

    def locate(measurement: Record) -> Place:
        table = measurement.word("element_type", elements)
        element = measurement.find("element", elements[table], table)
        if table == "bus":
            return Place(Kind.P_BUS, network.bus_index[element.id], -1.0)  # load is positive
        side = f"-{_side(measurement, element)}" if table in _SIDES else ""
        return places[f"{table}-{element.id}{side}"]

    def read(measurement: Record) -> None:
        quantity, place = measurement.word("measurement_type", _UNITS), locate(measurement)
        if quantity in ("v", "va"):
            if measurement.fields["element_type"] != "bus":
                raise InputError("a voltage is measured at a bus")
            place = Place(Kind.V if quantity == "v" else Kind.VA, place.element)
        elif quantity in ("i", "ia"):
            if place.kind != Kind.P_BRANCH:
                raise InputError("a current is measured on a line or a transformer")
            place = Place(Kind.I_MAGNITUDE if quantity == "i" else Kind.I_ANGLE, place.element)
        elif quantity == "q":
            place = reactive(place)
        value = measurement.number("value", math.nan)
        sigma = measurement.positive("std_dev", math.nan)
        meters.add(measurement.id, place, _UNITS[quantity], value, sigma, measurement.text("name"))

    for_each(tables["measurement"], problems, read)
    problems.raise_any()
    return meters.gathered()


def _side(measurement: Record, branch: Record) -> str:
    """The side is given by name or by its bus."""
    given = measurement.fields.get("side")
    for side in _SIDES[branch.table]:
        if side == given or as_id(branch.fields[f"{side}_bus"]) in (given, as_id(given)):
            return side
    sides = ", ".join(_SIDES[branch.table])
    raise InputError(f"side {given!r:.60} is not {sides} or a bus of {branch.table} {branch.id}")
