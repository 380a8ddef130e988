"""The one CSV reader: tables as people and spreadsheets save them."""

import csv
import difflib
import io
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import TypeVar

from gridtrack.errors import InputError, suggestion
from gridtrack.formats.problems import Problems
from gridtrack.formats.tables.decimals import decimal_marks, parse_number
from gridtrack.formats.text import SAVE_AS_UTF8, UNDECODED

T = TypeVar("T")

_DELIMITERS = ",;\t|"
_HEADER_WITHIN_LINES = 50
_WHOLE_NUMBER = re.compile(r"(\d+)[.,]0+")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]000")
_EXPONENT_FORM = re.compile(r"\d[.,]?(\d*)[eE]\+(\d\d)", re.ASCII)
_FRACTION = re.compile(r"\d+[.,]0*[1-9]\d*")
_FORMULA_STARTS = ("=", "+", "-", "@")
_PADDING = " \t\n\xa0\u200b\u202f\u3000\ufeff"


@dataclass(frozen=True)
class Columns:
    required: Sequence[str]
    optional: Sequence[str] = ()
    numeric: Sequence[str] = ()  # these show which decimal mark the file uses


@dataclass(slots=True)
class Row:
    """The cells of one row that are not empty, by column name."""

    line: int
    cells: dict[str, str]
    decimal_mark: str | None = "."

    def text(self, column: str) -> str:
        if column not in self.cells:
            raise InputError(f"{column} is empty")
        if UNDECODED in self.cells[column]:
            raise InputError(f"{column} {self.cells[column]!r:.60} {SAVE_AS_UTF8}")
        return self.cells[column]

    def number(self, column: str, default: float | None = None) -> float:
        if default is not None and column not in self.cells:
            return default
        cell = self.text(column)
        try:
            return parse_number(cell, self.decimal_mark)
        except InputError as error:
            raise InputError(f"{column} {error}") from None

    def positive(self, column: str) -> float:
        if (number := self.number(column)) <= 0:
            raise InputError(f"{column} {self.cells[column]} is not above zero")
        return number

    def choice(self, column: str, choices: Mapping[str, T]) -> T:
        word = _without_decimals(self.text(column)).casefold()
        if word not in choices:
            raise InputError(
                f"{column} {self.cells[column]!r:.60} is not one of {', '.join(choices)}"
                + suggestion(word, choices)
            )
        return choices[word]

    def find(self, column: str, index: Mapping[str, int], noun: str) -> int:
        """Look up an id, which a spreadsheet may have turned from 4 into 4.0."""
        cell = self.text(column)
        found = index.get(cell)
        if found is None:
            names = [name for name in _whole_numbers(cell) if name in index]
            if len(names) > 1:
                raise InputError(f"{column} {cell!r} is ambiguous: {' or '.join(names)}")
            found = index[names[0]] if names else None
        if found is None:
            raise InputError(f"unknown {noun} {cell!r:.60}{suggestion(cell, index)}")
        return found


@dataclass(frozen=True)
class Table:
    rows: list[Row]
    problems: Problems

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


def read_table(text: str, path: Path, columns: Columns) -> Table:
    """Find the header and the delimiter, and return the rows below. Other columns are ignored."""
    header_line, delimiter, header = _find_header(text, path, columns)
    problems = Problems(path)
    wanted = _match_columns(header, columns, problems, f"line {header_line}")
    width = max(at for at, name in enumerate(header) if name) + 1
    rows = []
    for line, cells in _records(text, path, delimiter, header_line):
        if not any(cells) or _is_comment(cells):
            continue
        filled = {name: cells[at] for at, name in wanted if at < len(cells) and cells[at]}
        if len(filled) > 1 and all(cell.casefold() == name for name, cell in filled.items()):
            continue  # files joined end to end repeat their header
        if any(cells[width:]):
            hint = "; a decimal comma needs semicolons between cells" if delimiter == "," else ""
            problems.add(f"line {line}", f"more cells than the header has columns{hint}")
        else:
            rows.append(Row(line, filled))
    mark = _decimal_mark(rows, columns, delimiter)
    for row in rows:
        row.decimal_mark = mark
    return Table(rows, problems)


