"""From an MQTT message to readings, switch events and refusals. It has no clock and no I/O.

A typed decoder takes the usual shape of each payload. Whatever it does not take goes entry by
entry through `fields`, which also words every refusal.
"""

import bisect
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from itertools import repeat
from operator import attrgetter
from typing import Any, NamedTuple

import msgspec
import numpy as np
from paho.mqtt.client import topic_matches_sub

from gridtrack.arrays import Floats
from gridtrack.errors import suggestion
from gridtrack.model.points import Points
from gridtrack.network.model import Network
from gridtrack.timeline.readings import Readings
from gridtrackd.config.settings import Settings
from gridtrackd.ingest import fields
from gridtrackd.ingest.events import Batch, Event, Reading, Refusal, SwitchEvent, in_order
from gridtrackd.ingest.fields import LARGEST_VALUE, Refused, shown
from gridtrackd.ingest.mapping import Mapping
from gridtrackd.ingest.neighbours import Neighbours, neighbour_filters
from gridtrackd.output.causes import Cause

_OUTPUT_TOPICS = ("estimate", "bus", "alarm", "alarms", "rejected", "status", "suspect")
_UNKNOWN_SWITCH = "unknown switch"
_SHAPES = 'expected {"values": {id: number}} or a list of readings, each with "id" and "value"'


class Message(NamedTuple):
    topic: str
    payload: bytes
    arrival: float
    retained: bool
    queued: bool = False  # in the broker's session, while the daemon was away

    @property
    def waited(self) -> bool:
        return self.retained or self.queued


Route = Callable[[Message], list[Event]]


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


def subscriptions(settings: Settings) -> list[str]:
    """The topic filters of everything the estimator takes in."""
    prefix = settings.mqtt.prefix
    own = [f"{prefix}/measurement", f"{prefix}/measurement/+/#", f"{prefix}/switch/#"]
    return list(
        dict.fromkeys(
            own + neighbour_filters(settings) + [source.topic for source in settings.input]
        )
    )


