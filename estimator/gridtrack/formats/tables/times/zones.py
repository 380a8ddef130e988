"""From the time on a wall clock to Unix seconds, also where the clocks change."""

import re
from collections.abc import Hashable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from zoneinfo import ZoneInfo, available_timezones

from gridtrack.errors import InputError, suggestion

_OFFSET = re.compile(r"(?:utc|gmt)? ?([-+])(\d\d?):?(\d\d)?")
# Hours ahead of UTC. CST, IST and BST are left out, since each has several meanings.
_ABBREVIATIONS = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "wet": 0,
    "west": 1,
    "cet": 1,
    "cest": 2,
    "mez": 1,
    "mesz": 2,
    "eet": 2,
    "eest": 3,
    "est": -5,
    "edt": -4,
    "mst": -7,
    "mdt": -6,
    "pst": -8,
    "pdt": -7,
}
# Stamps of one scan differ by seconds; clocks go back by half an hour or more.
_LEAST_TURN = timedelta(minutes=10)


@lru_cache(maxsize=64)
def zone_called(name: str) -> tzinfo | None:
    """A place, such as Europe/Berlin, or an offset. As a place, CET has summer time."""
    text = name.strip().casefold()
    if text in ("z", "utc", "gmt"):
        return UTC
    if (found := _OFFSET.fullmatch(text)) and int(found[2]) < 23:
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(-offset if found[1] == "-" else offset)
    return ZoneInfo(_places()[text]) if text in _places() else None


def find_zone(name: str) -> tzinfo:
    if (zone := zone_called(name)) is None:
        hint = suggestion(name, _places().values()) or ", such as Europe/Berlin, UTC or +01:00"
        raise InputError(f"{name!r:.60} is not a time zone{hint}")
    return zone


@cache
def _places() -> dict[str, str]:
    return {name.casefold(): name for name in available_timezones()}


class WallClock:
    """Takes a table's times row by row. Their order tells the repeated hour's two passes apart."""

    def __init__(self, zone: tzinfo, newest_first: bool) -> None:
        self._zone, self._newest_first = zone, newest_first
        self._previous: dict[Hashable, datetime] = {}  # by series, within the repeated hour
        self._last: datetime | None = None
        self._has_turned = False
        self._met_repeated_hour = self._met_both_passes = False

    @property
    def has_guessed(self) -> bool:
        return self._met_repeated_hour and not self._met_both_passes

    def seconds(self, wall: datetime, written_zone: str, series: Hashable) -> float:
        zone = self._zone
        if written_zone in _ABBREVIATIONS:
            zone = timezone(timedelta(hours=_ABBREVIATIONS[written_zone]))
        elif written_zone:
            passes = (wall.replace(tzinfo=zone, fold=fold) for fold in (0, 1))
            if named := [one for one in passes if str(one.tzname()).casefold() == written_zone]:
                return named[0].timestamp()
            if (other := zone_called(written_zone)) is None:
                raise InputError("is in an unknown zone; name its place with --time-zone")
            zone = other
        first = wall.replace(tzinfo=zone).timestamp()
        second = wall.replace(tzinfo=zone, fold=1).timestamp()
        if first > second:
            raise InputError(f"does not exist in {zone}, where the clocks go forward then")
        if first == second:
            self._previous.clear()
            self._last, self._has_turned = None, False
            return first
        return second if self._is_later_pass(wall, series) != self._newest_first else first

    def _is_later_pass(self, wall: datetime, series: Hashable) -> bool:
        """Later in the file, that is."""
        sign = -1 if self._newest_first else 1
        before = self._previous.get(series)
        self._has_turned |= sign * ((self._last or wall) - wall) >= _LEAST_TURN
        self._has_turned |= sign * ((before or wall) - wall) > timedelta()
        self._previous[series] = self._last = wall
        is_later = self._has_turned or before == wall
        self._met_repeated_hour = True
        self._met_both_passes |= is_later
        return is_later
