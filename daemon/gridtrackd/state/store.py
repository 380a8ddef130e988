"""What survives a restart: switch positions, alarms and their history, and the last readings.

Positions and alarms are written as they change, readings at intervals. A failed write never stops
the estimator: the store keeps what it owes the file in memory, and tries again at the next save.
"""

import contextlib
import sqlite3
import time
from collections import deque
from collections.abc import Iterator, Mapping
from itertools import count
from pathlib import Path
from typing import Any

import msgspec
import structlog

from gridtrack.alarms import Alarm
from gridtrack.errors import InputError
from gridtrack.results import Checkpoint
from gridtrackd.config.settings import StateSettings
from gridtrackd.output.metrics import Metrics
from gridtrackd.output.payloads import plain

log = structlog.get_logger()

# Version 2 adds the entry 'memory' to the table `latest`. Without it a file is one of version 1.
FORMAT_VERSION = 2
_APPLICATION_ID = int.from_bytes(b"GRID")
_TABLES = f"""
BEGIN;
CREATE TABLE switches (id TEXT PRIMARY KEY, closed INTEGER, time REAL NOT NULL);
CREATE TABLE active_alarms (id TEXT PRIMARY KEY, alarm BLOB NOT NULL);
-- An event's number is when it was stored, in Unix microseconds. Blobs are MessagePack.
CREATE TABLE alarm_events (number INTEGER PRIMARY KEY, alarm BLOB NOT NULL);
CREATE TABLE latest (name TEXT PRIMARY KEY, value NOT NULL);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
_DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
_DISK_CODES = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)
_FAILURES = (sqlite3.Error, OSError, ValueError, TypeError)  # msgspec's errors are ValueErrors

SavedReadings = Mapping[str, tuple[float, float, float | None, bool]]
NumberedEvent = tuple[int, Alarm]

_pack = msgspec.msgpack.Encoder(enc_hook=plain).encode
_unpack_alarm = msgspec.msgpack.Decoder(Alarm).decode
_unpack_memory = msgspec.msgpack.Decoder(dict[str, Any]).decode
_unpack_readings = msgspec.msgpack.Decoder(SavedReadings).decode


class Store:
    """Used by one thread at a time. Without a path it only remembers."""

    def __init__(self, settings: StateSettings, metrics: Metrics) -> None:
        self.path = settings.path
        self.positions: dict[str, tuple[bool | None, float]] = {}
        self.active: list[Alarm] = []
        self.ok = True
        self._settings = settings
        self._metrics = metrics
        self._database: sqlite3.Connection | None = None
        self._last_number = 0
        self._published = 0
        self._owed_positions: set[str] = set()
        self._owed_events: deque[NumberedEvent] = deque(maxlen=settings.history_events)

    def load(self) -> tuple[Checkpoint, list[NumberedEvent]]:
        """The saved state, and the alarm events that may not have reached the broker."""
        try:
            if self.path:
                return self._read(self._open(self.path))
        except InputError:
            raise
        except _FAILURES as error:
            if not _is_damage(error) and _code(error) not in _DISK_CODES:
                raise InputError(f"[state] path: cannot use {self.path}: {error}") from None
            self._failed(error)
            self._write()
        return Checkpoint({}, {}, []), []

    def save_positions(self, passed: Mapping[str, tuple[bool | None, float]]) -> None:
        """These have passed the estimator's door, so each replaces what is held."""
        known = self.positions
        moved = any(name not in known or known[name][0] != passed[name][0] for name in passed)
        known.update(passed)
        self._owed_positions.update(passed)
        if moved and self.ok:  # a repeated report waits for the next save
            self._write()

    def save_alarms(self, events: list[Alarm], active: list[Alarm]) -> list[NumberedEvent]:
        first = max(self._last_number + 1, time.time_ns() // 1000)
        numbered = list(enumerate(events, first))
        self._last_number = first + len(events) - 1
        self.active = active
        if self.path:
            self._owed_events.extend(numbered)
        if self.ok:
            self._write()
        return numbered

    def mark_published(self, number: int) -> None:
        if number > self._published:
            self._published = number
            if self.ok:
                self._write()

    def save_checkpoint(self, checkpoint: Checkpoint | None) -> None:
        """The periodic save of readings and memory, which also prunes. None keeps those saved."""
        self._write(checkpoint, prune=True)

    def close(self) -> None:
        if self._database:
            with contextlib.suppress(sqlite3.Error):
                self._database.close()
        self._database = None

    def _open(self, path: Path) -> sqlite3.Connection:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._database = database = sqlite3.connect(path, timeout=1, check_same_thread=False)
        try:
            is_new = _check_format(database, path)
            if database.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
                raise ValueError("it fails SQLite's integrity check")
            database.execute("PRAGMA journal_mode = WAL")
            database.execute("PRAGMA synchronous = FULL")
            database.execute("PRAGMA journal_size_limit = 8000000")
            if is_new:
                database.executescript(_TABLES)
            elif database.execute("PRAGMA user_version").fetchone()[0] < FORMAT_VERSION:
                database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        except _FAILURES as error:
            if not _is_damage(error):  # a damaged one is moved before closing can write to it
                self.close()
            raise
        return database

    def _read(self, database: sqlite3.Connection) -> tuple[Checkpoint, list[NumberedEvent]]:
        latest = dict(database.execute("SELECT name, value FROM latest"))
        readings = _unpack_readings(latest["readings"]) if "readings" in latest else {}
        positions = {
            str(switch_id): (None if closed is None else bool(closed), float(stamp))
            for switch_id, closed, stamp in database.execute("SELECT * FROM switches")
        }
        rows = database.execute("SELECT alarm FROM active_alarms ORDER BY rowid")
        active = [_unpack_alarm(alarm) for (alarm,) in rows]
        published = int(latest.get("published", 0))
        rows = database.execute("SELECT * FROM alarm_events WHERE number > ?", (published,))
        unsent = [(number, _unpack_alarm(alarm)) for number, alarm in rows]
        self.positions, self.active, self._published = positions, active, published
        self._last_number = unsent[-1][0] if unsent else published
        memory = _unpack_memory(latest["memory"]) if "memory" in latest else {}
        return Checkpoint(readings, dict(positions), active, memory), unsent

    def _write(self, checkpoint: Checkpoint | None = None, *, prune: bool = False) -> None:
        if not self.path:
            return
        try:
            with self._database or self._open(self.path) as database:
                self._write_owed(database)
                for name in ("readings", "memory") if checkpoint else ():
                    entry = name, _pack(getattr(checkpoint, name))
                    database.execute("REPLACE INTO latest VALUES (?, ?)", entry)
                if prune:
                    self._prune(database)
        except _FAILURES as error:
            self._failed(error)
            return
        self._owed_positions.clear()
        self._owed_events.clear()
        if not self.ok:
            log.info("state is saved again", path=str(self.path))
        self.ok = True
        self._metrics.state_ok.set(1)

    def _write_owed(self, database: sqlite3.Connection) -> None:
        positions = [(switch, *self.positions[switch]) for switch in self._owed_positions]
        database.executemany("REPLACE INTO switches VALUES (?, ?, ?)", positions)
        events = [(number, _pack(alarm)) for number, alarm in self._owed_events]
        database.executemany("REPLACE INTO alarm_events VALUES (?, ?)", events)
        if events or not self.ok:
            database.execute("DELETE FROM active_alarms")
            active = [(alarm.id, _pack(alarm)) for alarm in self.active]
            database.executemany("REPLACE INTO active_alarms VALUES (?, ?)", active)
        if self._published:
            database.execute("REPLACE INTO latest VALUES ('published', ?)", (self._published,))

    def _prune(self, database: sqlite3.Connection) -> None:
        oldest = (time.time() - 86_400 * self._settings.history_days) * 1e6
        database.execute("DELETE FROM alarm_events WHERE number < ?", (oldest,))
        database.execute(
            "DELETE FROM alarm_events WHERE number <= "
            "(SELECT number FROM alarm_events ORDER BY number DESC LIMIT 1 OFFSET ?)",
            (self._settings.history_events,),
        )

    def _failed(self, error: Exception) -> None:
        was_ok, self.ok = self.ok, False
        self._metrics.state_ok.set(0)
        self._metrics.state_errors.inc()
        if self.path and _is_damage(error):
            with contextlib.suppress(OSError):  # it stays in place, and the next save tries again
                kept_as = _set_aside(self.path)
                log.error("state file is damaged; set aside", kept_as=kept_as, cause=str(error))
            self.close()
            self._owed_positions = set(self.positions)
        elif was_ok:
            log.error(
                "cannot save state; estimation goes on", path=str(self.path), cause=str(error)
            )


def read_history(
    path: str | Path, *, limit: int | None = None, active_only: bool = False
) -> list[Alarm]:
    """The last `limit` alarm events, oldest first; or the active alarms. Safe beside a daemon."""
    query = "SELECT alarm FROM active_alarms" if active_only else "SELECT alarm FROM alarm_events"
    with _reading(Path(path)) as database:
        if _check_format(database, Path(path)):
            return []
        most = -1 if limit is None else min(limit, 2**62)
        rows = database.execute(f"{query} ORDER BY rowid DESC LIMIT ?", (most,)).fetchall()
        return [_unpack_alarm(alarm) for (alarm,) in reversed(rows)]


def read_checkpoint(path: Path) -> Checkpoint:
    """The saved readings, positions and alarms. Safe beside a daemon."""
    with _reading(path) as database:
        if _check_format(database, path):
            return Checkpoint({}, {}, [])
        return Store(StateSettings(), Metrics())._read(database)[0]


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[sqlite3.Connection]:
    try:
        if not path.is_file():
            raise InputError(f"{path}: there is no state file; the daemon makes it when it starts")
        address = f"{path.absolute().as_uri()}?mode=ro"
        with contextlib.closing(sqlite3.connect(address, uri=True)) as database:
            yield database
    except InputError:
        raise
    except _FAILURES as error:
        raise InputError(f"{path}: cannot read the state file: {error}") from None


def _check_format(database: sqlite3.Connection, path: Path) -> bool:
    """Refuse another program's or version's database, and say whether this one is empty."""
    if not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
        return True
    if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise InputError(f"{path}: this database is not a gridtrack state file")
    if (version := database.execute("PRAGMA user_version").fetchone()[0]) > FORMAT_VERSION:
        raise InputError(f"{path}: state format {version}; this one reads up to {FORMAT_VERSION}")
    return False


def _code(error: Exception) -> int | None:
    code: int | None = getattr(error, "sqlite_errorcode", None)
    return None if code is None else code & 0xFF


def _is_damage(error: Exception) -> bool:
    if isinstance(error, sqlite3.Error):
        return _code(error) in (*_DAMAGE_CODES, None)  # None: text that is not UTF-8
    return not isinstance(error, OSError | InputError)


def _set_aside(path: Path) -> str:
    names = (f"{path}.damaged-{number}" for number in count(1))
    name = next(name for name in names if not Path(name).exists())
    for suffix in ("-wal", "-shm", ""):
        with contextlib.suppress(FileNotFoundError):
            Path(f"{path}{suffix}").rename(f"{name}{suffix}")
    return name
