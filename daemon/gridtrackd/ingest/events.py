"""What an incoming message turns into, and how each kind reaches the stream."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gridtrack.arrays import Bools, Floats
from gridtrack.results import Estimate
from gridtrack.timeline.readings import Readings
from gridtrackd.output.causes import Cause

if TYPE_CHECKING:
    from gridtrack.stream import Stream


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

    @classmethod
    def of(cls, rows: Sequence[Reading]) -> "Batch":
        point, value, time, sigma, good, arrival = zip(*rows, strict=True)
        return cls(Readings.of(point, value, time, sigma, good), np.array(arrival, np.float64))

    @classmethod
    def joined(cls, batches: Sequence["Batch"]) -> "Batch":
        if len(batches) == 1:
            return batches[0]
        columns = zip(*(vars(batch.readings).values() for batch in batches), strict=True)
        arrival = np.concatenate([batch.arrival for batch in batches])
        return cls(Readings(*(np.concatenate(column) for column in columns)), arrival)

    def __len__(self) -> int:
        return len(self.arrival)

    def __getitem__(self, part: slice | Bools) -> "Batch":
        return Batch(self.readings[part], self.arrival[part])


class SwitchEvent(NamedTuple):
    switch_id: str
    closed: bool | None  # None: unknown or in transit
    time: float
    arrival: float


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


Event = Reading | Batch | SwitchEvent | Offer | Refusal


def feed(stream: "Stream", event: Batch | SwitchEvent | Offer) -> list[Estimate]:
    """Hand an event to the stream, and return the scans that it closed."""
    if isinstance(event, Offer):
        stream.tracker.offer(event.bus_ids, event.vm_pu, event.p_mw, event.q_mvar, event.time)
        return []
    if isinstance(event, SwitchEvent):
        return stream.set_switch(*event)
    return stream.take(event.readings, event.arrival)
