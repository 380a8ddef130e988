"""Numbers as spreadsheets write them: decimal points or commas, and grouped thousands."""

import math
import re
from collections.abc import Sequence

from gridtrack.errors import InputError
from gridtrack.formats.tables.words import UNCALCULATED

_PLAIN = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
# 1,234 and 1.234 are each a little over one in some countries and over a thousand in others.
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([., '’\xa0\u202f])\d{3}(?:\2\d{3})*)(?!\2)([.,]\d*)?")
# The minus sign, and the full-width forms of East Asian keyboards.
_TO_ASCII = str.maketrans("−－＋．０１２３４５６７８９", "--+.0123456789")
_WITH_PERCENT = re.compile(r"(?:(.*?[^eE\s])\s*\+\s*)?([^%]*?)\s*%")


class DecimalMarks:
    """Works out a file's decimal mark from the cells that show it beyond doubt."""

    def __init__(self, delimiter: str) -> None:
        self._delimiter = delimiter
        self._shown: set[str] = set()
        self._has_commas = False

    def see(self, cells: Sequence[str]) -> None:
        together = "".join(cells)
        self._has_commas |= "," in together
        if all(mark in self._shown or mark not in together for mark in ".,"):
            return
        for cell in cells:
            for part in re.split(r"(?<![eE])\+|%", cell) if "%" in cell else [cell]:
                mark = "," if part.rfind(",") > part.rfind(".") else "."
                if mark not in self._shown and part.count(mark) == 1:
                    part = part.strip().translate(_TO_ASCII)
                    if not _EITHER_WAY.fullmatch(part) and _PLAIN.fullmatch(_plain(part)):
                        self._shown.add(mark)

    @property
    def mark(self) -> str | None:
        """None where it is in doubt."""
        if self._shown:
            return min(self._shown) if len(self._shown) == 1 else None
        if not self._has_commas:
            return "."
        # Semicolons between cells are the habit of places that write decimal commas.
        return "," if self._delimiter == ";" else None


def unmistakable(number: float) -> str:
    """Text that reads as this number whatever else is in the file."""
    text = repr(number)
    return text + "0" if _EITHER_WAY.fullmatch(text) else text


def parse_sigma(cell: str, mark: str | None) -> tuple[float, float]:
    """The fixed part and the share of the reading, from `0.5`, `2%` or `0.5+1%`."""
    if found := _WITH_PERCENT.fullmatch(cell):
        fixed, share = parse_number(found[1] or "0", mark), parse_number(found[2], mark) / 100
    else:
        fixed, share = parse_number(cell, mark), 0.0
    if min(fixed, share) < 0 or max(fixed, share) == 0:
        raise InputError(f"{cell} is not above zero")
    return fixed, share


def parse_number(cell: str, mark: str | None) -> float:
    """A finite number. `mark` is the file's decimal mark, or None where that is in doubt."""
    if cell == UNCALCULATED:
        raise InputError("is a formula without a result; open the workbook and save it again")
    text = cell if cell.isascii() else cell.translate(_TO_ASCII)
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
