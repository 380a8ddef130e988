"""Excel workbooks. A sheet becomes CSV text, so that one reader serves both."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from gridtrack.errors import InputError
from gridtrack.formats.files import LARGEST_HELD_BYTES, FilePath, refuse_larger
from gridtrack.formats.tables.decimals import unmistakable
from gridtrack.formats.tables.words import UNCALCULATED

_MERGED = re.compile(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
# A formula that no spreadsheet has calculated yet. Read for its value, it would be an empty cell.
_UNCALCULATED = re.compile(
    rb'<c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
_LAST_ROW, _LAST_COLUMN = 1_048_576, 16_384


@contextmanager
def open_sheets(file: IO[bytes], path: FilePath) -> Iterator[list[Any]]:
    """The visible sheets."""
    import openpyxl  # a fifth of a second, which readers of CSV need not pay

    with _reading(path), zipfile.ZipFile(file) as archive:
        refuse_larger(path, sum(one.file_size for one in archive.infolist()), LARGEST_HELD_BYTES)
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                f"{path}: this archive is not an .xlsx workbook; save it as one or as CSV"
            )
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    try:
        yield [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    finally:
        book.close()


def write_as_csv(sheet: Any, path: FilePath, target: IO[bytes], most_rows: int = _LAST_ROW) -> None:
    """A line for each row, so that a line's number is its row's."""
    text = io.TextIOWrapper(target, "utf-8", "replace", newline="")
    writer = csv.writer(text, lineterminator="\n")
    with _reading(path):
        for cells in _rows(sheet, most_rows):
            writer.writerow(cells)
            refuse_larger(path, target.tell(), LARGEST_HELD_BYTES)
    text.detach()


def _rows(sheet: Any, most_rows: int) -> Iterator[list[str]]:
    from openpyxl.utils import coordinate_to_tuple

    # The streaming reader reports neither merged cells nor formulas.
    with sheet._get_source() as part:
        xml = part.read()
    merged_from: dict[int, list[tuple[int, int]]] = {}
    for found in _MERGED.findall(xml):
        (top, column), (bottom, _) = map(coordinate_to_tuple, found.decode().split(":"))
        merged_from.setdefault(top, []).append((column - 1, bottom))
    formulas: dict[int, list[int]] = {}
    for found in _UNCALCULATED.findall(xml) if b"<f" in xml else ():
        row, column = coordinate_to_tuple(found.decode())
        formulas.setdefault(row, []).append(column - 1)
    del xml
    sheet.reset_dimensions()  # some writers state them wrongly
    spanning: list[tuple[int, int, str]] = []
    for number, row in zip(range(1, most_rows + 1), sheet.iter_rows(), strict=False):
        cells = [_text(cell) for cell in row[:_LAST_COLUMN]]
        spanning = [one for one in spanning if one[1] >= number]
        filled = [(column, text) for column, _, text in spanning]
        for column, text in filled + [(one, UNCALCULATED) for one in formulas.get(number, ())]:
            cells += [""] * (column + 1 - len(cells))
            cells[column] = text
        for column, bottom in merged_from.get(number, ()):
            spanning += [(column, bottom, text) for text in cells[column : column + 1]]
        while cells and not cells[-1]:
            cells.pop()
        yield cells


def _text(cell: Any) -> str:
    value = cell.value
    if value is None or isinstance(value, bool):
        return "" if value is None else str(value).lower()
    if isinstance(value, int | float):
        if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
            return unmistakable(round(value * 100, 12)) + "%"
        return unmistakable(value)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")  # a date beside a column of clocks
    return re.sub(r"[\r\n\0]+", " ", str(value))


@contextmanager
def _reading(path: FilePath) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and other decoration
            yield
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error of its own for a damaged file
        raise InputError(f"{path}: the workbook is damaged: {error!s:.200}") from None
