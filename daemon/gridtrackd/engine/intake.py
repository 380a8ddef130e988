"""Where messages enter, on the event loop: into the backlog, the inbox, or `rejected`."""

import asyncio
import itertools

import structlog

from gridtrack.model.points import Points
from gridtrack.network.model import Network
from gridtrackd.config.settings import Settings
from gridtrackd.ingest.backlog import Backlog, Clock
from gridtrackd.ingest.commands import Command, Outcome
from gridtrackd.ingest.events import Durable, Refusal, Request
from gridtrackd.mqtt.outbox import Outbox, Outgoing
from gridtrackd.output.logs import Allowance
from gridtrackd.output.metrics import Metrics
from gridtrackd.output.payloads import SCHEMA, encode
from gridtrackd.state.store import Store

log = structlog.get_logger()

_ROLL_CALL_S = 10.0  # for a Sparkplug node to show that it lives; gateways take a few seconds


class Intake:
    """Events that must not be lost are stored on arrival, and not when the worker reaches them.

    Acknowledgements go in order, so one that waited for the worker would hold back all the others,
    and the broker would stop sending.
    """

    def __init__(
        self,
        settings: Settings,
        network: Network,
        points: Points,
        store: Store,
        outbox: Outbox,
        metrics: Metrics,
    ) -> None:
        self._store, self._outbox, self._metrics = store, outbox, metrics
        self._clock = Clock()
        self._rejections = Allowance(burst=100, per_s=10)
        self._unstored: list[Durable] = []
        self._stored: asyncio.Future[None] | None = None  # done once those are on disk
        self._storing: asyncio.Task[None] | None = None
        self._roll_call: asyncio.TimerHandle | None = None
        self._tickets = itertools.count(1)
        self._awaited: dict[int, asyncio.Future[Outcome]] = {}
        self.backlog = Backlog(settings, network, points, metrics, self._clock, self._note)

    def resume(self) -> None:
        """Queue what the last run left in the inbox."""
        self.backlog.put(self._store.reopen_inbox(self._clock.now()))

    def renew(self, settings: Settings, network: Network, points: Points) -> None:
        """Close the backlog for its worker to finish, while later messages gather in a new one."""
        old = self.backlog
        old.close()
        self.backlog = Backlog(settings, network, points, self._metrics, self._clock, self._note)
        self.backlog.last_reading_at = old.last_reading_at
        self.backlog.decoder.sparkplug.inherit(old.decoder.sparkplug)

    def receive(
        self, topic: str, payload: bytes, retained: bool, queued: bool
    ) -> asyncio.Future[None] | None:
        """Return what the message's acknowledgement has to wait for."""
        self._metrics.messages.inc()
        unstored_before = len(self._unstored)
        try:
            for refusal in self.backlog.receive(topic, payload, retained, queued):
                self._reject(topic, refusal)
        except Exception:  # unacknowledged, the message would come back on every connection
            log.exception("internal error over a message", topic=topic[:500])
        return self._stored if len(self._unstored) > unstored_before else None

    def order(self, command: Command) -> asyncio.Future[Outcome]:
        """Queue a command from HTTP. Its sender waits for the outcome, so it needs no inbox."""
        ticket = next(self._tickets)
        self._awaited[ticket] = asyncio.get_running_loop().create_future()
        self.backlog.put([command._replace(arrival=self._clock.now(), ticket=ticket)])
        return self._awaited[ticket]

    def answer(self, ticket: int, outcome: Outcome) -> None:
        if awaited := self._awaited.pop(ticket, None):
            awaited.set_result(outcome)

    def note_interruption(self) -> None:
        """A death may go unheard, so Sparkplug nodes have to show that they live."""
        for request in self.backlog.decoder.sparkplug.call_roll(self._clock.now()):
            self._note(request)
        if self._roll_call:
            self._roll_call.cancel()
        self._roll_call = asyncio.get_running_loop().call_later(_ROLL_CALL_S, self._end_roll_call)

    async def close(self) -> None:
        if self._roll_call:
            self._roll_call.cancel()
        self.backlog.close()
        if self._storing:
            await self._storing

    def _end_roll_call(self) -> None:
        self.backlog.put(self.backlog.decoder.sparkplug.absent(self._clock.now()))

    def _note(self, event: Durable | Request) -> None:
        if isinstance(event, Request):
            self._outbox.put(Outgoing(requests=[event]))
        elif self._store.path:
            self._unstored.append(event)
            self._stored = self._stored or asyncio.get_running_loop().create_future()
            if self._storing is None or self._storing.done():
                self._storing = asyncio.create_task(self._store_all())

    async def _store_all(self) -> None:
        """Whatever arrives during one write goes into the next."""
        while stored := self._stored:
            events, self._unstored, self._stored = self._unstored, [], None
            try:
                await asyncio.to_thread(self._store.keep, events)
            finally:
                stored.set_result(None)

    def _reject(self, topic: str, refusal: Refusal) -> None:
        if (suppressed := self._rejections.spend()) is not None:
            reason = self.backlog.decoder.explain(refusal)
            about = {"topic": topic[:500], "reason": reason, "count": refusal.count}
            log.warning("message refused", **about)
            extra = {"cause": refusal.cause, "suppressed": suppressed}
            payload = encode({"schema": SCHEMA} | about | extra)
            self._outbox.put(Outgoing(notices=[("rejected", payload)]))
