"""The bounded queue between the event loop and the worker. It keeps the order of arrival.

Nothing is dropped until the backlog passes its size or age limit. Then only the newest reading of
each point stays, in its place between the durable events.
"""

import math
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

from gridtrack.model.points import Points
from gridtrack.network.model import Network
from gridtrackd.config.settings import Settings
from gridtrackd.ingest.decoder import Decoder
from gridtrackd.ingest.events import (
    MOST_DURABLE_EVENTS,
    Batch,
    Durable,
    Input,
    Message,
    Offer,
    Reading,
    Refusal,
    Request,
    Setting,
    SwitchEvent,
    decisive,
)
from gridtrackd.ingest.shedding import Rounds, Skimmer, newest_of_each_point
from gridtrackd.output.metrics import Metrics

_GROUP = 1024  # small items are handed over together, up to this many readings or switch events
# A burst of small messages keeps the event loop so busy that the worker would hardly get the
# interpreter, and readings would be shed that it has the time for. So the loop gives way at times.
_GIVE_WAY_S = 0.01
_BATCH_OVERHEAD = 20  # what a batch's arrays cost in memory, counted in readings
_EVENTS_A_SUBJECT = 4  # may wait for each switch and setting
_OFFERS_KEPT = 4  # for each topic that has one waiting


class Clock:
    """Unix time that never runs backwards: if the system's is set back, this one slows down."""

    def __init__(self, wall: Callable[[], float] = time.time) -> None:
        self._wall = wall
        self._last, self._last_monotonic = wall(), time.monotonic()

    def now(self) -> float:
        monotonic = time.monotonic()
        self._last = max(self._wall(), self._last + (monotonic - self._last_monotonic) / 2)
        self._last_monotonic = monotonic
        return self._last


class Work(NamedTuple):
    """Events in their order of arrival. Nothing that arrived before `now` is left behind."""

    events: list[Input]
    now: float


