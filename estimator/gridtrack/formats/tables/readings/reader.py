"""The readings table, whole or as a stream of chunks."""

import math
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from gridtrack.alarms import name_some
from gridtrack.errors import InputError
from gridtrack.formats.files import LARGEST_HELD_BYTES, FilePath, opened
from gridtrack.formats.problems import Note, Problems, warn
from gridtrack.formats.quality import BAD_WORDS, GOOD_WORDS, is_good
from gridtrack.formats.tables.decimals import DecimalMarks
from gridtrack.formats.tables.readings.layout import Layout
from gridtrack.formats.tables.readings.long import COLUMNS, LongLayout
from gridtrack.formats.tables.readings.stated_units import StatedUnits
from gridtrack.formats.tables.readings.wide import WideLayout, rate_header
from gridtrack.formats.tables.sheet import Sheet, open_sheet
from gridtrack.formats.tables.table import sample
from gridtrack.formats.tables.times.columns import TimeColumns
from gridtrack.formats.tables.times.meaning import Calendar, Dates
from gridtrack.formats.tables.words import YES_OR_NO
from gridtrack.model.points import Points
from gridtrack.network.directory import Directory
from gridtrack.network.model import Network
from gridtrack.timeline.readings import Readings

_CHUNK_READINGS = 50_000  # a few megabytes, and few enough chunks that each one's cost is nothing


class Chunk(NamedTuple):
    readings: Readings
    share_done: float  # of the table, once these are taken


def read_readings(
    path: FilePath,
    points: Points,
    *,
    network: Network | None = None,
    note: Note = warn,
    dates: Dates = "auto",
    time_zone: str | None = None,
) -> Readings:
    """Read a table of readings in the file's order. Times are NaN where it has none.

    With `network`, values are converted from any units that the table states.
    """
    calendar = Calendar.of(dates, time_zone)
    with _open(path, LARGEST_HELD_BYTES, points, network, calendar, note) as table:
        return _joined([chunk.readings for chunk in table.chunks()])


def stream_readings(
    path: FilePath,
    points: Points,
    *,
    network: Network | None = None,
    note: Note = warn,
    dates: Dates = "auto",
    time_zone: str | None = None,
) -> Iterator[Chunk]:
    """Readings in the order of their times, in chunks that never part those of one time.

    A table in that order is not held, and may be of any length. Without times, scans are a second
    apart: each row of a wide table is one, and in a long table a point's second reading begins one.
    """
    with _open(path, math.inf, points, network, Calendar.of(dates, time_zone), note) as table:
        if table.is_in_order():
            yield from table.chunks(numbered=True)
            return
        if table.sheet.text.size_bytes > LARGEST_HELD_BYTES:
            raise InputError(
                f"{path}: above {LARGEST_HELD_BYTES / 1e6:,.0f} MB, a table has to be in the order "
                "of its times, oldest first; sort it"
            )
        readings = _joined([chunk.readings for chunk in table.chunks()])
    readings, start = readings[np.argsort(readings.time, kind="stable")], 0
    while start < len(readings):
        last = readings.time[min(start + _CHUNK_READINGS, len(readings)) - 1]
        stop = int(np.searchsorted(readings.time, last, side="right"))
        yield Chunk(readings[start:stop], stop / len(readings))
        start = stop


@contextmanager
def _open(
    path: FilePath,
    largest_bytes: float,
    points: Points,
    network: Network | None,
    calendar: Calendar,
    note: Note,
) -> Iterator["_Table"]:
    directory = Directory("point", points.ids, points.name)
    rate = partial(rate_header, directory=directory)
    with (
        opened(path, largest_bytes) as file,
        open_sheet(file, path, "readings", rate, note) as sheet,
    ):
        is_wide = sheet.rating >= 1 and COLUMNS.rate(sheet.header) < 1
        kind = WideLayout if is_wide else LongLayout
        yield _Table(sheet, kind(sheet, directory, StatedUnits(points, network)), calendar, note)


