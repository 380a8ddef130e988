"""The state file itself: its format, its one owner, and what can go wrong with opening it."""

import contextlib
import sqlite3
from collections.abc import Iterator
from itertools import count
from pathlib import Path

from gridtrack.errors import InputError

FORMAT_VERSION = 2
_APPLICATION_ID = int.from_bytes(b"GRID")
_VERSION_1 = f"""
CREATE TABLE switches (id TEXT PRIMARY KEY, closed INTEGER, time REAL NOT NULL);
CREATE TABLE active_alarms (id TEXT PRIMARY KEY, alarm BLOB NOT NULL);
-- An event's number is when it was stored, in Unix microseconds. Blobs are MessagePack.
CREATE TABLE alarm_events (number INTEGER PRIMARY KEY, alarm BLOB NOT NULL);
CREATE TABLE latest (name TEXT PRIMARY KEY, value NOT NULL);
PRAGMA application_id = {_APPLICATION_ID};
"""
# It also has more entries in the table `latest`, none of which is needed.
_TO_VERSION_2 = f"""
CREATE TABLE commands (number INTEGER PRIMARY KEY, outcome BLOB NOT NULL);
PRAGMA user_version = {FORMAT_VERSION};
"""
_DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
_DISK_CODES = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)
_LOCK_CODES = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED)
FAILURES = (sqlite3.Error, OSError, ValueError, TypeError)  # msgspec's errors are ValueErrors


class StateUnavailable(OSError):
    """The config is right, but the file cannot be had just now. A later start may succeed."""


class StateFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._database: sqlite3.Connection | None = None
        self._claim: sqlite3.Connection | None = None
        self._identity: list[int | None] = []

    @property
    def was_removed(self) -> bool:
        """SQLite goes on writing to a file that has been deleted or replaced, without a word."""
        return self._database is not None and self._identity != self._identify()

    def open(self) -> sqlite3.Connection:
        if self._database:
            return self._database
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._take_claim()
        self._database = database = sqlite3.connect(self.path, timeout=1, check_same_thread=False)
        try:
            is_new = is_empty(database, self.path)
            if database.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
                raise ValueError("it fails SQLite's integrity check")
            database.execute("PRAGMA journal_mode = WAL")
            database.execute("PRAGMA synchronous = FULL")
            database.execute("PRAGMA journal_size_limit = 8000000")
            if not has_commands(database):  # in one transaction, so that a kill leaves it whole
                steps = _VERSION_1 + _TO_VERSION_2 if is_new else _TO_VERSION_2
                database.executescript(f"BEGIN; {steps} COMMIT;")
        except FAILURES as error:
            if not is_damage(error):  # a damaged one is moved before closing can write to it
                self.close(keep_claim=True)
            raise
        self._identity = self._identify()
        return database

    @contextlib.contextmanager
    def open_without_room(self) -> Iterator[sqlite3.Connection]:
        """For reading on a full disk: used by one alone, SQLite needs no index file beside it."""
        self.close(keep_claim=True)
        with contextlib.closing(sqlite3.connect(self.path, timeout=1)) as database:
            database.execute("PRAGMA locking_mode = EXCLUSIVE")
            yield database

    def set_aside(self) -> str:
        names = (f"{self.path}.damaged-{number}" for number in count(1))
        name = next(name for name in names if not Path(name).exists())
        for suffix in ("-wal", "-shm", ""):
            with contextlib.suppress(FileNotFoundError):
                Path(f"{self.path}{suffix}").rename(f"{name}{suffix}")
        return name

    def close(self, *, keep_claim: bool = False) -> None:
        if self._database:
            with contextlib.suppress(sqlite3.Error):
                self._database.close()
        self._database = None
        if self._claim and not keep_claim:
            self._claim.close()
            self._claim = None

    def _take_claim(self) -> None:
        """An open transaction on an empty file is a lock on every system, and ends with a kill."""
        if self._claim:
            return
        claim = sqlite3.connect(f"{self.path.resolve()}.lock", timeout=1, check_same_thread=False)
        try:
            claim.execute("PRAGMA journal_mode = OFF")
            claim.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            claim.close()
            cause = "another daemon is using it; each needs its own" if is_lock(error) else error
            raise StateUnavailable(f"[state] path: cannot lock {self.path}: {cause}") from None
        self._claim = claim

    def _identify(self) -> list[int | None]:
        files = (Path(f"{self.path.resolve()}{suffix}") for suffix in ("", "-wal", ".lock"))
        return [file.stat().st_ino if file.exists() else None for file in files]


@contextlib.contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """Safe beside a daemon."""
    try:
        if not path.is_file():
            raise InputError(f"{path}: there is no state file; the daemon makes it when it starts")
        address = f"{path.absolute().as_uri()}?mode=ro"
        with contextlib.closing(sqlite3.connect(address, uri=True)) as database:
            yield database
    except InputError:
        raise
    except FAILURES as error:
        raise InputError(f"{path}: cannot read the state file: {error}") from None


def is_empty(database: sqlite3.Connection, path: Path) -> bool:
    """It refuses another program's or version's database."""
    if not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
        return True
    if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise InputError(f"{path}: this database is not a gridtrack state file")
    if (version := database.execute("PRAGMA user_version").fetchone()[0]) > FORMAT_VERSION:
        raise InputError(f"{path}: state format {version}; this one reads up to {FORMAT_VERSION}")
    return False


def has_commands(database: sqlite3.Connection) -> bool:
    """A file of version 1 that is only read stays without their table."""
    return bool(database.execute("SELECT 1 FROM sqlite_master WHERE name = 'commands'").fetchone())


def is_damage(error: Exception) -> bool:
    if isinstance(error, sqlite3.Error):
        return _code(error) in (*_DAMAGE_CODES, None)  # None: text that is not UTF-8
    return not isinstance(error, OSError | InputError)


def is_lock(error: Exception) -> bool:
    return _code(error) in _LOCK_CODES


def is_disk_trouble(error: Exception) -> bool:
    return _code(error) in _DISK_CODES


def _code(error: Exception) -> int | None:
    code: int | None = getattr(error, "sqlite_errorcode", None)
    return None if code is None else code & 0xFF
