"""What a column of times means, settled by all of its cells together or by an option."""

import math
import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Literal, NamedTuple, get_args

from gridtrack.errors import InputError
from gridtrack.formats.problems import Note
from gridtrack.formats.tables.decimals import parse_number
from gridtrack.formats.tables.times.written import ORDERS, Order, parse_written
from gridtrack.formats.tables.times.zones import WallClock, find_zone
from gridtrack.timeline.stamps import parse_time

Dates = Literal["auto", "day-first", "month-first", "year-first", "serial", "compact", "unix"]

_NUMBER = re.compile(r"[-+]?[\d.,'’ \xa0\u202f]+(?:[eE][-+]?\d+)?", re.ASCII)
_ROUNDED = re.compile(r"\d(?:[.,]\d{1,5})?E\+(?:09|1\d)")
_COMPACT = re.compile(r"(?:19[7-9]|20\d)\d(?:\d{4}|\d{6}|\d{8}|\d{10}|\d{13})(?:[.,]0+)?")
SERIAL_EPOCH = datetime(1899, 12, 30)
_SERIAL_DAYS = (32_874, 73_051)  # 1990 to 2100
_ODD_MILLISECONDS = (1e11, 6.3e11)  # before 1990, and so more likely YYMMDDhhmmss
_MICROSECONDS_FROM, _NANOSECONDS_FROM = 1e14, 1e17


class Calendar(NamedTuple):
    """What the user has said of a table's times."""

    dates: Dates = "auto"
    zone: tzinfo | None = None

    @classmethod
    def of(cls, dates: Dates, time_zone: str | None) -> "Calendar":
        if dates not in get_args(Dates):
            raise InputError(f"dates: {dates!r:.60} is not one of {', '.join(get_args(Dates))}")
        try:
            return cls(dates, find_zone(time_zone) if time_zone else None)
        except InputError as error:
            raise InputError(f"time_zone: {error}") from None


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) and (cell.isdecimal() or not _is_written(cell))


def _is_written(cell: str) -> bool:
    return (" " in cell or cell.count(".") >= 2) and parse_written(cell) is not None


