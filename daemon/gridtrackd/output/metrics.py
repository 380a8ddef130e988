"""Prometheus metrics. None has a label per bus or point, so their number is fixed."""

import math
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from gridtrack.alarms import Alarm, AlarmKind
from gridtrack.results import Estimate
from gridtrackd.output.causes import Cause

_SECONDS = (1e-4, 2.5e-4, 1e-3, 2.5e-3, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10)


class Metrics:
    """Readings add up: received = taken + skipped + refused + shed + queue depth."""

    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        counter, gauge, histogram = self._counter, self._gauge, self._histogram

        self.messages = counter("messages_received", "MQTT messages received")
        self.received = counter("readings_received", "Readings received, refused ones included")
        self.taken = counter("readings_taken", "Readings taken into the estimator")
        self.skipped = counter("readings_skipped", "Readings that were late or repeated")
        self.shed = counter("readings_shed", "Readings dropped for a newer one under overload")
        self.refused = counter(
            "readings_refused", "Refused readings; an unreadable message counts as one", "reason"
        )
        self.switch_events = counter("switch_events", "Switch events received")
        self.switch_events_merged = counter(
            "switch_events_merged", "Switch events folded into a newer one of the same switch"
        )
        self.neighbour_estimates = counter(
            "neighbour_estimates", "Settled estimates, or parts of them, received from neighbours"
        )
        self.queue_depth = gauge("queue_depth", "Readings waiting for the estimator")

        self.update_seconds = histogram("update_seconds", "Time to take one group of readings")
        self.settle_seconds = histogram("settle_seconds", "Time to settle and screen one scan")
        self.estimates = counter("estimates", "Estimates made", "kind")
        self.objective = gauge("objective", "J, the weighted residual sum of the last scan")
        self.threshold = gauge("objective_threshold", "The chi-square limit on J")
        self.dof = gauge("degrees_of_freedom", "Degrees of freedom of the last scan")
        self.observable = gauge("observable", "1 if the last scan covered every energised bus")
        self.pseudo_measurements = gauge("pseudo_measurements", "How many the last scan used")
        self.estimate_time = gauge(
            "last_estimate_timestamp_seconds", "When the last settled estimate was made"
        )
        self.data_time = gauge(
            "last_estimate_data_timestamp_seconds", "The time of the newest reading in it"
        )
        self.suspicions = counter("suspicions", "Failures of the running test")
        self.alarms_raised = counter("alarms_raised", "Alarms raised", "kind")
        self.alarms_active = gauge("alarms_active", "Active alarms", "kind")
        self.points_suspended = gauge("points_suspended", "Taken out of service by an operator")
        self.faults = counter("estimator_faults", "Internal errors that reset the estimator")

        self.ready = gauge("ready", "1 while /readyz answers 200")
        self.broker_connected = gauge("broker_connected", "1 while connected and subscribed")
        self.broker_failures = counter("broker_failures", "Failed or lost broker connections")
        self.alarms_unsent = gauge("alarm_events_unsent", "Alarm events waiting for the broker")
        self.unsent_dropped = counter(
            "outgoing_dropped", "Messages dropped from a full outbox, or as too large", "kind"
        )
        self.outgoing_refused = counter("outgoing_refused", "Alarm events that the broker refused")
        self.state_ok = gauge("state_ok", "0 while the state file cannot be written")
        self.state_errors = counter("state_errors", "Failed writes and damaged state files")
        self.history_ok = gauge("history_ok", "0 while past scans cannot be written")
        self.reloads = counter("config_reloads", "Reloads of the config", "result")

        for metric, labels in (
            (self.refused, get_args(Cause)),
            (self.estimates, ("settled", "tracking", "diverged", "no_state")),
            (self.alarms_raised, get_args(AlarmKind)),
            (self.alarms_active, get_args(AlarmKind)),
            (self.unsent_dropped, ("estimate", "alarm", "too_large")),
            (self.reloads, ("ok", "failed")),
        ):
            for label in labels:  # a series must exist at 0 for increase() to see its first step
                metric.labels(label)
        self.state_ok.set(1)
        self.objective.set(math.nan)
        self.threshold.set(math.nan)

    def count_scan(self, estimate: Estimate, now: float) -> None:
        has_diverged = any(alarm.kind == "diverged" for alarm in estimate.alarms)
        unsettled = "diverged" if has_diverged else "no_state"
        self.estimates.labels("settled" if estimate.settled else unsettled).inc()
        self.objective.set(estimate.objective)
        self.threshold.set(estimate.threshold)
        self.dof.set(estimate.dof)
        self.observable.set(estimate.observable)
        self.pseudo_measurements.set(len(estimate.pseudo_measurements))
        if estimate.settled:
            self.estimate_time.set(now)
            self.data_time.set(estimate.time)

    def count_alarms(self, events: list[Alarm], active: list[Alarm]) -> None:
        for event in events:
            if event.state == "raised":
                self.alarms_raised.labels(event.kind).inc()
        for kind in get_args(AlarmKind):
            self.alarms_active.labels(kind).set(sum(alarm.kind == kind for alarm in active))

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(name, meaning, labels, "gridtrack", registry=self.registry)

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(name, meaning, labels, "gridtrack", registry=self.registry)

    def _histogram(self, name: str, meaning: str) -> Histogram:
        return Histogram(name, meaning, (), "gridtrack", registry=self.registry, buckets=_SECONDS)
