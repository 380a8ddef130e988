"""Dates and times of day as people write them. Which order a file uses is settled in `meaning`."""

import re
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import Literal, NamedTuple

Order = Literal["day-first", "month-first", "year-first"]
ORDERS: tuple[Order, ...] = ("day-first", "month-first", "year-first")

# In English, German, French, Spanish, Italian and Dutch. Any beginning that only one month has.
_MONTHS = (
    "january januar jänner janvier enero gennaio januari",
    "february februar février febrero febbraio februari",
    "march märz mrz mars marzo maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio mei",
    "june juni juin junio giugno",
    "july juli juillet julio luglio",
    "august août agosto augustus",
    "september septembre septiembre settembre",
    "october oktober octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember décembre diciembre dicembre",
)
_WEEKDAY = re.compile(r"\A(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(
    r"(?:\A|(?<=[\s_t]))(?P<hour>\d\d?)(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"|(?= ?[ap]\.?m\b))(?: ?(?P<half>[ap])\.?m\b\.?)?(?: uhr)?"
    r" ?(?P<zone>(?:utc|gmt)? ?[-+]\d\d?(?::?\d\d)?(?!\d)|[a-z][a-z_/]*)?",
    re.ASCII,
)
_COMPACT = re.compile(r"(\d{8}|\d{4}-\d\d-\d\d)[t _-]?(\d\d)(\d\d)?(\d\d)?[.,]?(\d*)( ?[-+a-z].*)?")
_DOTTED_CLOCK = re.compile(r"(?<= )(\d\d?)\.(\d\d)(?:\.(\d\d))?$")
_FIGURES = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?", re.ASCII)
_FIRST_SHORT_YEAR = 1970


class Written(NamedTuple):
    days: dict[Order, date]  # under each order that gives a date; empty for a clock alone
    clock: timedelta | None
    zone: str  # in lower case
    is_dotted: bool  # 03.12.2025, which is day first wherever it is the custom

    def moment(self, order: Order) -> datetime:
        return datetime.fromordinal(self.days[order].toordinal()) + (self.clock or timedelta())


@lru_cache(maxsize=256)
def parse_written(cell: str) -> Written | None:
    """A date, a time of day or both; None for any other text."""
    text = _WEEKDAY.sub("", " ".join(cell[:100].casefold().split()))
    if compact := _COMPACT.fullmatch(text):
        day, hour, minute, second, fraction, zone = compact.groups("")
        text = f"{day} {hour}:{minute or '00'}:{second or '00'}.{fraction or 0}{zone}"
    text = _DOTTED_CLOCK.sub(lambda found: ":".join(filter(None, found.groups())), text)
    clock, zone = None, ""
    if found := _CLOCK.search(text):
        if (clock := _time_of_day(found)) is None:
            return None
        before = re.sub(r"(?<=\d)t$| at $", "", text[: found.start()])
        text, zone = f"{before} {text[found.end() :]}".strip(" ,_-"), found["zone"] or ""
        if not text:
            return Written({}, clock, zone, False)
    days = _days(text)
    return Written(days, clock, zone, text.count(".") >= 2) if days else None


def _time_of_day(found: re.Match[str]) -> timedelta | None:
    hour, minute = int(found["hour"]), int(found["minute"] or 0)
    second = float((found["second"] or "0").replace(",", "."))
    if found["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (found["half"] == "p")
    clock = timedelta(hours=hour, minutes=minute, seconds=second)
    # Meters end their day at 24:00, and a leap second is the 60th.
    return clock if minute < 60 and second < 61 and clock <= timedelta(days=1) else None


@lru_cache(maxsize=256)
def _days(text: str) -> dict[Order, date]:
    if re.fullmatch(r"\d{8}", text, re.ASCII):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    if figures := _FIGURES.fullmatch(text):
        first, _, middle, last = figures.groups()
        if len(first) == 4:
            return _in_any_order(_date(first, middle, last))
        days: dict[Order, date | None] = {
            "day-first": _date(last, middle, first),
            "month-first": _date(last, first, middle),
            "year-first": _date(first, middle, last) if len(last) <= 2 else None,
        }
        return {order: day for order, day in days.items() if day}
    words = re.findall(r"[^\W\d_]+|[0-9]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b|\b(of|de)\b", "", text))
    numbers = [word for word in words if word.isdecimal()]
    if len(words) != 3 or len(numbers) != 2:
        return {}
    month = _month(next(word for word in words if not word.isdecimal()))
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return _in_any_order(_date(year, month, day))


def _in_any_order(day: date | None) -> dict[Order, date]:
    return dict.fromkeys(ORDERS, day) if day else {}


def _month(word: str) -> int:
    fitting = [
        number
        for number, names in enumerate(_MONTHS, 1)
        if any(name.startswith(word) for name in names.split())
    ]
    return fitting[0] if len(fitting) == 1 and len(word) >= 3 else 0


def _date(year: str, month: str | int, day: str) -> date | None:
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    full_year = int(year)
    if len(year) == 2:
        full_year = _FIRST_SHORT_YEAR + (full_year - _FIRST_SHORT_YEAR) % 100
    try:
        return date(full_year, int(month), int(day)) if full_year < 9999 else None
    except ValueError:
        return None
