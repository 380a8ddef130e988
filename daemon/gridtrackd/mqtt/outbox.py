"""What waits for the broker, within fixed bounds. It lives on the event loop."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import structlog

from gridtrackd.config.settings import MqttSettings
from gridtrackd.ingest.events import Request
from gridtrackd.mqtt.connection import Connection, PublishRefused
from gridtrackd.mqtt.packet_limit import PacketLimit
from gridtrackd.output.metrics import Metrics
from gridtrackd.output.sizing import Messages, refit, shortened

log = structlog.get_logger()

_MOST_ESTIMATE_BYTES = 16_000_000
_MOST_ALARM_BYTES = 32_000_000
_MOST_ALARM_EVENTS = 10_000
_MOST_NOTICES = 200
_ALARMS_IN_FLIGHT = 20
# A broker that dies just after acknowledging an event may never have passed it on.
_TRUST_ACKNOWLEDGEMENT_AFTER_S = 5.0
_RETRY_REFUSED_S = 2.0


@dataclass
class Outgoing:
    """Encoded by the worker, for the event loop to send."""

    alarm_events: list[tuple[int, bytes]] = field(default_factory=list)  # with the store's numbers
    alarms: bytes | None = None
    scan: Messages = field(default_factory=list)
    tracking: Messages = field(default_factory=list)
    buses: Messages = field(default_factory=list)
    notices: Messages = field(default_factory=list)  # neither retained nor sent again
    requests: list[Request] = field(default_factory=list)  # on other systems' topics


class _Sent(NamedTuple):
    at: float
    number: int
    payload: bytes


class Outbox:
    def __init__(self, settings: MqttSettings, metrics: Metrics) -> None:
        self.published_through = 0  # the number of the last alarm event safely with the broker
        self.limit = PacketLimit(settings)
        self._prefix = settings.prefix
        self._metrics = metrics
        self._connected = False
        self._busy = False
        self._is_refused = False
        self._unsent: deque[tuple[int, bytes]] = deque()
        self._unsent_bytes = 0
        self._sent: deque[_Sent] = deque()
        self._scans: deque[Messages] = deque()
        self._scan_bytes = 0
        self._notices: deque[tuple[str, bytes]] = deque(maxlen=_MOST_NOTICES)
        self._requests: dict[str, bytes] = {}
        self._withdrawn: list[str] = []
        self._next = Outgoing()  # of these, only the newest is worth sending
        self._retained = Outgoing()  # sent again on connecting: the broker may have lost them
        self._alarms_waiting = asyncio.Event()
        self._others_waiting = asyncio.Event()
        metrics.alarms_unsent.set_function(lambda: len(self._unsent))

    def put(self, outgoing: Outgoing) -> None:
        if outgoing.alarm_events:
            self._put_alarm_events(outgoing.alarm_events)
        self._notices.extend(outgoing.notices)
        self._requests.update(outgoing.requests)
        if outgoing.alarms is not None:
            self._next.alarms = self._retained.alarms = outgoing.alarms
        if outgoing.buses:
            self._next.buses = self._retained.buses = outgoing.buses
        if outgoing.scan:
            self._retained.scan = outgoing.scan
            self._put_scan(outgoing.scan)
        if outgoing.scan or outgoing.tracking:
            self._next.tracking = outgoing.tracking
        self._others_waiting.set()

    def forget(self, is_withdrawn: Callable[[str], bool]) -> None:
        """Never send these topics, nor send them again."""
        for held in (self._retained.scan, self._retained.buses, self._next.buses, *self._scans):
            held[:] = [message for message in held if not is_withdrawn(message[0])]
        self._scan_bytes = sum(map(_size, self._scans))

    def withdraw(self, topics: list[str]) -> None:
        """Have the broker drop what it retains on these topics."""
        self._withdrawn = topics
        self._others_waiting.set()

    async def send(self, client: Connection) -> None:
        """Publish until cancelled or the connection fails."""
        self.limit.begin(client)
        self._next = Outgoing(alarms=self._retained.alarms, buses=self._retained.buses)
        if self._retained.scan and not self._scans:
            self._put_scan(self._retained.scan)
        self._connected = True
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._send_alarm_events(client))
                tasks.create_task(self._send_others(client))
                tasks.create_task(self.limit.watch(client))
        finally:
            self._connected = self._busy = False
            doubtful = [(sent.number, sent.payload) for sent in self._sent]
            self._sent.clear()
            self._unsent.extendleft(reversed(doubtful))
            self._unsent_bytes += sum(len(payload) for _, payload in doubtful)

    async def drain(self) -> None:
        """Wait until everything is with the broker, before a clean disconnection."""
        while (  # noqa: ASYNC110
            (self._unsent and not self._is_refused) or self._busy or self._others_waiting.is_set()
        ):
            await asyncio.sleep(0.005)
        self._trust_sent_before(time.monotonic())

    def _put_alarm_events(self, events: list[tuple[int, bytes]]) -> None:
        self._unsent.extend(events)
        self._unsent_bytes += sum(len(payload) for _, payload in events)
        while len(self._unsent) > _MOST_ALARM_EVENTS or self._unsent_bytes > _MOST_ALARM_BYTES:
            self._unsent_bytes -= len(self._unsent.popleft()[1])
            self._metrics.unsent_dropped.labels("alarm").inc()
        self._alarms_waiting.set()

    def _put_scan(self, scan: Messages) -> None:
        self._scans.append(scan)
        self._scan_bytes += _size(scan)
        most_bytes = _MOST_ESTIMATE_BYTES if self._connected else 0
        while len(self._scans) > 1 and self._scan_bytes > most_bytes:
            self._scan_bytes -= _size(self._scans.popleft())
            self._metrics.unsent_dropped.labels("estimate").inc()

    def _trust_sent_before(self, moment: float) -> None:
        while self._sent and self._sent[0].at <= moment:
            self.published_through = self._sent.popleft().number

    async def _send_alarm_events(self, client: Connection) -> None:
        while True:
            self._alarms_waiting.clear()
            if not self._unsent:
                timer = asyncio.get_running_loop().call_later(1, self._alarms_waiting.set)
                await self._alarms_waiting.wait()
                timer.cancel()
            group = [self._unsent[n] for n in range(min(len(self._unsent), _ALARMS_IN_FLIGHT))]
            async with asyncio.TaskGroup() as tasks:
                sending = [tasks.create_task(self._send_alarm(client, data)) for _, data in group]
            taken = [task.result() for task in sending]
            self._is_refused = not all(taken)
            if self._is_refused:  # it stays first in line, so that the order holds
                group = group[: taken.index(False)]
                await asyncio.sleep(_RETRY_REFUSED_S)
            now = time.monotonic()
            while group and self._unsent and self._unsent[0][0] <= group[-1][0]:
                self._sent.append(_Sent(now, *self._unsent.popleft()))
                self._unsent_bytes -= len(self._sent[-1].payload)
            # Time passes on a dead connection too, so it has to answer before it is trusted.
            due = now - _TRUST_ACKNOWLEDGEMENT_AFTER_S
            if self._sent and self._sent[0].at <= due:
                if not group:
                    await client.round_trip(self._prefix)
                self._trust_sent_before(due)

    async def _send_alarm(self, client: Connection, payload: bytes) -> bool:
        try:
            await self._publish(
                client, "alarm", shortened(payload, self.limit.payload_bytes), qos=1
            )
        except PublishRefused as refusal:
            self._metrics.outgoing_refused.inc()
            log.error("the broker refused an alarm; it will be sent again", cause=str(refusal))
            return False
        return True

    async def _send_others(self, client: Connection) -> None:
        while True:
            self._others_waiting.clear()
            self._busy = True
            while self._requests:
                await client.publish(*self._requests.popitem(), timeout=math.inf)
            for messages, retain in self._take_next():
                most_bytes = self.limit.payload_bytes
                if any(len(payload) > most_bytes for _, payload in messages):
                    messages = await asyncio.to_thread(refit, messages, most_bytes)
                for topic, payload in messages:
                    await self._publish(client, topic, payload, retain=retain)
            if not self._scans:
                self._busy = False
                await self._others_waiting.wait()

    async def _publish(
        self, client: Connection, topic: str, payload: bytes, qos: int = 0, retain: bool = False
    ) -> None:
        if self.limit.admits(topic, payload):
            # No timeout: the keep-alive finds a dead connection, and a busy one is only slow.
            await client.publish(f"{self._prefix}/{topic}", payload, qos, retain, timeout=math.inf)
        else:
            self._metrics.unsent_dropped.labels("too_large").inc()
            log.error("too large for the broker; not sent", topic=topic, size_bytes=len(payload))

    def _take_next(self) -> list[tuple[Messages, bool]]:
        """Groups of messages, and whether each is to be retained."""
        waiting, self._next = self._next, Outgoing()
        scan = self._scans.popleft() if self._scans else []
        self._scan_bytes -= _size(scan)
        if self._scans:  # the tracking estimate is newer than all of them
            self._next.tracking, waiting.tracking = waiting.tracking, []
        notices, withdrawn = list(self._notices), [(topic, b"") for topic in self._withdrawn]
        self._notices.clear()
        self._withdrawn = []
        return [
            (notices, False),
            (withdrawn, True),
            ([] if waiting.alarms is None else [("alarms", waiting.alarms)], True),
            (scan, True),
            (list(waiting.buses), True),
            (waiting.tracking, False),  # so that a new subscriber starts from a closed scan
        ]


def _size(messages: Messages) -> int:
    return sum(len(payload) for _, payload in messages)
