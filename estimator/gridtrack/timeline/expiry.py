"""Which points have been silent for too long, and which the next scan waits for."""

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.compiled import Direct, kernel, lesser
from gridtrack.options import Options
from gridtrack.packing import Packed, unpack
from gridtrack.timeline.latest import Latest

_EXPIRED, _SUSPENDED, _AGEING, _AWAITED, _ON_CHANGE, _HOLDS, _IS_FORECAST, _HAS_PULSE = range(8)
# The readings' times, and whether they are given up and good; each point's source; the flags; since
# when each is awaited; and work space.
_Tables = tuple[Floats, Bools, Bools, Ints, Bools, Floats, Floats]


class Expiry:
    """By point, as of the last scan's close."""

    def __init__(
        self, latest: Latest, on_change: Bools, holds: Bools, source: Ints, options: Options
    ) -> None:
        """`holds` marks the values that stand until the next; `source` numbers each one's label."""
        self._after_s = float(options.stale_after_s)
        flags = np.zeros((8, len(source)), np.bool_)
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
        if on_change.any():
            flags[_HAS_PULSE] = np.isin(source, source[~on_change]) & (source >= 0) & ~holds
        held = latest.time, latest.given_up, latest.good
        work = np.empty(2 * len(source) + 1)
        self._tables = Packed((*held, source, flags, self.awaited_since, work))

    def update(self, now: float, head: float) -> None:
        self.count, self.next = _update.call(now, head, self._after_s, self._tables)


@Direct
def _update(now: float, head: float, after_s: float, tables: Packed[_Tables]) -> tuple[int, float]:
    time, given_up, good, source, flags, awaited_since, work = unpack(tables)
    heard, head, on_change = work[: len(time)], head if head > -np.inf else np.inf, 0
    for row in range(len(time)):
        awaited_since[row] = since = head if head < awaited_since[row] else awaited_since[row]
        heard[row] = time[row] if time[row] > -np.inf else since
        on_change += flags[_ON_CHANGE, row]
    if on_change:
        _hear_with_their_source(time, source, flags, heard, work[len(time) :])
    return _expire(heard, given_up, good, after_s, now, flags)


@kernel
def _hear_with_their_source(
    time: Floats, source: Ints, flags: Bools, heard: Floats, of_source: Floats
) -> None:
    """An on-change point is heard with the rest of its source, or else for ever."""
    of_source[:] = -np.inf
    for row in range(len(time)):
        of_source[source[row]] = max(of_source[source[row]], heard[row])
    for row in range(len(time)):
        if flags[_ON_CHANGE, row] and time[row] > -np.inf:
            heard[row] = of_source[source[row]] if flags[_HAS_PULSE, row] else np.inf


@kernel
def _expire(
    heard: Floats, given_up: Bools, good: Bools, after_s: float, now: float, flags: Bools
) -> tuple[int, float]:
    count, earliest = 0, np.inf
    for row in range(len(heard)):
        at = -np.inf if given_up[row] else heard[row] + after_s
        at = np.inf if flags[_SUSPENDED, row] | flags[_IS_FORECAST, row] else at
        flags[_EXPIRED, row], count = at < now, count + (at < now)
        earliest = lesser(earliest, at if now <= at else np.inf)
    for row in range(len(heard)):
        is_in = ~(flags[_EXPIRED, row] | flags[_SUSPENDED, row])
        flags[_AGEING, row] = is_in & good[row] & ~flags[_HOLDS, row]
        flags[_AWAITED, row] = is_in & ~flags[_ON_CHANGE, row]
    return count, earliest
