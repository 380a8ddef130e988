"""`gridtrack observe`."""

import csv
import io
import time
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import gridtrack
from gridtrack.alarms import name_some
from gridtrackd.tools import terminal
from gridtrackd.tools.terminal import counted, say

if TYPE_CHECKING:
    from gridtrack import Points
    from gridtrack.survey import Meter, Survey

_COLUMNS = ("id", "quantity", "bus", "branch", "end", "sigma")
_MOST_NAMES, _MOST_GROUPS = 30, 20


def observe(config: Path, /, *, json: bool = False) -> None:
    """Report what the points can see, which of them nothing checks, and which meters to add.

    It takes every point as reporting, at the files' switch positions, and needs no broker.

    Args:
        config: The TOML config file.
        json: Print the whole report as one JSON object.
    """
    from gridtrackd.config.grid import load_grid, tracker_keywords
    from gridtrackd.config.settings import load_settings

    settings = load_settings(config)
    network, points = load_grid(settings)
    keywords = tracker_keywords(settings, network)
    survey = gridtrack.observe(network, points, time=time.time(), **keywords)
    meters = _table_rows(survey.meters_to_add, points)
    if json:
        terminal.print_json(
            {"schema": 1, "observable": not survey.observability.unobservable_buses}
            | asdict(survey.observability)
            | {"pseudo_measurements": survey.pseudo_measurements, "meters_to_add": meters}
        )
        return
    _print_survey(survey)
    if meters:
        say(f"\nA smallest set of meters that makes it observable ({len(meters):,}):", "bold")
        print(terminal.plain(_as_csv(meters)).plain, end="")


def _table_rows(meters: list["Meter"], points: "Points") -> list[dict[str, str | float | None]]:
    """Named and weighted as in the standard plan, under ids that the table does not have."""
    rows, taken = [], set(points.ids)
    for meter in meters:
        on_branch = meter.branch is not None
        stem = f"{meter.quantity}f{meter.branch}" if on_branch else f"{meter.quantity}{meter.bus}"
        name = stem.replace("+", "_").replace("#", "_")  # an id ends a topic
        while name in taken:
            name += "_new"
        taken.add(name)
        end, sigma = ("from", 1.0) if on_branch else (None, 0.004)
        cells = (name, meter.quantity, meter.bus, meter.branch, end, sigma)
        rows.append(dict(zip(_COLUMNS, cells, strict=True)))
    return rows


def _as_csv(rows: list[dict[str, str | float | None]]) -> str:
    from gridtrack.formats.tables.table import as_text_cell

    text = io.StringIO()
    lines = (
        [as_text_cell(cell) if isinstance(cell, str) else cell for cell in row.values()]
        for row in rows
    )
    csv.writer(text, lineterminator="\n").writerows([_COLUMNS, *lines])
    return text.getvalue()


def _print_survey(survey: "Survey") -> None:
    seen = survey.observability
    if seen.unobservable_buses:
        _print_names("Not observable from the meters", seen.unobservable_buses, "bus", "yellow")
    else:
        say("Observable: the meters determine every energised bus.", "green")
    _print_groups("Observable islands", seen.islands, "bus")
    _print_names("Critical points, which nothing checks", seen.critical_points, "point")
    _print_groups("Critical sets, whose errors look alike", seen.critical_sets, "point")
    if seen.unobservable_buses:
        _print_names("Pseudo-measurements chosen", survey.pseudo_measurements, "value")


def _print_names(title: str, names: list[str], noun: str, style: str = "") -> None:
    listed = f" ({counted(len(names), noun)}): {name_some(names, _MOST_NAMES)}"
    say(f"{title}{listed if names else ': none'}.", style)


def _print_groups(title: str, groups: list[list[str]], noun: str) -> None:
    say(f"{title}: {len(groups):,}" if groups else f"{title}: none.")
    for names in groups[:_MOST_GROUPS]:
        say(f"  {counted(len(names), noun)}: {name_some(names, _MOST_NAMES)}")
    if len(groups) > _MOST_GROUPS:
        say(f"  and {len(groups) - _MOST_GROUPS:,} more; --json lists them all")
