"""Everything that has to do with time, behind one face. Nothing beyond it knows of other clocks."""

import math
from collections.abc import Callable
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.compiled import kernel
from gridtrack.errors import InputError, suggestion
from gridtrack.memory import Match, Memory, Remembers
from gridtrack.model.points import Points
from gridtrack.options import Options
from gridtrack.timeline.ageing import Ageing
from gridtrack.timeline.clocks import Clocks
from gridtrack.timeline.door import TIMED, UNTIMED, WAITED, Door, take_many, take_one
from gridtrack.timeline.latest import Latest
from gridtrack.timeline.readings import Readings
from gridtrack.timeline.scan_rules import OpenScan, extend_scan
from gridtrack.timeline.switches import Report, SwitchDoor

_ALL = slice(None)
EXPIRY_SLACK_S = 0.5  # lets points that fell silent together expire together


class Timeline(Remembers):
    BY_POINT = ("_awaited_since", "expired", "suspended")
    PLAIN = ("now", "_newest_stamp", "_new_run", "_filling_until")

    def __init__(self, points: Points, options: Options) -> None:
        self._options, count = options, len(points)
        self._holds = points.forecast | points.traits.is_setting  # until they next report
        self.on_change = _matching(points, options) | (points.deadband > 0) | self._holds
        labels = {label: at for at, label in enumerate(dict.fromkeys(("", *points.source)))}
        self._source = np.full(count, -1)
        if len(labels) > 1:
            self._source += np.fromiter(map(labels.__getitem__, points.source), np.int64, count)
        self.latest, self._door = Latest(points), Door(count)
        self.clocks = Clocks(self._door, self._source, options)
        self.switches = SwitchDoor(self.clocks)
        self.scan = OpenScan(~self.on_change, options)
        self.ageing = Ageing(self.latest, self.on_change, options)
        self._tables = self._door.table, self.latest.numbers, self.latest.flags
        self.now = -math.inf  # the time that readings were last aged to
        self.skipped = 0
        self._next_expiry = math.inf
        self._filling_until, self._was_cut_short = -math.inf, False
        self.expired, self.suspended = np.zeros((2, count), np.bool_)
        self._awaited_since = np.full(count, np.inf)  # stands in for a first reading's time
        self._newest_stamp = -math.inf  # of those that the caller vouched for in the open scan
        self._new_run: list[float] = []  # its time on the line, and the stamps before and after

    @property
    def newest_stamp(self) -> float:
        """Of all readings so far, on the lead clock; 0 before the first."""
        known = max(self._newest_stamp, self.clocks.head_stamp if self.has_begun else -math.inf)
        return known if math.isfinite(known) else 0.0

    @property
    def has_begun(self) -> bool:
        return math.isfinite(self.clocks.head)

    @property
    def is_filling(self) -> bool:
        """Stations are still making their first reports, in turn."""
        if self.now >= self._filling_until:
            return False
        return bool(((self.latest.time == -np.inf) & ~self.expired).any())

    def put(self, point: int, value: float, stamp: float, sigma: float, good: bool) -> bool:
        """Take a reading on the caller's word. False if it is late or repeated."""
        if not take_one(point, value, stamp, sigma, good, *self._tables):
            self.skipped += 1
            return False
        if stamp > self._newest_stamp:
            self._newest_stamp = stamp
        return True

    def put_many(self, readings: Readings) -> Ints:
        """Likewise. Return the points that changed, once each."""
        self.latest.check(readings)
        changed = np.zeros(len(self.expired), np.bool_)
        count, newest = take_many(*readings.columns, self.newest_stamp, changed, *self._tables)
        self.skipped += len(readings) - count
        self._newest_stamp = max(self._newest_stamp, newest)
        return changed.nonzero()[0]

    def extend(
        self, readings: Readings, arrival: Floats, waited: bool, start: int
    ) -> tuple[int, Ints, bool]:
        """Take readings into the open scan: where that stopped, what changed, and if it closes."""
        clocks, scan, changed = self.clocks, self.scan, np.zeros(len(self.expired), np.bool_)
        line = clocks.head, clocks.lead, float(clocks.near_s), float(clocks.far_s)
        state = scan.state, scan.reported, scan.awaited, self._holds, changed
        stop, news, closes = extend_scan(
            start, *readings.columns, arrival, waited, line, *state, *self._tables
        )
        self.skipped += stop - start - news
        self._was_cut_short = closes and stop < len(readings)
        return stop, changed.nonzero()[0], closes

    def stamps(self, rows: Ints | slice = _ALL) -> Floats:
        """The time of these points' readings on the lead clock; NaN before the first."""
        door, latest, lead = self._door, self.latest, self.clocks.lead
        stamps, any_open = _stamps(door.stamp, door.offset, latest.time, latest.arrived, lead)
        if any_open:
            is_untimed = latest.arrived & (door.manner >= UNTIMED) & (door.manner != WAITED)
            stamps[is_untimed] = self.clocks.present(door.arrival[is_untimed]) - lead
            stamps[stamps == -np.inf] = np.nan
        return stamps[rows]

    def admit_switch(
        self, switch: int, closed: bool | None, stamp: float, arrival: float, waited: bool
    ) -> Report | None:
        """None if it is late. A stamp of NaN is none; an arrival of NaN vouches for the stamp."""
        newest = self.newest_stamp + self.clocks.lead
        report = self.switches.time_of(closed, stamp, arrival, newest)
        return self.switches.admit(switch, report, arrival, waited)

    def expire(self, rows: list[int]) -> None:
        """From the next close, until they report again."""
        self.latest.given_up[rows] = True

    def note_switching(self, report: Report) -> None:
        """The readings from before this report describe another network."""
        latest, head = self.latest, self.clocks.head
        time = np.nan_to_num(self.stamps() + self.clocks.lead, nan=-np.inf)
        present = max(head, time.max())
        # Unless its clock plainly agrees with the readings', all that is here came before it.
        agrees = report.is_timed and abs(report.time - present) < self.clocks.near_s
        latest.outdated[(time < report.time) | (not agrees)] = True
        self.ageing.note_switching(report.time if agrees else present)

    def note_setting(self, row: int) -> None:
        """Likewise for a tap or a shunt that has moved."""
        time = float(self.stamps(np.array([row])).item()) + self.clocks.lead
        self.note_switching(Report(None, time, time, True))

    def close(
        self, now: float, blamed: Bools, report: Callable[[int, bool | None], object]
    ) -> Bools:
        """Give the scan's readings their times, age all to `now`, and say which are new.

        `report` gets the switch events that a new run lets in.
        """
        latest, clocks = self.latest, self.clocks
        head_before, stamp_before = clocks.head, clocks.head_stamp
        if len(rows := latest.arrived.nonzero()[0]):
            has_newcomers = np.count_nonzero(latest.arrived & (latest.time == -np.inf))
            voters = (latest.arrived | ~self.expired) & ~self.on_change
            voters = (
                voters if np.count_nonzero(voters) else latest.arrived | np.isfinite(latest.time)
            )
            latest.time[rows], new_run_since = clocks.give_times(rows, latest.time, voters)
            if has_newcomers and math.isfinite(head_before) and math.isfinite(clocks.head_arrival):
                self._filling_until = clocks.head + self._options.longest_scan_s
            elif has_newcomers and self._was_cut_short:
                self._filling_until = math.nextafter(clocks.head, math.inf)
            if not math.isnan(new_run_since):
                self._new_run = [clocks.head, stamp_before, clocks.head_stamp]
                self._begin_run(new_run_since)
                for switch, closed in self.switches.begin_run(new_run_since):
                    report(switch, closed)
        # Without a newer reading, what has expired stays expired.
        self.now = max(now, clocks.head, self.now if clocks.head == head_before else -math.inf)
        self.now = self.now if math.isfinite(self.now) else 0.0
        if self.has_begun:
            np.minimum(self._awaited_since, clocks.head, out=self._awaited_since)
        silence = self._last_heard(), latest.given_up, self.suspended | latest.points.forecast
        self._next_expiry = _expire(
            *silence, float(self._options.stale_after_s), self.now, self.expired
        )
        new = latest.arrived.copy()
        ages = latest.good & ~(self.expired | self.suspended | self._holds)
        self.ageing.close_scan(ages, blamed, self.now)
        latest.arrived[:] = latest.lapped[:] = False
        self._newest_stamp = -math.inf
        return new

    def begin_scan(self) -> None:
        """Wait for the live points, until the next of them expires or an excuse lapses."""
        clocks = self.clocks
        due = min(self._next_expiry, self.ageing.next_lapse())
        due = (
            min(due, max(self._filling_until, clocks.head + self._options.scan_window_s))
            if self.is_filling
            else due
        )
        self._was_cut_short = False
        expiry = clocks.head_arrival + (due - clocks.head) + EXPIRY_SLACK_S
        self.scan.begin(
            ~(self.expired | self.on_change | self.suspended),
            math.inf if math.isnan(expiry) else expiry,
        )

    def listen_from(self, arrival: float) -> None:
        """Time in which nobody listened is no silence, so it expires nothing at once."""
        if math.isnan(self.clocks.head_arrival):
            self.clocks.head_arrival = arrival
        if not arrival <= self.scan.expiry < math.inf and not self.expired.all():
            self.scan.expiry = arrival + self._options.stale_after_s + EXPIRY_SLACK_S

    def after_silence(self, arrival: float) -> float:
        """The time on the line, when nothing has come until `arrival`."""
        if not self.has_begun:
            self._awaited_since[:] = -np.inf
            return arrival
        return self.clocks.head + arrival - self.clocks.head_arrival

    def notes(self) -> list[str]:
        if not self._new_run or self.now > self._new_run[0] + self._options.fresh_for_s:
            return []
        _, before, after = self._new_run
        return [
            f"The readings' time went back from {before:.14g} to {after:.14g}, "
            "so they are followed as a new run."
        ]

    def _last_heard(self) -> Floats:
        """An on-change point is heard with the rest of its source, or else for ever."""
        time = self.latest.time
        heard = np.where(time > -np.inf, time, self._awaited_since)
        if np.count_nonzero(self.on_change):
            of_source = np.full(self._source.max() + 2, -np.inf)
            np.maximum.at(of_source, self._source, heard)
            has_pulse = np.isin(self._source, self._source[~self.on_change]) & (self._source >= 0)
            has_pulse &= ~self._holds
            holds = self.on_change & (time > -np.inf)
            heard[holds] = np.where(has_pulse, of_source[self._source], np.inf)[holds]
        return heard

    def _begin_run(self, since: float) -> None:
        """Let in the readings that seemed late only because their run had begun again."""
        door, latest = self._door, self.latest
        is_own = (door.late_count > 0) & (door.late_arrival >= since - self.clocks.near_s)
        rows = np.flatnonzero(is_own & (door.stamp == -np.inf))
        late = door.late_value, door.late_stamp, door.late_sigma, door.late_good
        self.put_many(Readings.of(rows, *(column[rows] for column in late)))
        latest.time[rows] = np.minimum(door.stamp + door.offset, self.clocks.head)[rows]
        door.manner[rows] = TIMED

    def _parts(self) -> dict[str, Remembers]:
        return {
            "latest": self.latest,
            "door": self._door,
            "clocks": self.clocks,
            "scan": self.scan,
            "ageing": self.ageing,
        }

    def memory(self) -> dict[str, Any]:
        return super().memory() | {name: part.memory() for name, part in self._parts().items()}

    def recall(self, memory: Memory, points: Match) -> None:
        """After the readings have been put again. Those that it does not know keep their stamps."""
        latest, door = self.latest, self._door
        latest.arrived[:], self._newest_stamp = False, -math.inf
        door.offset[:] = memory.get("clocks", {}).get("lead", 0.0)
        latest.time[:] = door.stamp + door.offset
        if not memory and np.isfinite(head := float(latest.time.max())):
            self.clocks.head = self.clocks.anchor = self.clocks.head_stamp = self.now = head
            self.ageing.resume(head)
        super().recall(memory, points)
        for name, part in self._parts().items():
            part.recall(memory.get(name, {}), points)


