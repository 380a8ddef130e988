"""`gridtrack estimate`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

import gridtrack
from gridtrack.errors import InputError
from gridtrack.options import Method
from gridtrackd.tools import terminal
from gridtrackd.tools.terminal import Failure, counted, note, number, say

if TYPE_CHECKING:
    from gridtrack import Estimate, Network, Step
    from gridtrackd.config.settings import Settings

_BUS_COLUMNS = ("vm_pu", "vm_std_pu", "va_deg", "va_std_deg", "p_mw", "q_mvar")
_DECIMALS = {"pu": 4, "deg": 4, "mw": 3, "mvar": 3}  # by unit; amperes and percent get one


def estimate(
    grid: Annotated[Path, Parameter(name="NETWORK_OR_CONFIG")],
    /,
    *,
    points: Path | None = None,
    readings: Path | None = None,
    switches: Path | None = None,
    method: Method | None = None,
    false_alarm_rate: float | None = None,
    zero_injection: str | None = None,
    dates: str | None = None,
    time_zone: str | None = None,
    trace: bool = False,
    json: bool = False,
    csv: Path | None = None,
) -> None:
    """Estimate one snapshot from files.

    Args:
        grid: A network file, or a TOML config. The options below override a config's keys.
        points: The points table. Without it, the network file's own measurements.
        readings: The readings table. Without it, the network file's own values, or the
            readings.csv beside a config.
        switches: A table of breakers between the network's buses.
        method: The estimation method; full by default.
        false_alarm_rate: The chance that a clean snapshot raises an alarm; 0.01 by default.
        zero_injection: "auto" (the default), "none", or buses separated by commas.
        dates: How to read dates that the table leaves open: day-first, month-first, year-first,
            serial, compact or unix.
        time_zone: Where the table's clock is, such as Europe/Berlin. Without it, UTC.
        trace: Also show the running sum J against its threshold, row by row.
        json: Print the estimate and its alarms as one JSON object.
        csv: Also write the results as CSV files into this folder.
    """
    from gridtrackd.commands.outcome import is_usable, with_alarms
    from gridtrackd.config.grid import (
        NoPoints,
        load_grid,
        settings_for,
        with_lines,
    )
    from gridtrackd.tools.snapshot import newest_readings
    from gridtrackd.tools.spreadsheets import branch_columns, open_spreadsheets

    settings = settings_for(
        grid,
        for_readings=True,
        pipe_is_network=True,
        points=points,
        switches=switches,
        dates=dates,
        time_zone=time_zone,
    )
    readings = readings or _readings_beside(grid, settings)
    with with_lines(grid):
        try:
            network, plan, values, options = load_grid(settings, note, readings=readings)
        except NoPoints:
            case = settings.network.case
            raise InputError(
                f"{case}: the file holds no measurements; give --points and --readings"
            ) from None
    chosen = {
        "method": method,
        "false_alarm_rate": false_alarm_rate,
        "zero_injection": _zero_injection(zero_injection, network),
    }
    options |= {key: value for key, value in chosen.items() if value is not None}
    time = math.nan
    if readings is not None:
        plan, values, time = newest_readings(readings, settings, network, plan)
        options["time"] = None if math.isnan(time) else time
    result = gridtrack.estimate(network, plan, values, **options)
    steps = gridtrack.trace(network, plan, values, **options) if trace else []

    if csv is not None:
        with open_spreadsheets(csv, network) as sheets:
            sheets.add(replace(result, time=time, events=result.alarms))
    if json:
        rows = [{"id": point} | step._asdict() for point, step in steps]
        payload = with_alarms(result, 1) | {"branch": branch_columns(result, network)}
        terminal.print_json(payload | ({"trace": rows} if trace else {}))
    else:
        if trace:
            _print_trace(steps)
        _print_estimate(result, network)
    if not is_usable(result):
        diverged = any(alarm.kind == "diverged" for alarm in result.alarms)
        cause = "the iteration diverged" if diverged else "the network is unobservable"
        raise Failure(f"no usable estimate: {cause}")


def _readings_beside(grid: Path, settings: "Settings") -> Path | None:
    """None where the network file's own values are meant."""
    if settings.network.points is None:
        return None
    if grid != settings.network.case and (beside := grid.with_name("readings.csv")).is_file():
        note(f"Taking the readings in {beside}.")
        return beside
    raise InputError("a points table needs --readings, a table with the columns id and value")


def _zero_injection(text: str | None, network: "Network") -> str | list[str] | None:
    if text in (None, "auto", "none"):
        return text
    try:
        return [network.buses.ids[network.find_bus(bus)] for bus in str(text).split(",")]
    except InputError as error:
        raise InputError(f"--zero-injection: {error}") from None


def _print_trace(steps: list[tuple[str, "Step"]]) -> None:
    rows = (
        (
            point,
            number(step.objective, 2),
            number(step.threshold, 2) if step.dof else "-",
            str(step.dof),
            "suspect" if step.suspect else "",
        )
        for point, step in steps
    )
    terminal.print_table(("point", "J", "threshold", "dof", "test"), rows)
    say("")


def _print_columns(
    noun: str, ids: Sequence[str], names: Sequence[str], columns: dict[str, Any]
) -> None:
    """Names go last, where their lengths upset no column."""
    cells = [
        [number(value, _DECIMALS.get(title.rpartition("_")[2], 1)) for value in column]
        for title, column in columns.items()
    ]
    named = {"name": names} if any(names) else {}
    rows = zip(ids, *cells, *named.values(), strict=True)
    terminal.print_table((noun, *columns, *named), rows, ends_with_text=bool(named))


def _print_estimate(result: "Estimate", network: "Network") -> None:
    by_bus = {name: getattr(result, name) for name in _BUS_COLUMNS}
    _print_columns("bus", result.bus_ids, network.buses.names[network.buses.listed], by_bus)
    if len(network.branches):
        say("")
        _print_columns("branch", network.branches.ids, network.branches.names, vars(result.flows))
    used = counted(int(result.residuals.used.sum()), "reading")
    say(f"\n{used} used, method {result.method}: {terminal.residual_test(result)}.")
    for remark in result.notes:
        say(remark, "yellow")
    for alarm in result.alarms:
        terminal.out.print(terminal.alarm_line(alarm, timed=False))
    if not result.alarms:
        say("No alarms.", "green")
