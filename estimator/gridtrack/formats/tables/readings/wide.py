"""Readings with a column for each point, and a row for each scan."""

import re
from itertools import islice

import numpy as np

from gridtrack.arrays import Bools, Floats
from gridtrack.errors import InputError
from gridtrack.formats.tables.columns import is_unit, key_of, split_unit, titles_for
from gridtrack.formats.tables.readings.layout import Layout, read_quality
from gridtrack.formats.tables.readings.long import COLUMNS
from gridtrack.formats.tables.readings.stated_units import StatedUnits
from gridtrack.formats.tables.sheet import Sheet, clean
from gridtrack.formats.tables.table import look_up, names_a_unit, without_brackets
from gridtrack.formats.tables.times.columns import is_time_title
from gridtrack.formats.tables.times.written import parse_written
from gridtrack.formats.tables.words import is_summary
from gridtrack.network.directory import Directory
from gridtrack.timeline.readings import Readings

_PLAIN_ROW = re.compile(r"[-+0-9.eE\t]*")
_COMPANION = re.compile(r"(.+?)[ _.:/-]+\(?(value|quality|status|flag)\)?", re.I)
_MOST_HEADING_ROWS = 5  # of units, descriptions and the like, below the header


class WideLayout(Layout):
    def __init__(self, sheet: Sheet, directory: Directory, stated: StatedUnits) -> None:
        super().__init__(sheet, directory, stated)
        header, place_of = self.header, dict[int, int]()
        self._qualities: dict[int, list[int]] = {}  # by point
        self._held: list[tuple[float, Floats, Bools]] = []  # by row: time, values, qualities
        shared = []
        for at, title in enumerate(sheet.header):
            point, is_quality = _column_of(title, directory)
            if point is None and key_of(title) in titles_for("quality"):
                shared.append((at, next(reversed(place_of), None)))
            elif point is None:
                continue
            elif is_quality:
                self._qualities.setdefault(point, []).append(at)
            elif place_of.setdefault(point, at) != at:
                header.refuse([at], f"is a second one for the point {directory.ids[point]!r}")
            elif directory.get(title) == point:
                self.units[at] = ""  # any brackets are part of its name
            header.used.add(at)
        for at, before in shared:  # one for the whole row, or one after each point
            for point in place_of if len(shared) == 1 or before is None else [before]:
                self._qualities.setdefault(point, []).append(at)
        place_of = dict(sorted(place_of.items()))  # so that the order of the columns cannot matter
        self._points, self.numeric = list(place_of), list(place_of.values())
        self._label_places = header.unused[:1] + header.unused[-1:]
        self._read_headings()
        self._factors = np.array([self._factor(*pair) for pair in place_of.items()])

    def _read_headings(self) -> None:
        for line, cells in islice(self.sheet.records(), _MOST_HEADING_ROWS):
            texts = [clean(cell) for cell in cells]
            if any(re.fullmatch(r"[-+−.,]?\d.*", text) for text in texts):
                return
            units = [without_brackets(text) for text in texts]
            if any(is_unit(units[at]) for at in self.numeric):
                self._take_units(line, units)
            elif all(not parse_written(text) for text in texts):
                self.heading_lines.append(line)
                self.other_lines.append(line)
            else:
                return

    def _factor(self, point: int, at: int) -> float:
        try:
            return self.stated.factor(point, unit) if names_a_unit(unit := self.units[at]) else 1.0
        except InputError as error:
            raise InputError(
                f"{self.header.where}: column {self.header.title(at)}: {error}"
            ) from None

    def series(self, cells: list[str]) -> int | None:
        return None if any(is_summary(clean(cells[at])) for at in self._label_places) else 0

    def pass_over(self, line: int, cells: list[str]) -> None:
        self.other_lines.append(line)

    def read(self, cells: list[str], time: float) -> None:
        texts = [cells[at] for at in self.numeric]
        values = None if self._qualities else self._plain_values(texts)
        good = np.ones(len(texts), np.bool_)
        if values is None:
            values = np.full(len(texts), np.nan)
            for at, (point, text) in enumerate(zip(self._points, texts, strict=True)):
                try:
                    good[at] = all(
                        read_quality(clean(cells[q])) for q in self._qualities.get(point, ())
                    )
                    values[at] = np.float64(self._value(clean(text), good[at]))
                except InputError as error:
                    raise InputError(
                        f"column {self.header.title(self.numeric[at])}: {error}"
                    ) from None
        self._held.append((time, values * self._factors, good))
        self.held_cells += len(texts)

    def drain(self) -> Readings:
        if not self._held:
            return Readings.of([], [], [])
        times, values, good = map(np.array, zip(*self._held, strict=True))
        self._held, self.held_cells = [], 0
        rows, columns = kept = np.nonzero(~np.isnan(values))
        points = np.array(self._points)[columns]
        return Readings.of(points, values[kept], times[rows], good=good[kept])

    def _plain_values(self, texts: list[str]) -> Floats | None:
        """Far faster than cell by cell, for a row that holds only plain numbers and gaps."""
        row = "\t".join(texts)
        if self.decimal_mark == "," and "." not in row:
            row = row.replace(",", ".")
        elif self.decimal_mark != ".":
            return None
        if not _PLAIN_ROW.fullmatch(row):
            return None
        try:
            values = np.array([float(text or "nan") for text in row.split("\t")])
        except ValueError:
            return None
        if len(values) != len(texts) or np.isinf(values).any():
            return None
        if gaps := texts.count(""):
            self.missing[""] += gaps
        return values


def rate_header(header: list[str], directory: Directory) -> float:
    """A long table's header beats any wide one, of which the one with most points is best."""
    if (rating := COLUMNS.rate(header)) >= 1:
        return 2
    is_point = [_column_of(title, directory)[0] is not None for title in header]
    figures = [bool(re.fullmatch(r"[-+]?\d[-+\d.,:/ TZe]*", title)) for title in header]
    # A row of values can name points too: one beside its value, or any whose ids are numbers.
    if any(map(is_time_title, header)):
        is_wide = any(is_point)
    else:
        strays = any(figure and not point for figure, point in zip(figures, is_point, strict=True))
        is_wide = sum(is_point) > 1 and not strays and not all(figures)
    return 2 - 1 / sum(is_point) if is_wide else rating


def _column_of(title: str, directory: Directory) -> tuple[int | None, bool]:
    """The point that a title names, and whether the column holds its quality."""
    name = split_unit(title)[0]
    for text in (title, name):
        if text and (point := look_up(text, directory)) is not None:
            return point, False
    if found := _COMPANION.fullmatch(title) or _COMPANION.fullmatch(name):
        return look_up(found[1], directory), found[2].casefold() != "value"
    return None, False
