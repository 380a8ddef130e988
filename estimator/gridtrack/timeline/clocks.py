"""The door, scan by scan: each reading's time on the estimator's own line.

A time is the reading's stamp plus the offset of its point's clock, and offsets are zero while the
clocks agree. A clock that jumps ahead of the rest, goes back, or stays behind gets the offset that
puts it at the present. The *lead* is the clock that most points keep. Published times are on it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.compiled import Direct, greater, kernel
from gridtrack.memory import Remembers
from gridtrack.options import Options
from gridtrack.packing import Packed, unpack
from gridtrack.timeline.door import (
    ARRIVAL,
    OFFSET,
    STAMP,
    TIMED,
    UNTIMED,
    WAITED_UNTIMED,
    WENT_BACK,
    Door,
)

# Agreeing with the caller's clock is evidence of being right, so a tenth of the points that do
# outvote the rest.
_RIGHT_CLOCK_VOTES = 9
# Off the caller's clock the line only creeps after a timed reading, so that the sources' next scan
# is not late however slowly they simulate. Then it runs, so that readings still age.
CREEP_FOR_S, _CREEP = 10.0, 1e-3

Times = tuple[Floats, Floats, Bools]  # the door's table; each point's time, and if it has arrived


class Stray(NamedTuple):
    """Points whose clock has kept its distance from the lead."""

    rows: Ints
    offset_s: float  # negative: it is slow


class Clocks(Remembers):
    BY_POINT = ("_gap_s", "_gap_stamp", "_has_held")
    PLAIN = (
        *("head", "head_arrival", "head_stamp", "lead", "is_live"),
        *("anchor", "_anchor_arrival"),
    )

    def __init__(self, door: Door, source: Ints, options: Options) -> None:
        """`source` numbers each point's label; -1 is none."""
        self._door, self._source = door, source
        self._window_s = float(options.scan_window_s)
        self.far_s = options.stale_after_s / 2  # no delay explains a reading further behind
        self.near_s = min(options.longest_scan_s, self.far_s)  # clocks this close agree
        self.head = self.anchor = -math.inf  # the newest reading's time; the newest timed one's
        self.head_arrival = self._anchor_arrival = math.nan
        self.head_stamp = 0.0
        self.lead, self.all_agree = 0.0, True
        self.is_live = True  # the lead keeps to the caller's clock
        # How far behind each point's last reading was, and its stamp.
        self._gap_s, self._gap_stamp = np.full((2, len(source)), np.nan)
        self._has_held = np.zeros(len(source), np.bool_)  # its offset also fitted a later reading

    def outward(self, time: float) -> float:
        """A time of the line on the lead clock, free of rounding for the newest reading."""
        return self.head_stamp if time == self.head else time - self.lead

    def present(self, arrival: Floats) -> Floats:
        """The time of something that comes without a stamp."""
        if self.is_live:
            return np.maximum(arrival + self.lead, self.head)
        since_s = arrival - self._anchor_arrival
        return np.fmax(self.anchor + np.maximum(since_s * _CREEP, since_s - CREEP_FOR_S), self.head)

    def latest_believable(self, arrival: Floats) -> Floats:
        """A time past this is ahead."""
        elapsed = self.head + arrival - self.head_arrival
        if self.is_live:
            return np.fmax(elapsed, arrival + self.lead) + self.near_s
        return elapsed + self.far_s

    def is_history(self, stamp: Floats, arrival: Floats) -> Bools:
        """Simulated and recorded times go forward in steps of any size."""
        return stamp < arrival - self.far_s

    def give_times(
        self, times: Packed[Times], voters: Callable[[], Bools]
    ) -> tuple[bool, bool, float]:
        """Put the times of a scan's readings in place of their points' last.

        Return whether there are any; whether any is a point's first; and when a new run began to
        arrive, if the lead has just gone back, else NaN. `voters` gives the points that are alive.
        """
        count, firsts, doubted, newest = _take_vouched.call(times, self.lead, self._window_s)
        if not doubted:
            if count:
                self._advance(*newest)
            return count > 0, firsts > 0, math.nan
        _, held, arrived = times.contents
        rows = arrived.nonzero()[0]
        held[rows], new_run_since = self._place(rows, held, voters())
        self.check_agreement()
        return True, firsts > 0, new_run_since

    def check_agreement(self) -> None:
        self.all_agree = bool((self._door.offset == self.lead).all())

    def _place(self, rows: Ints, held: Floats, voters: Bools) -> tuple[Floats, float]:
        door, new_run_since = self._door, math.nan
        time = door.stamp[rows] + door.offset[rows]
        manner = door.manner[rows]
        is_timed = (manner != UNTIMED) & (manner != WAITED_UNTIMED)
        timed, untimed = rows[is_timed], rows[~is_timed]
        # Whichever kind keeps the line goes first, so that the other is placed against it.
        if untimed_first := bool(len(untimed)) and self._keeps_to_the_callers_clock():
            self.is_live = True
            time[~is_timed] = self._place_untimed(untimed)
        if len(timed):
            time[is_timed] = self._judge(timed, time[is_timed], held, voters)
            new_run_since = self._elect(rows, voters)
            by_point = np.full(len(held), np.nan)
            by_point[timed] = time[is_timed]
            self._advance(
                *_newest(~np.isnan(by_point), by_point, door.table, self.lead, self._window_s)
            )
        self.is_live = self._keeps_to_the_callers_clock()
        if len(untimed) and not untimed_first:
            time[~is_timed] = self._place_untimed(untimed)
        return time, new_run_since

    def _keeps_to_the_callers_clock(self) -> bool:
        door = self._door
        is_off = (abs(door.stamp - door.arrival) > self.far_s) & (door.manner != UNTIMED)
        return bool(2 * np.count_nonzero(is_off & (door.offset == self.lead)) <= len(is_off))

    def _place_untimed(self, rows: Ints) -> Floats:
        """One that waited at the broker may be as old as the last thing heard."""
        door = self._door
        is_present = (door.manner[rows] == UNTIMED) | math.isinf(self.head)
        time = np.where(is_present, self.present(door.arrival[rows]), self.head)
        door.offset[rows], door.stamp[rows] = self.lead, time - self.lead
        if time.max() > self.head:
            self.head, self.head_arrival = float(time.max()), float(door.arrival[rows].max())
            self.head_stamp = self.head - self.lead
        return time

    def strays(self, alive: Bools) -> list[Stray]:
        offset = self._door.offset
        if self.all_agree:
            return []
        is_off = alive & (abs(offset - self.lead) > self.near_s)
        return [
            Stray(np.flatnonzero(is_off & (offset == one)), self.lead - one)
            for one in np.unique(offset[is_off & self._has_held]).tolist()
        ]

    def _advance(self, newest: float, arrival: float, stamp: float) -> None:
        if newest >= self.anchor:
            self.anchor, self._anchor_arrival = newest, arrival
        if newest >= self.head:
            self.head, self.head_arrival = newest, self._anchor_arrival
            self.head_stamp = stamp if stamp > -math.inf else newest - self.lead

    def _judge(self, rows: Ints, time: Floats, held: Floats, voters: Bools) -> Floats:
        """The times of timed readings, after giving new offsets to the clocks that need them."""
        door, has_line = self._door, math.isfinite(self.head)
        stamp, arrival, manner = door.stamp[rows], door.arrival[rows], door.manner[rows]
        went_back, limit = manner == WENT_BACK, self.latest_believable(arrival)
        is_first = ~np.isfinite(held[rows])
        is_ahead = ~went_back & ((time > limit) | (not has_line)) & np.isfinite(arrival)
        is_ahead &= (is_first & (manner == TIMED)) | ~self.is_history(stamp, arrival)
        is_odd = went_back | is_ahead | (time < max(self.head, time.max()) - self.far_s)
        if not is_odd.any():
            self._has_held[rows], self._gap_s[rows] = True, np.nan
            return time

        offset = door.offset[rows]
        is_mended = is_odd & (offset != self.lead)
        is_mended &= abs(stamp + self.lead - self.present(arrival)) <= self.near_s
        time = np.where(is_mended, stamp + self.lead, time)
        door.offset[rows[is_mended]] = self.lead
        went_back, is_ahead = went_back & ~is_mended, is_ahead & ~is_mended
        if is_ahead.any():
            times = held.copy()
            times[rows[~went_back]] = time[~went_back]
            # Only points that were on the line can take it along.
            front = self._reached_by_half(times, voters & np.isfinite(held if has_line else times))
            is_ahead &= time > front + (self.near_s if has_line and self.is_live else self.far_s)

        fits = ~went_back & ~is_ahead & (time >= self.head - self.far_s)
        present = max(self.head, time.max(initial=-np.inf, where=fits))
        if not fits.any():
            by_arrival = self.head + arrival.max() - self.head_arrival
            present = float(np.fmin(by_arrival, self.present(arrival).max()))
            present = max(present, self.head + self._window_s * went_back.any())
        gap_s = present - time
        is_behind = ~went_back & ~is_ahead & (gap_s > self.far_s) & (manner == TIMED)
        is_behind &= np.isfinite(arrival)
        # A backlog closes its gap as fast as its stamps advance. A slow clock keeps it.
        is_slow = is_behind & (abs(gap_s - self._gap_s[rows]) < (stamp - self._gap_stamp[rows]) / 2)
        self._gap_s[rows], self._gap_stamp[rows] = np.where(is_behind, gap_s, np.nan), stamp
        self._has_held[rows] = True
        if (resets := went_back | is_ahead | is_slow).any():
            self._set_offsets(rows[resets], present, held)
        # Until it is known which of the two it is, the reading is used as a very old one.
        time = np.where(is_behind, present - self.far_s, time)
        return np.where(resets, stamp + door.offset[rows], time)

    def _votes(self) -> Floats:
        door = self._door
        is_right = (abs(door.stamp - door.arrival) <= self.far_s) & (door.manner != UNTIMED)
        return np.where(is_right, _RIGHT_CLOCK_VOTES, 1.0)

    def _reached_by_half(self, times: Floats, voters: Bools) -> float:
        newest_first = np.flatnonzero(voters)[np.argsort(-times[voters], kind="stable")]
        votes = np.cumsum(self._votes()[newest_first])
        if not len(votes):
            return math.inf
        return float(times[newest_first[np.searchsorted(votes, votes[-1] / 2)]])

    def _set_offsets(self, rows: Ints, present: float, held: Floats) -> None:
        """Stamps that lie close together are of one clock, which may be one that is known."""
        door = self._door
        rows = rows[np.argsort(-door.stamp[rows], kind="stable")]
        known = np.unique(np.append(door.offset, self.lead))
        for clock in np.split(rows, np.flatnonzero(np.diff(door.stamp[rows]) < -self.near_s) + 1):
            offset = present - door.stamp[clock[0]]
            keeps_order = known > (held[clock] - door.stamp[clock]).max()
            distance = np.where(keeps_order, abs(known - offset), np.inf)
            offset = known[distance.argmin()] if distance.min() <= self.near_s else offset
            sources = np.setdiff1d(self._source[clock], [-1])
            fellows = np.flatnonzero(np.isin(self._source, sources))
            # The others of its source must not be late on a clock that has gone back.
            earliest = door.stamp[clock[-1]] - self.near_s
            door.stamp[fellows[door.stamp[fellows] + offset > present + self.near_s]] = earliest
            door.offset[clock] = door.offset[fellows] = offset
            self._has_held[clock] = self._has_held[fellows] = False

    def _elect(self, arrived: Ints, voters: Bools) -> float:
        """Choose the lead. Return when its new run began to arrive, if it is one; else NaN."""
        door, old = self._door, self.lead
        if (door.offset == old).all():
            return math.nan
        voters = voters & (door.stamp > -np.inf)
        offsets, clock = np.unique(door.offset[voters], return_inverse=True)
        votes = np.bincount(clock, self._votes()[voters]) + 0.5 * (offsets == old)
        if not len(votes) or (lead := float(offsets[votes.argmax()])) == old:
            return math.nan
        self.lead, self.head_stamp = lead, self.head - lead
        restarted = (door.offset == lead) & (door.manner == WENT_BACK)
        followers = (door.offset == old) & ((door.stamp == -np.inf) | restarted.any())
        followers[arrived] = False
        door.offset[followers], door.stamp[followers] = lead, -np.inf
        return float(door.late_since[restarted].min()) if restarted.any() else math.nan


