"""The table of pseudo-measurement candidates: a points table that also holds values."""

import math
from typing import IO

import numpy as np

from gridtrack.errors import InputError
from gridtrack.external.table import PSEUDO_KINDS, PseudoTable
from gridtrack.formats.files import FilePath
from gridtrack.formats.meters import Point, gather_points
from gridtrack.formats.problems import Note
from gridtrack.formats.tables.columns import Columns
from gridtrack.formats.tables.points import PLACE_COLUMNS, PointReader
from gridtrack.formats.tables.table import Row, read_table
from gridtrack.formats.tables.times.meaning import Calendar
from gridtrack.model.kinds import Kind
from gridtrack.network.model import Network

_COLUMNS = Columns(
    "pseudo",
    required=("id", "quantity", "value"),
    optional=(*PLACE_COLUMNS, "sigma", "unit", "scale", "offset", "priority", "name"),
    numeric=("value", "sigma", "scale", "offset", "priority"),
)


def parse_pseudo(
    file: IO[bytes], path: FilePath, network: Network, note: Note, calendar: Calendar
) -> PseudoTable:
    reader = PointReader(table := read_table(file, path, _COLUMNS, note, calendar), network)
    rows = table.convert(lambda row: _candidate(row, reader.read(row, needs_sigma=False), network))
    if not rows:
        raise InputError(f"{path}: the table has no pseudo-measurements")
    points, *columns = zip(*rows, strict=True)
    return PseudoTable(gather_points(points), *np.array(columns, np.float64))


def _candidate(row: Row, point: Point, network: Network) -> tuple[Point, float, float, float]:
    if point.kind not in PSEUDO_KINDS:
        raise InputError("a pseudo-measurement is v, p or q at a bus, or p or q on a branch")
    if point.id[:2] in ("p@", "q@", "v@") and point.id[2:] in network.bus_index:
        raise InputError(f"id {point.id!r} is the name of a built-in candidate")
    # A candidate has one value, so its offset and its percentage are settled here.
    value = row.number("value")
    sigma = point.sigma + point.sigma_share * abs(value)
    value += point.offset_pu / point.to_pu
    point = point._replace(sigma=sigma, sigma_share=0.0, offset_pu=0.0)
    if point.kind == Kind.V and not 0 < value * point.to_pu < 2:
        raise InputError(f"value is a voltage of {value * point.to_pu:g} pu; check its unit")
    priority = row.number("priority", math.nan)
    if "priority" in row.cells and not (priority >= 0 and priority.is_integer()):
        raise InputError(f"priority {row.cells['priority']} is not a whole number from 0 up")
    return point, value, row.time, priority