class _Table:
    """Gone through more than once: a late row can settle what the first rows mean."""

    def __init__(self, sheet: Sheet, layout: Layout, calendar: Calendar, note: Note) -> None:
        self.sheet, self._layout, self._note = sheet, layout, note
        header, samples = layout.header, sample(layout.records(), len(sheet.header))
        self._times = TimeColumns.find(header, samples, layout.units, calendar, note)
        if isinstance(layout, LongLayout):
            for at in filter(lambda at: _holds_qualities(samples[at]), header.unused):
                layout.add_quality(at)
                note(f"{sheet.place}: the column {header.title(at)} is taken as a quality")
        header.account_for_unused(samples, note)
        self._last_line = 1
        self._survey()

    def _survey(self) -> None:
        layout, marks = self._layout, DecimalMarks(self.sheet.delimiter)
        for line, cells in layout.records():
            self._last_line = line
            marks.see([cells[at] for at in layout.numeric])
            if self._times:
                self._times.survey(cells, marks)
        layout.decimal_mark = marks.mark
        if self._times:
            self._times.settle(marks.mark)

    def is_in_order(self) -> bool:
        """It also finds any wrong time, before a long replay has begun."""
        if self._times is None:
            return True
        problems, latest, in_order = Problems(self.sheet.place), -math.inf, True
        for line, cells in self._layout.records():
            try:
                if (series := self._layout.series(cells)) is not None:
                    time = self._times.seconds(cells, series)
                    in_order, latest = in_order and time >= latest, time
            except InputError as error:
                problems.add(f"line {line}", str(error))
        problems.raise_any()
        self._times.times.rewind()
        return in_order

    def chunks(self, *, numbered: bool = False) -> Iterator[Chunk]:
        layout, problems = self._layout, Problems(self.sheet.place)
        scans, latest, taken = _ScanNumbers(), math.nan, 0
        for line, cells in layout.records():
            full = None
            try:
                self.sheet.check_width(cells)
                if (series := layout.series(cells)) is None:
                    layout.pass_over(line, cells)
                    continue
                if self._times:
                    time = self._times.seconds(cells, series)
                else:
                    time = scans.number(series) if numbered else math.nan
                if layout.held_cells >= _CHUNK_READINGS and time != latest:
                    full = layout.drain()
                layout.read(cells, latest := time)
            except InputError as error:
                problems.add(f"line {line}", str(error))
            if full:
                problems.raise_any()
                taken += len(full)
                yield Chunk(full, line / self._last_line)
        problems.raise_any()
        remarks, rest = list(self._remarks()), layout.drain()
        if not taken + len(rest):
            raise InputError(f"{self.sheet.place}: the table has no readings", *remarks)
        for remark in remarks:
            self._note(remark)
        layout.stated.report(self.sheet.place, self._note)
        if self._times:
            self._times.times.finish()
        yield Chunk(rest, 1.0)

    def _remarks(self) -> Iterator[str]:
        layout, place = self._layout, self.sheet.place
        if layout.other_lines:
            lines = name_some([str(line) for line in layout.other_lines])
            yield f"{place}: lines passed over, since they hold no readings: {lines}"
        if layout.missing:
            kinds = layout.missing.most_common()
            counts = name_some([f"{count:,} × {text[:40] or 'empty'}" for text, count in kinds])
            yield f"{place}: missing readings left out: {layout.missing.total():,} ({counts})"
        if layout.unknown:
            tags = [f"{tag!r:.60}" for tag in layout.unknown]
            hint = layout.directory.hint(next(iter(layout.unknown)))
            yield f"{place}: passed over, since no point is called so: {name_some(tags)}{hint}"


class _ScanNumbers:
    def __init__(self) -> None:
        self._scan = 0
        self._seen: set[Hashable] = set()

    def number(self, series: Hashable) -> float:
        if series in self._seen:
            self._scan += 1
            self._seen.clear()
        self._seen.add(series)
        return float(self._scan)


def _holds_qualities(cells: list[str]) -> bool:
    """True and false alone could mean anything, as could a remark that begins like a quality."""
    words = [cell for cell in cells if cell.casefold() not in YES_OR_NO]
    if not words or any(is_good(cell) is None for cell in cells):
        return False
    return any(cell.casefold() in (*GOOD_WORDS, *BAD_WORDS) for cell in words)


def _joined(parts: list[Readings]) -> Readings:
    return Readings.of(*map(np.concatenate, zip(*(part.columns for part in parts), strict=True)))