@Direct
def _take_vouched(
    times: Packed[Times], lead: float, window_s: float
) -> tuple[int, int, int, tuple[float, float, float]]:
    """If the caller vouches for all of the stamps, they are the times.

    Return the counts of the readings, of points' first ones and of those in doubt; and `_newest`.
    """
    door, time, arrived = unpack(times)
    stamp, offset, arrival = door[STAMP], door[OFFSET], door[ARRIVAL]
    count = firsts = doubted = 0
    for row in range(len(time)):
        count, firsts = count + arrived[row], firsts + (arrived[row] & (time[row] == -np.inf))
        doubted += arrived[row] & (arrival[row] == arrival[row])
    if doubted:
        return count, firsts, doubted, (np.nan, np.nan, np.nan)
    for row in range(len(time)):
        time[row] = stamp[row] + offset[row] if arrived[row] else time[row]
    return count, firsts, doubted, _newest(arrived, time, door, lead, window_s)


@kernel
def _newest(
    timed: Bools, time: Floats, door: Floats, lead: float, window_s: float
) -> tuple[float, float, float]:
    """The newest time, when it arrived, and the newest stamp beside it on the lead clock."""
    stamp, offset, arrival = door[STAMP], door[OFFSET], door[ARRIVAL]
    newest = arrived_at = on_lead = -np.inf
    for row in range(len(time)):
        newest = greater(newest, time[row] if timed[row] else -np.inf)
    for row in range(len(time)):
        is_newest = timed[row] & (time[row] == newest)
        is_beside = timed[row] & (time[row] >= newest - window_s) & (offset[row] == lead)
        arrived_at = greater(arrived_at, arrival[row] if is_newest else -np.inf)
        on_lead = greater(on_lead, stamp[row] if is_beside else -np.inf)
    return newest, arrived_at, on_lead
