"""From one value as it was sent, whatever its format, to an event or a refusal."""

import bisect
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any

from gridtrack.errors import suggestion
from gridtrack.model.points import Points
from gridtrack.network.model import Network
from gridtrackd.config.settings import LimitSettings
from gridtrackd.ingest import fields
from gridtrackd.ingest.events import (
    Event,
    Message,
    Reading,
    Refusal,
    Setting,
    SwitchEvent,
    in_order,
)
from gridtrackd.ingest.fields import Refused, shown
from gridtrackd.output.causes import Cause

_UNKNOWN_SWITCH = "unknown switch"


class Entries:
    def __init__(self, limits: LimitSettings, network: Network, points: Points) -> None:
        self.setting_ids = set(compress(points.ids, points.traits.is_setting))
        self._limits = limits
        self._points = points.index
        self._switches = network.switch_index

    def reading(
        self,
        point_id: str,
        message: Message,
        value: Any,
        time: Any = None,
        quality: Any = None,
        sigma: Any = None,
    ) -> Reading | Setting:
        if (point := self._points.get(point_id)) is None:
            raise Refused("unknown_id", f"unknown point {shown(point_id)}", point_id)
        good = fields.read_quality(quality)
        if not good and math.isnan(fields.as_number(value)):
            value = 0.0  # a failed meter often has no value, and the flag still has to get through
        value, sigma = fields.read_value(value), fields.read_sigma(sigma)
        row = value, self.time(time, message), sigma, good, message.arrival
        if point_id in self.setting_ids:
            return Setting(point_id, *row, message.waited)
        return Reading(point, *row)

    def time(self, time: Any, message: Message) -> float:
        if time is not None:
            return fields.read_time(time, message.arrival + self._limits.future_s)
        if message.retained:
            raise Refused("retained", "a retained reading without a time is of unknown age")
        return math.nan

    def position(
        self, switch_id: str, message: Message, closed: Any, time: Any = None, quality: Any = None
    ) -> SwitchEvent:
        if switch_id not in self._switches:
            raise Refused("unknown_id", f"{_UNKNOWN_SWITCH} {shown(switch_id)}", switch_id)
        position = fields.read_position(closed) if fields.read_quality(quality) else None
        # A retained position of unknown age is better than the files', and yields to any other.
        stamp = 0.0 if time is None and message.retained else self.time(time, message)
        return SwitchEvent(switch_id, position, stamp, message.arrival, message.waited)

    def check_length(self, count: int) -> None:
        if count > self._limits.batch_readings:
            raise Refused("too_long", f"the batch has over {self._limits.batch_readings} readings")

    def explain(self, refusal: Refusal) -> str:
        """The reason, with a suggestion for a mistyped id."""
        if not refusal.unknown_id:
            return refusal.reason
        name, is_switch = refusal.unknown_id, refusal.reason.startswith(_UNKNOWN_SWITCH)
        if name in (self._points if is_switch else self._switches):
            return f"{refusal.reason}; that is a {'point' if is_switch else 'switch'}"
        if is_switch and f"branch-{name}" in self._switches:
            return f"{refusal.reason}; did you mean {shown(f'branch-{name}')}?"
        known = self._sorted_ids[is_switch]
        place = bisect.bisect(known, name.casefold(), key=str.casefold)
        return refusal.reason + suggestion(name, known[max(place - 100, 0) : place + 100])

    @cached_property
    def _sorted_ids(self) -> list[list[str]]:
        return [sorted(ids, key=str.casefold) for ids in (self._points, self._switches)]


def attempt(read: Callable[..., Event], name: str, *arguments: Any) -> Event:
    """Read one entry of many, so that its refusal names it and leaves the others alone."""
    try:
        return read(name, *arguments)
    except Refused as refused:
        refusal = refused.refusal
        if refusal.cause == "unknown_id":
            return refusal
        return Refusal(refusal.cause, f"{shown(name)}: {refusal.reason}")


def gather(events: Iterable[Event], message: Message) -> list[Event]:
    """One refusal for each cause, then what has no time, and then the rest in order of time."""
    timed: list[SwitchEvent | Setting | Reading] = []
    others: list[Event] = []
    refusals: dict[Cause, list[Refusal]] = {}
    for event in events:
        if isinstance(event, Reading | Setting | SwitchEvent):
            timed.append(event)
        elif isinstance(event, Refusal):
            same = refusals.setdefault(event.cause, [])
            same.append(same[0] if same else event)
        else:
            others.append(event)
    counted = [replace(same[0], count=len(same)) for same in refusals.values()]
    return [*counted, *others, *in_order(timed, message.waited)]
