"""The one thread that owns the tracker. It lives from a start or reload to the next."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import structlog
from prometheus_client import Histogram

import gridtrack
from gridtrack.alarms import Alarm, AlarmBook
from gridtrack.results import Checkpoint, Estimate
from gridtrackd.config.grid import build_tracker
from gridtrackd.config.settings import Settings
from gridtrackd.engine.publisher import Publisher
from gridtrackd.ingest.backlog import Backlog, Work
from gridtrackd.ingest.events import Batch, feed
from gridtrackd.ingest.source_clock import SourceClock
from gridtrackd.output.metrics import Metrics
from gridtrackd.state.store import Store

if TYPE_CHECKING:
    from gridtrack.tracker import Tracker

log = structlog.get_logger()

_HEARTBEAT_S = 0.5
# After a handful of readings the worker pauses, so that it does not fight the event loop for the
# interpreter over every single message.
_HANDFUL = 256
_PAUSE_S = 0.002
_TRACKING_SHARE = 0.1  # of the worker's time, at most


class Worker:
    def __init__(
        self,
        settings: Settings,
        tracker: "Tracker",
        backlog: Backlog,
        store: Store,
        publisher: Publisher,
        metrics: Metrics,
        published_through: Callable[[], int],
    ) -> None:
        self.heartbeat = time.monotonic()
        self._settings = settings
        self._tracker = tracker
        self._backlog = backlog
        self._store = store
        self._publisher = publisher
        self._metrics = metrics
        self._published_through = published_through
        self._tracking_at = math.inf  # monotonic, like the next two
        self._tracking_cost_s = 0.0
        self._save_at = time.monotonic() + settings.state.save_interval_s
        self._unsaved = False

    def run(self, checkpoint: Checkpoint) -> Checkpoint:
        """Work until the backlog is closed and empty, and return the state to resume from."""
        self._guarded(lambda: self._resume(checkpoint))
        now = 0.0
        while work := self._backlog.take(self._wait_s(now)):
            self.heartbeat, now = time.monotonic(), work.now
            self._guarded(partial(self._step, work))
            if work.batch and len(work.batch) < _HANDFUL and self._backlog.depth < _HANDFUL:
                time.sleep(_PAUSE_S)
        self._guarded(lambda: self._publish(self._stream.flush()))
        self._publisher.buses()
        checkpoint = self._tracker.checkpoint()
        self._store.save_readings(checkpoint.readings)
        return checkpoint

    def _resume(self, checkpoint: Checkpoint) -> None:
        self._tracker.restore(checkpoint)
        self._stream = gridtrack.Stream(self._tracker, time.time())
        self._clock = SourceClock(len(self._tracker.points), checkpoint)
        # One call of the stream can both update and settle, so the two are timed beneath it.
        update, settle = self._metrics.update_seconds, self._metrics.settle_seconds
        for name, histogram in (("take", update), ("store", update), ("settle", settle)):
            setattr(self._tracker, name, partial(_timed, histogram, getattr(self._tracker, name)))

    def _wait_s(self, now: float) -> float:
        deadline = self._stream.deadline
        until_deadline = math.inf if deadline is None else deadline - max(now, time.time())
        until_tracking = self._tracking_at - time.monotonic()
        waits = (until_deadline, until_tracking, self._publisher.buses_due_in_s, _HEARTBEAT_S)
        return max(min(waits), 0.001)

    def _step(self, work: Work) -> None:
        if work.batch:
            for offer in work.offers:
                if offer.arrival < work.batch.arrival[-1]:  # in time for this scan
                    feed(self._stream, offer)
            self._take(self._clock.stamp_readings(work.batch))
        for offer in work.offers:  # a repeat changes nothing
            feed(self._stream, offer)
        switch_events = [self._clock.stamp_switch(event) for event in work.switch_events]
        # Stored first: whatever happens next, a restart has these positions.
        self._store.save_positions(switch_events)
        for event in switch_events:
            self._publish(feed(self._stream, event))
        deadline = self._stream.deadline
        if deadline is not None and deadline < work.now:
            self._publish(self._stream.tick(work.now))
        if time.monotonic() >= self._tracking_at:
            self._track()
        if self._publisher.buses_due_in_s <= 0:
            self._publisher.buses()
        self._store.mark_published(self._published_through())
        if self._store.path and time.monotonic() >= self._save_at:
            self._store.save_readings(
                self._tracker.checkpoint().readings if self._unsaved else None
            )
            self._unsaved = not self._store.ok
            self._save_at = time.monotonic() + self._settings.state.save_interval_s

    def _take(self, batch: Batch) -> None:
        skipped_before = self._tracker.skipped
        try:
            scans = feed(self._stream, batch)
        finally:
            skipped = self._tracker.skipped - skipped_before
            self._metrics.skipped.inc(skipped)
            self._metrics.taken.inc(len(batch) - skipped)
        self._publish(scans)
        if skipped == len(batch):  # a source whose clock went back would otherwise be a mystery
            stamp = float(batch.readings.time[0])
            advice = "if the clock was set back, restart the daemon without its state file"
            log.warning("readings skipped: not newer than those held", time=stamp, advice=advice)
            return
        self._unsaved = True
        interval_s = self._settings.output.tracking_interval_s
        if interval_s and not scans and self._tracking_at == math.inf:
            wait_s = max(interval_s, self._tracking_cost_s / _TRACKING_SHARE)
            self._tracking_at = time.monotonic() + wait_s

    def _publish(self, scans: list[Estimate]) -> None:
        for estimate in scans:
            self._tracking_at, self.heartbeat = math.inf, time.monotonic()
            self._publisher.scan(estimate)

    def _track(self) -> None:
        self._tracking_at, started = math.inf, time.thread_time()
        if (estimate := self._tracker.peek()) is not None:
            self._publisher.tracking(estimate)
        self._tracking_cost_s = time.thread_time() - started

    def _guarded(self, step: Callable[[], None]) -> None:
        try:
            step()
        except Exception as error:
            log.exception("estimator fault; starting afresh from the switch positions")
            self._metrics.faults.inc()
            self._start_afresh(error)

    def _start_afresh(self, error: Exception) -> None:
        """The readings go, since one of them may be the cause. The next good scan clears this."""
        book = AlarmBook(self._store.active)
        message = f"The estimator failed ({type(error).__name__}) and waits for new readings."
        if events := book.reconcile([*book.active, Alarm("diverged", message)], time.time()):
            self._publisher.alarms(events, book.active)
        self._tracker = build_tracker(self._settings, self._tracker.network, self._tracker.points)
        self._tracking_at = math.inf
        self._resume(Checkpoint({}, dict(self._store.positions), book.active))


def _timed(histogram: Histogram, call: Callable[..., object], *arguments: object) -> object:
    with histogram.time():
        return call(*arguments)
