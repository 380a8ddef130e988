"""What survives a restart: switch positions, alarms, commands and the last readings.

Positions, settings and alarms are written as they change, readings at intervals. Events that must
not be lost wait in an inbox from their arrival until the worker has stored their effect. A failed
write never stops the estimator: the store keeps what it owes the file in memory, and tries again
at the next save.
"""

import contextlib
import math
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

import msgspec
import structlog

from gridtrack.alarms import Alarm
from gridtrack.errors import InputError
from gridtrack.results import Checkpoint
from gridtrackd.config.settings import StateSettings
from gridtrackd.ingest.commands import Outcome
from gridtrackd.ingest.events import MOST_DURABLE_EVENTS, Durable, decisive
from gridtrackd.output.metrics import Metrics
from gridtrackd.output.payloads import plain
from gridtrackd.state import file, logs
from gridtrackd.state.file import FAILURES, StateFile, StateUnavailable

log = structlog.get_logger()

SavedReadings = Mapping[str, tuple[float, float, float | None, bool]]
NumberedEvent = tuple[int, Alarm]

_pack = msgspec.msgpack.Encoder(enc_hook=plain).encode
_unpack_alarm = msgspec.msgpack.Decoder(Alarm).decode
_DURABLE_KINDS = {kind.__name__: kind for kind in get_args(Durable)}


