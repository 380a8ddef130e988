"""One connection to a broker. It adds to aiomqtt what that leaves out of the protocol."""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from typing import Any

import aiomqtt
from paho.mqtt.client import MQTTMessage
from paho.mqtt.reasoncodes import ReasonCode

from gridtrackd.ingest.events import Unread
from gridtrackd.mqtt.pacing import Pacer
from gridtrackd.mqtt.socket_reads import ReadAhead, Sieve

# It gets the topic, the payload and whether that was retained. If it returns a future, the
# message is acknowledged only once that is done.
Receiver = Callable[[str, bytes, bool], asyncio.Future[None] | None]

_MOST_IN_FLIGHT = 20  # paho's limit, and Mosquitto's default


class PublishRefused(aiomqtt.MqttError):
    def __init__(self, topic: str, code: ReasonCode) -> None:
        super().__init__(f"a message on {topic} was refused ({code}); check the access list")


class Connection(aiomqtt.Client):
    """Honours an MQTT 5 broker's limits and refusals, and acknowledges in order of arrival."""

    def __init__(self, *address: Any, receiver: Receiver | None, **options: Any) -> None:
        super().__init__(*address, **options)
        self.pending_calls_threshold = 1000
        self.most_packet_bytes = math.inf  # that the broker says it takes
        self.sieve = Sieve(math.inf, options["protocol"] == aiomqtt.ProtocolVersion.V5)
        self.received = 0  # messages
        self._window = asyncio.Semaphore(_MOST_IN_FLIGHT)
        self._answers: dict[int, asyncio.Future[ReasonCode]] = {}
        self._unacknowledged: deque[tuple[int, asyncio.Future[None] | None]] = deque()
        self._last_awaited: asyncio.Future[None] | None = None
        self._client.on_connect, self._client.on_publish = self._note_limits, self._note_answer
        if receiver:  # aiomqtt's own queue is unbounded, and costs a task for every message
            self._receiver = receiver
            self._client.on_message = self._receive
            self._client.manual_ack_set(True)
            ReadAhead(self._client, self.sieve)
            self._pacer = Pacer(self._client, self._fail)

    async def publish(  # type: ignore[override]
        self,
        topic: str,
        payload: bytes,
        qos: int = 0,
        retain: bool = False,
        timeout: float | None = None,  # noqa: ASYNC109 (aiomqtt's name)
    ) -> None:
        """Raises `PublishRefused`, which aiomqtt would take for a delivery."""
        if not qos:
            return await super().publish(topic, payload, retain=retain, timeout=timeout)
        async with self._window:
            sent = self._client.publish(topic, payload, qos, retain)
            if sent.rc:
                raise aiomqtt.MqttError("Disconnected while publishing")
            answer = self._answers[sent.mid] = self._loop.create_future()
            try:
                code = await self._wait_for(answer, timeout)
            finally:
                del self._answers[sent.mid]
        if code.is_failure:
            raise PublishRefused(topic, code)
        return None

    async def round_trip(self, prefix: str) -> None:
        """When this returns, the broker has read all that was sent and acknowledged before."""
        if self._last_awaited:
            await asyncio.wait([self._last_awaited])
        # No timeout: the answer can wait behind a long backlog, and the keep-alive is on guard.
        await self.unsubscribe(f"{prefix}/ping", timeout=math.inf)

    def _note_limits(self, paho: Any, data: Any, flags: Any, code: Any, properties: Any) -> None:
        self.most_packet_bytes = getattr(properties, "MaximumPacketSize", math.inf)
        allowed = getattr(properties, "ReceiveMaximum", _MOST_IN_FLIGHT)
        self._window = asyncio.Semaphore(min(allowed, _MOST_IN_FLIGHT))
        self._on_connect(paho, data, flags, code, properties)

    def _note_answer(self, paho: Any, data: Any, number: int, code: Any, properties: Any) -> None:
        if (answer := self._answers.get(number)) and not answer.done():
            answer.set_result(code)
        self._on_publish(paho, data, number, code, properties)

    def _fail(self, error: Exception) -> None:
        if not self._disconnected.done():
            self._disconnected.set_exception(error)

    def _receive(self, _paho: Any, _data: Any, message: MQTTMessage) -> None:
        self.received += 1
        self._pacer.note_message()
        size = self.sieve.cut.pop(self.received, 0)
        payload = Unread(size) if size else bytes(message.payload)
        stored = self._receiver(message.topic, payload, bool(message.retain))
        if not message.qos:
            return
        if not (stored or self._unacknowledged):
            self._client.ack(message.mid, 1)
            return
        self._unacknowledged.append((message.mid, stored))
        if stored and stored is not self._last_awaited:
            self._last_awaited = stored
            stored.add_done_callback(self._acknowledge)

    def _acknowledge(self, _done: object) -> None:
        """None may overtake another (MQTT-4.6.0-2)."""
        waiting = self._unacknowledged
        while waiting and ((stored := waiting[0][1]) is None or stored.done()):
            if self._disconnected.done() or (stored and stored.cancelled()):
                return  # the broker sends them again
            self._client.ack(waiting.popleft()[0], 1)
