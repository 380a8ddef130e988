"""The daemon's connection to the broker: connect, subscribe, say online, and do so again."""

import asyncio
import contextlib
import math
import random
from typing import Protocol

import aiomqtt
import structlog

from gridtrack.errors import InputError
from gridtrackd.config.settings import MqttSettings
from gridtrackd.mqtt import client as mqtt_client
from gridtrackd.mqtt.connection import Connection, PublishRefused
from gridtrackd.mqtt.outbox import Outbox
from gridtrackd.mqtt.session import Interests, Session
from gridtrackd.output.metrics import Metrics
from gridtrackd.output.payloads import encode

log = structlog.get_logger()

NOT_CONNECTED_YET = "not connected to the broker yet"

_FIRST_WAIT_S = 0.1
_LONGEST_WAIT_S = 5.0
_STEADY_AFTER_S = 2.0  # a connection that ends sooner does not reset the backoff
_GOODBYE_S = 5.0
_CATCH_UP_S = 30.0  # a steady flood could look like a queue for ever
_ONLINE, _OFFLINE = encode({"state": "online"}), encode({"state": "offline"})


class Listener(Protocol):
    def receive(
        self, topic: str, payload: bytes, retained: bool, queued: bool
    ) -> asyncio.Future[None] | None:
        """Return what the message's acknowledgement has to wait for."""

    def note_interruption(self) -> None:
        """Messages may have been missed until now, or may be from now on."""


class Link:
    def __init__(
        self,
        settings: MqttSettings,
        session: Session,
        listener: Listener,
        outbox: Outbox,
        metrics: Metrics,
    ) -> None:
        self.problem: str | None = NOT_CONNECTED_YET
        self.catching_up = False  # messages come from the broker's queue, and are of unknown age
        self._settings = settings
        self._session = session
        self._listener = listener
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
        self._listener.note_interruption()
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

    def change(self, interests: Interests) -> None:
        self._session.change(interests)
        self._outbox.forget(interests.is_withdrawn)
        self._changed.set()

    async def _connection(self) -> None:
        settings, session = self._settings, self._session
        client = mqtt_client.connect(
            settings,
            settings.daemon_id,
            persistent=settings.persistent_session,
            will=aiomqtt.Will(self._status_topic, _OFFLINE, qos=1, retain=True),
            receiver=self._receive,
        )
        client.sieve.most_bytes = session.interests.settings.limits.payload_bytes
        self.catching_up = settings.persistent_session
        async with client, asyncio.TaskGroup() as tasks:
            # The receiver takes every message, so this only ever raises, when the connection ends.
            watching = tasks.create_task(anext(client.messages))
            self._changed.clear()
            subscribed = await self._subscribe(client)
            await self._catch_up(client)
            await self._tidy(client)
            self.problem, self._connected_at = None, asyncio.get_running_loop().time()
            sending = tasks.create_task(self._outbox.send(client))
            await self._say(client, _ONLINE)
            log.info("connected", broker=f"{settings.host}:{settings.port}", prefix=settings.prefix)
            while not self._closing:
                await self._changed.wait()
                self._changed.clear()
                if subscribed is session.interests:
                    await session.end_former(client)
                elif not self._closing:
                    subscribed = await self._subscribe(client)
                    await self._tidy(client)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._outbox.drain(), _GOODBYE_S - 1)
            await self._say(client, _OFFLINE)  # a clean disconnection does not fire the will
            watching.cancel()
            sending.cancel()

    def _receive(self, topic: str, payload: bytes, retained: bool) -> asyncio.Future[None] | None:
        if self._session.is_output(topic, retained):
            return None
        if self._session.note_stray(topic):
            self._changed.set()
        return self._listener.receive(topic, payload, retained, self.catching_up)

    async def _catch_up(self, client: Connection) -> None:
        """Wait for the end of what the session held.

        MQTT does not mark such messages. But a broker sends them a windowful for each round trip,
        so they have ended when a round trip brings far fewer.
        """
        most, give_up_at = 0, asyncio.get_running_loop().time() + _CATCH_UP_S
        while self.catching_up:
            before = client.received
            await client.round_trip(self._settings.prefix)
            most = max(most, count := client.received - before)
            self.catching_up = 2 * count > most and asyncio.get_running_loop().time() < give_up_at

    async def _subscribe(self, client: Connection) -> Interests:
        """The new filters come first, so that a topic under both old and new has no gap."""
        interests = self._session.interests
        await self._session.subscribe(client)
        await self._session.end_former(client)
        return interests

    async def _tidy(self, client: Connection) -> None:
        self._outbox.withdraw(await self._session.leftovers(client))
        self._listener.note_interruption()

    async def _say(self, client: Connection, status: bytes) -> None:
        try:
            # No timeout: the answer can wait behind a long backlog, and the keep-alive is on guard.
            await client.publish(self._status_topic, status, qos=1, retain=True, timeout=math.inf)
        except PublishRefused as refusal:
            log.error("the broker refused the status", cause=str(refusal))

    def _report(self, error: Exception) -> None:
        while isinstance(error, ExceptionGroup):
            error = error.exceptions[0]
        self._metrics.broker_failures.inc()
        problem = mqtt_client.explain(error, self._settings)
        if self._connected_at:
            lasted_s = asyncio.get_running_loop().time() - self._connected_at
            if size := self._outbox.limit.fatal_bytes:
                problem += f" on a packet of {size} bytes; check [mqtt] max_packet_bytes"
            elif lasted_s < _STEADY_AFTER_S:
                problem += "; if this repeats, another client may have the same [mqtt] client_id"
            self._outbox.limit.note_loss()
            self._listener.note_interruption()
        if problem != self.problem:
            log.error("no broker connection; retrying", cause=problem)
        self.problem = problem
