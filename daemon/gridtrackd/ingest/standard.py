"""The payloads of the daemon's own topics.

A typed decoder takes the usual shape of each payload. Whatever it does not take goes entry by
entry through `fields`, which also words every refusal.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import repeat
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np

from gridtrack.arrays import Floats
from gridtrack.model.points import Points
from gridtrack.timeline.readings import Readings
from gridtrackd.ingest import fields
from gridtrackd.ingest.entries import Entries, attempt, gather
from gridtrackd.ingest.events import Batch, Event, Message, Reading, Refusal, Setting, SwitchEvent
from gridtrackd.ingest.fields import LARGEST_VALUE, Refused, shown

_SHAPES = 'expected {"values": {id: number}} or a list of readings, each with "id" and "value"'
_FEW = 24  # readings; for so few, making arrays costs more than a loop


class _Single(msgspec.Struct, gc=False):
    value: float
    time: float | str | None = None
    sigma: float | None = None
    quality: str | bool | None = None


class _Listed(_Single, kw_only=True, gc=False):
    id: str


class _Values(msgspec.Struct):
    values: dict[str, float | None]
    time: float | str | None = None
    sigma: float | None = None
    quality: str | bool | None = None


_decode_single = msgspec.json.Decoder(_Single | float).decode
_decode_batch = msgspec.json.Decoder(_Values | list[_Listed]).decode
_NOT_THE_USUAL_SHAPE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)


class StandardPayloads:
    def __init__(self, entries: Entries, points: Points, most_values: int) -> None:
        self._entries, self._points, self._most_values = entries, points, most_values
        self._last_ids: list[str] = []
        self._last_indices = np.empty(0, np.int64)

    def single(self, point_id: str, message: Message) -> Reading | Setting:
        try:
            sent = _decode_single(message.payload)
        except _NOT_THE_USUAL_SHAPE:
            return self._entry(point_id, fields.parse_document(message.payload), {}, message)
        if isinstance(sent, float):
            return self._entries.reading(point_id, message, sent)
        return self._entries.reading(
            point_id, message, sent.value, sent.time, sent.quality, sent.sigma
        )

    def batch(self, message: Message) -> list[Event]:
        with suppress(*_NOT_THE_USUAL_SHAPE):
            if events := self._typed_batch(_decode_batch(message.payload), message):
                return events
        fields.check_value_count(message.payload, self._most_values)
        document = fields.parse_document(message.payload)
        with suppress(msgspec.ValidationError, UnicodeError):  # usual but for a NaN, perhaps
            if events := self._typed_batch(msgspec.convert(document, _Values), message):
                return events
        return self._any_batch(document, message)

    def _typed_batch(self, sent: _Values | list[_Listed], message: Message) -> list[Event]:
        """Nothing, if the entries have to be looked at one by one."""
        self._entries.check_length(len(sent if isinstance(sent, list) else sent.values))
        try:
            if isinstance(sent, list):
                return self._listed(sent, message) if sent else []
            if not fields.read_quality(sent.quality):
                return []
            time, sigma = self._entries.time(sent.time, message), fields.read_sigma(sent.sigma)
        except Refused as refused:
            if isinstance(sent, list):
                return []
            return [replace(refused.refusal, count=max(len(sent.values), 1))]
        if len(sent.values) <= _FEW and (
            rows := self._plain_rows(sent.values, time, sigma, message)
        ):
            return rows
        ids, values = list(sent.values), list(sent.values.values())
        return self._columns(ids, values, time, sigma, True, message)

    def _plain_rows(
        self, values: dict[str, float | None], time: float, sigma: float, message: Message
    ) -> list[Event]:
        """Single readings, if nothing in a fresh message needs more."""
        index, arrival = self._points.index, message.arrival
        rows: list[Event] = [
            Reading(index[name], value, time, sigma, True, arrival)
            for name, value in values.items()
            if name in index and value is not None and abs(value) <= LARGEST_VALUE
        ]
        is_plain = len(rows) == len(values) and self._entries.setting_ids.isdisjoint(values)
        return rows if is_plain and not message.waited else []

    def _listed(self, sent: list[_Listed], message: Message) -> list[Event]:
        ids, values, times, sigmas, qualities = (
            list(map(attrgetter(name), sent))
            for name in ("id", "value", "time", "sigma", "quality")
        )
        # A batch has few distinct times, sigmas and qualities, so each is checked once.
        time = _each_distinct(partial(self._entries.time, message=message), times)
        sigma = _each_distinct(fields.read_sigma, sigmas)
        good = _each_distinct(fields.read_quality, qualities)
        return self._columns(ids, values, time, sigma, good, message)

    def _columns(
        self, ids: list[str], values: list[Any], time: Any, sigma: Any, good: Any, message: Message
    ) -> list[Event]:
        if ids != self._last_ids:  # a source sends its points in the same order every scan
            self._last_ids = ids
            self._last_indices = np.fromiter(map(self._points.index.get, ids, repeat(-1)), np.int64)
        value = np.fromiter(values, np.float64, len(values))  # None becomes NaN
        readings = Readings.of(self._last_indices, value, time, sigma, good)
        is_usable = (readings.point >= 0) & (np.abs(value) <= LARGEST_VALUE)
        events: list[Event] = []
        if np.count_nonzero(is_usable) < len(ids):
            unknown = readings.point < 0
            for refused in filter(np.any, (unknown, ~unknown & ~is_usable)):
                first = int(refused.argmax())
                refusal = attempt(self._entries.reading, ids[first], message, values[first])
                if isinstance(refusal, Refusal):
                    events.append(replace(refusal, count=int(refused.sum())))
            readings = readings[is_usable]
        if len(readings):
            events += self._with_settings_apart(readings, message)
        return events

    def _any_batch(self, document: Any, message: Message) -> list[Event]:
        if isinstance(document, dict) and isinstance(values := document.get("values"), dict):
            self._entries.check_length(len(values))
            events = (attempt(self._entry, *item, document, message) for item in values.items())
        elif isinstance(document, list) or (isinstance(document, dict) and "id" in document):
            entries = document if isinstance(document, list) else [document]
            self._entries.check_length(len(entries))
            events = (self._named_entry(entry, message) for entry in entries)
        else:
            raise Refused("malformed", _SHAPES)
        return gather(events, message)

    def _named_entry(self, entry: Any, message: Message) -> Event:
        if not isinstance(entry, dict) or type(entry.get("id")) not in (str, int):
            return Refusal("malformed", f'{shown(entry)} in the list has no "id"')
        return attempt(self._entry, str(entry["id"]), entry, {}, message)

    def _entry(self, point_id: str, entry: Any, shared: Any, message: Message) -> Reading | Setting:
        if not isinstance(entry, dict):
            entry = {"value": entry}
        elif "value" not in entry and "quality" not in entry:
            raise Refused("malformed", 'a reading needs "value"')
        rest = (entry.get(key, shared.get(key)) for key in ("time", "quality", "sigma"))
        return self._entries.reading(point_id, message, entry.get("value"), *rest)

    def switch(self, switch_id: str, message: Message) -> SwitchEvent:
        sent = fields.parse_document(message.payload)
        if not isinstance(sent, dict):
            return self._entries.position(switch_id, message, sent)
        if "closed" not in sent:
            raise Refused("malformed", 'a switch message needs "closed"')
        closed, time, quality = (sent.get(key) for key in ("closed", "time", "quality"))
        return self._entries.position(switch_id, message, closed, time, quality)

    def _with_settings_apart(self, readings: Readings, message: Message) -> list[Event]:
        is_setting = self._points.traits.is_setting[readings.point]
        rest = readings[~is_setting] if np.count_nonzero(is_setting) else readings
        batch = Batch(rest, np.full(len(rest), message.arrival), message.waited)
        if rest is readings:
            return [batch]
        settings: list[Event] = [
            Setting(
                self._points.ids[point], value, time, sigma, good, message.arrival, message.waited
            )
            for point, value, time, sigma, good in _rows(readings[is_setting])
        ]
        if len(np.unique(readings.time)) == 1:
            return [*settings, batch] if len(rest) else settings
        singly = (Reading._make((*row, message.arrival)) for row in _rows(rest))
        return gather([*settings, *singly], message)


def _rows(readings: Readings) -> list[tuple[Any, ...]]:
    return list(zip(*(column.tolist() for column in readings.columns), strict=True))


def _each_distinct(read: Callable[[Any], float], sent: list[Any]) -> Floats:
    meaning = {item: read(item) for item in set(sent)}
    return np.fromiter(map(meaning.__getitem__, sent), np.float64, len(sent))
