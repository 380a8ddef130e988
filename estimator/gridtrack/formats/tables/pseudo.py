"""The table of pseudo-measurement candidates: a points table that also holds values."""

import math
from pathlib import Path

import numpy as np

from gridtrack.errors import InputError
from gridtrack.external.table import PseudoTable
from gridtrack.formats.tables.points import Point, gather_points, read_point
from gridtrack.formats.tables.readings import read_time
from gridtrack.formats.tables.table import Columns, Row, read_table
from gridtrack.model.kinds import Kind
from gridtrack.network.model import Network

_COLUMNS = Columns(
    required=("id", "quantity", "value"),
    optional=("bus", "branch", "end", "switch", "sigma", "unit", "scale", "time", "priority"),
    numeric=("value", "sigma", "scale", "time", "priority"),
)
_USABLE = (Kind.V, Kind.P_BUS, Kind.Q_BUS, Kind.P_BRANCH, Kind.Q_BRANCH)


def parse_pseudo(text: str, path: Path, network: Network) -> PseudoTable:
    table = read_table(text, path, _COLUMNS)
    table.define_ids()
    rows = table.convert(lambda row: _candidate(row, network))
    if not rows:
        raise InputError(f"{path}: the table has no pseudo-measurements")
    points, *columns = zip(*rows, strict=True)
    return PseudoTable(gather_points(points), *np.array(columns, np.float64))


def _candidate(row: Row, network: Network) -> tuple[Point, float, float, float]:
    point = read_point(row, network, needs_sigma=False)
    if point.kind not in _USABLE:
        raise InputError("a pseudo-measurement is v, p or q at a bus, or p or q on a branch")
    if point.id[:2] in ("p@", "q@", "v@") and point.id[2:] in network.bus_index:
        raise InputError(f"id {point.id!r} is the name of a built-in candidate")
    value = row.number("value")
    if point.kind == Kind.V and not 0 < value * point.to_pu < 2:
        raise InputError(f"value is a voltage of {value * point.to_pu:g} pu; check its unit")
    priority = row.number("priority", math.nan)
    if "priority" in row.cells and not (priority >= 0 and priority.is_integer()):
        raise InputError(f"priority {row.cells['priority']} is not a whole number from 0 up")
    return point, value, read_time(row) if "time" in row.cells else math.nan, priority
