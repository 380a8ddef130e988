"""The daemon's connection to the broker: connect, subscribe, say online, and do so again."""

import asyncio
import contextlib
import math
import random

import aiomqtt
import structlog

from gridtrack.errors import InputError
from gridtrackd.config.settings import MqttSettings
from gridtrackd.mqtt import client as mqtt_client
from gridtrackd.mqtt.outbox import Outbox
from gridtrackd.output.metrics import Metrics
from gridtrackd.output.payloads import encode

log = structlog.get_logger()

_FIRST_WAIT_S = 0.1
_LONGEST_WAIT_S = 5.0
_STEADY_AFTER_S = 2.0  # a connection that ends sooner does not reset the backoff
_GOODBYE_S = 5.0
_CATCH_UP_S = 30.0  # a steady flood could look like a queue for ever
_ONLINE, _OFFLINE = encode({"state": "online"}), encode({"state": "offline"})


class Link:
    def __init__(
        self,
        settings: MqttSettings,
        filters: list[str],
        receiver: mqtt_client.Receiver,
        outbox: Outbox,
        metrics: Metrics,
    ) -> None:
        self.problem: str | None = "not connected to the broker yet"
        self.catching_up = False  # messages come from the broker's queue, and are of unknown age
        self._received = 0
        self._settings = settings
        self._filters = filters
        self._former_filters: set[str] = set()
        self._receiver = receiver
        self._outbox = outbox
        self._metrics = metrics
        self._status_topic = f"{settings.prefix}/status"
        self._changed = asyncio.Event()
        self._closing = False
        self._connected_at: float | None = None

    async def run(self) -> None:
        """Keep a connection up until `close`."""
        loop = asyncio.get_running_loop()
        wait_s = _FIRST_WAIT_S
        while not self._closing:
            try:
                await self._connection()
            except* (aiomqtt.MqttError, InputError, OSError, ValueError) as errors:
                self._report(errors)
            if self._connected_at and loop.time() - self._connected_at > _STEADY_AFTER_S:
                wait_s = _FIRST_WAIT_S
            self._connected_at = None
            if not self._closing:
                await asyncio.sleep(wait_s * random.uniform(0.5, 1))
                wait_s = min(2 * wait_s, _LONGEST_WAIT_S)

    async def close(self, running: asyncio.Task[None]) -> None:
        """Send what is left and say offline, if the broker is there to hear it."""
        self._closing = True
        self._changed.set()
        if self._connected_at:
            await asyncio.wait([running], timeout=_GOODBYE_S + 1)
        running.cancel()
        await asyncio.wait([running], timeout=1)
        self.problem = "stopped"

    def change_filters(self, filters: list[str]) -> None:
        self._former_filters = {*self._former_filters, *self._filters} - {*filters}
        self._filters = filters
        self._changed.set()

    async def _connection(self) -> None:
        settings = self._settings
        client = mqtt_client.connect(
            settings,
            settings.client_id or f"gridtrack-{settings.prefix.replace('/', '-')}",
            persistent=settings.persistent_session,
            will=aiomqtt.Will(self._status_topic, _OFFLINE, qos=1, retain=True),
            receiver=self._receive,
        )
        self.catching_up = settings.persistent_session
        async with client, asyncio.TaskGroup() as tasks:
            # The receiver takes every message, so this only ever raises, when the connection ends.
            watching = tasks.create_task(anext(client.messages))
            self._changed.clear()
            await self._subscribe(client)
            await self._catch_up(client)
            self.problem, self._connected_at = None, asyncio.get_running_loop().time()
            sending = tasks.create_task(self._outbox.send(client))
            await self._say(client, _ONLINE)
            log.info("connected", broker=f"{settings.host}:{settings.port}", prefix=settings.prefix)
            while not self._closing:
                await self._changed.wait()
                self._changed.clear()
                if not self._closing:
                    await self._subscribe(client)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._outbox.drain(), _GOODBYE_S - 1)
            await self._say(client, _OFFLINE)  # a clean disconnection does not fire the will
            watching.cancel()
            sending.cancel()

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        self._received += 1
        self._receiver(topic, payload, retained)

    async def _catch_up(self, client: aiomqtt.Client) -> None:
        """Wait for the end of what the session held.

        MQTT does not mark such messages. But a broker sends them a windowful for each round trip,
        so they have ended when a round trip brings far fewer.
        """
        most, give_up_at = 0, asyncio.get_running_loop().time() + _CATCH_UP_S
        while self.catching_up:
            before = self._received
            await client.unsubscribe(f"{self._settings.prefix}/ping", timeout=math.inf)
            most = max(most, count := self._received - before)
            self.catching_up = 2 * count > most and asyncio.get_running_loop().time() < give_up_at

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        if former := list(self._former_filters):
            await client.unsubscribe(former, timeout=math.inf)
            self._former_filters -= {*former}
        await mqtt_client.subscribe(client, self._filters)

    async def _say(self, client: aiomqtt.Client, status: bytes) -> None:
        # No timeout: the answer can wait behind a long backlog, and the keep-alive is on guard.
        await client.publish(self._status_topic, status, qos=1, retain=True, timeout=math.inf)

    def _report(self, error: Exception) -> None:
        while isinstance(error, ExceptionGroup):
            error = error.exceptions[0]
        self._metrics.broker_failures.inc()
        problem = mqtt_client.explain(error, self._settings)
        if self._connected_at:
            lasted_s = asyncio.get_running_loop().time() - self._connected_at
            if lasted_s < _STEADY_AFTER_S:
                problem += "; if this repeats, another client may have the same [mqtt] client_id"
        if problem != self.problem:
            log.error("no broker connection; retrying", cause=problem)
        self.problem = problem
