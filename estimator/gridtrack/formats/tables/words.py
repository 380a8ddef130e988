"""Words that stand in tables where a number or a flag might."""

import re

UNCALCULATED = "=formula"  # in place of a workbook's formula that has no result
YES_OR_NO = dict.fromkeys(("true", "1", "yes"), True) | dict.fromkeys(("false", "0", "no"), False)

# Spreadsheets' errors, such as #DIV/0!; historians' codes, such as [-11059] No Good Data or
# Bad (0x8000); and any text without a figure. "12 kW" and "1O" are mistakes instead.
_NO_READING = re.compile(r"[#\[].*|\D*|[^\W\d]{3}.*|-?1\.#[A-Z]+\d*", re.S)


def is_no_reading(cell: str) -> bool:
    return cell != UNCALCULATED and bool(_NO_READING.fullmatch(cell))
