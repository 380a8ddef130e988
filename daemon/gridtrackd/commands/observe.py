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
from gridtrackd.tools.terminal import counted, note, say

if TYPE_CHECKING:
    from gridtrack import Network, Points
    from gridtrack.survey import Meter, Survey

_COLUMNS = ("id", "quantity", "bus", "branch", "end", "sigma")
_MOST_NAMES, _MOST_GROUPS = 30, 20


def observe(
    grid: Path, /, *, points: Path | None = None, switches: Path | None = None, json: bool = False
) -> None:
    """Report what the points can see, which of them nothing checks, and which meters to add.

    It takes every point as reporting, at the files' switch positions, and needs no broker.

    Args:
        grid: A TOML config, or a network file.
        points: The points table, in place of the config's or the network file's measurements.
        switches: A table of breakers, in place of the config's.
        json: Print the whole report as one JSON object.
    """
    from gridtrackd.config.grid import load_grid, settings_for, with_lines

    settings = settings_for(grid, points=points, switches=switches)
    with with_lines(grid):
        network, plan, _, keywords = load_grid(settings, note, needs_sigma=False)
    survey = gridtrack.observe(network, plan, time=time.time(), **keywords)
    meters = _table_rows(survey.meters_to_add, network, plan)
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


def _table_rows(
    meters: list["Meter"], network: "Network", points: "Points"
) -> list[dict[str, str | float | None]]:
    """Named and weighted as `init` would, under ids that the table does not have."""
    from gridtrackd.config.plan import VOLTAGE_SIGMA_PU, flow_sigma_mva, topic_id

    rows, taken = [], set(points.ids)
    sigma_mva = flow_sigma_mva(network)[network.branches.from_bus].tolist() if meters else []
    for meter in meters:
        if meter.branch is None:
            stem, end, sigma = f"{meter.quantity}{meter.bus}", None, VOLTAGE_SIGMA_PU
        else:
            stem, end = f"{meter.quantity}f{meter.branch}", "from"
            sigma = sigma_mva[network.branch_index[meter.branch]]
        taken.add(name := topic_id(stem, taken))
        cells = (name, meter.quantity, meter.bus, meter.branch, end, sigma)
        rows.append(dict(zip(_COLUMNS, cells, strict=True)))
    return rows


def _as_csv(rows: list[dict[str, str | float | None]]) -> str:
    from gridtrack.formats.tables.sheet import as_text_cell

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
