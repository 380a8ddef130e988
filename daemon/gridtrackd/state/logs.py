"""The state file's logs of alarm events and of commands. A row's number is when it was stored."""

import sqlite3
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import TypeVar

import msgspec

from gridtrack.alarms import Alarm
from gridtrackd.config.settings import StateSettings
from gridtrackd.ingest.commands import Outcome
from gridtrackd.output.times import calendar_time
from gridtrackd.state import file

RECENT_ENTRIES = 100  # of each log, that the daemon holds for the dashboard

Entry = TypeVar("Entry", Alarm, Outcome)


def read_alarms(
    path: str | Path,
    *,
    limit: int | None = None,
    active_only: bool = False,
    since: float | None = None,
) -> list[Alarm]:
    """The last `limit` alarm events, oldest first; or the active alarms. Safe beside a daemon."""
    with file.reading(Path(path)) as database:
        if file.is_empty(database, Path(path)):
            return []
        table = "active_alarms" if active_only else "alarm_events"
        rows = database.execute(f"SELECT rowid, alarm FROM {table} ORDER BY rowid DESC")
        return _last(rows, Alarm, limit, since)


def read_commands(
    path: str | Path, *, limit: int | None = None, since: float | None = None
) -> list[Outcome]:
    """Those that were carried out, oldest first. Safe beside a daemon."""
    with file.reading(Path(path)) as database:
        return [] if file.is_empty(database, Path(path)) else last_commands(database, limit, since)


def recent_alarms(database: sqlite3.Connection, limit: int) -> list[Alarm]:
    """The last events, oldest first, at the times under which history has their scans."""
    query = "SELECT number, alarm FROM alarm_events ORDER BY number DESC LIMIT ?"
    return [
        on_calendar(msgspec.msgpack.decode(packed, type=Alarm), number / 1e6)
        for number, packed in reversed(database.execute(query, (limit,)).fetchall())
    ]


def on_calendar(event: Alarm, stored_at: float) -> Alarm:
    return replace(event, time=calendar_time(event.time, stored_at))


def last_commands(
    database: sqlite3.Connection, limit: int | None, since: float | None = None
) -> list[Outcome]:
    if not file.has_commands(database):
        return []
    return _last(database.execute("SELECT * FROM commands ORDER BY 1 DESC"), Outcome, limit, since)


def prune(database: sqlite3.Connection, settings: StateSettings) -> None:
    oldest = (time.time() - 86_400 * settings.history_days) * 1e6
    for table in ("alarm_events", "commands"):
        database.execute(f"DELETE FROM {table} WHERE number < ?", (oldest,))
        database.execute(
            f"DELETE FROM {table} WHERE number <= "
            f"(SELECT number FROM {table} ORDER BY number DESC LIMIT 1 OFFSET ?)",
            (settings.history_events,),
        )


def _last(
    rows: Iterable[tuple[int, bytes]], kind: type[Entry], limit: int | None, since: float | None
) -> list[Entry]:
    def newest_first() -> Iterator[Entry]:
        for number, packed in rows:
            entry = msgspec.msgpack.decode(packed, type=kind)
            if since is None or calendar_time(entry.time, number / 1e6) >= since:
                yield entry

    return list(islice(newest_first(), limit and min(limit, 2**62)))[::-1]
