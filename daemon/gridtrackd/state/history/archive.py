"""The history's SQLite file. Used by one thread at a time."""

import heapq
import math
import sqlite3
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from gridtrack.alarms import Alarm
from gridtrack.arrays import Floats
from gridtrack.errors import InputError
from gridtrackd.output.payloads import plain
from gridtrackd.state.history import thinning
from gridtrackd.state.history.frames import Frame, Layout, Summary

_FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"GRIH")
_TABLES = f"""
BEGIN;
CREATE TABLE layouts (id INTEGER PRIMARY KEY, layout BLOB NOT NULL);
CREATE TABLE scans (
    id INTEGER PRIMARY KEY, time REAL NOT NULL, level INTEGER NOT NULL, layout INTEGER NOT NULL,
    summary BLOB NOT NULL, columns BLOB NOT NULL
);
CREATE INDEX scans_by_time ON scans (time, level, layout);
CREATE INDEX scans_by_level ON scans (level, time);
CREATE TABLE alarms (id TEXT PRIMARY KEY, raised REAL NOT NULL, cleared REAL, alarm BLOB NOT NULL);
CREATE INDEX alarms_by_end ON alarms (cleared);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {_FORMAT_VERSION};
COMMIT;
"""
_PAGE_BYTES = 16_384  # fewer writes for a large scan, while a small one wastes little
# Shares of the cap. The reserve is for SQLite's log, which holds its share and one more write.
_RESERVE_SHARE = 0.1
_LEAST_RESERVE_BYTES = 1_500_000  # even a small write touches pages all over the file
LOG_SHARE = 0.02
_ALARMS_SHARE = 0.05
_SLACK_SHARE = 0.01  # freed beyond what is needed, so that most writes drop nothing
_THINNING_INTERVAL_S = 60.0
_MOST_ALARMS_READ = 2000

pack = msgspec.msgpack.Encoder(enc_hook=plain).encode
_unpack_alarm = msgspec.msgpack.Decoder(Alarm).decode
_unpack_layout = msgspec.msgpack.Decoder(Layout).decode
_unpack_summary = msgspec.msgpack.Decoder(Summary).decode


class Entry(NamedTuple):
    """A scan on its way to the file."""

    time: float
    level: int
    layout: Layout
    summary: Summary
    columns: bytes
    alarms: list[Alarm]


class Spell(NamedTuple):
    """The time for which an alarm was active."""

    alarm: Alarm
    raised: float
    cleared: float | None


class Series(NamedTuple):
    time: Floats
    summaries: list[Summary]
    values: Floats  # a row for each cell that was asked for


