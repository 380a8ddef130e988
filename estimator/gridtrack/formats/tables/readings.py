"""The readings table."""

import math
from pathlib import Path

from gridtrack.errors import InputError
from gridtrack.formats.tables.table import Columns, Row, read_table
from gridtrack.model.points import Points
from gridtrack.timeline.readings import Readings
from gridtrack.timeline.stamps import parse_time

_COLUMNS = Columns(
    required=("id", "value"),
    optional=("time", "sigma", "quality"),
    numeric=("value", "time", "sigma"),
)
# No digits: 0 is good in some protocols and bad in others.
_QUALITIES = dict.fromkeys(("good", "ok", "valid", "true"), True)
_QUALITIES |= dict.fromkeys(("bad", "invalid", "questionable", "suspect", "false"), False)


def parse_readings(text: str, path: Path, points: Points) -> Readings:
    table = read_table(text, path, _COLUMNS)
    timed = any("time" in row.cells for row in table.rows)
    rows = table.convert(lambda row: _reading(row, points, timed))
    if not rows:
        raise InputError(f"{path}: the table has no readings")
    point, value, time, sigma, good = zip(*rows, strict=True)
    return Readings.of(point, value, time, sigma, good)


def _reading(row: Row, points: Points, timed: bool) -> tuple[int, float, float, float, bool]:
    point = row.find("id", points.index, "point")
    good = row.choice("quality", _QUALITIES) if "quality" in row.cells else True
    try:
        value = row.number("value")
    except InputError:
        if good:
            raise
        value = 0.0  # a reading flagged bad takes its point out, and its value is never used
    sigma = row.positive("sigma") if "sigma" in row.cells else math.nan
    return point, value, read_time(row) if timed else math.nan, sigma, good


def read_time(row: Row) -> float:
    cell = row.text("time")
    is_date = ":" in cell or cell[4:5] == "-" or "/" in cell or "T" in cell or cell.count(".") == 2
    return parse_time(cell if is_date else row.number("time"))
