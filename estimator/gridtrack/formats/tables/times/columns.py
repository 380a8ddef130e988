"""Which columns hold a table's times: by their titles, or else by their content."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from datetime import timedelta

from gridtrack.errors import InputError
from gridtrack.formats.problems import Note
from gridtrack.formats.tables.columns import Header, key_of, keys_of, resembles, split_unit
from gridtrack.formats.tables.decimals import DecimalMarks
from gridtrack.formats.tables.sheet import clean
from gridtrack.formats.tables.times.meaning import SERIAL_EPOCH, Calendar, Times, is_number
from gridtrack.formats.tables.times.written import parse_written
from gridtrack.formats.tables.times.zones import zone_called

# The likeliest first.
_TITLES = keys_of(
    "time timestamp date_time ts t source_timestamp event_time sample_time reading_time "
    "measurement_time local_time utc epoch unix_time unix_timestamp time_of_day zeit zeitstempel "
    "uhrzeit date day datum"
)
_ZONE_TITLES = keys_of("time_zone tz utc_offset")
_PARTS = keys_of(
    "year month hour hours hour_ending he minute minutes second seconds ms millisecond "
    "milliseconds period interval settlement_period"
)
_QUALIFIED = re.compile(r"(utc|gmt|local)?(.+?)(utc|gmt|local|ms|s)?")
_UNIX_TIME = re.compile(r"1\d{9}(?:\d{3}){0,3}(?:[.,]\d+)?")  # 2001 to 2033
_OTHER_UNITS = keys_of("min minutes h hours d days us µs ns")


def is_time_title(title: str) -> bool:
    return _rank(title) is not None


def _rank(title: str) -> tuple[int, str] | None:
    """Its place among the usual titles, and the zone or unit that it states."""
    name, qualifier = split_unit(title)
    if (key := key_of(name)) not in _TITLES and (found := _QUALIFIED.fullmatch(key)):
        key, qualifier = found[2], found[1] or found[3] or qualifier
    return (_TITLES.index(key), qualifier) if key in _TITLES else None


def _content(cells: list[str]) -> str:
    """What most of the cells are: "moment", "date", "clock", "unix" or "other"."""

    def kind(cell: str) -> str:
        if is_number(cell):
            return "unix" if _UNIX_TIME.fullmatch(cell) else "other"
        if (written := parse_written(cell)) is None:
            return "other"
        return "clock" if not written.days else "moment" if written.clock else "date"

    kinds = [kind(cell) for cell in cells[:20]]
    if "moment" in kinds:  # a date alone is then midnight
        kinds = ["moment" if one == "date" else one for one in kinds]
    return max(kinds, key=kinds.count, default="other")


@dataclass(frozen=True)
class TimeColumns:
    places: tuple[int, ...]  # their cells join up to one time: the date, the clock, the zone
    clock_place: int | None
    times: Times

    @classmethod
    def find(
        cls,
        header: Header,
        samples: Mapping[int, list[str]],
        units: list[str],
        calendar: Calendar,
        note: Note,
    ) -> "TimeColumns | None":
        titles, free = header.sheet.header, [at for at in header.unused if samples[at]]
        ranks = {at: rank for at in header.unused if (rank := _rank(titles[at]))}
        content = {at: _content(samples[at]) for at in free}
        named = sorted((at for at in free if at in ranks), key=ranks.__getitem__)
        by_content = [at for at in free if content[at] != "other" and at not in ranks]
        header.used |= ranks.keys() - set(free)  # empty, so there is nothing to lose
        clocks = [at for at in named + by_content if content[at] == "clock"]
        whole = [at for at in named if at not in clocks] or [
            at for at in by_content if at not in clocks
        ]
        if len(whole) > 1 and (not named or ranks.get(whole[0]) == ranks.get(whole[1])):
            header.refuse(whole[:2], "could be the time; keep one, and call it 'time'")
        if not (places := whole[:1] or clocks[:1]):
            header.refuse(_among(header, _PARTS), "is part of a time; give one column 'time'")
            mistyped = (at for at in free if resembles(titles[at], "time"))
            header.refuse(mistyped, "is unknown; did you mean 'time'?")
            return None
        if len(whole) > 1 and content[whole[0]] == "other" and content[whole[1]] != "moment":
            clocks, places = whole[:1], whole[1:2]  # such as 0306, beside a date
        clock = None
        if whole and content[places[0]] not in ("moment", "unix") and clocks:
            places.append(clock := clocks[0])
        if clock is None and content[places[0]] == "date":
            moments = [at for at in named + by_content if content[at] == "moment"]
            places = moments[:1] or places
        places += _among(header, _ZONE_TITLES)[:1]
        header.used |= set(places)
        has_clock = clock is not None or content[places[0]] in ("moment", "unix")
        parts = keys_of("ms millisecond milliseconds") if has_clock else _PARTS
        header.refuse(_among(header, parts), "is part of a time; give one column 'time'")
        if places[0] not in ranks:
            note(f"{header.sheet.place}: the column {header.title(places[0])} is taken as the time")
        stated = [units[at] or ranks.get(at, (0, ""))[1] for at in places]
        if key_of(stated[0]) in _OTHER_UNITS:
            header.refuse(places[:1], f"is in {stated[0]}; give seconds, milliseconds or dates")
        zone = next((zone for text in stated if text and (zone := zone_called(text))), None)
        if not (zone or calendar.zone) and "local" in key_of(titles[places[0]] + stated[0]):
            note(f"{header.sheet.place}: local times are taken as UTC; see --time-zone")
        calendar = calendar._replace(zone=zone or calendar.zone)
        return cls(tuple(places), clock, Times(calendar, header.sheet.place, note, stated[0]))

    def text(self, cells: list[str]) -> str:
        parts = [clean(cells[at]) for at in self.places]
        if self.clock_place is not None and parts[0]:
            parts[:2] = _joined(parts[0], parts[1])
        return " ".join(parts).strip()

    def survey(self, cells: list[str], marks: DecimalMarks) -> None:
        text = self.text(cells)
        if self.clock_place is None and is_number(text):
            marks.see([text])
        self.times.survey(text)

    def settle(self, decimal_mark: str | None) -> None:
        self.times.settle(decimal_mark)

    def seconds(self, cells: list[str], series: Hashable) -> float:
        if self.clock_place is not None and not clean(cells[self.clock_place]):
            raise InputError("the time of day is empty")
        return self.times.seconds(self.text(cells), series)


def _among(header: Header, keys: list[str]) -> list[int]:
    return [at for at in header.unused if key_of(header.sheet.header[at]) in keys]


def _joined(day: str, clock: str) -> list[str]:
    """Spreadsheets give the date a midnight or a serial, and the clock as a share of a day."""
    if re.fullmatch(r"\d{5}", day):
        day = f"{SERIAL_EPOCH + timedelta(days=int(day)):%Y-%m-%d}"
    if re.fullmatch(r"0([.,]\d+)?", clock):
        clock = str(timedelta(seconds=round(float(clock.replace(",", ".")) * 86_400)))
    elif re.fullmatch(r"\d{4}|\d{6}", clock):
        clock = ":".join(re.findall("..", clock))
    elif clock.isdecimal():  # an hour, or the number of a period: to be refused, not guessed at
        day += ","
    return [re.sub(r"[ T]0?0:00(:00)?$", "", day), clock]
