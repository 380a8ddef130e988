"""What an incoming message turns into. A time of NaN means that none was sent."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, groupby
from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Bools, Floats
from gridtrack.timeline.readings import Readings
from gridtrackd.ingest.commands import Command
from gridtrackd.output.causes import Cause

MOST_DURABLE_EVENTS = 10_000  # may wait, besides a few for each switch and setting


class Message(NamedTuple):
    topic: str
    payload: bytes
    arrival: float
    retained: bool
    queued: bool = False  # in the broker's session, while the daemon was away

    @property
    def waited(self) -> bool:
        return self.retained or self.queued


class Unread(bytes):
    """In place of a payload that was too large to read."""

    size: int

    def __new__(cls, size: int) -> "Unread":
        unread = super().__new__(cls)
        unread.size = size
        return unread


class Reading(NamedTuple):
    point: int
    value: float
    time: float
    sigma: float  # NaN: the points table's
    good: bool
    arrival: float


@dataclass(frozen=True, eq=False)
class Batch:
    readings: Readings
    arrival: Floats
    waited: bool = False  # at the broker, retained or queued, for an unknown time

    @classmethod
    def of(cls, rows: Sequence[Reading], waited: bool = False) -> "Batch":
        cells = np.fromiter(chain.from_iterable(rows), np.float64, len(Reading._fields) * len(rows))
        point, value, time, sigma, good, arrival = cells.reshape(len(rows), -1).T.copy()
        return cls(Readings(point.astype(np.int64), value, time, sigma, good > 0), arrival, waited)

    @classmethod
    def joined(cls, batches: Sequence["Batch"]) -> "Batch":
        if len(batches) == 1:
            return batches[0]
        columns = zip(*(vars(batch.readings).values() for batch in batches), strict=True)
        arrival = np.concatenate([batch.arrival for batch in batches])
        return cls(
            Readings(*(np.concatenate(column) for column in columns)), arrival, batches[0].waited
        )

    def __len__(self) -> int:
        return len(self.arrival)

    def __getitem__(self, part: slice | Bools) -> "Batch":
        return Batch(self.readings[part], self.arrival[part], self.waited)


class SwitchEvent(NamedTuple):
    switch_id: str
    closed: bool | None  # None: unknown or in transit
    time: float
    arrival: float
    waited: bool = False


class Setting(NamedTuple):
    """A reading of a tap, a phase shift or a shunt. It holds until the next, like a position."""

    point_id: str
    value: float
    time: float
    sigma: float
    good: bool
    arrival: float
    waited: bool = False


class Expiry(NamedTuple):
    """The source of these points has died."""

    point_ids: tuple[str, ...]
    arrival: float
    waited: bool = False
    time: float = math.nan


class Request(NamedTuple):
    """A message for a source, on its own topic."""

    topic: str
    payload: bytes


class Offer(NamedTuple):
    """A neighbour's estimate, or one part of it. NaN offers nothing."""

    topic: str
    bus_ids: list[str]
    vm_pu: Floats
    p_mw: Floats
    q_mvar: Floats
    time: float
    arrival: float


@dataclass(frozen=True)
class Refusal:
    """A message, or `count` of its entries, that cannot be used. `reason` is the first one's."""

    cause: Cause
    reason: str
    count: int = 1
    unknown_id: str = ""  # for `Decoder.explain`, whose suggestion is too slow for every message


# No later scan makes good the loss of one of these. So each is on disk before its message is
# acknowledged, and is never shed or refused as too fast. A kind is a named tuple of plain values:
# first what it is about, and among the rest `time`, `arrival` and `waited`.
Durable = SwitchEvent | Setting | Expiry | Command
Input = Batch | Offer | Durable
Event = Reading | Input | Refusal | Request


def decisive(events: Iterable[Durable]) -> list[Durable]:
    """Of each subject the last event, and the one stamped latest; the door chooses."""
    events = list(events)
    last: dict[object, Durable] = {}
    newest: dict[object, Durable] = {}
    for event in events:
        subject = type(event), event[0]
        last[subject] = event
        if not event.time < newest.get(subject, event).time:
            newest[subject] = event
    kept = {id(event) for event in (*last.values(), *newest.values())}
    return [event for event in events if id(event) in kept]


def in_order(events: list[SwitchEvent | Setting | Reading], waited: bool) -> Iterator[Input]:
    """One message's contents by time, as a source would have sent them one by one.

    Positions and settings go before the readings of their time, and what has none counts as newest.
    """

    def place(event: SwitchEvent | Setting | Reading) -> tuple[float, bool]:
        return math.inf if math.isnan(event.time) else event.time, isinstance(event, Reading)

    for _, group in groupby(sorted(events, key=place), type):
        run = list(group)
        yield from (event for event in run if not isinstance(event, Reading))
        if rows := [event for event in run if isinstance(event, Reading)]:
            yield Batch.of(rows, waited)


def with_settings_batched(
    events: Iterable[Input], index: Mapping[str, int]
) -> Iterator[Batch | Offer | SwitchEvent | Expiry | Command]:
    """To the estimator a setting is a reading like any other."""
    for waited, group in groupby(events, lambda e: e.waited if isinstance(e, Setting) else None):
        run = list(group)
        yield from (event for event in run if not isinstance(event, Setting))
        known = (event for event in run if isinstance(event, Setting) and event.point_id in index)
        if rows := [Reading(index[event.point_id], *event[1:6]) for event in known]:
            yield Batch.of(rows, bool(waited))
