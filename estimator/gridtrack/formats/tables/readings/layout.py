"""What the two layouts of a readings table share."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Hashable, Iterator
from itertools import islice

from gridtrack.errors import InputError
from gridtrack.formats.quality import is_good
from gridtrack.formats.tables.columns import Header, split_unit
from gridtrack.formats.tables.decimals import parse_number
from gridtrack.formats.tables.readings.stated_units import StatedUnits
from gridtrack.formats.tables.sheet import Sheet
from gridtrack.formats.tables.words import is_no_reading
from gridtrack.network.directory import Directory
from gridtrack.timeline.readings import Readings

MOST_KINDS_COUNTED = 1000  # bounds the memory that notes take


class Layout(ABC):
    """Turns rows into readings, and counts what it passes over."""

    numeric: list[int]  # the columns that show the decimal mark

    def __init__(self, sheet: Sheet, directory: Directory, stated: StatedUnits) -> None:
        self.sheet, self.header, self.stated = sheet, Header(sheet), stated
        self.directory = directory
        self.units = [split_unit(title)[1] for title in sheet.header]
        self.decimal_mark: str | None = "."
        self.held_cells = 0
        self.missing: Counter[str] = Counter()
        self.unknown: Counter[str] = Counter()
        self.heading_lines: list[int] = []  # between the header and the readings
        self.other_lines: list[int] = []  # descriptions, totals and the like

    def records(self) -> Iterator[tuple[int, list[str]]]:
        return islice(self.sheet.records(), len(self.heading_lines), None)

    def _take_units(self, line: int, units: list[str]) -> None:
        self.heading_lines.append(line)
        self.units = [below or above for above, below in zip(self.units, units, strict=False)]

    @abstractmethod
    def series(self, cells: list[str]) -> Hashable | None:
        """What the row is about; None for a row to pass over."""

    @abstractmethod
    def read(self, cells: list[str], time: float) -> None:
        """Add the row to those that are held."""

    @abstractmethod
    def drain(self) -> Readings:
        """Give up the rows that are held, as readings."""

    @abstractmethod
    def pass_over(self, line: int, cells: list[str]) -> None:
        """Count a row that has no series."""

    def _value(self, cell: str, good: bool) -> float | None:
        try:
            return parse_number(cell, self.decimal_mark)
        except InputError as error:
            if not good:
                return 0.0  # a reading flagged bad takes its point out, and its value is never used
            if not is_no_reading(cell):
                raise InputError(f"value {error}") from None
        count(self.missing, cell)
        return None


def read_quality(cell: str) -> bool:
    if (good := is_good(cell) if cell else True) is None:
        raise InputError(
            f"quality {cell!r:.60} is not one of the words for it, such as good or bad"
            + "; protocols disagree on what a number means" * cell[:1].isdecimal()
        )
    return good


def count(counter: Counter[str], key: str) -> None:
    counter[key if key in counter or len(counter) < MOST_KINDS_COUNTED else "others"] += 1
