"""`gridtrack alarms`."""

import re
import time
from datetime import datetime
from pathlib import Path

from gridtrack.errors import InputError
from gridtrackd.commands.options import Count
from gridtrackd.tools import terminal

_UNIT_S = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}


def alarms(
    config: Path,
    /,
    *,
    active: bool = False,
    commands: bool = False,
    since: str | None = None,
    limit: Count | None = None,
    json: bool = False,
) -> None:
    """List the alarm history in the state file, oldest first. The daemon may be running.

    Args:
        config: The TOML config file.
        active: List the alarms that are active, with their ids, instead of the history.
        commands: List the operators' commands, instead of the alarms.
        since: Only from this time on: so long ago, as 30m, 12h or 7d, or as 2025-12-20T22:00.
        limit: List only this many, the newest.
        json: Print a JSON list of payloads.
    """
    from gridtrackd.config.settings import load_settings
    from gridtrackd.output.payloads import alarm_payload
    from gridtrackd.state.logs import read_alarms, read_commands

    if active and commands:
        raise InputError("--active and --commands cannot be given together")
    since_s = None if since is None else _parse_since(since)
    path = load_settings(config).state.path
    if path is None:
        raise InputError(f"{config}: [state] path is not set, so no alarm history is kept")
    if commands:
        outcomes = read_commands(path, limit=limit, since=since_s)
        payloads = [outcome.payload() for outcome in outcomes]
        lines = [terminal.plain(f"{terminal.moment(one.time)}  {one}") for one in outcomes]
        nothing = "No commands in the history."
    else:
        found = read_alarms(path, limit=limit, active_only=active, since=since_s)
        payloads = [alarm_payload(alarm) for alarm in found]
        lines = [terminal.alarm_line(alarm) for alarm in found]
        for line, payload in zip(lines, payloads, strict=True) if active else ():
            seen = ", acknowledged" if payload["acknowledged"] else ""
            line.append(f" [{payload['id']}{seen}]", "dim")
        nothing = "No active alarms." if active else "No alarms in the history."
    if json:
        terminal.print_json(payloads)
        return
    for line in lines or [terminal.plain(nothing)]:
        terminal.out.print(line)


def _parse_since(text: str) -> float:
    """A time without a zone is local, like those that are printed."""
    text = text.strip()
    if ago := re.fullmatch(rf"(\d+(?:\.\d+)?) ?({'|'.join(_UNIT_S)})", text):
        return time.time() - float(ago[1]) * _UNIT_S[ago[2]]
    if re.fullmatch(r"\d{9,10}(\.\d+)?", text):
        return float(text)
    try:
        return datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError, OSError):
        raise InputError(
            f"--since: {text!r} is neither a span, as 30m, 12h or 7d, "
            "nor a time, as 2025-12-20T22:00 or Unix seconds"
        ) from None
