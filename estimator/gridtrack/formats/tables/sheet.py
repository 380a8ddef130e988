"""Rows of cells below a header, from CSV as people save it or from a workbook."""

import csv
import io
import tempfile
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import IO

from gridtrack.alarms import name_some
from gridtrack.errors import InputError
from gridtrack.formats.files import BLOCK_BYTES, ZIP_SIGNATURE, FilePath, head_of
from gridtrack.formats.problems import Note
from gridtrack.formats.tables import workbook
from gridtrack.formats.text import Text

_DELIMITERS = ",;\t|"
_HEADER_WITHIN_LINES = 50
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_PADDING = " \t\n\xa0\u200b\u202f\u3000\ufeff"

# How well a row of cells does as the header: 0 for not at all, and 1 or more for well enough.
Rating = Callable[[list[str]], float]


@dataclass(frozen=True)
class Sheet:
    place: str  # the file, and the sheet of a workbook
    text: Text
    delimiter: str
    header_line: int
    header: list[str]  # the best that was found; empty if none
    rating: float

    def records(self) -> Iterator[tuple[int, list[str]]]:
        """Each row below the header with its line, not yet cleaned. Remarks are left out."""
        lines = islice(self.text.lines(), self.header_line, None)
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        line, width = self.header_line + 1, len(self.header)
        try:
            for cells in reader:
                last_line = self.header_line + reader.line_num
                # An open quote in a remark would swallow the rows below it.
                if last_line > line and _swallows_rows(cells, self.delimiter):
                    raise csv.Error("a quote is not closed")
                if any(map(clean, cells)) and not (_is_remark(cells) or self._is_header(cells)):
                    yield line, cells + [""] * (width - len(cells))
                line = last_line + 1
        except csv.Error as error:
            raise InputError(f"{self.place}, line {line}: {error}") from None

    def check_width(self, cells: list[str]) -> None:
        if any(map(clean, cells[len(self.header) :])):
            hint = "; a decimal comma needs semicolons between cells" * (self.delimiter == ",")
            raise InputError(f"more cells than the header has columns{hint}")

    def _is_header(self, cells: list[str]) -> bool:
        """Files joined end to end repeat it."""
        pairs = zip(cells, self.header, strict=False)
        return all(clean(cell).casefold() == title.casefold() for cell, title in pairs) and (
            len(cells) >= len(self.header)
        )


@contextmanager
def open_sheet(
    file: IO[bytes], path: FilePath, subject: str, rate: Rating, note: Note
) -> Iterator[Sheet]:
    """Of a workbook's sheets that have such a header: the one named `subject`, else the first."""
    if not head_of(file).startswith(ZIP_SIGNATURE):
        yield _find_header(str(path), Text(file, path), _DELIMITERS, rate)
        return
    with tempfile.SpooledTemporaryFile(8 * BLOCK_BYTES) as copy:
        with workbook.open_sheets(file, path) as sheets:
            ratings = {}
            for sheet in sheets:
                workbook.write_as_csv(sheet, path, top := io.BytesIO(), _HEADER_WITHIN_LINES)
                ratings[sheet] = _find_header("", Text(top, path), ",", rate).rating
            if not ratings:
                raise InputError(f"{path}: the workbook has no visible sheet")
            fitting = [sheet for sheet in sheets if ratings[sheet] >= 1]
            named = [sheet for sheet in fitting if sheet.title.strip().casefold() == subject]
            chosen = (named or fitting or [max(sheets, key=ratings.__getitem__)])[0]
            if not named and len(fitting) > 1:
                others = name_some([repr(sheet.title) for sheet in fitting[1:]])
                note(f"{path}: only the sheet {chosen.title!r} is read, and not {others}")
            workbook.write_as_csv(chosen, path, copy)
        yield _find_header(f"{path}, sheet {chosen.title!r}", Text(copy, path), ",", rate)


def _find_header(place: str, text: Text, delimiters: str, rate: Rating) -> Sheet:
    """Titles may stand above it."""
    best = Sheet(place, text, ",", 0, [], 0)
    for line, content in enumerate(islice(text.lines(), _HEADER_WITHIN_LINES), 1):
        for delimiter in delimiters:
            try:
                cells = next(csv.reader([content], delimiter=delimiter, skipinitialspace=True))
            except csv.Error:  # one endless cell
                continue
            header = [clean(cell) for cell in cells]
            while header and not header[-1]:
                header.pop()
            if header and (rating := rate(header)) > best.rating:
                best = Sheet(place, text, delimiter, line, header, rating)
    return best


def as_text_cell(text: str) -> str:
    """Mark a cell that a spreadsheet would run as a formula. `clean` drops the mark."""
    # A tab or a return counts as a start, and any other white space may hide one.
    runs = text.lstrip(" ").startswith(_FORMULA_STARTS) or text.lstrip().startswith(_FORMULA_STARTS)
    return "'" + text if runs else text


def clean(cell: str) -> str:
    cell = cell.strip(_PADDING)
    if cell.startswith('="') and cell.endswith('"'):
        cell = cell[2:-1]
    elif cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS):
        cell = cell[1:]
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell)


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    inner_lines = [line for cell in cells for line in cell.split("\n")[1:]]
    return any(line.count(delimiter) >= max(len(cells) - 2, 1) for line in inner_lines)


def _is_remark(cells: list[str]) -> bool:
    first = clean(cells[0])
    return first.startswith("# ") or (first.startswith("#") and not any(map(clean, cells[1:])))