class Store:
    """Safe for several threads, but a call can wait for the disk. Without a path it remembers."""

    def __init__(self, settings: StateSettings, metrics: Metrics) -> None:
        self.path = settings.path
        self.positions: dict[str, tuple[bool | None, float]] = {}
        self.active: list[Alarm] = []
        self.filters: list[str] = []  # that the broker's session may hold
        self.suspended: list[str] = []
        self.recent: tuple[list[Alarm], list[Outcome]] = [], []  # the logs' ends, as loaded
        self.ok = True
        self._settings = settings
        self._metrics = metrics
        self._file = StateFile(settings.path) if settings.path else None
        self._lock = threading.Lock()
        self._last_number = 0
        self._inbox: list[Durable] = []
        self._most_in_inbox = MOST_DURABLE_EVENTS
        self._worked_until = -math.inf
        self._entries: dict[str, Any] = {}  # the table `latest`
        self._owed_entries: set[str] = set()
        self._owed_positions: set[str] = set()
        self._owed_events: deque[NumberedEvent] = deque(maxlen=settings.history_events)
        self._owed_commands: deque[tuple[int, Outcome]] = deque(maxlen=settings.history_events)

    def load(self) -> tuple[Checkpoint, list[NumberedEvent]]:
        """The saved state, and the alarm events that may not have reached the broker."""
        try:
            if self._file:
                return self._read(self._file.open())
        except (InputError, StateUnavailable):
            self.close()
            raise
        except FAILURES as error:
            if self._file and file.is_disk_trouble(error):
                return self._load_without_room(self._file, error)
            if not file.is_damage(error):
                self.close()
                failure = StateUnavailable if file.is_lock(error) else InputError
                raise failure(f"[state] path: cannot use {self.path}: {error}") from None
            self._failed(error)
            self._write()
        return Checkpoint({}, {}, []), []

    def reopen_inbox(self, arrival: float) -> list[Durable]:
        """What the last run accepted and never worked off, as if it arrived now."""
        with self._lock:
            self._inbox = [event._replace(arrival=arrival, waited=True) for event in self._inbox]
            return list(self._inbox)

    def keep(self, events: list[Durable]) -> None:
        """Put these in the inbox, unless the worker has been quicker."""
        with self._lock:
            if waiting := [event for event in events if event.arrival >= self._worked_until]:
                self._inbox += waiting
                if len(self._inbox) > self._most_in_inbox:
                    self._inbox = decisive(self._inbox)
                    self._most_in_inbox = MOST_DURABLE_EVENTS + len(self._inbox)
                self._write_if_ok()

    def save_positions(
        self,
        passed: Mapping[str, tuple[bool | None, float]],
        settings: SavedReadings | None = None,
        until: float = -math.inf,
    ) -> None:
        """What has passed the door, of all that arrived before `until`. It leaves the inbox."""
        with self._lock:
            known = self.positions
            moved = any(name not in known or known[name][0] != passed[name][0] for name in passed)
            known.update(passed)
            self._owed_positions.update(passed)
            self._worked_until = until
            self._inbox = [event for event in self._inbox if event.arrival >= until]
            if settings:
                moved |= self._set("settings", _pack(settings))
            if moved:  # a repeated report waits for the next save
                self._write_if_ok()

    def save_alarms(self, events: list[Alarm], active: list[Alarm]) -> list[NumberedEvent]:
        with self._lock:
            return self._save_alarms(events, active)

    def save_command(
        self, outcome: Outcome, suspended: list[str], events: list[Alarm], active: list[Alarm]
    ) -> list[NumberedEvent]:
        """One that was carried out, in one write with all that it changed."""
        with self._lock:
            self.suspended = suspended
            self._set("suspended", _pack(suspended))
            if self.path:
                self._owed_commands.append((self._next_number(), outcome))
            return self._save_alarms(events, active)

    def save_filters(self, filters: list[str]) -> None:
        with self._lock:
            self.filters = filters
            if self._set("filters", _pack(filters)):
                self._write_if_ok()

    def mark_published(self, number: int) -> None:
        if number > self._entries.get("published", 0):
            with self._lock:
                self._set("published", number)
                self._write_if_ok()

    def save_checkpoint(self, checkpoint: Checkpoint | None) -> None:
        """The periodic save of readings and memory, which also prunes. None keeps those saved."""
        with self._lock:
            if checkpoint and self.path:
                self._set("settings", _pack({}))  # they are among the readings
                self._set("readings", _pack(checkpoint.readings))
                self._set("memory", _pack(checkpoint.memory))
            self._write(prune=True)

    def close(self) -> None:
        with self._lock:
            if self._file:
                self._file.close()
            self._file = None

    def _save_alarms(self, events: list[Alarm], active: list[Alarm]) -> list[NumberedEvent]:
        numbered = [(self._next_number(), event) for event in events]
        self.active = active
        if self.path:
            self._owed_events.extend(numbered)
        self._write_if_ok()
        return numbered

    def _next_number(self) -> int:
        self._last_number = max(self._last_number + 1, time.time_ns() // 1000)
        return self._last_number

    def _load_without_room(
        self, state: StateFile, error: Exception
    ) -> tuple[Checkpoint, list[NumberedEvent]]:
        """An unread file stops the start, since starting with nothing would write over it."""
        try:
            with state.open_without_room() as database:
                is_new = file.is_empty(database, state.path)
                loaded = (Checkpoint({}, {}, []), []) if is_new else self._read(database)
        except FAILURES as cause:
            self.close()
            raise StateUnavailable(f"[state] path: cannot read {self.path}: {cause}") from None
        self._failed(error)
        return loaded

    def _read(self, database: sqlite3.Connection) -> tuple[Checkpoint, list[NumberedEvent]]:
        latest = dict(database.execute("SELECT name, value FROM latest"))

        def entry(name: str, kind: Any, absent: Any) -> Any:
            return msgspec.msgpack.decode(latest[name], type=kind) if name in latest else absent

        readings = entry("readings", SavedReadings, {}) | entry("settings", SavedReadings, {})
        memory, filters = entry("memory", dict[str, Any], {}), entry("filters", list[str], [])
        inbox = [
            msgspec.convert(fields, _DURABLE_KINDS[kind])
            for kind, fields in entry("inbox", list[tuple[str, Any]], [])
            if kind in _DURABLE_KINDS
        ]
        positions = {
            str(switch_id): (None if closed is None else bool(closed), float(stamp))
            for switch_id, closed, stamp in database.execute("SELECT * FROM switches")
        }
        rows = database.execute("SELECT alarm FROM active_alarms ORDER BY rowid")
        active = [_unpack_alarm(alarm) for (alarm,) in rows]
        published = latest["published"] = int(latest.get("published", 0))
        rows = database.execute("SELECT * FROM alarm_events WHERE number > ?", (published,))
        unsent = [(number, _unpack_alarm(alarm)) for number, alarm in rows]
        most = logs.RECENT_ENTRIES
        self.recent = logs.recent_alarms(database, most), logs.last_commands(database, most)
        self.suspended = entry("suspended", list[str], [])
        self.positions, self.active, self.filters = positions, active, filters
        self._entries, self._inbox = latest, inbox
        self._last_number = unsent[-1][0] if unsent else published
        return Checkpoint(readings, dict(positions), active, memory), unsent

    def _set(self, name: str, value: Any) -> bool:
        if is_news := self._entries.get(name) != value:
            self._entries[name] = value
            self._owed_entries.add(name)
        return bool(is_news)

    def _write_if_ok(self) -> None:
        if self.ok:
            self._write()

    def _write(self, *, prune: bool = False) -> None:
        if not self._file:
            return
        try:
            if self._file.was_removed:
                log.error("state file was removed; writing it anew", path=str(self.path))
                self._metrics.state_errors.inc()
                self._begin_anew(self._file)
            with self._file.open() as database:
                self._write_owed(database)
                if prune:
                    logs.prune(database, self._settings)
        except FAILURES as error:
            self._failed(error)
            return
        for owed in (
            self._owed_positions,
            self._owed_events,
            self._owed_commands,
            self._owed_entries,
        ):
            owed.clear()
        if not self.ok:
            log.info("state is saved again", path=str(self.path))
        self.ok = True
        self._metrics.state_ok.set(1)

    def _write_owed(self, database: sqlite3.Connection) -> None:
        positions = [(switch, *self.positions[switch]) for switch in self._owed_positions]
        database.executemany("REPLACE INTO switches VALUES (?, ?, ?)", positions)
        events = [(number, _pack(alarm)) for number, alarm in self._owed_events]
        database.executemany("REPLACE INTO alarm_events VALUES (?, ?)", events)
        commands = [(number, _pack(outcome)) for number, outcome in self._owed_commands]
        database.executemany("REPLACE INTO commands VALUES (?, ?)", commands)
        if events or commands or not self.ok:
            database.execute("DELETE FROM active_alarms")
            active = [(alarm.id, _pack(alarm)) for alarm in self.active]
            database.executemany("REPLACE INTO active_alarms VALUES (?, ?)", active)
        self._set("inbox", _pack([(type(event).__name__, event) for event in self._inbox]))
        entries = [(name, self._entries[name]) for name in self._owed_entries]
        database.executemany("REPLACE INTO latest VALUES (?, ?)", entries)

    def _begin_anew(self, state: StateFile) -> None:
        """All that is in memory is owed to the next file."""
        state.close()
        self.ok = False
        self._owed_positions, self._owed_entries = set(self.positions), set(self._entries)

    def _failed(self, error: Exception) -> None:
        was_ok, self.ok = self.ok, False
        self._metrics.state_ok.set(0)
        self._metrics.state_errors.inc()
        if self._file and file.is_damage(error):
            with contextlib.suppress(OSError):  # it stays in place, and the next save tries again
                kept_as = self._file.set_aside()
                log.error("state file is damaged; set aside", kept_as=kept_as, cause=str(error))
            self._begin_anew(self._file)
        elif was_ok:
            log.error(
                "cannot save state; estimation goes on", path=str(self.path), cause=str(error)
            )


def read_checkpoint(path: Path) -> Checkpoint:
    """The saved readings, positions and alarms. Safe beside a daemon."""
    with file.reading(path) as database:
        if file.is_empty(database, path):
            return Checkpoint({}, {}, [])
        return Store(StateSettings(), Metrics())._read(database)[0]
