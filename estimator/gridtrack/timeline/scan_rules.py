"""When a scan closes. That depends only on what arrived and when, so a replay is exact."""

import math

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.compiled import Direct, kernel
from gridtrack.memory import Match, Memory, Remembers
from gridtrack.options import Options
from gridtrack.packing import Packed, unpack
from gridtrack.timeline.door import (
    ARRIVAL,
    LATE,
    MANNER,
    OFFSET,
    STAMP,
    TIMED,
    WAITED,
    WAITED_UNTIMED,
    WENT_BACK,
    Line,
    judge,
    let_in,
    turn_away,
)
from gridtrack.timeline.latest import put

_FIRST_TIME, _FIRST_ARRIVAL, _LAST_ARRIVAL, _EXPIRY, _WINDOW_S, _MISSING = range(6)
_QUIET_S, _LONGEST_S = range(6, 8)


class OpenScan(Remembers):
    BY_POINT = ("reported", "awaited")

    def __init__(self, awaited: Bools, options: Options) -> None:
        self._window_s = float(options.scan_window_s)
        self.reported, self.awaited = np.zeros_like(awaited), awaited.copy()
        # Cutting the very first scan short would only report a grid that is half unknown.
        first = math.inf, options.longest_scan_s, np.count_nonzero(awaited)
        self.state = np.array([np.nan] * 3 + [*first, options.quiet_s, options.longest_scan_s])
        self._tables = Packed((self.state, self.reported, self.awaited))

    def begin(self, awaited: Bools, expiry: float) -> None:
        """Start the next. At `expiry`, by the caller's clock, one closes even if nothing came."""
        _begin.call(self._tables, awaited, expiry, self._window_s)

    @property
    def is_open(self) -> bool:
        return not math.isnan(self.state[_FIRST_ARRIVAL])

    @property
    def expiry(self) -> float:
        return float(self.state[_EXPIRY])

    @expiry.setter
    def expiry(self, arrival: float) -> None:
        self.state[_EXPIRY] = arrival

    @property
    def deadline(self) -> float:
        return float(_deadline(self.state))

    def is_past(self, time: float, arrival: float) -> bool:
        """Whether something at this time belongs to a later scan. The time may be NaN."""
        return bool(_is_past(self.state, time, arrival))

    def note_arrival(self, arrival: float) -> None:
        self.state[_FIRST_ARRIVAL] = np.fmin(self.state[_FIRST_ARRIVAL], arrival)
        self.state[_LAST_ARRIVAL] = arrival

    def memory(self) -> dict[str, object]:
        return super().memory() | {"state": self.state[:_MISSING].tolist()}

    def recall(self, memory: Memory, points: Match) -> None:
        super().recall(memory, points)
        self.state[:_MISSING] = memory.get("state", self.state[:_MISSING])
        self.state[_MISSING] = np.count_nonzero(self.awaited & ~self.reported)


@Direct
def _begin(
    tables: Packed[tuple[Floats, Bools, Bools]], alive: Bools, expiry: float, window_s: float
) -> None:
    (scan, reported, awaited), missing = unpack(tables), 0
    for row in range(len(alive)):
        reported[row], awaited[row], missing = False, alive[row], missing + alive[row]
    scan[:_EXPIRY] = np.nan
    scan[_EXPIRY], scan[_WINDOW_S], scan[_MISSING] = expiry, window_s, missing


@kernel
def _deadline(scan: Floats) -> float:
    due = min(scan[_LAST_ARRIVAL] + scan[_QUIET_S], scan[_FIRST_ARRIVAL] + scan[_LONGEST_S])
    return float(scan[_EXPIRY] if math.isnan(scan[_FIRST_ARRIVAL]) else due)


@kernel
def _is_past(scan: Floats, time: float, arrival: float) -> bool:
    if math.isnan(time):
        return bool(arrival > scan[_FIRST_ARRIVAL] + scan[_WINDOW_S])
    return bool(time > scan[_FIRST_TIME] + scan[_WINDOW_S])


@kernel
def extend_scan(
    start: int,
    point: Ints,
    value: Floats,
    stamp: Floats,
    sigma: Floats,
    good: Bools,
    arrival: Floats,
    waited: bool,
    line: Line,
    scan: Floats,
    reported: Bools,
    awaited: Bools,
    holds: Bools,
    changed: Bools,
    door: Floats,
    numbers: Floats,
    flags: Bools,
) -> tuple[int, int, bool]:
    """Take readings through the door into the open scan, until it closes or its deadline passes.

    Return where that stopped, how many were news, and whether the scan closes there.
    """
    (head, _, _, far_s), news, is_complete = line, 0, False
    for k in range(start, len(point)):
        # The rest of a message belongs to the scan that the message completes.
        if is_complete and (arrival[k] != arrival[k - 1] or abs(stamp[k] - stamp[k - 1]) > 0):
            return k, news, True
        if k > start and arrival[k] >= _deadline(scan):
            return k, news, False
        row = point[k]
        manner = judge(row, stamp[k], arrival[k], waited, door, line)
        if manner == LATE:
            turn_away(row, value[k], stamp[k], sigma[k], good[k], arrival[k], door)
            continue
        if manner == WAITED_UNTIMED and math.isinf(head) and not holds[row]:
            continue  # nothing bounds its age, which matters unless it holds as a tap does

        # A clock that the door has yet to place gives no time to go by.
        last, time = door[STAMP, row], stamp[k] + door[OFFSET, row]
        is_placed = manner in (TIMED, WAITED) and math.isfinite(last) and time >= head - far_s
        time = time if is_placed else math.nan
        is_later = arrival[k] != door[ARRIVAL, row] if math.isnan(stamp[k]) else stamp[k] != last
        if (reported[row] and is_later) or _is_past(scan, time, arrival[k]):
            return k, news, True
        if put(row, value[k], sigma[k], good[k], is_later, numbers, flags):
            stays_back = reported[row] and door[MANNER, row] == WENT_BACK
            let_in(row, stamp[k], arrival[k], WENT_BACK if stays_back else manner, door)
            changed[row], news = True, news + 1
        if math.isnan(scan[_FIRST_ARRIVAL]):
            scan[_FIRST_ARRIVAL] = arrival[k]
        if is_placed and math.isnan(scan[_FIRST_TIME]):
            scan[_FIRST_TIME] = max(time, head - scan[_WINDOW_S])
        scan[_LAST_ARRIVAL] = arrival[k]
        if awaited[row] and not reported[row]:
            scan[_MISSING] -= 1
            is_complete = scan[_MISSING] == 0
        reported[row] = True
    return len(point), news, is_complete
