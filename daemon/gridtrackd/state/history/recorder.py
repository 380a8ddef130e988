"""Takes scans from the estimator's thread, and writes them on a thread of its own.

The history has its own file, so a slow or failed write here never holds up a switch position.
"""

import contextlib
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path

import msgspec
import structlog

from gridtrack.results import Estimate
from gridtrackd.config.settings import StateSettings
from gridtrackd.state.history.archive import LOG_SHARE, Archive, Entry
from gridtrackd.state.history.frames import Frame, Layout, scan_time
from gridtrackd.state.history.thinning import Ruler

log = structlog.get_logger()

_MOST_BYTES_IN_MEMORY = 32_000_000  # without a state file
_MOST_WAITING_WRITES = 10  # behind a slow disk; older scans are then dropped
_FAILURES = (sqlite3.Error, OSError, ValueError)  # msgspec's errors and InputError are ValueErrors
_DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class Unavailable(Exception):
    """The history cannot be read."""


def history_path(state_path: Path) -> Path:
    return state_path.with_name(f"{state_path.stem}.history{state_path.suffix}")


class History:
    """As a context it writes by itself. Without a state file it keeps less, in memory."""

    def __init__(self, settings: StateSettings) -> None:
        self.ok = True
        self._settings = settings
        self._most_bytes = int(settings.history_mb * 1e6)
        self._path = history_path(settings.path) if settings.path and self._most_bytes else None
        if self._path is None:
            self._most_bytes = min(self._most_bytes, _MOST_BYTES_IN_MEMORY)
        self._ruler = Ruler()
        self._positions = b""
        self._waiting: deque[Entry] = deque()
        self._archive: Archive | None = None
        self._lock = threading.Lock()  # of the archive
        self._due = threading.Event()
        self._is_open = True
        self._writer = threading.Thread(target=self._keep_writing, name="history", daemon=True)

    def __enter__(self) -> "History":
        self._writer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._is_open = False
        self._due.set()
        self._writer.join(self._settings.save_interval_s)

    def note(self, scan: Estimate, layout: Layout) -> None:
        """Never waits for the disk."""
        if not self._most_bytes:
            return
        now, positions = time.time(), scan.closed.tobytes()
        is_eventful = bool(scan.events) or positions != self._positions
        self._positions = positions
        if (level := self._ruler.level(scan_time(scan, now), is_eventful)) is None:
            return
        frame = Frame.of(scan, now)
        blob = layout.pack(frame.columns)
        self._waiting.append(Entry(frame.time, level, layout, frame.summary, blob, frame.alarms))
        writes = len(self._waiting) / self._scans_a_write(len(blob))
        if writes >= 1 or scan.events:
            self._due.set()
        if writes > _MOST_WAITING_WRITES:
            with contextlib.suppress(IndexError):  # the writer took them meanwhile
                self._waiting.popleft()

    @contextlib.contextmanager
    def archive(self) -> Iterator[Archive]:
        """With every scan noted so far. It waits for the disk, so not on the event loop."""
        with self._lock:
            try:
                yield self._caught_up()
            except _FAILURES as error:
                self._failed(error)
                raise Unavailable(f"the history cannot be read: {error}") from None

    def _scans_a_write(self, scan_bytes: int) -> int:
        return max(1, int(LOG_SHARE * self._most_bytes / max(scan_bytes, 1)))

    def _keep_writing(self) -> None:
        is_open = True
        while is_open:
            self._due.wait(self._settings.save_interval_s)
            self._due.clear()
            is_open = self._is_open
            if self._waiting:
                with contextlib.suppress(Unavailable), self.archive():
                    pass
        with self._lock:
            self._close()

    def _caught_up(self) -> Archive:
        entries = []
        with contextlib.suppress(IndexError):
            while True:
                entries.append(self._waiting.popleft())
        if self._path and not self._path.exists():  # deleted under the daemon
            self._close()
        if self._archive is None:
            keep_s = 86_400 * self._settings.history_days
            self._archive = Archive(self._path, self._most_bytes, keep_s)
        if entries:
            step = self._scans_a_write(len(entries[0].columns))
            for start in range(0, len(entries), step):
                self._archive.add(entries[start : start + step])
            if not self.ok:
                log.info("history is saved again", path=str(self._path))
            self.ok = True
        return self._archive

    def _close(self) -> None:
        if self._archive:
            with contextlib.suppress(sqlite3.Error):
                self._archive.close()
        self._archive = None

    def _failed(self, error: Exception) -> None:
        self._close()
        if self.ok:
            log.error("cannot keep the history", path=str(self._path), cause=str(error))
        self.ok = False
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if self._path and (code in _DAMAGE_CODES or isinstance(error, msgspec.DecodeError)):
            # One such copy only, since each may be as large as the cap.
            for suffix in ("-wal", "-shm", ""):
                with contextlib.suppress(OSError):
                    Path(f"{self._path}{suffix}").replace(f"{self._path}.damaged{suffix}")