class Times:
    """Show it every cell with `survey`, then `settle`; then `seconds` takes them in order."""

    def __init__(self, calendar: Calendar, place: str, note: Note, unit: str = "") -> None:
        self._calendar, self._place, self._note, self._unit = calendar, place, note, unit
        self._orders: list[Order] = [o for o in ORDERS if o == calendar.dates] or list(ORDERS)
        self._disputed: dict[frozenset[Order], str] = {}  # a cell that two orders read differently
        self._dotted = self._all_compact = True
        self._ends: list[str] = []  # the first cell and the latest
        self._first_number, self._least, self._most, self._has_fractions = "", math.inf, 0.0, False
        self._numbers: Dates = calendar.dates
        self._mark: str | None = "."
        self._newest_first = False
        self.rewind()

    def rewind(self) -> None:
        self._clock = WallClock(self._calendar.zone or UTC, self._newest_first)

    def survey(self, cell: str) -> None:
        if not cell or cell in self._ends[-1:]:
            return
        self._ends[1:] = [cell]
        if is_number(cell):
            self._first_number = self._first_number or cell
            self._all_compact &= bool(_COMPACT.fullmatch(cell) and parse_written(_digits(cell)))
            with suppress(InputError):
                number = parse_number(cell, "," if "," in cell else ".")
                self._least, self._most = min(self._least, number), max(self._most, number)
                self._has_fractions |= not number.is_integer()
        elif (written := parse_written(cell)) and written.days:
            days = written.days
            # A cell that fits no order still standing is refused in its turn, with its line.
            self._orders = [order for order in self._orders if order in days] or self._orders
            if len(set(days.values())) > 1:
                self._dotted &= written.is_dotted
                for pair in ((a, b) for a in days for b in days if days[a] < days[b]):
                    self._disputed.setdefault(frozenset(pair), cell)

    def settle(self, decimal_mark: str | None) -> None:
        self._mark = decimal_mark
        self._settle_order()
        if self._first_number and self._numbers not in ("serial", "compact", "unix"):
            self._numbers = self._meaning_of_numbers()
        with suppress(InputError, IndexError):
            self._newest_first = self.seconds(self._ends[0]) > self.seconds(self._ends[-1])
        self.rewind()

    def _settle_order(self) -> None:
        def dispute() -> str:
            standing = set(self._orders)
            return next((cell for pair, cell in self._disputed.items() if pair <= standing), "")

        if not (cell := dispute()):
            return
        if "-" not in cell.split()[0] and "year-first" in self._orders:
            self._orders.remove("year-first")  # 25/12/20 is hardly ever meant so
        if (cell := dispute()) and self._dotted and "day-first" in self._orders:
            self._note(f"{self._place}: dates such as {cell!r} are read day first; see --dates")
        elif cell:
            raise self._ambiguous(cell, self._orders)

    def _meaning_of_numbers(self) -> Dates:
        cell = self._first_number
        if self._unit in ("s", "ms"):
            return "unix"
        if self._all_compact:
            if len(_digits(cell)) == len("YYYYMMDDhh"):  # as seconds, these fall in the 2030s
                raise self._ambiguous(cell, ["compact", "unix"])
            return "compact"
        if _SERIAL_DAYS[0] <= self._least and self._most < _SERIAL_DAYS[1]:
            if not self._has_fractions:
                raise self._ambiguous(cell, ["serial", "unix"])
            day = f"{SERIAL_EPOCH + timedelta(days=self._least):%Y-%m-%d}"
            self._note(
                f"{self._place}: times such as {cell} are read as spreadsheet dates, from {day}; "
                "--dates unix reads them as seconds"
            )
            return "serial"
        if _ODD_MILLISECONDS[0] <= self._least < _ODD_MILLISECONDS[1]:
            raise self._ambiguous(cell, ["compact", "unix"])
        return "unix"

    def _ambiguous(self, cell: str, choices: Sequence[str]) -> InputError:
        options = " or ".join(f"--dates {choice}" for choice in choices)
        return InputError(
            f"{self._place}: the time {cell!r} is ambiguous, and no other row settles it; "
            f"give {options} (the key `dates` in a config or the library)"
        )

    def seconds(self, cell: str, series: Hashable = None) -> float:
        """`series` tells apart the rows that may share a time."""
        if not cell:
            raise InputError("time is empty")
        if not is_number(cell):
            return self._from_text(cell, cell, series)
        if self._numbers == "compact":
            digits = _digits(cell)
            has_century = len(digits) in (8, 10, 14, 17) or _COMPACT.fullmatch(cell)
            return self._from_text(digits if has_century else f"20{digits}", cell, series)
        if _ROUNDED.fullmatch(cell):
            raise InputError(f"time {cell} has lost digits in a spreadsheet; format it as a number")
        try:
            number = parse_number(cell, self._mark)
        except InputError as error:
            raise InputError(f"time {error}") from None
        if self._numbers == "serial" and 0 <= number < _SERIAL_DAYS[1]:
            return self._from_wall(_from_serial(number, cell), "", cell, series)
        if number >= _MICROSECONDS_FROM:
            number /= 1e9 if number >= _NANOSECONDS_FROM else 1e6
        elif self._unit == "ms":
            number /= 1000
        return parse_time(number)

    def finish(self) -> None:
        if self._clock.has_guessed:
            self._note(
                f"{self._place}: some times fall in the hour that the clocks repeat, and nothing "
                "shows in which pass; the pass nearer the top of the file is taken"
            )

    def _from_text(self, text: str, cell: str, series: Hashable) -> float:
        written, order = parse_written(text), self._orders[0]
        if written is None:
            with suppress(InputError):
                return parse_time(text)  # the rarer forms of ISO 8601
            raise InputError(f"time {cell!r:.60} is not a date and time, such as 2025-12-20 03:06")
        if not written.days:
            raise InputError(f"time {cell!r} has no date; add a column of dates")
        if order not in written.days:
            raise InputError(f"time {cell!r} is not {order}, as the table's other dates are")
        return self._from_wall(written.moment(order), written.zone, cell, series)

    def _from_wall(self, wall: datetime, zone: str, cell: str, series: Hashable) -> float:
        try:
            if wall.year < 1970:
                raise InputError("is before 1970")
            return self._clock.seconds(wall, zone, series)
        except InputError as error:
            raise InputError(f"time {cell!r} {error}") from None


def _digits(cell: str) -> str:
    return re.sub(r"[.,]0+$", "", cell)


def _from_serial(days: float, cell: str) -> datetime:
    """The roundest time that the cell's decimals allow: 0.129167 of a day is just 03:06."""
    seconds, decimals = days * 86_400, len(re.split("[.,]", cell + ".")[1])
    slack_s = min(0.5 * 10.0**-decimals * 86_400, 30.0)
    rounded = (round(seconds / step_s) * step_s for step_s in (60, 1))
    nearest = next((one for one in rounded if abs(one - seconds) <= slack_s), round(seconds, 3))
    return SERIAL_EPOCH + timedelta(seconds=nearest)