class Archive:
    def __init__(self, path: Path | None, most_bytes: int, keep_s: float) -> None:
        """Without a path it lives in memory."""
        self._most_bytes, self._keep_s = most_bytes, keep_s
        self._reserve_bytes = max(_RESERVE_SHARE * most_bytes, _LEAST_RESERVE_BYTES)
        self._database = sqlite3.connect(path or ":memory:", timeout=1, check_same_thread=False)
        try:
            self._prepare(path)
            rows = self._database.execute("SELECT id, layout FROM layouts")
            self._layouts = {number: _unpack_layout(layout) for number, layout in rows}
            rows = self._database.execute("SELECT id FROM alarms WHERE cleared IS NULL")
            self._active = {alarm_id for (alarm_id,) in rows}
            self._alarm_bytes = self._one("SELECT total(length(alarm)) FROM alarms")
        except Exception:
            self.close()
            raise
        self._thinned_at = -math.inf
        self._writing: tuple[Layout, int] | None = None

    def close(self) -> None:
        self._database.close()

    def add(self, entries: Sequence[Entry]) -> None:
        """After a failure the archive has to be opened anew."""
        with self._database as database:
            # Room is made first, so that the new scans take the old ones' pages.
            self._make_room(entries[-1].time, sum(len(entry.columns) for entry in entries))
            for time, level, layout, summary, columns, alarms in entries:
                row = time, level, self._number(layout), pack(summary), columns
                database.execute("INSERT INTO scans VALUES (NULL, ?, ?, ?, ?, ?)", row)
                self._follow_alarms(time, alarms)
        if (
            self._one("PRAGMA page_count") * _PAGE_BYTES
            > self._most_bytes - self._reserve_bytes / 2
        ):
            self._database.executescript("PRAGMA incremental_vacuum")  # the cap has been lowered

    def present(self) -> float | None:
        """The time of the last scan written: not the latest, if a clock has been set back."""
        return self._one("SELECT max(time) FROM scans WHERE id = (SELECT max(id) FROM scans)")

    def frame_at(self, time: float, layout: Layout) -> Frame | None:
        """The last scan that is kept from up to that time, else the first."""
        query = "SELECT id FROM scans WHERE time = coalesce((SELECT max(time) FROM scans "
        query += "WHERE time <= ?), (SELECT min(time) FROM scans)) ORDER BY id DESC LIMIT 1"
        query = f"SELECT time, layout, summary, columns FROM scans WHERE id = ({query})"
        if (row := self._database.execute(query, (time,)).fetchone()) is None:
            return None
        time, number, summary, blob = row
        alarms = [spell.alarm for spell in self.spells(time, time)]
        columns = self._layouts[number].unpack(blob, layout)
        return Frame(time, _unpack_summary(summary), columns, alarms)

    def next_time(self, time: float) -> float | None:
        later: float | None = self._one("SELECT min(time) FROM scans WHERE time > ?", time)
        return later

    def series(
        self, cells: Sequence[tuple[str, str]], start: float, end: float, most: int
    ) -> Series:
        """Each cell, a column and an id, in about `most` of the scans between two times."""
        between = "FROM scans INDEXED BY scans_by_time WHERE time BETWEEN ? AND ?"
        counts = self._database.execute(
            f"SELECT level, count(*) {between} GROUP BY 1", (start, end)
        )
        level = thinning.finest_level(dict(counts), most)
        # The newest scan is always shown, whatever its level.
        query = f"SELECT id, time, layout, summary {between} AND (level >= ? OR time = ?)"
        newest = self._one(f"SELECT max(time) {between}", start, end)
        rows = self._database.execute(f"{query} ORDER BY time, id", (start, end, level, newest))
        scans = list({row[1]: row for row in rows}.values())
        places = {n: [one.locate(*cell) for cell in cells] for n, one in self._layouts.items()}
        values = np.full((len(cells), len(scans)), np.nan)
        for column, (scan, _, number, _) in enumerate(scans if cells else ()):
            with self._database.blobopen("scans", "columns", scan, readonly=True) as blob:
                for row, place in enumerate(places[number]):
                    if place:
                        offset, dtype = place
                        blob.seek(offset)
                        values[row, column] = np.frombuffer(blob.read(dtype.itemsize), dtype)[0]
        summaries = [_unpack_summary(scan[3]) for scan in scans]
        return Series(np.array([scan[1] for scan in scans]), summaries, values)

    def spells(self, start: float, end: float, naming: Iterable[str] = ()) -> list[Spell]:
        """The newest alarms that were active between two times, oldest first.

        With `naming`, at least those that hold one of these ids.
        """
        texts = [pack(name) for name in naming]
        holds = " OR ".join(["instr(alarm, ?)"] * len(texts)) or "1"
        rows = self._database.execute(
            "SELECT alarm, raised, cleared FROM alarms WHERE raised <= ? "
            f"AND (cleared > ? OR cleared IS NULL) AND ({holds}) ORDER BY rowid DESC LIMIT ?",
            (end, start, *texts, _MOST_ALARMS_READ),
        ).fetchall()
        return [Spell(_unpack_alarm(alarm), *times) for alarm, *times in reversed(rows)]

    def _one(self, query: str, *values: float) -> float:
        value: float = self._database.execute(query, values).fetchone()[0]
        return value

    def _prepare(self, path: Path | None) -> None:
        is_new = not self._one("SELECT count(*) FROM sqlite_master")
        kind = self._one("PRAGMA application_id"), self._one("PRAGMA user_version")
        if not is_new and kind != (_APPLICATION_ID, _FORMAT_VERSION):
            raise InputError(f"{path}: this database is not a history of this gridtrack's format")
        log_bytes = int(LOG_SHARE * self._most_bytes)
        for setting in (
            f"page_size = {_PAGE_BYTES}",
            "auto_vacuum = INCREMENTAL",
            "journal_mode = WAL",
            "synchronous = NORMAL",  # a power cut may cost the last scans, but not the file
            "secure_delete = OFF",  # some builds would write every dropped scan again, as zeros
            f"wal_autocheckpoint = {max(1, log_bytes // _PAGE_BYTES)}",
            f"journal_size_limit = {2 * log_bytes}",
        ):
            self._database.execute(f"PRAGMA {setting}")
        if is_new:
            self._database.executescript(_TABLES)

    def _number(self, layout: Layout) -> int:
        if self._writing is None or self._writing[0] is not layout:
            unused = "DELETE FROM layouts WHERE id NOT IN (SELECT layout FROM scans)"
            self._database.execute(unused)
            kept = [number for (number,) in self._database.execute("SELECT id FROM layouts")]
            self._layouts = {number: self._layouts[number] for number in kept}
            number = next((n for n in kept if self._layouts[n] == layout), max([0, *kept]) + 1)
            if number not in kept:
                self._database.execute("INSERT INTO layouts VALUES (?, ?)", (number, pack(layout)))
            self._layouts[number], self._writing = layout, (layout, number)
        return self._writing[1]

    def _follow_alarms(self, time: float, alarms: list[Alarm]) -> None:
        active = {alarm.id: alarm for alarm in alarms}
        for alarm_id in self._active - active.keys():
            self._database.execute("UPDATE alarms SET cleared = ? WHERE id = ?", (time, alarm_id))
        for alarm in (alarm for alarm in alarms if alarm.id not in self._active):
            row = alarm.id, time, pack(alarm)
            self._database.execute("REPLACE INTO alarms VALUES (?, ?, NULL, ?)", row)
            self._alarm_bytes += len(row[2])
        self._active = set(active)

    def _thin_by_age(self, now: float) -> None:
        if abs(now - self._thinned_at) < _THINNING_INTERVAL_S:
            return
        database, self._thinned_at = self._database, now
        database.execute("DELETE FROM scans WHERE time < ?", (now - self._keep_s,))
        for level in range(thinning.TOP_LEVEL):
            oldest = now - thinning.MOST_STALENESS * 2**level
            database.execute("DELETE FROM scans WHERE level = ? AND time < ?", (level, oldest))

    def _make_room(self, now: float, wanted_bytes: float) -> None:
        self._thin_by_age(now)
        self._drop_old_alarms(now)
        if self._spare_bytes() >= wanted_bytes:
            return
        database = self._database
        wanted_bytes += _SLACK_SHARE * self._most_bytes
        stalest = [one for n in range(thinning.TOP_LEVEL + 1) for one in self._stalest(n, now)]
        heapq.heapify(stalest)
        while stalest and self._spare_bytes() < wanted_bytes:
            _, level, scan = heapq.heappop(stalest)
            database.execute("DELETE FROM scans WHERE id = ?", (scan,))
            for following in self._stalest(level, now):
                heapq.heappush(stalest, following)

    def _spare_bytes(self) -> float:
        pages = self._one("PRAGMA page_count") - self._one("PRAGMA freelist_count")
        return self._most_bytes - self._reserve_bytes - pages * _PAGE_BYTES

    def _stalest(self, level: int, now: float) -> list[tuple[float, int, int]]:
        """As a heap's entry, if the level has a scan. A clock set back leaves some ahead."""
        query = "SELECT time, id FROM scans WHERE level = ? ORDER BY time {} LIMIT 1"
        ends = (self._database.execute(query.format(way), (level,)) for way in ("ASC", "DESC"))
        rows = [row for end in ends for row in end]
        return sorted((-thinning.staleness(abs(now - t), level), level, n) for t, n in rows)[:1]

    def _drop_old_alarms(self, now: float) -> None:
        query = "SELECT rowid, cleared, length(alarm) FROM alarms WHERE cleared > ? "
        query += "ORDER BY cleared LIMIT 1"
        while oldest := self._database.execute(query, (-math.inf,)).fetchone():
            row, cleared, size = oldest
            is_full = self._alarm_bytes > _ALARMS_SHARE * self._most_bytes
            if not is_full and cleared >= now - self._keep_s:
                return
            self._database.execute("DELETE FROM alarms WHERE rowid = ?", (row,))
            self._alarm_bytes -= size
