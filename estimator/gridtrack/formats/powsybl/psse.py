"""What pypowsybl leaves out of a PSS/E file without a word, so that buses would seem bare."""

import json
import re
from pathlib import Path

from gridtrack.errors import InputError

# By RAWX table: the section's title in RAW, and what it holds.
_DROPPED = {
    "ntermdc": ("MULTI-TERMINAL DC", "a multi-terminal DC line"),
    "indmach": ("INDUCTION MACHINE", "an induction machine"),
    "gne": ("GNE", "a GNE device"),
    "facts": ("FACTS", "a FACTS device with a series part"),
}
_END = re.compile(r"^\s*(Q\b.*|0\s*(/.*)?)\s*\Z", re.M)


def refuse_dropped_equipment(model: Path, path: Path, compensators: int) -> None:
    """`compensators` counts the FACTS devices that were taken, as static var compensators."""
    text = model.read_text("utf-8")
    if model.suffix == ".raw" and not _END.search(text[-1000:]):
        raise InputError(f"{path}: the file breaks off before the end of its data")
    tables = json.loads(text).get("network", {}) if model.suffix == ".rawx" else None
    for table, (title, noun) in _DROPPED.items():
        records = _section(text, title) if tables is None else tables.get(table, {}).get("data", [])
        if len(records) > (compensators if table == "facts" else 0):
            raise InputError(f"{path}: {noun} is not supported; replace it with a load")


def _section(text: str, title: str) -> list[str]:
    found = re.search(
        rf"BEGIN {title}.*\n((?:(?!\s*(?:0\s*(?:/|$)|Q\s*$)).*\n)*)", text, re.I | re.M
    )
    lines = found[1].splitlines() if found else []
    return [line for line in lines if line.strip() and not line.startswith("@!")]
