"""The points table: what is metered."""

import csv
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gridtrack.errors import InputError
from gridtrack.formats.tables.table import Columns, Row, as_text_cell, read_table
from gridtrack.formats.text import FilePath
from gridtrack.model.kinds import KINDS, TRAITS, Kind, Site
from gridtrack.model.points import Points, point_bus
from gridtrack.model.units import unit_to_pu, units_of, usable_units
from gridtrack.network.model import Network

_COLUMNS = Columns(
    required=("id", "quantity", "sigma"),
    optional=("bus", "branch", "end", "switch", "unit", "scale", "deadband", "source"),
    numeric=("sigma", "scale", "deadband"),
)
_SITE_WORDS = {Site.BUS: "bus", Site.TERMINAL: "branch", Site.BREAKER: "switch"}
_ENDS = {"from": 0, "to": 1}


class Point(NamedTuple):
    id: str
    kind: Kind
    element: int
    sigma: float
    to_pu: float
    deadband: float = 0.0
    source: str = ""


def gather_points(rows: Sequence[Point]) -> Points:
    return Points(
        tuple(row.id for row in rows),
        np.array([row.kind for row in rows], np.int64),
        np.array([row.element for row in rows], np.int64),
        np.array([row.sigma for row in rows], np.float64),
        np.array([row.to_pu for row in rows], np.float64),
        np.array([row.deadband for row in rows], np.float64),
        tuple(row.source for row in rows),
    )


def parse_points(text: str, path: Path, network: Network) -> Points:
    table = read_table(text, path, _COLUMNS)
    table.define_ids()
    rows = table.convert(lambda row: read_point(row, network))
    if not rows:
        raise InputError(f"{path}: the table has no points")
    return gather_points(rows)


def read_point(row: Row, network: Network, *, needs_sigma: bool = True) -> Point:
    kinds = row.choice("quantity", KINDS)
    place, element, bus = _locate(row, network)
    if place not in kinds:
        sites = " or ".join(word for site, word in _SITE_WORDS.items() if site in kinds)
        raise InputError(
            f"{row.cells['quantity']} is measured at a {sites}, not at a {_SITE_WORDS[place]}"
        )
    unit = row.text("unit") if "unit" in row.cells else None
    base_kv = float(network.buses.base_kv[bus])
    to_pu = row.number("scale", 1.0) * unit_to_pu(kinds[place], unit, network.base_mva, base_kv)
    if not 0 < abs(to_pu) < math.inf:
        raise InputError(f"scale {row.cells.get('scale')} leaves no usable reading")
    sigma = row.positive("sigma") if needs_sigma or "sigma" in row.cells else math.nan
    if (deadband := row.number("deadband", 0.0)) < 0:
        raise InputError(f"deadband {row.cells['deadband']} is below zero")
    source = row.text("source") if "source" in row.cells else ""
    return Point(row.text("id"), kinds[place], element, sigma, to_pu, deadband, source)


def _locate(row: Row, network: Network) -> tuple[Site, int, int]:
    """The sort of place where the point is, its element there, and its bus."""
    if "switch" in row.cells:
        if "bus" in row.cells or "branch" in row.cells:
            raise InputError("a point on a switch takes no bus or branch")
        if "end" in row.cells and row.choice("end", _ENDS):
            raise InputError("a switch's flow is taken at its from end; scale -1 reverses it")
        switch = row.find("switch", network.switch_index, "switch")
        bus, breaker = int(network.switch_ends[0][switch]), switch - len(network.branches)
        return (Site.BREAKER, breaker, bus) if breaker >= 0 else (Site.TERMINAL, 2 * switch, bus)
    if "branch" in row.cells:
        terminal = _terminal(row, network)
        return Site.TERMINAL, terminal, int(network.terminal_bus[terminal])
    if "bus" not in row.cells:
        raise InputError("the point needs a bus, a branch or a switch")
    if "end" in row.cells:
        raise InputError("end is given, but branch is empty")
    bus = row.find("bus", network.bus_index, "bus")
    return Site.BUS, bus, bus


def _terminal(row: Row, network: Network) -> int:
    """The branch's end, named by `end`, by `bus`, or by both in agreement."""
    branch = row.find("branch", network.branch_index, "branch")
    ends = [row.choice("end", _ENDS)] if "end" in row.cells else [0, 1]
    if "bus" in row.cells:
        bus = row.find("bus", network.bus_index, "bus")
        ends = [end for end in ends if _stands_at(network, 2 * branch + end, bus)]
        if not ends:
            where = f"the {row.cells['end']} end" if "end" in row.cells else "an end"
            raise InputError(
                f"bus {row.cells['bus']} is not at {where} of branch {row.cells['branch']}"
            )
    if len(ends) > 1:
        raise InputError("a point on a branch needs its end: from or to")
    return 2 * branch + ends[0]


def _stands_at(network: Network, terminal: int, bus: int) -> bool:
    """A terminal with switches of its own is on a hidden bus, behind breakers from a listed one."""
    own, breakers, passed = int(network.terminal_bus[terminal]), network.breakers, set()
    while own != bus and own >= network.buses.listed.stop and own not in passed:
        passed.add(own)
        own = int(next(iter(breakers.from_bus[breakers.to_bus == own]), own))
    return own == bus


def write_points(path: FilePath, network: Network, points: Points) -> None:
    """Write a table that `read_points` reads back to the same points."""
    rows = list(_rows(network, points))
    header = ["id", "quantity", "bus", "branch", "end", "sigma"]
    header += [
        name
        for name in _COLUMNS.optional
        if name not in header and any(name in row for row in rows)
    ]
    try:
        with Path(path).open("w", encoding="utf-8", newline="") as file:
            writer = csv.DictWriter(file, header, lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def _rows(network: Network, points: Points) -> Iterator[dict[str, str]]:
    place_ids = {"bus": network.buses.ids, "switch": network.breakers.ids}
    base_kv = network.buses.base_kv[point_bus(network, points.kind, points.element)]
    for at, point_id in enumerate(points.ids):
        kind, element = Kind(points.kind[at]), points.element[at]
        quantity, place = TRAITS[kind].quantity, _SITE_WORDS[TRAITS[kind].site]
        row = {"id": as_text_cell(point_id), "quantity": quantity}
        if place == "branch":
            row["branch"] = as_text_cell(network.branches.ids[element // 2])
            row["end"] = list(_ENDS)[element % 2]
        else:
            row[place] = as_text_cell(place_ids[place][element])
        row["sigma"] = repr(float(points.sigma[at]))
        if points.deadband[at]:
            row["deadband"] = repr(float(points.deadband[at]))
        if points.source[at]:
            row["source"] = as_text_cell(points.source[at])
        yield row | _unit_cells(kind, float(points.to_pu[at]), network.base_mva, base_kv[at])


def _unit_cells(kind: Kind, to_pu: float, base_mva: float, base_kv: float) -> dict[str, str]:
    """The unit that needs no scale but a sign; failing that, the first unit and a scale."""
    units, usable = units_of(kind), usable_units(kind, base_kv)
    scales = {unit: float(to_pu / unit_to_pu(kind, unit, base_mva, base_kv)) for unit in usable}
    unit = next((unit for unit in usable if abs(abs(scales[unit]) - 1) < 1e-12), usable[0])
    cells = {"unit": unit} if unit != units[0] else {}
    return cells if abs(scales[unit] - 1) < 1e-12 else cells | {"scale": f"{scales[unit]:.14g}"}
