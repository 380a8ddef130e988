"""Numbers as spreadsheets write them: decimal points or commas, and grouped thousands."""

import math
import re
from collections.abc import Iterable

from gridtrack.errors import InputError

_PLAIN = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
# 1,234 and 1.234 are each a little over one in some countries and over a thousand in others.
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([., '’\xa0\u202f])\d{3}(?:\2\d{3})*)(?!\2)([.,]\d*)?")


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells use beyond doubt."""
    marks = set()
    for cell in cells:
        mark = "," if cell.rfind(",") > cell.rfind(".") else "."
        if mark in marks or cell.count(mark) != 1:
            continue
        cell = cell.replace("−", "-")
        if not _EITHER_WAY.fullmatch(cell) and _PLAIN.fullmatch(_plain(cell)):
            marks.add(mark)
    return marks


def parse_number(cell: str, mark: str | None) -> float:
    """A finite number. `mark` is the file's decimal mark, or None where that is in doubt."""
    text = cell.replace("−", "-")
    if _EITHER_WAY.fullmatch(text):
        if text[-4] != mark:
            raise InputError(
                f"{cell!r} is ambiguous: {text[-4]!r} may mark decimals or thousands here; "
                "use one decimal mark throughout the file, and no thousands separator"
            )
        text = text.replace(",", ".")
    elif not _PLAIN.fullmatch(text):
        text = _plain(text)
    if not _PLAIN.fullmatch(text) or not math.isfinite(number := float(text)):
        raise InputError(f"{cell!r:.60} is not a finite number")
    return number


def _plain(text: str) -> str:
    if grouped := _GROUPED.fullmatch(text):
        text = grouped[1].replace(grouped[2], "") + (grouped[3] or "")
    return text.replace(",", ".")
