"""What waits for the broker, within fixed bounds. It lives on the event loop."""

import asyncio
import math
import time
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import aiomqtt

from gridtrackd.output.metrics import Metrics

_MOST_ESTIMATE_BYTES = 16_000_000
_MOST_ALARM_BYTES = 32_000_000
_MOST_ALARM_EVENTS = 10_000
_MOST_NOTICES = 200
_ALARMS_IN_FLIGHT = 20
# A broker that dies just after acknowledging an event may never have passed it on.
_TRUST_ACKNOWLEDGEMENT_AFTER_S = 5.0

Messages = list[tuple[str, bytes]]  # topics below the prefix, and payloads


@dataclass
class Outgoing:
    """Encoded by the worker, for the event loop to send."""

    alarm_events: list[tuple[int, bytes]] = field(default_factory=list)  # with the store's numbers
    alarms: bytes | None = None
    scan: Messages = field(default_factory=list)
    tracking: Messages = field(default_factory=list)
    buses: Messages = field(default_factory=list)
    notices: Messages = field(default_factory=list)  # neither retained nor sent again


class _Sent(NamedTuple):
    at: float
    number: int
    payload: bytes


class Outbox:
    def __init__(self, prefix: str, metrics: Metrics) -> None:
        self.published_through = 0  # the number of the last alarm event safely with the broker
        self._prefix = prefix
        self._metrics = metrics
        self._connected = False
        self._busy = False
        self._unsent: deque[tuple[int, bytes]] = deque()
        self._unsent_bytes = 0
        self._sent: deque[_Sent] = deque()
        self._scans: deque[Messages] = deque()
        self._scan_bytes = 0
        self._notices: deque[tuple[str, bytes]] = deque(maxlen=_MOST_NOTICES)
        self._next = Outgoing()  # of these, only the newest is worth sending
        self._retained = Outgoing()  # sent again on connecting: the broker may have lost them
        self._alarms_waiting = asyncio.Event()
        self._others_waiting = asyncio.Event()
        metrics.alarms_unsent.set_function(lambda: len(self._unsent))

    def put(self, outgoing: Outgoing) -> None:
        if outgoing.alarm_events:
            self._put_alarm_events(outgoing.alarm_events)
        self._notices.extend(outgoing.notices)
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

    async def send(self, client: aiomqtt.Client) -> None:
        """Publish until cancelled or the connection fails."""
        self._next = Outgoing(alarms=self._retained.alarms, buses=self._retained.buses)
        if self._retained.scan and not self._scans:
            self._put_scan(self._retained.scan)
        self._connected = True
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._send_alarm_events(client))
                tasks.create_task(self._send_others(client))
        finally:
            self._connected = self._busy = False
            doubtful = [(sent.number, sent.payload) for sent in self._sent]
            self._sent.clear()
            self._unsent.extendleft(reversed(doubtful))
            self._unsent_bytes += sum(len(payload) for _, payload in doubtful)

    async def drain(self) -> None:
        """Wait until everything is with the broker, before a clean disconnection."""
        while self._unsent or self._busy or self._others_waiting.is_set():  # noqa: ASYNC110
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

    async def _send_alarm_events(self, client: aiomqtt.Client) -> None:
        topic = f"{self._prefix}/alarm"
        while True:
            self._alarms_waiting.clear()
            if not self._unsent:
                timer = asyncio.get_running_loop().call_later(1, self._alarms_waiting.set)
                await self._alarms_waiting.wait()
                timer.cancel()
            group = [self._unsent[n] for n in range(min(len(self._unsent), _ALARMS_IN_FLIGHT))]
            # No timeout: the keep-alive finds a dead connection, and a busy one is only slow.
            async with asyncio.TaskGroup() as tasks:
                for _, payload in group:
                    tasks.create_task(client.publish(topic, payload, qos=1, timeout=math.inf))
            now = time.monotonic()
            while group and self._unsent and self._unsent[0][0] <= group[-1][0]:
                self._sent.append(_Sent(now, *self._unsent.popleft()))
                self._unsent_bytes -= len(self._sent[-1].payload)
            # Time passes on a dead connection too, so it has to answer before it is trusted.
            due = now - _TRUST_ACKNOWLEDGEMENT_AFTER_S
            if self._sent and self._sent[0].at <= due:
                if not group:
                    await client.unsubscribe(f"{self._prefix}/ping", timeout=math.inf)
                self._trust_sent_before(due)

    async def _send_others(self, client: aiomqtt.Client) -> None:
        while True:
            self._others_waiting.clear()
            self._busy = True
            while batch := self._take_next():
                for topic, payload, retain in batch:
                    topic = f"{self._prefix}/{topic}"
                    await client.publish(topic, payload, retain=retain, timeout=math.inf)
            self._busy = False
            await self._others_waiting.wait()

    def _take_next(self) -> list[tuple[str, bytes, bool]]:
        waiting, self._next = self._next, Outgoing()
        retained = [] if waiting.alarms is None else [("alarms", waiting.alarms)]
        if self._scans:
            self._scan_bytes -= _size(self._scans[0])
            retained += self._scans.popleft()
        if self._scans:  # the tracking estimate is newer than all of them
            self._next.tracking, waiting.tracking = waiting.tracking, []
        # Tracking estimates are not retained, so a new subscriber starts from a closed scan.
        notices = [(*message, False) for message in self._notices]
        self._notices.clear()
        return [
            *notices,
            *((*message, True) for message in retained + waiting.buses),
            *((*message, False) for message in waiting.tracking),
        ]


def _size(messages: Messages) -> int:
    return sum(len(payload) for _, payload in messages)