def as_text_cell(text: str) -> str:
    """Mark a cell that a spreadsheet would run as a formula. `read_table` drops the mark."""
    return "'" + text if text.startswith(_FORMULA_STARTS) else text


def _find_header(text: str, path: Path, columns: Columns) -> tuple[int, str, list[str]]:
    """The first line that names every required column; titles may stand above it."""
    known = {*columns.required, *columns.optional}
    best: tuple[int, int, list[str]] = (0, 0, [])
    for line, content in enumerate(islice(io.StringIO(text), _HEADER_WITHIN_LINES), 1):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([content[:10_000]], delimiter=delimiter, skipinitialspace=True))
            header = [_column_name(cell) for cell in cells]
            if set(columns.required) <= set(header):
                return line, delimiter, header
            if len(known & set(header)) > best[0]:
                best = len(known & set(header)), line, header
    matches, line, header = best
    if not matches:
        cause = "no header row was found" if text.strip() else "the file is empty"
        raise InputError(f"{path}: {cause}; it needs the columns {', '.join(columns.required)}")
    missing = [name for name in columns.required if name not in header]
    others = [name for name in header if name not in known]
    raise InputError(*(f"{path}, line {line}: {_missing(name, others)}" for name in missing))


def _missing(column: str, others: list[str]) -> str:
    typed = next((name for name in others if _resembles(name, column)), None)
    if typed is None:
        return f"the header has no column {column!r}"
    return f"unknown column {typed!r:.60}; did you mean {column!r}?"


def _match_columns(
    header: list[str], columns: Columns, problems: Problems, place: str
) -> list[tuple[int, str]]:
    known = [*columns.required, *columns.optional]
    others = [name for name in header if name not in known]
    for name in known:
        if header.count(name) > 1:
            problems.add(place, f"the column {name!r} appears twice")
        elif name not in header and any(_resembles(other, name) for other in others):
            # Ignoring a mistyped `scale` or `unit` would change every value without a word.
            problems.add(place, _missing(name, others))
    problems.raise_any()
    return [(header.index(name), name) for name in known if name in header]


def _resembles(typed: str, column: str) -> bool:
    return typed.startswith(column) or bool(difflib.get_close_matches(typed, [column], 1, 0.7))


def _column_name(cell: str) -> str:
    return re.sub(r"[\s_-]+", "_", _clean(cell).lstrip("# ").casefold())


def _records(text: str, path: Path, delimiter: str, skip: int) -> Iterator[tuple[int, list[str]]]:
    lines = islice(io.StringIO(text), skip, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = skip + 1
    try:
        for cells in reader:
            last_line = skip + reader.line_num
            # An open quote in a remark would swallow the rows below it.
            if last_line > line and _swallows_rows(cells, delimiter):
                raise csv.Error("a quote is not closed")
            yield line, [_clean(cell) for cell in cells]
            line = last_line + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}") from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    inner_lines = [line for cell in cells for line in cell.split("\n")[1:]]
    return any(line.count(delimiter) >= max(len(cells) - 2, 1) for line in inner_lines)


def _clean(cell: str) -> str:
    cell = cell.strip(_PADDING)
    if cell.startswith('="') and cell.endswith('"'):
        cell = cell[2:-1]
    elif cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS):
        cell = cell[1:]
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell)


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ") or (cells[0].startswith("#") and not any(cells[1:]))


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


def _decimal_mark(rows: list[Row], columns: Columns, delimiter: str) -> str | None:
    cells = [row.cells[name] for row in rows for name in columns.numeric if name in row.cells]
    marks = decimal_marks(cells)
    if marks:
        return marks.pop() if len(marks) == 1 else None
    if not any("," in cell for cell in cells):
        return "."
    # Semicolons between cells are the habit of places that write decimal commas.
    return "," if delimiter == ";" else None
