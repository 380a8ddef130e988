"""Follows edge nodes through births, data and deaths. It has no clock and no I/O."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gridtrackd.config.inputs import sparkplug_points
from gridtrackd.config.settings import Settings
from gridtrackd.ingest.events import Expiry, Message, Refusal, Request
from gridtrackd.ingest.fields import shown
from gridtrackd.ingest.mapping import Entry, Target
from gridtrackd.ingest.sparkplug import payload as wire
from gridtrackd.ingest.sparkplug.names import Address, Naming, read_topic

_SEQUENCE_LENGTH = 256
_ASK_AGAIN_S = 5.0  # a birth is large, and every host on the broker has to take it
_MOST_NODES = 10_000
_MOST_DEVICES = 10_000  # of one node

Finding = tuple[Target, Entry] | Expiry | Refusal | Request


class _Channel(NamedTuple):
    targets: list[Target]
    datatype: int


@dataclass
class _Birth:
    time_ms: int
    channels: dict[bytes | int, _Channel]  # by name and by alias
    targets: set[Target]


@dataclass
class _Node:
    births: dict[str, _Birth] = field(default_factory=dict)  # by device; none while it is dead
    session: int | None = None  # bdSeq, which pairs a death with its birth
    sequence: int | None = None
    last_payload_hash: int = 0
    has_answered: bool = True  # since the last roll call
    has_gap: bool = False
    asked_at: float = -math.inf


class Host:
    def __init__(
        self, settings: Settings, point_ids: Collection[str] = (), switch_ids: Collection[str] = ()
    ) -> None:
        is_switch = set(switch_ids).difference(point_ids)
        sources = (source for source in settings.input if source.format == "sparkplug")
        self._namings = [Naming(source, is_switch) for source in sources]
        self._points = sparkplug_points(settings.input, point_ids)
        self._most_metrics = settings.limits.most_values(len(point_ids))
        self._nodes = {node: _Node() for one in self._namings if (node := one.named_node)}
        self._owners: dict[Target, Address] = {}

    def inherit(self, former: "Host") -> None:
        """After a reload, which nodes there are. Their births have to be heard again."""
        for address in former._nodes:
            if any(naming.hears(address) for naming in self._namings):
                self._nodes.setdefault(address, _Node())

    def call_roll(self, now: float) -> list[Request]:
        for node in self._nodes.values():
            node.has_answered, node.asked_at = False, -math.inf
        return [request for address in self._nodes for request in self._ask(address, now)]

    def absent(self, now: float) -> list[Expiry]:
        """End a roll call: the points that no living node stands for."""
        for address, node in self._nodes.items():
            if not node.has_answered:
                self._bury(address, now)
        ids = tuple(name for name in self._points if Target(name, False) not in self._owners)
        return [Expiry(ids, now)] if ids else []

    def read(self, message: Message) -> Iterator[Finding]:
        if not (about := read_topic(message.topic)):
            return
        kind, address = about
        edge = Address(address.group, address.node)
        sent = wire.parse(message.payload, self._most_metrics)
        if not self._has_room_for(edge, address.device):
            yield Refusal("too_long", "there are too many nodes or devices; narrow the topic")
            return
        node = self._nodes.setdefault(edge, _Node())
        if message.retained:  # nothing says that its node still lives
            yield from self._ask(edge, message.arrival)
        elif address == edge and kind == "DEATH":
            # A broker can publish the will of a former connection after the next birth.
            if len({node.session, _session_of(sent)} - {None}) < 2:
                yield from self._bury(edge, message.arrival)
        elif address == edge and kind == "BIRTH":
            yield from self._node_birth(edge, node, sent, message)
        elif hash(message.payload) != node.last_payload_hash or sent.seq != node.sequence:
            yield from self._in_sequence(kind, address, node, sent, message)

    def _has_room_for(self, edge: Address, device: str) -> bool:
        if (node := self._nodes.get(edge)) is None:
            return len(self._nodes) < _MOST_NODES
        return not device or device in node.births or len(node.births) < _MOST_DEVICES

    def _node_birth(
        self, edge: Address, node: _Node, sent: Any, message: Message
    ) -> Iterator[Finding]:
        session = _session_of(sent)
        if session != node.session:  # its death was missed, and its devices went with it
            yield from self._bury(edge, message.arrival)
        node.session, node.has_answered, node.has_gap = session, True, False
        node.sequence, node.last_payload_hash = sent.seq, 0
        node.asked_at = -math.inf
        yield from self._birth(edge, node, sent, message.arrival)

    def _in_sequence(
        self, kind: str, address: Address, node: _Node, sent: Any, message: Message
    ) -> Iterator[Finding]:
        edge, now = Address(address.group, address.node), message.arrival
        if node.sequence is not None and sent.HasField("seq"):
            if sent.seq != (expected := (node.sequence + 1) % _SEQUENCE_LENGTH):
                node.has_gap = True
                yield Refusal("sequence", f"seq is {sent.seq}, not {expected}; messages were lost")
                if not node.has_answered:  # in an outage it may have been born with other aliases
                    yield from self._bury(edge, now)
            node.sequence, node.last_payload_hash = sent.seq, hash(message.payload)
        node.has_answered = True
        if kind == "DEATH":
            yield from self._bury(address, now)
        elif kind == "BIRTH":
            yield from self._birth(address, node, sent, now)
        elif birth := node.births.get(address.device):
            yield from self._values(node, birth, sent)
        else:
            node.has_gap = True
            yield Refusal("sequence", f"no birth of {shown(str(address))} has been heard")
        if node.has_gap or "" not in node.births:
            yield from self._ask(edge, now)

    def _birth(self, address: Address, node: _Node, sent: Any, now: float) -> Iterator[Finding]:
        former = self._forget(address, node)
        birth = node.births[address.device] = _Birth(sent.timestamp, {}, set())
        namings = [naming for naming in self._namings if naming.hears(address)]
        for metric in sent.metrics:
            name, channel = wire.text(metric.name), _Channel([], metric.datatype)
            for target in (one for naming in namings for one in naming.targets(address, name)):
                if (owner := self._owners.setdefault(target, address)) == address:
                    channel.targets.append(target)
                    birth.targets.add(target)
                else:
                    reason = f"{shown(str(owner))} already feeds {shown(target.id)}"
                    yield Refusal("malformed", f"{reason}; put the node and device in its name")
            birth.channels[metric.name] = channel
            if metric.HasField("alias"):
                other = birth.channels.setdefault(metric.alias, channel)
                if other is not channel:  # a value that comes by this alias could be either's
                    birth.channels[metric.alias] = _Channel([], 0)
        yield from _expiry(former - birth.targets, now)
        yield from self._values(node, birth, sent)

    def _values(self, node: _Node, birth: _Birth, sent: Any) -> Iterator[Finding]:
        for metric in sent.metrics:
            if metric.is_historical:  # stored and forwarded; the birth has the present value
                continue
            key = metric.name or (metric.alias if metric.HasField("alias") else b"")
            if (channel := birth.channels.get(key)) is None:
                node.has_gap = True
                label = shown(wire.text(key) if isinstance(key, bytes) else key)
                yield Refusal("sequence", f"metric {label} was not in the birth")
            elif channel.targets:
                # A birth's metric is stamped with its last change, but it holds at the birth.
                time_ms = max(metric.timestamp or sent.timestamp, birth.time_ms)
                value = wire.value_of(metric, metric.datatype or channel.datatype)
                is_good = wire.is_good(metric) and not metric.is_null
                entry = Entry("", value, time_ms / 1000 if time_ms else None, is_good)
                yield from ((target, entry) for target in channel.targets)

    def _bury(self, address: Address, now: float) -> list[Expiry]:
        """A node's death is also that of its devices."""
        node = self._nodes[Address(address.group, address.node)]
        devices = [address.device] if address.device else list(node.births)
        if not address.device:
            node.session = node.sequence = None
        ended = [self._forget(address._replace(device=device), node) for device in devices]
        return _expiry(set().union(*ended), now)

    def _forget(self, address: Address, node: _Node) -> set[Target]:
        birth = node.births.pop(address.device, None)
        for target in (targets := birth.targets if birth else set()):
            del self._owners[target]
        return targets

    def _ask(self, edge: Address, now: float) -> list[Request]:
        node = self._nodes[edge]
        may_ask = any(naming.may_ask and naming.hears(edge) for naming in self._namings)
        if not may_ask or now < node.asked_at + _ASK_AGAIN_S:
            return []
        node.asked_at = now
        return [Request(edge.topic("NCMD"), wire.rebirth_request(now))]


def _session_of(sent: Any) -> int | None:
    found = (one.long_value or one.int_value for one in sent.metrics if one.name == b"bdSeq")
    return next(found, None)


def _expiry(targets: set[Target], now: float) -> list[Expiry]:
    """A switch keeps its last position, as with any silent source."""
    ids = tuple(sorted(target.id for target in targets if not target.is_switch))
    return [Expiry(ids, now)] if ids else []
