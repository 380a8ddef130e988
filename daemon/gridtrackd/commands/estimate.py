"""`gridtrack estimate`."""

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gridtrack
from gridtrack.errors import InputError
from gridtrack.options import Method, Options
from gridtrackd.tools import terminal
from gridtrackd.tools.terminal import Failure, counted, number, say

if TYPE_CHECKING:
    from gridtrack import Estimate, Network, Points, Step


def estimate(
    network: Path,
    /,
    *,
    points: Path | None = None,
    readings: Path | None = None,
    switches: Path | None = None,
    method: Method = Options.method,
    false_alarm_rate: float = Options.false_alarm_rate,
    zero_injection: str = "auto",
    trace: bool = False,
    json: bool = False,
) -> None:
    """Estimate one snapshot from files.

    Args:
        network: A MATPOWER, pandapower or power-grid-model file.
        points: The points table. Without it, the network file's own measurements.
        readings: The readings table. Without it, the network file's own values.
        switches: A table of breakers between the network's buses.
        method: The estimation method.
        false_alarm_rate: The chance that a clean snapshot raises an alarm.
        zero_injection: "auto", "none", or bus ids separated by commas.
        trace: Also show the running sum J against its threshold, row by row.
        json: Print the estimate and its alarms as one JSON object.
    """
    from gridtrackd.commands.outcome import is_usable, with_alarms
    from gridtrackd.tools.snapshot import newest_readings

    listed = [bus.strip() for bus in zero_injection.split(",")]
    options: dict[str, Any] = {
        "method": method,
        "false_alarm_rate": false_alarm_rate,
        "zero_injection": zero_injection if zero_injection in ("auto", "none") else listed,
    }
    grid, plan, values = _read_grid(network, switches, points, needs_values=readings is None)
    time = math.nan
    if readings is not None:
        plan, values, time = newest_readings(readings, plan)
    result = gridtrack.estimate(grid, plan, values, **options)
    if not math.isnan(time):
        alarms = [replace(alarm, time=time) for alarm in result.alarms]
        result = replace(result, time=time, alarms=alarms)
    steps = gridtrack.trace(grid, plan, values, **options) if trace else []

    if json:
        rows = [{"id": point} | step._asdict() for point, step in steps]
        terminal.print_json(with_alarms(result, 1) | ({"trace": rows} if trace else {}))
    else:
        if trace:
            _print_trace(steps)
        _print_estimate(result)
    if not is_usable(result):
        diverged = any(alarm.kind == "diverged" for alarm in result.alarms)
        cause = "the iteration diverged" if diverged else "the network is unobservable"
        raise Failure(f"no usable estimate: {cause}")


def _read_grid(
    path: Path, switches: Path | None, table: Path | None, *, needs_values: bool
) -> tuple["Network", "Points", dict[str, float]]:
    from gridtrack.formats import read_embedded
    from gridtrack.formats.tables.switches import add_switches

    if table is not None:
        if needs_values:
            raise InputError("--points needs --readings, a table with the columns id and value")
        network = gridtrack.read_network(path, switches=switches)
        return network, gridtrack.read_points(table, network), {}
    network, points, values = read_embedded(path)
    if not len(points):
        raise InputError(f"{path}: the file holds no measurements; give --points and --readings")
    return network if switches is None else add_switches(network, switches), points, values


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


def _print_estimate(result: "Estimate") -> None:
    decimals = {"vm_pu": 4, "vm_std_pu": 4, "va_deg": 4, "va_std_deg": 4, "p_mw": 3, "q_mvar": 3}
    columns = [
        [number(value, n) for value in getattr(result, name)] for name, n in decimals.items()
    ]
    terminal.print_table(("bus", *decimals), zip(result.bus_ids, *columns, strict=True))
    used = counted(int(result.residuals.used.sum()), "reading")
    say(f"\n{used} used, method {result.method}: {terminal.residual_test(result)}.")
    for remark in result.notes:
        say(remark, "yellow")
    for alarm in result.alarms:
        terminal.out.print(terminal.alarm_line(alarm, timed=False))
    if not result.alarms:
        say("No alarms.", "green")
