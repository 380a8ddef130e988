"""The history of one bus, branch, switch or point, or of J, as charts."""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from gridtrack.arrays import Floats
from gridtrack.model.points import standard_to_pu
from gridtrackd.state.history import Table
from gridtrackd.state.history.archive import Archive
from gridtrackd.web.dashboard.elements import meters
from gridtrackd.web.dashboard.grid import Grid, View

CHART_SCANS = 1500  # about one for each pixel
_MOST_METERS = 3  # in one chart


class Line(NamedTuple):
    role: str  # "estimated", "measured", "position" or "limit"
    label: str
    column: str
    element_id: str
    scale: float = 1.0  # with the offset, from a point's own unit to the chart's
    offset: float = 0.0


class Chart(NamedTuple):
    title: str
    lines: list[Line]


def trend_view(
    grid: Grid, archive: Archive, element: tuple[Table, int], start: float, end: float, most: int
) -> View:
    charts = _charts(grid, *element)
    lines = [line for chart in charts for line in chart.lines]
    series = archive.series([(line.column, line.element_id) for line in lines], start, end, most)
    values = iter(series.values)
    drawn = [
        {
            "title": chart.title,
            "lines": [
                _line(line.role, line.label, line.offset + line.scale * next(values))
                for line in chart.lines
            ],
        }
        for chart in charts
    ]
    names = _names(grid, *element)
    spells = [
        spell
        for spell in archive.spells(start, end, {name for _, name in names})
        if any(name in getattr(spell.alarm, field) for field, name in names)
    ]
    alarms = [(spell.raised, spell.cleared) for spell in spells]
    return {"start": start, "end": end, "time": series.time, "charts": drawn, "alarms": alarms}


def objective_view(archive: Archive, start: float, end: float, most: int) -> View:
    series = archive.series([], start, end, most)
    tests = [
        (one.objective, one.threshold) if one.dof else (np.nan,) * 2 for one in series.summaries
    ]
    objective, threshold = np.array(tests).reshape(-1, 2).T
    lines = [_line("estimated", "J", objective), _line("limit", "threshold", threshold)]
    spells = (spell for spell in archive.spells(start, end) if spell.alarm.kind != "limit")
    alarms = [(spell.raised, spell.cleared) for spell in spells]  # a limit says nothing of the fit
    charts = [{"title": "Residual sum J", "lines": lines}]
    return {"start": start, "end": end, "time": series.time, "charts": charts, "alarms": alarms}


def trend_rows(trend: View) -> Iterator[tuple[Any, ...]]:
    lines = [(chart["title"], line) for chart in trend["charts"] for line in chart["lines"]]
    yield "time", *(f"{title}: {line['label']}" for title, line in lines)
    times = (datetime.fromtimestamp(time, UTC) for time in trend["time"].tolist())
    stamps = [time.isoformat(timespec="milliseconds") for time in times]
    yield from zip(stamps, *(line["values"].tolist() for _, line in lines), strict=True)


def _line(role: str, label: str, values: Floats) -> View:
    return {"role": role, "label": label, "values": values}


def _names(grid: Grid, table: Table, index: int) -> list[tuple[str, str]]:
    """The fields and ids by which an alarm can name an element or its meters."""
    ids = grid.layout.ids
    if table == "point":
        return [("points", ids["point"][index])]
    names = [("points", ids["point"][point]) for point in meters(grid, table, index)[:20]]
    if table == "bus":
        return [*names, ("buses", ids["bus"][index])]
    branch = [("branches", one) for one in ids["branch"][index : index + 1]]
    return [*names, *branch, ("switches", ids["switch"][index])]


def _charts(grid: Grid, table: Table, index: int) -> list[Chart]:
    own_id = grid.layout.ids[table][index]
    if table == "point":
        title = ", ".join(filter(None, [grid.quantities[index], grid.unit(index)]))
        return [
            Chart(title, [Line(role, role, role, own_id) for role in ("estimated", "measured")]),
            Chart("Normalized residual, σ", [Line("estimated", "residual", "normalized", own_id)]),
        ]
    points = meters(grid, table, index)

    def chart(title: str, column: str, quantity: str, bus: int = -1) -> Chart:
        own = [
            p for p in points if grid.quantities[p] == quantity and bus in (-1, grid.point_bus[p])
        ]
        estimated = Line("estimated", "estimated", column, own_id)
        return Chart(title, [estimated, *(_measured(grid, p) for p in own[:_MOST_METERS])])

    if table == "bus":
        return [
            chart("Voltage, pu", "vm_pu", "v"),
            chart("Injection, MW", "p_mw", "p"),
            chart("Injection, Mvar", "q_mvar", "q"),
        ]
    if table == "switch":
        position = Chart("Position in the estimate", [Line("position", "closed", "closed", own_id)])
        return [position, *(_charts(grid, "point", point)[0] for point in points[:2])]
    # The from end, unless only the other is metered.
    tail, head = (int(end[index]) for end in grid.network.switch_ends)
    end, bus = ("to", head) if points and tail not in grid.point_bus[points] else ("from", tail)
    loading = Chart("Loading, %", [Line("estimated", "estimated", "loading_percent", own_id)])
    return [
        chart(f"MW into the {end} end", f"p_{end}_mw", "p", bus),
        chart(f"Mvar into the {end} end", f"q_{end}_mvar", "q", bus),
        *([chart("Current, A", f"i_{end}_a", "i", bus)] if grid.network.buses.base_kv[bus] else []),
        *([loading] if np.isfinite(grid.network.branches.rating_mva[index]) else []),
    ]


def _measured(grid: Grid, point: int) -> Line:
    points, one = grid.points, slice(point, point + 1)
    standard = standard_to_pu(grid.network, points.kind[one], points.element[one]).item()
    scale, offset = points.to_pu[point] / standard, points.offset_pu[point] / standard
    return Line(
        "measured", grid.label("point", point), "measured", points.ids[point], scale, offset
    )
