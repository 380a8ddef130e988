"""From an MQTT message to events and refusals, by its topic. It has no clock and no I/O."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial

from gridtrack.model.points import Points
from gridtrack.network.model import Network
from gridtrackd.config.filters import covers
from gridtrackd.config.settings import OUTPUT_TOPICS, Settings
from gridtrackd.ingest import fields
from gridtrackd.ingest.commands import parse_command
from gridtrackd.ingest.entries import Entries, attempt, gather
from gridtrackd.ingest.events import (
    Batch,
    Durable,
    Event,
    Expiry,
    Message,
    Reading,
    Refusal,
    Request,
    Unread,
)
from gridtrackd.ingest.fields import Refused
from gridtrackd.ingest.mapping import Entry, Mapping, Target
from gridtrackd.ingest.neighbours import Neighbours
from gridtrackd.ingest.sparkplug.host import Finding, Host
from gridtrackd.ingest.standard import StandardPayloads
from gridtrackd.ingest.topics import subscriptions, wanted_filters

Route = Callable[[Message], list[Event]]


class Decoder:
    def __init__(self, settings: Settings, network: Network, points: Points) -> None:
        self._prefix = f"{settings.mqtt.prefix}/"
        self._limits = settings.limits
        self._most_values = settings.limits.most_values(len(points))
        self._only_switches = network.switch_index.keys() - points.index.keys()
        self._entries = Entries(settings.limits, network, points)
        self._standard = StandardPayloads(self._entries, points, self._most_values)
        self._neighbours = Neighbours(settings, network)
        self.explain, self.setting_ids = self._entries.explain, self._entries.setting_ids
        self.sparkplug = Host(settings, points.index, network.switch_index)
        self._joined_filters = set(subscriptions(settings)) - set(wanted_filters(settings))
        self._routes: list[tuple[str, Route]] = [
            (source.topic, self._from_sparkplug)
            if source.format == "sparkplug"
            else (source.topic, partial(self._mapped, Mapping(source)))
            for source in settings.input
        ]
        self._routes_of = lru_cache(maxsize=4096)(self._match_routes)
        self._second = 0
        self._messages_this_second = 0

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
        try:
            if topic in self._neighbours.prefix_of:
                self._check_json(payload, is_table=True)
                offer = self._neighbours.decode(topic, payload, arrival)
                return [offer] if offer else []
            if kind in OUTPUT_TOPICS:  # a wide filter also matches these
                return []
            if kind == "command":
                return [] if slash else [parse_command(payload, arrival, "mqtt", retained)]
            if kind == "measurement":
                self._check_json(payload, is_table=not slash)
                events = self._single(name, message) if slash else self._standard.batch(message)
                return self._within_rate(events, arrival)
            if kind == "switch":
                self._check_json(payload)
                return [self._standard.switch(name, message)]
        except Refused as refused:
            return [refused.refusal]
        return self._routed(message)

    def _check_size(self, payload: bytes) -> None:
        size, most = (
            payload.size if isinstance(payload, Unread) else len(payload),
            self._limits.payload_bytes,
        )
        if size > most or isinstance(payload, Unread):
            raise Refused("too_large", f"the payload has {size} bytes; the limit is {most}")

    def _check_json(self, payload: bytes, is_table: bool = False) -> None:
        """Refuses the absurd before it is parsed."""
        self._check_size(payload)
        if not is_table:
            fields.check_value_count(payload, self._most_values)
        elif len(payload) > self._limits.batch_readings:
            # An entry has well under ten fields, and is one object.
            brackets = payload.count(b"{") + payload.count(b"[")
            self._entries.check_length(max(payload.count(b",") // 10, brackets // 2))
        if fields.nests_deeper_than(payload, self._limits.nesting):
            raise Refused("too_deep", f"the payload is nested deeper than {self._limits.nesting}")

    def _within_rate(self, events: list[Event], arrival: float) -> list[Event]:
        if int(arrival) != self._second:
            self._second, self._messages_this_second = int(arrival), 0
        self._messages_this_second += 1
        is_over = self._messages_this_second > self._limits.messages_per_s
        if is_over and not any(isinstance(event, Durable) for event in events):
            raise Refused("too_fast", f"over {self._limits.messages_per_s} messages a second")
        return events

    def _single(self, point_id: str, message: Message) -> list[Event]:
        event = self._standard.single(point_id, message)
        if message.waited and isinstance(event, Reading):
            return [Batch.of([event], waited=True)]
        return [event]

    def _match_routes(self, topic: str) -> list[Route] | None:
        """An empty list for a topic that comes only because overlapping filters were joined."""
        routes = list(
            dict.fromkeys(route for wanted, route in self._routes if covers(wanted, topic))
        )
        is_bycatch = any(covers(joined, topic) for joined in self._joined_filters)
        return routes if routes or is_bycatch else None

    def _routed(self, message: Message) -> list[Event]:
        if (routes := self._routes_of(message.topic)) is None:
            return [Refusal("unknown_topic", "no [[input]] matches this topic")]
        events: list[Event] = []
        for route in routes:
            try:
                events += route(message)
            except Refused as refused:
                events.append(refused.refusal)
        if routes and not events and self._from_sparkplug not in routes:
            return [Refusal("malformed", "nothing in the payload is mapped by [[input]]")]
        return events

    def _from_sparkplug(self, message: Message) -> list[Event]:
        """No value is sent twice, so none is refused as too fast."""
        self._check_size(message.payload)
        return gather(self._events(self.sparkplug.read(message), message), message)

    def _mapped(self, mapping: Mapping, message: Message) -> list[Event]:
        self._check_json(message.payload)
        events = gather(self._events(self._find(mapping, message), message), message)
        return self._within_rate(events, message.arrival)

    def _find(self, mapping: Mapping, message: Message) -> Iterator[Finding]:
        entries = mapping.entries(message.topic, fields.parse_document(message.payload))
        for count, entry in enumerate(entries, 1):
            self._entries.check_length(count)
            if not isinstance(entry, Entry):
                yield entry
            elif mapping.targets:
                yield from ((target, entry) for target in mapping.targets.get(entry.name, ()))
            else:
                yield Target(entry.name, entry.name in self._only_switches), entry

    def _events(self, findings: Iterator[Finding], message: Message) -> Iterator[Event]:
        for finding in findings:
            match finding:
                case (Target(name, is_switch), Entry(_, value, time, quality)):
                    read = self._entries.position if is_switch else self._entries.reading
                    yield attempt(read, name, message, value, time, quality)
                case Expiry() | Refusal() | Request():
                    yield finding
