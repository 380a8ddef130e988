"""`gridtrack alarms`."""

from pathlib import Path

from gridtrack.errors import InputError
from gridtrackd.commands.options import Count
from gridtrackd.tools import terminal


def alarms(
    config: Path, /, *, active: bool = False, limit: Count | None = None, json: bool = False
) -> None:
    """List the alarm history in the state file, oldest first. The daemon may be running.

    Args:
        config: The TOML config file.
        active: List the alarms that are active, instead of the history.
        limit: List only this many, the newest.
        json: Print a JSON list of alarm payloads.
    """
    from gridtrackd.config.settings import load_settings
    from gridtrackd.output.payloads import alarm_payload
    from gridtrackd.state.store import read_history

    path = load_settings(config).state.path
    if path is None:
        raise InputError(f"{config}: [state] path is not set, so no alarm history is kept")
    found = read_history(path, limit=limit, active_only=active)
    if json:
        terminal.print_json([alarm_payload(alarm) for alarm in found])
        return
    for alarm in found:
        terminal.out.print(terminal.alarm_line(alarm))
    if not found:
        terminal.say("No active alarms." if active else "No alarms in the history.")