@kernel
def _stamps(
    stamp: Floats, offset: Floats, time: Floats, arrived: Bools, lead: float
) -> tuple[Floats, bool]:
    """Also whether any reading belongs to the open scan."""
    stamps, any_open = np.empty(len(time)), False
    for row in range(len(time)):
        # A reading's own stamp is free of rounding, and stands until its scan closes.
        is_own, skew = arrived[row] or stamp[row] + lead == time[row], offset[row] - lead
        at = (stamp[row] + skew if skew else stamp[row]) if is_own else time[row] - lead
        stamps[row], any_open = at if at > -np.inf else np.nan, any_open or arrived[row]
    return stamps, any_open


@kernel
def _expire(
    heard: Floats, given_up: Bools, exempt: Bools, stale_after_s: float, now: float, expired: Bools
) -> float:
    """Return when the next point expires."""
    earliest = np.inf
    for row in range(len(heard)):
        at = np.inf if exempt[row] else -np.inf if given_up[row] else heard[row] + stale_after_s
        expired[row] = at < now
        earliest = earliest if expired[row] else min(earliest, at)
    return earliest


def _matching(points: Points, options: Options) -> Bools:
    chosen = np.zeros(len(points), np.bool_)
    problems = []
    for pattern in map(str, options.on_change):
        if pattern in points.index:
            chosen[points.index[pattern]] = True
        elif any(hits := [fnmatchcase(name, pattern) for name in points.ids]):
            chosen |= hits
        else:
            problems.append(
                f"on_change: {pattern!r} matches no point{suggestion(pattern, points.ids)}"
            )
    if problems:
        raise InputError(*problems)
    return chosen
