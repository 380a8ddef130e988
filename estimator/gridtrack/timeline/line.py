"""Everything that has to do with time, behind one face. Nothing beyond it knows of other clocks."""

import math
from collections.abc import Callable
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.compiled import Direct
from gridtrack.errors import InputError, suggestion
from gridtrack.memory import Match, Memory, Remembers
from gridtrack.model.points import Points
from gridtrack.options import Options
from gridtrack.packing import Packed, unpack
from gridtrack.timeline.ageing import Ageing
from gridtrack.timeline.clocks import Clocks, Times
from gridtrack.timeline.door import OFFSET, STAMP, TIMED, UNTIMED, WAITED, Door, take_many, take_one
from gridtrack.timeline.expiry import Expiry
from gridtrack.timeline.latest import Latest
from gridtrack.timeline.readings import Readings
from gridtrack.timeline.scan_rules import OpenScan, extend_scan
from gridtrack.timeline.switches import Report, SwitchDoor

EXPIRY_SLACK_S = 0.5  # lets points that fell silent together expire together


class Timeline(Remembers):
    BY_POINT = ("_awaited_since", "expired", "suspended")
    PLAIN = ("now", "_newest_stamp", "_new_run", "_filling_until")

    def __init__(self, points: Points, options: Options) -> None:
        self._options, count = options, len(points)
        self._holds = points.forecast | points.traits.is_setting  # until they next report
        self.on_change = _matching(points, options) | (points.deadband > 0) | self._holds
        self._source = np.full(count, -1)
        if any(points.source):
            labels = {label: at for at, label in enumerate(dict.fromkeys(("", *points.source)))}
            self._source += np.fromiter(map(labels.__getitem__, points.source), np.int64, count)
        self.latest, self._door = Latest(points), Door(count)
        self.clocks = Clocks(self._door, self._source, options)
        self.switches = SwitchDoor(self.clocks)
        self.scan = OpenScan(~self.on_change, options)
        self.ageing = Ageing(self.latest, self.on_change, options)
        self._tables = Packed((self._door.table, self.latest.numbers, self.latest.flags))
        self._times = Packed((self._door.table, self.latest.time, self.latest.arrived))
        self._changed = np.empty(count, np.int64)
        self.now = -math.inf  # the time that readings were last aged to
        self.skipped = 0
        self._filling_until, self._was_cut_short = -math.inf, False
        self.expiry = Expiry(self.latest, self.on_change, self._holds, self._source, options)
        self.expired, self.suspended = self.expiry.expired, self.expiry.suspended
        self._awaited_since = self.expiry.awaited_since
        self._newest_stamp = -math.inf  # of those that the caller vouched for in the open scan
        self._new_run: list[float] = []  # its time on the line, and the stamps before and after

    @property
    def newest_stamp(self) -> float:
        """Of all readings so far, on the lead clock; 0 before the first."""
        known, clocks = self._newest_stamp, self.clocks
        if clocks.head_stamp > known and clocks.head > -math.inf:
            return clocks.head_stamp
        return known if known > -math.inf else 0.0

    @property
    def has_suspended(self) -> bool:
        return 1 in self.suspended.tobytes()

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
        if not take_one.call(point, value, stamp, sigma, good, self._tables):
            self.skipped += 1
            return False
        if stamp > self._newest_stamp:
            self._newest_stamp = stamp
        return True

    def put_many(self, readings: Readings) -> Ints:
        """Likewise. Return the points that changed, once each; that holds until the next call."""
        points, news, newest = take_many.call(
            *readings.columns, self.newest_stamp, self._tables, self._changed
        )
        if points < 0:
            self.latest.check(readings)
        self.skipped += len(readings.point) - news
        if newest > self._newest_stamp:
            self._newest_stamp = newest
        return self._changed[:points]

    def extend(
        self, readings: Readings, arrival: Floats, waited: bool, start: int
    ) -> tuple[int, Ints, bool]:
        """Take readings into the open scan: where that stopped, what changed, and if it closes."""
        clocks, scan, changed = self.clocks, self.scan, np.zeros(len(self.expired), np.bool_)
        line = clocks.head, clocks.lead, float(clocks.near_s), float(clocks.far_s)
        state = scan.state, scan.reported, scan.awaited, self._holds, changed
        stop, news, closes = extend_scan(
            start, *readings.columns, arrival, waited, line, *state, *self._tables.contents
        )
        self.skipped += stop - start - news
        self._was_cut_short = closes and stop < len(readings)
        return stop, changed.nonzero()[0], closes

    def stamps(self) -> Floats:
        """The time of each point's reading on the lead clock; NaN before the first."""
        lead, stamps = self.clocks.lead, np.empty(len(self.latest.time))
        if _stamps.call(self._times, lead, stamps):
            door, latest = self._door, self.latest
            is_untimed = latest.arrived & (door.manner >= UNTIMED) & (door.manner != WAITED)
            stamps[is_untimed] = self.clocks.present(door.arrival[is_untimed]) - lead
            stamps[stamps == -np.inf] = np.nan
        return stamps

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
        time = float(self.stamps()[row]) + self.clocks.lead
        self.note_switching(Report(None, time, time, True))

    def close(
        self, now: float, blamed: Bools, report: Callable[[int, bool | None], object]
    ) -> Bools:
        """Give the scan's readings their times, age all to `now`, and say which are new.

        `report` gets the switch events that a new run lets in.
        """
        clocks = self.clocks
        head_before, stamp_before = clocks.head, clocks.head_stamp
        has_arrivals, has_newcomers, new_run_since = clocks.give_times(self._times, self._voters)
        if has_arrivals:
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
        self.expiry.update(self.now, clocks.head)
        new = self.latest.arrived.copy()
        self.ageing.close_scan(self.expiry.ageing, blamed, self.now, has_arrivals)
        self._newest_stamp = -math.inf
        return new

    def _voters(self) -> Bools:
        latest = self.latest
        voters = (latest.arrived | ~self.expired) & ~self.on_change
        return voters if voters.any() else latest.arrived | np.isfinite(latest.time)

    @property
    def is_uneventful(self) -> bool:
        """Whether time gives no cause for an alarm or a note."""
        return self.clocks.all_agree and not (self.expiry.count or (self._new_run and self.notes()))

    def begin_scan(self) -> None:
        """Wait for the live points, until the next of them expires or an excuse lapses."""
        clocks = self.clocks
        due = min(self.expiry.next, self.ageing.next_lapse())
        if self.is_filling:
            due = min(due, max(self._filling_until, clocks.head + self._options.scan_window_s))
        self._was_cut_short = False
        expiry = clocks.head_arrival + (due - clocks.head) + EXPIRY_SLACK_S
        self.scan.begin(self.expiry.awaited, math.inf if math.isnan(expiry) else expiry)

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
        self.clocks.check_agreement()


@Direct
def _stamps(times: Packed[Times], lead: float, stamps: Floats) -> bool:
    """Return whether any reading belongs to the open scan."""
    door, time, arrived = unpack(times)
    stamp, offset, open_ones = door[STAMP], door[OFFSET], 0
    for row in range(len(time)):
        # A reading's own stamp is free of rounding, and stands until its scan closes.
        is_own = arrived[row] | (stamp[row] + lead == time[row])
        own = stamp[row] if offset[row] == lead else stamp[row] + (offset[row] - lead)
        at = own if is_own else time[row] - lead
        stamps[row], open_ones = at if at > -np.inf else np.nan, open_ones + arrived[row]
    return open_ones > 0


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
