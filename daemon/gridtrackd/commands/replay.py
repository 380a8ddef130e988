"""`gridtrack replay`."""

from contextlib import ExitStack
from pathlib import Path

from gridtrack.errors import InputError
from gridtrackd.tools import terminal
from gridtrackd.tools.terminal import Failure, counted, note, say


def replay(
    grid: Path,
    file: Path,
    /,
    *,
    points: Path | None = None,
    switches: Path | None = None,
    dates: str | None = None,
    time_zone: str | None = None,
    json: bool = False,
    csv: Path | None = None,
) -> None:
    """Run a recording or a readings table through the estimator, as fast as it goes.

    It needs no broker, and leaves the state file alone.

    Args:
        grid: A TOML config, or a network file.
        file: A recording from `gridtrack record`, or a readings table.
        points: The points table, in place of the config's or the network file's measurements.
        switches: A table of breakers, in place of the config's.
        dates: How to read dates that the table leaves open: day-first, month-first, year-first,
            serial, compact or unix.
        time_zone: Where the table's clock is, such as Europe/Berlin. Without it, UTC.
        json: Print a line of JSON for each scan: its estimate, `branch`, `alarms` and `events`.
        csv: Also write every scan's results as CSV files into this folder.
    """
    from gridtrackd.commands.outcome import is_usable, with_alarms
    from gridtrackd.config.grid import NoPoints, settings_for, with_lines
    from gridtrackd.output.payloads import alarm_payload
    from gridtrackd.tools.playback import Playback
    from gridtrackd.tools.spreadsheets import branch_columns, open_spreadsheets

    settings = settings_for(
        grid, for_readings=True, points=points, switches=switches, dates=dates, time_zone=time_zone
    )
    with with_lines(grid):
        try:
            playback = Playback(settings, note, table=file)
        except NoPoints:
            raise InputError(
                f"{settings.network.case}: the file holds no measurements; give --points"
            ) from None
    network, heartbeat = playback.tracker.network, terminal.Heartbeat()
    scans = usable = raised = 0
    with ExitStack() as stack:
        sheets = stack.enter_context(open_spreadsheets(csv, network)) if csv else None
        bar = stack.enter_context(terminal.progress(results_on_stdout=json))
        task = bar.add_task("0 scans", total=1)
        for scans, estimate in enumerate(playback.scans(file), 1):
            usable += is_usable(estimate)
            raised += sum(alarm.state == "raised" for alarm in estimate.events)
            if sheets:
                sheets.add(estimate)
            if json:
                events = [alarm_payload(alarm) for alarm in estimate.events]
                more = {"branch": branch_columns(estimate, network), "events": events}
                terminal.print_json(with_alarms(estimate, scans) | more)
            else:
                # On a terminal, lines have to go through the bar's console to scroll above it.
                shared = terminal.out.is_terminal and terminal.err.is_terminal
                for alarm in estimate.events:
                    (terminal.err if shared else terminal.out).print(terminal.alarm_line(alarm))
            bar.update(task, completed=playback.share_done, description=counted(scans, "scan"))
            heartbeat.beat(counted(scans, "scan"), playback.share_done)
        bar.update(task, completed=1)

    tell = note if json else say
    tell(f"{counted(scans, 'scan')}, {usable:,} usable; {counted(raised, 'alarm')} raised.")
    if playback.refused:
        causes = ", ".join(f"{count:,} {cause}" for cause, count in playback.refused.items())
        tell(f"Messages refused in whole or in part: {causes}.")
    if playback.tracker.skipped:
        tell(f"{counted(playback.tracker.skipped, 'reading')} skipped as late or repeated.")
    if not usable:
        raise Failure(f"{file}: no usable estimate")
