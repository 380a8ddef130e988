"""Tables that are read whole, and the rows of any table."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice
from typing import IO, TypeVar

from gridtrack.errors import InputError, suggestion
from gridtrack.formats.files import LARGEST_HELD_BYTES, FilePath, refuse_larger, size_of
from gridtrack.formats.problems import Note, Problems
from gridtrack.formats.tables.columns import Columns, Header, split_unit
from gridtrack.formats.tables.decimals import DecimalMarks, parse_number, parse_sigma
from gridtrack.formats.tables.sheet import clean, open_sheet
from gridtrack.formats.tables.times.columns import TimeColumns
from gridtrack.formats.tables.times.meaning import Calendar
from gridtrack.formats.text import SAVE_AS_UTF8, UNDECODED
from gridtrack.network.directory import Directory

T = TypeVar("T")

SAMPLE_ROWS = 200  # enough to tell what a column holds
_WHOLE_NUMBER = re.compile(r"(\d+)[.,]0+")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]000")
_EXPONENT_FORM = re.compile(r"\d[.,]?(\d*)[eE]\+(\d\d)", re.ASCII)
_FRACTION = re.compile(r"\d+[.,]0*[1-9]\d*")
_BRACKETED = re.compile(r"\[([^][]*)\]|\(([^()]*)\)")
_NO_UNIT = re.compile(r"[-–—]*|1|n/?a|none|units?|text", re.I)


@dataclass(slots=True)
class Row:
    """The cells of one row that are not empty, by column name."""

    line: int
    cells: dict[str, str]
    decimal_mark: str | None = "."
    time: float = float("nan")

    def text(self, column: str, default: str | None = None) -> str:
        if column not in self.cells:
            if default is None:
                raise InputError(f"{column} is empty")
            return default
        if UNDECODED in self.cells[column]:
            raise InputError(f"{column} {self.cells[column]!r:.60} {SAVE_AS_UTF8}")
        return self.cells[column]

    def number(self, column: str, default: float | None = None) -> float:
        if default is not None and column not in self.cells:
            return default
        return self._parsed(column, parse_number)

    def sigma(self) -> tuple[float, float]:
        """Its fixed part, and its share of the reading."""
        return self._parsed("sigma", parse_sigma)

    def _parsed(self, column: str, parse: Callable[[str, str | None], T]) -> T:
        cell = self.text(column)
        try:
            return parse(cell, self.decimal_mark)
        except InputError as error:
            raise InputError(f"{column} {error}") from None

    def choice(self, column: str, choices: Mapping[str, T]) -> T:
        word = _without_decimals(self.text(column)).casefold()
        if word not in choices:
            raise InputError(
                f"{column} {self.cells[column]!r:.60} is not one of {', '.join(choices)}"
                + suggestion(word, choices)
            )
        return choices[word]

    def find(self, column: str, directory: Directory) -> int:
        found = look_up(cell := self.text(column), directory)
        return directory.find(cell) if found is None else found


def look_up(cell: str, directory: Directory) -> int | None:
    """By name or by id, which a spreadsheet may have turned from 4 into 4.0."""
    if (found := directory.get(cell)) is not None:
        return found
    ids = [one for one in _whole_numbers(cell) if one in directory.index]
    if len(ids) > 1:
        raise InputError(f"{directory.noun} {cell!r} is ambiguous: {' or '.join(ids)}")
    return directory.index[ids[0]] if ids else None


@dataclass(frozen=True)
class Table:
    rows: list[Row]
    problems: Problems
    units: dict[str, str]  # by column, as its title or a row of units gives them

    def convert(self, convert_row: Callable[[Row], T]) -> list[T]:
        """Convert every row, or raise one error that lists the problems by line."""
        converted = []
        for row in self.rows:
            try:
                converted.append(convert_row(row))
            except InputError as error:
                self.problems.add(f"line {row.line}", str(error))
        self.problems.raise_any()
        return converted

    def define_ids(self) -> None:
        """Check that the id column names each row once, in a way that can end an MQTT topic."""
        named = [row for row in self.rows if "id" in row.cells]
        # Beside a 4.1, a 4.0 is meant as written.
        as_written = any(_FRACTION.fullmatch(row.cells["id"]) for row in named)
        first_line: dict[str, int] = {}
        for row in named:
            if not as_written:
                row.cells["id"] = _without_decimals(row.cells["id"])
            name, place = row.cells["id"], f"line {row.line}"
            if re.search(r"[+#\x00-\x1f\x7f-\x9f]", name):
                cause = "cannot be part of an MQTT topic: it has +, # or a control character"
                self.problems.add(place, f"id {name!r:.60} {cause}")
            elif name in first_line:
                self.problems.add(place, f"id {name!r:.60} is also on line {first_line[name]}")
            first_line.setdefault(name, row.line)


def read_table(
    file: IO[bytes], path: FilePath, columns: Columns, note: Note, calendar: Calendar | None = None
) -> Table:
    """With a `calendar`, the rows may have times."""
    refuse_larger(path, size_of(file), LARGEST_HELD_BYTES)
    with open_sheet(file, path, columns.subject, columns.rate, note) as sheet:
        (header := Header(sheet)).match(columns)
        records = list(sheet.records())
    units = [split_unit(title)[1] for title in sheet.header]
    if records and (stated := units_in(records[0][1], header.places[columns.required[0]])):
        units = [below or above for above, below in zip(units, stated, strict=False)]
        del records[0]
    samples = sample(records, len(sheet.header))
    times = calendar and TimeColumns.find(header, samples, units, calendar, note)
    header.account_for_unused(samples, note)
    problems, marks = Problems(sheet.place), DecimalMarks(sheet.delimiter)
    numeric = [header.places[name] for name in columns.numeric if name in header.places]
    for _, cells in records:
        marks.see([cells[at] for at in numeric])
        if times:
            times.survey(cells, marks)
    if times:
        times.settle(marks.mark)
    rows = []
    for line, cells in records:
        try:
            sheet.check_width(cells)
            row = Row(line, filled(cells, header.places), marks.mark)
            if times and times.text(cells):
                row.time = times.seconds(cells, line)
            rows.append(row)
        except InputError as error:
            problems.add(f"line {line}", str(error))
    by_column = {name: units[at] for name, at in header.places.items() if names_a_unit(units[at])}
    return Table(rows, problems, by_column)


def filled(cells: list[str], places: Mapping[str, int]) -> dict[str, str]:
    return {name: cell for name, at in places.items() if (cell := clean(cells[at]))}


def sample(records: Iterable[tuple[int, list[str]]], width: int) -> dict[int, list[str]]:
    """By column, the first cells that are not empty."""
    rows = [cells for _, cells in islice(records, SAMPLE_ROWS)]
    return {at: [cell for row in rows if (cell := clean(row[at]))] for at in range(width)}


def units_in(cells: Sequence[str], id_place: int) -> list[str] | None:
    """The units, if this is a row of them: it has no id, and no figures."""
    texts = [clean(cell) for cell in cells]
    units = [without_brackets(text) for text in texts]
    has_id = units[id_place] == texts[id_place] and not _NO_UNIT.fullmatch(texts[id_place])
    has_figures = any(re.match(r"[-+.]?\d", text) for text in texts)
    return None if has_id or has_figures else units


def without_brackets(text: str) -> str:
    found = _BRACKETED.fullmatch(text)
    return (found[1] or found[2] or "").strip() if found else text


def names_a_unit(text: str) -> bool:
    return not _NO_UNIT.fullmatch(text)


def _without_decimals(cell: str) -> str:
    return whole[1] if (whole := _WHOLE_NUMBER.fullmatch(cell)) else cell


def _whole_numbers(cell: str) -> list[str]:
    """The ids that a spreadsheet may have shown in this way."""
    if found := _EXPONENT_FORM.fullmatch(cell):
        if len(found[1]) < int(found[2]):
            return []  # digits may have been rounded away
        return [_without_decimals(f"{Decimal(cell.replace(',', '.')):f}")]
    grouped = [re.sub("[.,]", "", cell)] if _THOUSANDS.fullmatch(cell) else []
    return [_without_decimals(cell), *grouped]