class Backlog:
    def __init__(
        self,
        settings: Settings,
        network: Network,
        points: Points,
        metrics: Metrics,
        clock: Clock,
        tell: Callable[[Durable | Request], None] = lambda _: None,
    ) -> None:
        """`tell` gets, on arrival, the events that have to be stored or sent."""
        self._tell = tell
        self.decoder = Decoder(settings, network, points)
        self.depth = 0  # readings
        self.last_reading_at: float | None = None
        self._metrics = metrics
        self._clock = clock
        self._point_count = len(points)
        self._most_s = settings.limits.backlog_s
        subjects = len(network.switch_ids) + len(self.decoder.setting_ids)
        self._most_durable = MOST_DURABLE_EVENTS + _EVENTS_A_SUBJECT * subjects
        self._most_readings = max(settings.limits.backlog_readings, 2 * len(points))
        self._changed = threading.Condition()
        self._queue: deque[Input] = deque()
        self._singles: list[Reading] = []  # they come after everything in the queue
        self._skimmer = Skimmer(settings, self.decoder.setting_ids)  # its own come last
        self._offers: Counter[str] = Counter()
        self._overload: Rounds | None = None
        self._messages = 0
        self._durable = 0
        self._batches_since_conflated = 0
        self._conflated_at = 0.0
        self._handed_over = (0, 0.0)  # how many readings the worker last took, and when
        self._closed = False
        self._closed_at = math.inf  # what arrives later is in the next backlog

    def receive(
        self, topic: str, payload: bytes, retained: bool, queued: bool = False
    ) -> list[Refusal]:
        """Decode and queue a message, and return what was refused."""
        # Stamped under the lock, or the worker could close a scan that this message belongs to.
        with self._changed:
            message = Message(topic, payload, self._clock.now(), retained, queued)
            if self._overload:
                if (shed := self._skimmer.hold(message)) is not None:
                    self._overload.arrived += shed
                    self._metrics.received.inc(shed)
                    self._metrics.shed.inc(shed)
                    return []
                self._release_held()
            self._changed.notify()
            refusals = self._decode(message)
            self._messages += 1
            if self._messages % _GROUP == 0 and self.depth > 2 * _GROUP and not self._overload:
                self._changed.wait(_GIVE_WAY_S)  # lets go of the lock too
            return refusals

    def put(self, events: Iterable[Durable]) -> None:
        """Queue events that come from no message."""
        with self._changed:
            self._release_held()
            for event in events:
                self._put_durable(event)
            self._changed.notify()

    def next_work(self, wait_s: float) -> Work | None:
        """The next work, waiting at most `wait_s` for it. None once closed and empty."""
        with self._changed:
            count, since = self._handed_over
            if self._overload and count:
                self._overload.worked += count
                self._overload.busy_s += self._clock.now() - since
            if not (self._queue or self._singles or self._closed):
                overload = self._overload
                self._changed.wait(overload.left_s(self._clock.now()) if overload else wait_s)
            now = self._clock.now()
            self._seal_singles()
            self._catch_up(now)
            depth, events = self.depth, self._pop_group()
            self._handed_over = (depth - self.depth, now)
            if self._closed and not events:
                return None
            if self._queue:
                return Work(events, _arrival(self._queue[0]))
            return Work(events, self._skimmer.first_arrival or min(now, self._closed_at))

    def close(self) -> None:
        with self._changed:
            self._closed, self._closed_at = True, min(self._closed_at, self._clock.now())
            self._changed.notify()

    def _catch_up(self, now: float) -> None:
        if (overload := self._overload) and (overload.left_s(now) <= 0 or self._closed):
            self._release_held()
            self._conflate()
            if not overload.still_overloaded(now):
                self._overload = None
            overload.begin(now)
        elif self._queue and now - max(_arrival(self._queue[0]), self._conflated_at) > self._most_s:
            self._conflate()

    def _pop_group(self) -> list[Input]:
        """A run of batches as one, or a run of the other events."""
        if not self._queue:
            return []
        first, size = self._queue[0], 0
        batches: list[Batch] = []
        others: list[Input] = []
        while self._queue and size < _GROUP and _goes_with(head := self._queue[0], first):
            self._queue.popleft()
            if isinstance(head, Batch):
                batches.append(head)
            else:
                others.append(head)
            size += len(head) if isinstance(head, Batch) else 1
        self.depth -= size - len(others)
        self._durable -= sum(isinstance(event, Durable) for event in others)
        self._offers.subtract(event.topic for event in others if isinstance(event, Offer))
        self._batches_since_conflated = max(self._batches_since_conflated - len(batches), 0)
        return [Batch.joined(batches)] if batches else others

    def _put_offer(self, offer: Offer) -> None:
        """A few of a neighbour's estimates may wait; after that the last gives way to a newer."""
        self._seal_singles()
        if self._offers[offer.topic] >= _OFFERS_KEPT:
            waiting = enumerate(reversed(self._queue), 1)
            back, last = next(
                (n, e) for n, e in waiting if isinstance(e, Offer) and e.topic == offer.topic
            )
            if last.time > offer.time:
                return
            del self._queue[-back]
        else:
            self._offers[offer.topic] += 1
        self._queue.append(offer)

    def _decode(self, message: Message) -> list[Refusal]:
        refusals, count = [], 0
        for event in self.decoder.decode(*message):
            if isinstance(event, Reading):
                self._singles.append(event)
                count, self.depth = count + 1, self.depth + 1
            elif isinstance(event, Batch):
                self._seal_singles()
                self._append(event)
                count, self.depth = count + len(event), self.depth + len(event)
            elif isinstance(event, Refusal):
                self._metrics.received.inc(event.count)
                self._metrics.refused.labels(event.cause).inc(event.count)
                refusals.append(event)
            elif isinstance(event, Offer):
                self._metrics.neighbour_estimates.inc()
                self._put_offer(event)
            else:
                self._tell(event)
                if not isinstance(event, Request):
                    self._put_durable(event)
        if count:
            self._note_readings(count, message.arrival)
        return refusals

    def _release_held(self) -> None:
        for message in self._skimmer.release():
            self._decode(message)

    def _put_durable(self, event: Durable) -> None:
        self._seal_singles()
        self._queue.append(event)
        self._durable += 1
        if isinstance(event, SwitchEvent):
            self._metrics.switch_events.inc()
        elif isinstance(event, Setting):
            self._metrics.received.inc()
        if self._durable > self._most_durable:
            self._merge_durable()

    def _note_readings(self, count: int, arrival: float) -> None:
        self.last_reading_at = arrival
        if self._overload:
            self._overload.arrived += count
        self._metrics.received.inc(count)
        if len(self._singles) >= _GROUP:
            self._seal_singles()
        if self.depth + _BATCH_OVERHEAD * self._batches_since_conflated > self._most_readings:
            self._conflate()

    def _append(self, batch: Batch) -> None:
        self._queue.append(batch)
        self._batches_since_conflated += 1

    def _seal_singles(self) -> None:
        if self._singles:
            self._append(Batch.of(self._singles))
            self._singles = []

    def _conflate(self) -> None:
        self._seal_singles()
        self._conflated_at, self._batches_since_conflated = self._clock.now(), 0
        self._overload = self._overload or Rounds(self._conflated_at)
        if not self.depth:
            return
        backlog = Batch.joined([item for item in self._queue if isinstance(item, Batch)])
        kept = newest_of_each_point(backlog, self._point_count)
        items, self._queue = self._queue, deque()
        start = 0
        for item in items:
            if not isinstance(item, Batch):
                self._queue.append(item)
                continue
            if (part := kept[start : start + len(item)]).any():
                self._queue.append(item[part])
            start += len(item)
        self.depth = int(kept.sum())
        self._metrics.shed.inc(len(backlog) - self.depth)

    def _merge_durable(self) -> None:
        waiting = [item for item in self._queue if isinstance(item, Durable)]
        kept = set(map(id, decisive(waiting)))
        self._queue = deque(e for e in self._queue if not isinstance(e, Durable) or id(e) in kept)
        merged = Counter(type(event) for event in waiting if id(event) not in kept)
        self._metrics.switch_events_merged.inc(merged[SwitchEvent])
        self._metrics.skipped.inc(merged[Setting])
        self._durable = len(kept)
        self._conflate()  # older readings would meet positions that they were not taken under


def _goes_with(item: Input, first: Input) -> bool:
    if isinstance(item, Batch) and isinstance(first, Batch):
        return item.waited == first.waited
    return not (isinstance(item, Batch) or isinstance(first, Batch))


def _arrival(item: Input) -> float:
    return float(item.arrival[0]) if isinstance(item, Batch) else item.arrival
