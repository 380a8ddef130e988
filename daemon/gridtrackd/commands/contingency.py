"""`gridtrack contingency`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from gridtrack.alarms import name_some
from gridtrack.errors import InputError
from gridtrackd.tools import terminal
from gridtrackd.tools.terminal import Failure, counted, note, say

if TYPE_CHECKING:
    from gridtrack import Network

_MOST_LINES = 10  # of each kind, under one outage


def contingency(
    grid: Path,
    /,
    *,
    branch: Annotated[tuple[str, ...], Parameter(show_default=False)] = (),
    readings: Path | None = None,
    points: Path | None = None,
    switches: Path | None = None,
    dates: str | None = None,
    time_zone: str | None = None,
    json: bool = False,
) -> None:
    """Take branches out of the estimated grid one at a time, and list what passes its limits.

    The estimate is the daemon's retained one; failing that it is made from the state file, from a
    readings.csv beside the config, or from the case's own measurements.

    Args:
        grid: A TOML config, or a network file.
        branch: A branch to take out, by its id, its name or its buses (4-5); it can be repeated.
            Without it, each internal one.
        readings: Estimate from this readings table instead.
        points: The points table, in place of the config's or the network file's measurements.
        switches: A table of breakers, in place of the config's.
        dates: How to read dates that the table leaves open: day-first, month-first, year-first,
            serial, compact or unix.
        time_zone: Where the table's clock is, such as Europe/Berlin. Without it, UTC.
        json: Print the whole study as one JSON object.
    """
    from gridtrack.network.contingency import UnknownState
    from gridtrackd.config.grid import external_buses, load_grid, settings_for, with_lines
    from gridtrackd.tools.operating_point import find_present
    from gridtrackd.tools.outages import Outages

    settings = settings_for(
        grid,
        for_readings=readings is not None,
        points=points,
        switches=switches,
        dates=dates,
        time_zone=time_zone,
    )
    with with_lines(grid):
        if settings.estimator.method == "dc":
            raise InputError('[estimator] method: "dc" gives no voltages to start from')
        files = load_grid(settings, note, readings=readings)
    network, config = files.network, None if grid == settings.network.case else grid
    asked = list(dict.fromkeys(_find_branch(network, name) for name in branch))
    present = find_present(settings, files, config, readings)
    when = "" if math.isnan(present.time) else f", as of {terminal.moment(present.time)}"
    for line in (*present.remarks, f"Starting from {present.source}{when}."):
        note(line)
    try:
        outages = Outages(network, present.state, external_buses(settings, network))
    except UnknownState as error:
        hint = "A power flow needs every energised bus: add meters, or [external] to the config."
        raise Failure(f"no usable estimate: {error}", hint) from None
    if idle := [network.branches.ids[at] for at in asked if not outages.carries_power(at)]:
        raise InputError(f"--branch: the estimate has {name_some(idle)} out of service already")
    if not outages.rated_branches:
        note("No branch has a rating, so no overload can be found.")

    branches, reports = asked or outages.internal_branches.tolist(), []
    with terminal.progress() as bar:
        for at in bar.track(branches, description=counted(len(branches), "outage")):
            reports.append(outages.without(at, in_full=bool(asked)))
    if json:
        about = {"schema": 1, "source": present.source, "time": present.time}
        terminal.print_json(about | {"before": outages.before(), "outages": reports})
    else:
        _print_study(outages.before(), reports, in_full=bool(asked))


def _find_branch(network: "Network", name: str) -> int:
    try:
        return network.find_branch(name)
    except InputError as error:
        raise InputError(f"--branch: {error}") from None


def _print_study(before: dict[str, Any], reports: list[dict[str, Any]], *, in_full: bool) -> None:
    _print_block("Before any outage", _violation_lines(before, compared=False))
    troubled = 0
    for report in reports:
        lines = _violation_lines(report, compared=True)
        if not report["converged"]:
            lines.insert(0, "the power flow does not converge; the grid may not survive this")
        if buses := report["cut_off_buses"]:
            power = f"net injection {report['cut_off_mw']:z.1f} MW"
            lines.insert(0, f"cuts off {counted(len(buses), 'bus')} ({power}): {name_some(buses)}")
        troubled += bool(lines)
        if lines or in_full:
            _print_block(f"Without {_branch_name(report)}", lines)
    say(f"{counted(len(reports), 'outage')} studied, {troubled:,} with findings.", "bold")


def _print_block(title: str, lines: list[str]) -> None:
    say(f"{title}:" if lines else f"{title}: within limits.", "yellow" if lines else "green")
    for line in lines:
        say(f"  {line}")


def _violation_lines(report: dict[str, Any], *, compared: bool) -> list[str]:
    overloads = [
        f"overload on {_branch_name(one)}: {one['mva']:.1f} MVA, "
        f"{one['mva'] / one['rating_mva']:.0%} of its rating"
        + (f" (was {one['before_mva'] / one['rating_mva']:.0%})" if compared else "")
        for one in report["overloads"]
    ]
    voltages = [
        f"{'low' if one['vm_pu'] < one['limit_pu'] else 'high'} voltage at bus {one['bus']}: "
        f"{one['vm_pu']:.4f} pu, limit {one['limit_pu']:g}"
        + (f" (was {one['before_pu']:.4f})" if compared else "")
        for one in report["voltage_violations"]
    ]
    for lines in (overloads, voltages):
        if len(lines) > _MOST_LINES:
            lines[_MOST_LINES:] = [f"and {len(lines) - _MOST_LINES:,} more; --json lists them all"]
    return overloads + voltages


def _branch_name(report: dict[str, Any]) -> str:
    return f"branch {report['branch']} ({report['from_bus']}–{report['to_bus']})"
