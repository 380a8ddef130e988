"""What an incoming message turns into. A time of NaN means that none was sent."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Bools, Floats
from gridtrack.timeline.readings import Readings
from gridtrackd.output.causes import Cause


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
        point, value, time, sigma, good, arrival = zip(*rows, strict=True)
        return cls(
            Readings.of(point, value, time, sigma, good), np.array(arrival, np.float64), waited
        )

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


Input = Batch | SwitchEvent | Offer
Event = Reading | Input | Refusal


def in_order(switches: list[SwitchEvent], readings: list[Reading], waited: bool) -> Iterator[Input]:
    """One message's contents by time, as a source would have sent them one by one.

    A position goes before the readings of its own time, and what has no time counts as newest.
    """
    both: list[SwitchEvent | Reading] = [*switches, *readings]
    both.sort(key=lambda event: math.inf if math.isnan(event.time) else event.time)
    for _, run in groupby(both, type):
        events = list(run)
        yield from (event for event in events if isinstance(event, SwitchEvent))
        if rows := [event for event in events if isinstance(event, Reading)]:
            yield Batch.of(rows, waited)
