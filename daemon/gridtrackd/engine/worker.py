"""The one thread that owns the tracker. It lives from a start or reload to the next."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import structlog

import gridtrack
from gridtrack.alarm_book import AlarmBook
from gridtrack.alarms import Alarm
from gridtrack.results import Checkpoint, Estimate
from gridtrackd.config.grid import GridFiles
from gridtrackd.config.settings import Settings
from gridtrackd.engine.desk import Desk
from gridtrackd.engine.dispatch import dispatch
from gridtrackd.engine.publisher import Publisher
from gridtrackd.ingest.backlog import Backlog, Work
from gridtrackd.ingest.commands import Command
from gridtrackd.ingest.events import Batch, Durable, Setting, with_settings_batched
from gridtrackd.output.metrics import Metrics
from gridtrackd.state.store import SavedReadings, Store

if TYPE_CHECKING:
    from gridtrack.stream import Stream
    from gridtrack.tracker import Tracker

log = structlog.get_logger()

_HEARTBEAT_S = 0.5
# After a handful of readings the worker pauses, so that it does not fight the event loop for the
# interpreter over every single message.
_HANDFUL = 256
_PAUSE_S = 0.002
_TRACKING_SHARE = 1 / 30  # of the worker's time, at most


class Worker:
    def __init__(
        self,
        settings: Settings,
        files: GridFiles,
        tracker: "Tracker",
        backlog: Backlog,
        store: Store,
        publisher: Publisher,
        metrics: Metrics,
        published_through: Callable[[], int],
    ) -> None:
        self.heartbeat = time.monotonic()
        self._settings = settings
        self._desk = Desk(settings, files, tracker, self._open_stream)
        self._backlog = backlog
        self._store = store
        self._publisher = publisher
        self._metrics = metrics
        self._published_through = published_through
        self._tracking_at = math.inf  # monotonic, like the next two
        self._tracking_cost_s = 0.0
        self._save_at = time.monotonic() + settings.state.save_interval_s
        self._unsaved = False
        self._worked_until = -math.inf  # an arrival time
        self._saved_settings: SavedReadings = {}
        self._has_moved_setting = False

    def run(self, checkpoint: Checkpoint) -> Checkpoint:
        """Work until the backlog is closed and empty, and return the state to resume from."""
        self._guarded(lambda: self._resume(checkpoint))
        now = 0.0
        while work := self._backlog.next_work(self._wait_s(now)):
            self.heartbeat, now = time.monotonic(), work.now
            if not self._guarded(partial(self._step, work)):
                durable = [event for event in work.events if isinstance(event, Durable)]
                self._guarded(partial(self._step, Work([*durable], now)))
            readings = sum(len(event) for event in work.events if isinstance(event, Batch))
            if 0 < readings < _HANDFUL and self._backlog.depth < _HANDFUL:
                time.sleep(_PAUSE_S)
        self._guarded(lambda: self._publish(self._desk.stream.flush()))
        self._publisher.buses()
        checkpoint = self._desk.checkpoint()
        self._store.save_checkpoint(checkpoint)
        return checkpoint

    def _resume(self, checkpoint: Checkpoint) -> None:
        self._desk.restore(checkpoint, self._store.suspended)
        self._saved_settings = self._desk.stream.held_settings()

    def _open_stream(self, tracker: "Tracker") -> "Stream":
        histograms = {
            "update": self._metrics.update_seconds,
            "settle": self._metrics.settle_seconds,
        }
        return gridtrack.Stream(
            tracker,
            time.time(),
            on_suspect=self._publisher.suspicion,
            timer=lambda step: histograms[step].time(),
        )

    def _wait_s(self, now: float) -> float:
        deadline = self._desk.stream.deadline
        until_deadline = math.inf if deadline is None else deadline - max(now, time.time())
        until_tracking = self._tracking_at - time.monotonic()
        waits = (until_deadline, until_tracking, self._publisher.buses_due_in_s, _HEARTBEAT_S)
        return max(min(waits), 0.001)

    def _step(self, work: Work) -> None:
        scans: list[Estimate] = []
        for event in with_settings_batched(work.events, self._desk.tracker.points.index):
            if isinstance(event, Batch):
                scans += self._take(event)
            else:
                scans += dispatch(self._desk.stream, event)
            if isinstance(event, Command):
                self._publish(scans)
                scans = []
                self._obey(event)
        settings = (event for event in work.events if isinstance(event, Setting))
        self._has_moved_setting |= any(map(self._differs, settings))
        self._worked_until = work.now
        self._publish(scans)
        deadline = self._desk.stream.deadline
        if deadline is not None and deadline < work.now:
            self._publish(self._desk.stream.tick(work.now))
        if time.monotonic() >= self._tracking_at:
            self._track()
        if self._publisher.buses_due_in_s <= 0:
            self._publisher.buses()
        self._store.mark_published(self._published_through())
        if self._store.path and time.monotonic() >= self._save_at:
            self._store.save_checkpoint(self._desk.checkpoint() if self._unsaved else None)
            self._unsaved = not self._store.ok
            self._save_at = time.monotonic() + self._settings.state.save_interval_s

    def _take(self, batch: Batch) -> list[Estimate]:
        skipped_before = self._desk.tracker.skipped
        try:
            scans = dispatch(self._desk.stream, batch)
        finally:
            skipped = self._desk.tracker.skipped - skipped_before
            self._metrics.skipped.inc(skipped)
            self._metrics.taken.inc(len(batch) - skipped)
        if skipped == len(batch):
            log.info("readings skipped: late or repeated", time=float(batch.readings.time[0]))
            return scans
        self._unsaved = True
        interval_s = self._settings.output.tracking_interval_s
        if interval_s and not scans and self._tracking_at == math.inf:
            wait_s = max(interval_s, self._tracking_cost_s / _TRACKING_SHARE)
            self._tracking_at = time.monotonic() + wait_s
        return scans

    def _obey(self, command: Command) -> None:
        desk, before = self._desk, self._desk.tracker
        outcome, cleared = desk.obey(command)
        if desk.tracker is not before:  # or a restart would bring back what a reset forgot
            self._tracking_at = math.inf
            self._store.save_checkpoint(desk.checkpoint())
        self._publisher.outcome(
            outcome, command.ticket, desk.tracker.suspended, cleared, desk.active
        )

    def _publish(self, scans: list[Estimate]) -> None:
        # Stored first: whatever is published, a restart has the positions that it rests on.
        self._store.save_positions(
            self._desk.stream.passed_positions(), self._passed_settings(), self._worked_until
        )
        for estimate in scans:
            self._tracking_at, self.heartbeat = math.inf, time.monotonic()
            self._publisher.scan(self._desk.review(estimate))

    def _differs(self, setting: Setting) -> bool:
        saved = self._saved_settings.get(setting.point_id)
        return saved is None or (saved[0], saved[3]) != (setting.value, setting.good)

    def _passed_settings(self) -> SavedReadings:
        """Only the door knows whether a setting was late."""
        if not (self._has_moved_setting and self._store.path):
            return {}
        self._saved_settings = self._desk.stream.held_settings()
        self._has_moved_setting = False
        return self._saved_settings

    def _track(self) -> None:
        self._tracking_at, started = math.inf, time.thread_time()
        if (estimate := self._desk.tracker.peek()) is not None:
            self._publisher.tracking(estimate)
        self._tracking_cost_s = time.thread_time() - started

    def _guarded(self, step: Callable[[], None]) -> bool:
        try:
            step()
        except Exception as error:
            log.exception("estimator fault; starting afresh from the switch positions")
            self._metrics.faults.inc()
            self._start_afresh(error)
            return False
        return True

    def _start_afresh(self, error: Exception) -> None:
        """The readings go, since one of them may be the cause. The next good scan clears this."""
        limits = [alarm for alarm in self._store.active if alarm.kind == "limit"]
        book = AlarmBook(alarm for alarm in self._store.active if alarm.kind != "limit")
        message = f"The estimator failed ({type(error).__name__}) and waits for new readings."
        now = time.time()
        if events := book.update([*book.active, Alarm("diverged", message)], now, now):
            self._publisher.alarms(events, book.active + limits)
        self._tracking_at = math.inf
        self._saved_settings = {}
        positions = Checkpoint({}, dict(self._store.positions), book.active + limits)
        self._desk.start_afresh(positions, self._store.suspended)