class Decoder:
    def __init__(self, settings: Settings, network: Network, points: Points) -> None:
        self._prefix = f"{settings.mqtt.prefix}/"
        self._limits = settings.limits
        self._points = points.index
        self._switches = network.switch_index
        self._neighbours = Neighbours(settings, network)
        self._routes: list[tuple[str, Route]] = [
            (source.topic, partial(self._mapped, Mapping(source))) for source in settings.input
        ]
        self._routes_of = lru_cache(maxsize=4096)(self._match_routes)
        self._second = 0
        self._messages_this_second = 0
        self._last_ids: list[str] = []
        self._last_indices = np.empty(0, np.int64)

    def decode(
        self,
        topic: str,
        payload: bytes,
        arrival: float,
        retained: bool = False,
        queued: bool = False,
    ) -> list[Event]:
        """Never raises for what a sender can send."""
        message = Message(topic, payload, arrival, retained, queued)
        own = topic[len(self._prefix) :] if topic.startswith(self._prefix) else ""
        kind, slash, name = own.partition("/")
        is_neighbours = topic in self._neighbours.prefix_of
        if kind in _OUTPUT_TOPICS and not is_neighbours:  # a wide filter also matches these
            return []
        try:
            self._check_size(payload)
            if is_neighbours:
                offer = self._neighbours.decode(topic, payload, arrival)
                return [offer] if offer else []
            if kind == "measurement":
                self._check_rate(arrival)
                if not slash:
                    return self._batch(message)
                reading = self._single(name, message)
                return [Batch.of([reading], waited=True) if message.waited else reading]
            if kind == "switch":
                return [self._switch(name, message)]
        except Refused as refused:
            return [refused.refusal]
        return self._routed(message)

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

    def _match_routes(self, topic: str) -> list[Route]:
        return [route for wanted, route in self._routes if topic_matches_sub(wanted, topic)]

    def _check_size(self, payload: bytes) -> None:
        limits = self._limits
        if len(payload) > limits.payload_bytes:
            reason = f"the payload has {len(payload)} bytes; the limit is {limits.payload_bytes}"
            raise Refused("too_large", reason)
        if fields.nests_deeper_than(payload, limits.nesting):
            raise Refused("too_deep", f"the payload is nested deeper than {limits.nesting}")

    def _check_rate(self, arrival: float) -> None:
        if int(arrival) != self._second:
            self._second, self._messages_this_second = int(arrival), 0
        self._messages_this_second += 1
        if self._messages_this_second > self._limits.messages_per_s:
            raise Refused("too_fast", f"over {self._limits.messages_per_s} messages a second")

    def _check_length(self, count: int) -> None:
        if count > self._limits.batch_readings:
            raise Refused("too_long", f"the batch has over {self._limits.batch_readings} readings")

    def _single(self, point_id: str, message: Message) -> Reading:
        try:
            sent = _decode_single(message.payload)
        except _NOT_THE_USUAL_SHAPE:
            return self._entry(point_id, fields.parse_document(message.payload), {}, message)
        if isinstance(sent, float):
            return self._reading(point_id, message, sent)
        return self._reading(point_id, message, sent.value, sent.time, sent.quality, sent.sigma)

    def _batch(self, message: Message) -> list[Event]:
        if len(message.payload) > self._limits.batch_readings:
            # Refuses the absurd before it is parsed; an entry has well under ten fields.
            self._check_length(message.payload.count(b",") // 10)
        with suppress(*_NOT_THE_USUAL_SHAPE):
            if events := self._typed_batch(_decode_batch(message.payload), message):
                return events
        document = fields.parse_document(message.payload)
        with suppress(msgspec.ValidationError, UnicodeError):  # usual but for a NaN, perhaps
            if events := self._typed_batch(msgspec.convert(document, _Values), message):
                return events
        return self._any_batch(document, message)

    def _typed_batch(self, sent: _Values | list[_Listed], message: Message) -> list[Event]:
        """Nothing, if the entries have to be looked at one by one."""
        self._check_length(len(sent if isinstance(sent, list) else sent.values))
        try:
            if isinstance(sent, list):
                return self._listed(sent, message) if sent else []
            if not fields.read_quality(sent.quality):
                return []
            time, sigma = self._time(sent.time, message), fields.read_sigma(sent.sigma)
        except Refused as refused:
            if isinstance(sent, list):
                return []
            return [replace(refused.refusal, count=max(len(sent.values), 1))]
        ids, values = list(sent.values), list(sent.values.values())
        return self._columns(ids, values, time, sigma, True, message)

    def _listed(self, sent: list[_Listed], message: Message) -> list[Event]:
        ids, values, times, sigmas, qualities = (
            list(map(attrgetter(name), sent))
            for name in ("id", "value", "time", "sigma", "quality")
        )
        # A batch has few distinct times, sigmas and qualities, so each is checked once.
        time = _each_distinct(partial(self._time, message=message), times)
        sigma = _each_distinct(fields.read_sigma, sigmas)
        good = _each_distinct(fields.read_quality, qualities)
        return self._columns(ids, values, time, sigma, good, message)

    def _columns(
        self, ids: list[str], values: list[Any], time: Any, sigma: Any, good: Any, message: Message
    ) -> list[Event]:
        if ids != self._last_ids:  # a source sends its points in the same order every scan
            self._last_ids = ids
            self._last_indices = np.fromiter(map(self._points.get, ids, repeat(-1)), np.int64)
        value = np.fromiter(values, np.float64, len(values))  # None becomes NaN
        readings = Readings.of(self._last_indices, value, time, sigma, good)
        unknown = readings.point < 0
        unusable = ~unknown & ~(np.abs(value) <= LARGEST_VALUE)
        events: list[Event] = []
        for refused in (unknown, unusable):
            if refused.any():
                first = int(refused.argmax())
                refusal = _attempt(self._reading, ids[first], message, values[first])
                if isinstance(refusal, Refusal):
                    events.append(replace(refusal, count=int(refused.sum())))
        if events:
            readings = readings[~(unknown | unusable)]
        if len(readings):
            events.append(Batch(readings, np.full(len(readings), message.arrival), message.waited))
        return events

    def _any_batch(self, document: Any, message: Message) -> list[Event]:
        if isinstance(document, dict) and isinstance(values := document.get("values"), dict):
            self._check_length(len(values))
            events = (_attempt(self._entry, *item, document, message) for item in values.items())
        elif isinstance(document, list) or (isinstance(document, dict) and "id" in document):
            entries = document if isinstance(document, list) else [document]
            self._check_length(len(entries))
            events = (self._named_entry(entry, message) for entry in entries)
        else:
            raise Refused("malformed", _SHAPES)
        return _gather(events, message)

    def _named_entry(self, entry: Any, message: Message) -> Event:
        if not isinstance(entry, dict) or type(entry.get("id")) not in (str, int):
            return Refusal("malformed", f'{shown(entry)} in the list has no "id"')
        return _attempt(self._entry, str(entry["id"]), entry, {}, message)

    def _entry(self, point_id: str, entry: Any, shared: Any, message: Message) -> Reading:
        if not isinstance(entry, dict):
            entry = {"value": entry}
        elif "value" not in entry and "quality" not in entry:
            raise Refused("malformed", 'a reading needs "value"')
        rest = (entry.get(key, shared.get(key)) for key in ("time", "quality", "sigma"))
        return self._reading(point_id, message, entry.get("value"), *rest)

    def _reading(
        self,
        point_id: str,
        message: Message,
        value: Any,
        time: Any = None,
        quality: Any = None,
        sigma: Any = None,
    ) -> Reading:
        if (point := self._points.get(point_id)) is None:
            raise Refused("unknown_id", f"unknown point {shown(point_id)}", point_id)
        good = fields.read_quality(quality)
        if not good and math.isnan(fields.as_number(value)):
            value = 0.0  # a failed meter often has no value, and the flag still has to get through
        value, sigma = fields.read_value(value), fields.read_sigma(sigma)
        return Reading(point, value, self._time(time, message), sigma, good, message.arrival)

    def _time(self, time: Any, message: Message) -> float:
        if time is not None:
            return fields.read_time(time, message.arrival + self._limits.future_s)
        if message.retained:
            raise Refused("retained", "a retained reading without a time is of unknown age")
        return math.nan

    def _switch(self, switch_id: str, message: Message) -> SwitchEvent:
        sent = fields.parse_document(message.payload)
        if not isinstance(sent, dict):
            return self._position(switch_id, message, sent)
        if "closed" not in sent:
            raise Refused("malformed", 'a switch message needs "closed"')
        closed, time, quality = (sent.get(key) for key in ("closed", "time", "quality"))
        return self._position(switch_id, message, closed, time, quality)

    def _position(
        self, switch_id: str, message: Message, closed: Any, time: Any = None, quality: Any = None
    ) -> SwitchEvent:
        if switch_id not in self._switches:
            raise Refused("unknown_id", f"{_UNKNOWN_SWITCH} {shown(switch_id)}", switch_id)
        position = fields.read_position(closed) if fields.read_quality(quality) else None
        # A retained position of unknown age is better than the files', and yields to any other.
        stamp = 0.0 if time is None and message.retained else self._time(time, message)
        return SwitchEvent(switch_id, position, stamp, message.arrival, message.waited)

    def _routed(self, message: Message) -> list[Event]:
        if not (routes := self._routes_of(message.topic)):
            return [Refusal("unknown_topic", "no [[input]] matches this topic")]
        events: list[Event] = []
        for route in routes:
            try:
                events += route(message)
            except Refused as refused:
                events.append(refused.refusal)
        return events or [Refusal("malformed", "nothing in the payload is mapped by [[input]]")]

    def _mapped(self, mapping: Mapping, message: Message) -> list[Event]:
        events = _gather(self._mapped_entries(mapping, message), message)
        if not any(isinstance(event, SwitchEvent) for event in events):
            self._check_rate(message.arrival)
        return events

    def _mapped_entries(self, mapping: Mapping, message: Message) -> Iterator[Event]:
        entries = mapping.entries(message.topic, fields.parse_document(message.payload))
        for count, (name, *sent) in enumerate(entries, 1):
            self._check_length(count)
            by_own_id = [(name, name in self._switches and name not in self._points)]
            for target, is_switch in (
                mapping.targets.get(name, []) if mapping.targets else by_own_id
            ):
                read = self._position if is_switch else self._reading
                yield _attempt(read, target, message, *sent)


def _each_distinct(read: Callable[[Any], float], sent: list[Any]) -> Floats:
    meaning = {item: read(item) for item in set(sent)}
    return np.fromiter(map(meaning.__getitem__, sent), np.float64, len(sent))


def _attempt(read: Callable[..., Event], name: str, *arguments: Any) -> Event:
    """Read one entry of many, so that its refusal names it and leaves the others alone."""
    try:
        return read(name, *arguments)
    except Refused as refused:
        refusal = refused.refusal
        if refusal.cause == "unknown_id":
            return refusal
        return Refusal(refusal.cause, f"{shown(name)}: {refusal.reason}")


def _gather(events: Iterable[Event], message: Message) -> list[Event]:
    """One refusal for each cause, and then the switch events and the readings in order of time."""
    readings: list[Reading] = []
    switches: list[SwitchEvent] = []
    refusals: dict[Cause, list[Refusal]] = {}
    for event in events:
        if isinstance(event, Reading):
            readings.append(event)
        elif isinstance(event, Refusal):
            same = refusals.setdefault(event.cause, [])
            same.append(same[0] if same else event)
        elif isinstance(event, SwitchEvent):
            switches.append(event)
    counted = [replace(same[0], count=len(same)) for same in refusals.values()]
    return [*counted, *in_order(switches, readings, message.waited)]
