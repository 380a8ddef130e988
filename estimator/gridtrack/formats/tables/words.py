"""Words that stand in tables where a number or a flag might."""

import re

from gridtrack.formats.quality import is_good

UNCALCULATED = "=formula"  # in place of a workbook's formula that has no result
YES_OR_NO = dict.fromkeys(("true", "1", "yes"), True) | dict.fromkeys(("false", "0", "no"), False)

# Spreadsheets' errors, such as #DIV/0!; historians' codes, such as [-11059] No Good Data; and any
# text without a figure. "12 kW" and "about 12" are mistakes instead.
_NO_READING = re.compile(r"[#\[].*|\D*|-?1\.#[A-Z]+\d*", re.S)
_SUMMARY = re.compile(
    r"(grand )?(total|sum|summe|average|mean|min|max|minimum|maximum|count)s?:?", re.I
)


def is_no_reading(cell: str) -> bool:
    return cell != UNCALCULATED and (bool(_NO_READING.fullmatch(cell)) or is_good(cell) is False)


def is_summary(cell: str) -> bool:
    """What stands in place of a time, below the last row of a report."""
    return bool(_SUMMARY.fullmatch(cell))
