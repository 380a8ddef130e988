"""Puts messages without a time on the sources' clock, where that is simulated or historical.

The decoder stamps such a message with its arrival. Among times from last year, one such reading
would expire all the others for good, and one such switch report would outrank every later one.
"""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from gridtrack.arrays import Floats, Ints
from gridtrack.results import Checkpoint
from gridtrackd.ingest.events import Batch, SwitchEvent

_APART_S = 86_400.0  # further behind than any delay or time zone explains
# After a timed reading the clock only creeps, so that the sources' next scan is not late however
# slowly they simulate. Then it runs, so that readings still age if no timed one follows.
_CREEP_FOR_S, _CREEP = 10.0, 1e-3


class SourceClock:
    """It depends only on the order of events, not on how they are batched, so replays agree."""

    def __init__(self, point_count: int, held: Checkpoint) -> None:
        self._newest = max((reading[1] for reading in held.readings.values()), default=-math.inf)
        self._newest_arrival = -math.inf
        self._is_historical = np.zeros(point_count, np.bool_)
        self._historical_count = 0
        self._switch_time = {name: time for name, (_, time) in held.switches.items()}
        self._restamped_switch_time: dict[str, float] = {}

    @property
    def _is_apart(self) -> bool:
        """It takes most points, so that one meter with a dead clock changes nothing."""
        is_behind = self._newest_arrival - self._newest > _APART_S
        return is_behind and 2 * self._historical_count > len(self._is_historical)

    def stamp_readings(self, batch: Batch) -> Batch:
        point, time, arrival = batch.readings.point, batch.readings.time, batch.arrival
        if not self._is_apart and not ((arrival - time > _APART_S) & (time >= self._newest)).any():
            self._note_newest(time, arrival)
            return batch
        time, is_untimed = time.copy(), time == arrival
        edges = [0, *(np.flatnonzero(np.diff(is_untimed)) + 1), len(time)]
        for start, stop in pairwise(edges):
            run = slice(start, stop)
            if is_untimed[start] and self._is_apart:
                since_s = arrival[run] - self._newest_arrival
                time[run] = self._newest + np.maximum(since_s * _CREEP, since_s - _CREEP_FOR_S)
            else:
                self._note_historical(point[run], time[run], arrival[run])
                self._note_newest(time[run], arrival[run])
        return Batch(replace(batch.readings, time=time), arrival)

    def stamp_switch(self, event: SwitchEvent) -> SwitchEvent:
        """A switch that has reported without a time stays on the daemon's clock."""
        name = event.switch_id
        held = self._switch_time.get(name, -math.inf)
        earliest = max(self._newest - _CREEP_FOR_S, self._restamped_switch_time.get(name, 0.0))
        if self._is_apart and earliest <= event.time < held - _APART_S:
            self._restamped_switch_time[name] = event.time
            event = event._replace(time=max(event.arrival, held))
        self._switch_time[name] = max(held, event.time)
        return event

    def _note_historical(self, point: Ints, time: Floats, arrival: Floats) -> None:
        is_newest = time >= np.maximum(np.maximum.accumulate(time), self._newest)
        found = is_newest & (arrival - time > _APART_S) & ~self._is_historical[point]
        if found.any():
            self._is_historical[point[found]] = True
            self._historical_count += len(np.unique(point[found]))

    def _note_newest(self, time: Floats, arrival: Floats) -> None:
        if len(time) and time[last := len(time) - 1 - time[::-1].argmax()] >= self._newest:
            self._newest, self._newest_arrival = float(time[last]), float(arrival[last])
