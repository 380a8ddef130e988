"""The door, reading by reading: is this one its point's newest?

A reading stamped before its point's last is late. Three in a row, each later than the one before,
show that the clock went back, and the third passes. `clocks.py` then gives what passed its time.
"""

import math

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.compiled import Direct, inlined, unsigned
from gridtrack.memory import Remembers
from gridtrack.packing import Packed, unpack
from gridtrack.timeline.latest import are_sound, put

Line = tuple[float, float, float, float]  # head, lead, near_s and far_s, as in `Clocks`
Tables = tuple[Floats, Floats, Bools]  # the door's, and the latest readings' numbers and flags
_LATE_BEFORE_FOLLOWING = 2  # one or two old scans are usually a broker's redelivery
# What the door makes of a reading.
LATE, TIMED, WENT_BACK, UNTIMED, WAITED, WAITED_UNTIMED = range(6)
STAMP, ARRIVAL, MANNER, OFFSET = range(4)
_COUNT, _SINCE, _LATE_STAMP, _LATE_ARRIVAL, _LATE_VALUE, _LATE_SIGMA, _LATE_GOOD = range(4, 11)


class Door(Remembers):
    """By point. An arrival of NaN means that the caller vouches for the stamp."""

    BY_POINT = (
        *("stamp", "arrival", "manner", "offset", "late_count", "late_since"),
        *("late_stamp", "late_arrival", "late_value", "late_sigma", "late_good"),
    )

    def __init__(self, count: int) -> None:
        self.table = np.zeros((len(self.BY_POINT), count))
        self.stamp: Floats = self.table[STAMP]  # of the last reading that passed
        self.arrival: Floats = self.table[ARRIVAL]
        self.manner: Floats = self.table[MANNER]
        self.offset: Floats = self.table[OFFSET]  # from the point's clock to the line
        # The run of late readings since then, and the last of them.
        self.late_count, self.late_since, self.late_stamp, self.late_arrival = self.table[4:8]
        self.late_value, self.late_sigma, self.late_good = self.table[8:]
        self.stamp[:], self.arrival[:] = -np.inf, np.nan


@inlined
def judge(
    point: int,
    stamp: float,
    arrival: float,
    waited: bool,
    door: Floats,
    line: Line,
) -> int:
    """The manner in which a reading would pass, or LATE. It changes nothing."""
    head, lead, near_s, far_s = line
    last, last_arrival = door[STAMP, point], door[ARRIVAL, point]
    if math.isnan(stamp):
        return WAITED_UNTIMED if waited else UNTIMED
    if stamp >= last:
        return WAITED if waited else TIMED
    is_right = last > arrival + far_s and abs(stamp - arrival) <= near_s
    rejoins = door[OFFSET, point] < lead and stamp + lead >= head and last - stamp > far_s
    if is_right or rejoins:
        return WENT_BACK  # a fast clock has been put right
    advance_s, pause_s = stamp - door[_LATE_STAMP, point], arrival - door[_LATE_ARRIVAL, point]
    was_right = abs(last - last_arrival) <= near_s
    is_redelivery = was_right and last - stamp < far_s and advance_s > 2 * pause_s
    persists = door[_COUNT, point] >= _LATE_BEFORE_FOLLOWING and advance_s > 0 and pause_s >= 0
    return WENT_BACK if persists and not is_redelivery else LATE


@inlined
def turn_away(
    point: int, value: float, stamp: float, sigma: float, good: bool, arrival: float, door: Floats
) -> None:
    """Keep a late reading: it may be the only one that an on-change point sends in a new run."""
    if door[_COUNT, point] == 0 or stamp < door[_LATE_STAMP, point]:
        door[_COUNT, point], door[_SINCE, point] = 1, arrival
    elif stamp > door[_LATE_STAMP, point]:
        door[_COUNT, point] += 1
    door[_LATE_STAMP, point], door[_LATE_ARRIVAL, point] = stamp, arrival
    door[_LATE_VALUE, point], door[_LATE_SIGMA, point] = value, sigma
    door[_LATE_GOOD, point] = good


@inlined
def let_in(point: int, stamp: float, arrival: float, manner: int, door: Floats) -> None:
    door[ARRIVAL, point], door[MANNER, point], door[_COUNT, point] = arrival, manner, 0
    if not math.isnan(stamp):
        door[STAMP, point] = stamp


@inlined
def _take(point: int, value: float, stamp: float, sigma: float, good: bool, tables: Tables) -> bool:
    door, numbers, flags = tables
    last = door[STAMP, point]
    is_news = stamp >= last and put(point, value, sigma, good, stamp > last, numbers, flags)
    if is_news:
        let_in(point, stamp, math.nan, TIMED, door)
    return is_news


@Direct
def take_one(
    point: int, value: float, stamp: float, sigma: float, good: bool, tables: Packed[Tables]
) -> bool:
    """Take a reading whose stamp the caller vouches for. False if it is late or repeated."""
    return _take(point, value, stamp, sigma, good, unpack(tables))


@Direct
def take_many(
    point: Ints,
    value: Floats,
    stamp: Floats,
    sigma: Floats,
    good: Bools,
    untimed: float,
    packed: Packed[Tables],
    changed: Ints,
) -> tuple[int, int, float]:
    """Likewise, with `untimed` for a missing stamp. `changed` gets the points, once each.

    Return how many those are, or -1 if any reading is unsound and none was taken; how many readings
    were news; and the newest stamp.
    """
    if not are_sound(point, value, stamp, sigma, good, len(changed)):
        return -1, 0, -math.inf
    tables, points, news, newest = unpack(packed), 0, 0, -math.inf
    changed[:] = 0
    for k in range(len(point)):
        row, at = unsigned(point[k]), untimed if math.isnan(stamp[k]) else stamp[k]
        if _take(row, value[k], at, sigma[k], good[k], tables):
            changed[row], news = 1, news + 1
        if at > newest:
            newest = at
    for row in range(len(changed)):
        changed[unsigned(points)], points = row, points + changed[row]
    return points, news, newest
