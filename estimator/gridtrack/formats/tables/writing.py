"""Writes a points table, and its values as a readings table."""

import csv
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from gridtrack.errors import InputError
from gridtrack.formats.files import FilePath
from gridtrack.formats.tables.points import COLUMNS, ENDS, SITE_WORDS
from gridtrack.formats.tables.sheet import as_text_cell
from gridtrack.model.kinds import TRAITS, Kind, Site
from gridtrack.model.points import Points, point_bus
from gridtrack.model.units import unit_to_pu, units_of, usable_units
from gridtrack.network.model import Network


def write_points(path: FilePath, network: Network, points: Points) -> None:
    """Write a table that `read_points` reads back to the same points."""
    rows = list(_rows(network, points))
    header = ["id", "quantity", "bus", "branch", "end", "sigma"]
    header += [
        name for name in COLUMNS.optional if name not in header and any(name in row for row in rows)
    ]
    write_rows(path, header, rows)


def write_values(path: FilePath, values: Mapping[str, float]) -> None:
    rows = ({"id": as_text_cell(name), "value": repr(value)} for name, value in values.items())
    write_rows(path, ["id", "value"], rows)


def write_rows(path: FilePath, header: list[str], rows: Iterable[dict[str, str]]) -> None:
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
        quantity, place = TRAITS[kind].quantity, SITE_WORDS[TRAITS[kind].site]
        row = {"id": as_text_cell(point_id), "quantity": quantity}
        if TRAITS[kind].site == Site.BRANCH:
            row["branch"] = as_text_cell(network.branches.ids[element])
        elif place == "branch":
            row["branch"] = as_text_cell(network.branches.ids[element // 2])
            row["end"] = list(ENDS)[element % 2]
        else:
            row[place] = as_text_cell(place_ids[place][element])
        row["sigma"] = repr(float(points.sigma[at]))
        if points.sigma_share[at]:
            row["sigma"] += f"+{100 * points.sigma_share[at]:.14g}%"
        if points.forecast[at]:
            row["forecast"] = "true"
        if points.name[at]:
            row["name"] = as_text_cell(points.name[at])
        if points.deadband[at]:
            row["deadband"] = repr(float(points.deadband[at]))
        if points.source[at]:
            row["source"] = as_text_cell(points.source[at])
        if points.in_steps[at]:
            scale, offset = f"{points.to_pu[at]:.14g}", f"{points.offset_pu[at]:.14g}"
            yield row | {"unit": "step", "scale": scale, "offset": offset}
            continue
        row |= _unit_cells(kind, float(points.to_pu[at]), network.base_mva, base_kv[at])
        if points.offset_pu[at]:
            unit_pu = unit_to_pu(kind, row.get("unit"), network.base_mva, base_kv[at])
            row["offset"] = f"{points.offset_pu[at] / unit_pu:.14g}"
        yield row


def _unit_cells(kind: Kind, to_pu: float, base_mva: float, base_kv: float) -> dict[str, str]:
    """The unit that needs no scale but a sign; failing that, the first unit and a scale."""
    units, usable = units_of(kind), usable_units(kind, base_kv)
    scales = {unit: float(to_pu / unit_to_pu(kind, unit, base_mva, base_kv)) for unit in usable}
    unit = next((unit for unit in usable if abs(abs(scales[unit]) - 1) < 1e-12), usable[0])
    cells = {"unit": unit} if unit != units[0] else {}
    return cells if abs(scales[unit] - 1) < 1e-12 else cells | {"scale": f"{scales[unit]:.14g}"}
