"""`gridtrack replay`."""

from pathlib import Path

from gridtrackd.tools import terminal
from gridtrackd.tools.terminal import Failure, counted, note, say


def replay(config: Path, file: Path, /, *, json: bool = False) -> None:
    """Run a recording or a readings table through the estimator, as fast as it goes.

    It needs no broker, and leaves the state file alone.

    Args:
        config: The TOML config file.
        file: A recording from `gridtrack record`, or a table of id, value and time.
        json: Print a line of JSON for each scan: its estimate, `alarms` and `events`.
    """
    from gridtrackd.commands.outcome import is_usable, with_alarms
    from gridtrackd.config.settings import load_settings
    from gridtrackd.output.payloads import alarm_payload
    from gridtrackd.tools.playback import Playback

    playback = Playback(load_settings(config), note)
    scans = usable = raised = 0
    with terminal.progress(results_on_stdout=json) as bar:
        task = bar.add_task("0 scans", total=1)
        for scans, estimate in enumerate(playback.scans(file), 1):
            usable += is_usable(estimate)
            raised += sum(alarm.state == "raised" for alarm in estimate.events)
            if json:
                events = [alarm_payload(alarm) for alarm in estimate.events]
                terminal.print_json(with_alarms(estimate, scans) | {"events": events})
            else:
                # On a terminal, lines have to go through the bar's console to scroll above it.
                shared = terminal.out.is_terminal and terminal.err.is_terminal
                for alarm in estimate.events:
                    (terminal.err if shared else terminal.out).print(terminal.alarm_line(alarm))
            bar.update(task, completed=playback.share_done, description=counted(scans, "scan"))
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
