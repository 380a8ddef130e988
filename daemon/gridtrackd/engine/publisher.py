"""Turns the worker's results into stored alarms and encoded messages, on the worker's thread."""

import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import structlog

from gridtrack.alarms import Alarm
from gridtrack.network.model import Network
from gridtrack.results import Estimate, Suspicion
from gridtrackd.config.settings import OutputSettings
from gridtrackd.ingest.commands import Outcome
from gridtrackd.mqtt.outbox import Outgoing
from gridtrackd.output import payloads, sizing
from gridtrackd.output.logs import Allowance
from gridtrackd.output.metrics import Metrics
from gridtrackd.state.store import NumberedEvent, Store

log = structlog.get_logger()

_BUS_INTERVAL_S = 0.25  # a message a bus is too dear for every scan of a fast stream


class Result(NamedTuple):
    """What crosses from the worker to the event loop."""

    outgoing: Outgoing
    estimate: Estimate | None = None
    events: tuple[Alarm, ...] = ()
    active: list[Alarm] | None = None  # None: unchanged
    suspicion: Suspicion | None = None
    outcome: Outcome | None = None
    ticket: int = 0  # of the request that waits for the outcome


class Publisher:
    def __init__(
        self,
        settings: OutputSettings,
        network: Network,
        store: Store,
        metrics: Metrics,
        sequence: Iterator[int],
        deliver: Callable[[Result], object],
        remember: Callable[[Estimate], object],
    ) -> None:
        self._network, self._branches = network, settings.branches
        self._bus_topics = settings.has_bus_topics(len(network.buses.ids[network.buses.listed]))
        self._store = store
        self._metrics = metrics
        self._sequence = sequence
        self._deliver, self._remember = deliver, remember
        self._for_buses: payloads.Payload | None = None
        self._buses_allowed_at = 0.0
        self._suspicions = Allowance(burst=20, per_s=10)

    @property
    def buses_due_in_s(self) -> float:
        return self._buses_allowed_at - time.monotonic() if self._for_buses else math.inf

    def scan(self, estimate: Estimate) -> None:
        if estimate.events:
            self.alarms(estimate.events, estimate.alarms)
        seq = next(self._sequence)
        payload = payloads.estimate_payload(estimate, seq)
        messages = sizing.encode_table("estimate", payload, "bus")
        if self._branches:
            flows = payloads.branches_payload(estimate, self._network, seq)
            messages[:0] = sizing.encode_table("estimate/branches", flows, "branch")
        self._metrics.count_scan(estimate, time.time())
        self._deliver(Result(Outgoing(scan=messages), estimate))
        self._remember(estimate)  # afterwards, so that the estimate does not wait for it
        if self._bus_topics:
            self._for_buses = payload

    def tracking(self, estimate: Estimate) -> None:
        payload = payloads.estimate_payload(estimate, next(self._sequence))
        self._metrics.estimates.labels("tracking").inc()
        messages = sizing.encode_table("estimate", payload, "bus")
        self._deliver(Result(Outgoing(tracking=messages), estimate))

    def suspicion(self, suspicion: Suspicion) -> None:
        self._metrics.suspicions.inc()
        if self._suspicions.spend() is not None:
            payload = payloads.encode({"schema": payloads.SCHEMA} | suspicion._asdict())
            self._deliver(Result(Outgoing(notices=[("suspect", payload)]), suspicion=suspicion))

    def buses(self) -> None:
        """Send the last scan's bus topics, if they have not been sent."""
        if self._for_buses:
            messages = [
                (f"bus/{payloads.topic_level(bus['id'])}", payloads.encode(bus))
                for bus in payloads.bus_payloads(self._for_buses)
            ]
            self._for_buses, self._buses_allowed_at = None, time.monotonic() + _BUS_INTERVAL_S
            self._deliver(Result(Outgoing(buses=messages)))

    def alarms(self, events: list[Alarm], active: list[Alarm]) -> None:
        self._announce(self._store.save_alarms(events, active), active)

    def outcome(
        self,
        outcome: Outcome,
        ticket: int,
        suspended: list[str],
        cleared: list[Alarm],
        active: list[Alarm],
    ) -> None:
        """Stored first: a command that is said to be done outlasts a crash."""
        if outcome.reason:
            log.warning("command refused", command=str(outcome), reason=outcome.reason)
        else:
            log.info("command carried out", command=str(outcome))
            self._announce(self._store.save_command(outcome, suspended, cleared, active), active)
        notice = "command/result", payloads.encode(outcome.payload())
        self._deliver(Result(Outgoing(notices=[notice]), outcome=outcome, ticket=ticket))

    def _announce(self, numbered: list[NumberedEvent], active: list[Alarm]) -> None:
        events = [event for _, event in numbered]
        self._metrics.count_alarms(events, active)
        self._deliver(alarm_result(numbered, active))
        for event in events:
            say = log.warning if event.state == "raised" else log.info
            say(f"alarm {event.state}", kind=event.kind, id=event.id, message=event.message[:500])


def alarm_result(events: list[NumberedEvent], active: list[Alarm]) -> Result:
    encoded = [(number, sizing.encode_alarm(alarm)) for number, alarm in events]
    outgoing = Outgoing(alarm_events=encoded, alarms=sizing.encode_alarms(active))
    return Result(outgoing, events=tuple(alarm for _, alarm in events), active=active)
