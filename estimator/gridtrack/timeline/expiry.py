"""Which points have been silent for too long, and which the next scan waits for."""

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.compiled import kernel
from gridtrack.options import Options
from gridtrack.timeline.latest import Latest

_EXPIRED, _SUSPENDED, _AGEING, _AWAITED, _ON_CHANGE, _HOLDS, _IS_FORECAST = range(7)


class Expiry:
    """By point, as of the last scan's close."""

    def __init__(
        self, latest: Latest, on_change: Bools, holds: Bools, source: Ints, options: Options
    ) -> None:
        """`holds` marks the values that stand until the next; `source` numbers each one's label."""
        self._latest, self._source, self._after_s = latest, source, float(options.stale_after_s)
        self._flags = flags = np.zeros((7, len(source)), np.bool_)
        flags[_ON_CHANGE], flags[_HOLDS], flags[_IS_FORECAST] = (
            on_change,
            holds,
            latest.points.forecast,
        )
        self.expired: Bools = flags[_EXPIRED]
        self.suspended: Bools = flags[_SUSPENDED]
        self.ageing: Bools = flags[_AGEING]  # live, and of less worth as time goes by
        self.awaited: Bools = flags[_AWAITED]
        self.awaited_since = np.full(len(source), np.inf)  # stands in for a first reading's time
        self.count, self.next = 0, np.inf  # how many have expired, and when the next will
        self._heard, self._on_change = np.empty(len(source)), on_change.nonzero()[0]
        if len(rows := self._on_change):
            shares_a_link = np.isin(source[rows], source[~on_change]) & (source[rows] >= 0)
            self._has_pulse = shares_a_link & ~holds[rows]

    def update(self, now: float, head: float) -> None:
        latest, heard = self._latest, self._heard
        _last_heard(latest.time, head, self.awaited_since, heard)
        if len(rows := self._on_change):  # heard with the rest of their source, or else for ever
            of_source = np.full(self._source.max() + 2, -np.inf)
            np.maximum.at(of_source, self._source, heard)
            since = np.where(self._has_pulse, of_source[self._source[rows]], np.inf)
            heard[rows] = np.where(latest.time[rows] > -np.inf, since, heard[rows])
        self.count, self.next = _expire(
            heard, latest.given_up, latest.good, self._after_s, now, self._flags
        )


@kernel
def _last_heard(time: Floats, head: float, awaited_since: Floats, heard: Floats) -> None:
    head = head if head > -np.inf else np.inf
    for row in range(len(time)):
        awaited_since[row] = since = head if head < awaited_since[row] else awaited_since[row]
        heard[row] = time[row] if time[row] > -np.inf else since


@kernel
def _expire(
    heard: Floats, given_up: Bools, good: Bools, after_s: float, now: float, flags: Bools
) -> tuple[int, float]:
    count, earliest = 0, np.inf
    for row in range(len(heard)):
        at = -np.inf if given_up[row] else heard[row] + after_s
        at = np.inf if flags[_SUSPENDED, row] | flags[_IS_FORECAST, row] else at
        flags[_EXPIRED, row], count = at < now, count + (at < now)
        if now <= at < earliest:
            earliest = at
    for row in range(len(heard)):
        is_in = ~(flags[_EXPIRED, row] | flags[_SUSPENDED, row])
        flags[_AGEING, row] = is_in & good[row] & ~flags[_HOLDS, row]
        flags[_AWAITED, row] = is_in & ~flags[_ON_CHANGE, row]
    return count, earliest
