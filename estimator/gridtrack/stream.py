"""The rules for closing a scan. They depend only on what arrived and when, so a replay is exact."""

import math

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.compiled import kernel
from gridtrack.results import Estimate
from gridtrack.timeline.readings import Readings
from gridtrack.tracker import Tracker

# Places in the array that describes the open scan.
_FIRST_TIME, _FIRST_ARRIVAL, _LAST_ARRIVAL, _MISSING, _NEWEST, _NEWEST_ARRIVAL = range(6)
_EXPIRY_SLACK_S = 0.5  # lets points that fell silent together expire together


class Stream:
    """Drives a tracker, and settles it whenever a scan closes.

    A scan closes when every live point has reported, when a later scan begins (a point reports
    again, or a time stamp passes the window), after a quiet time, or at the longest interval.
    `arrival` and `now` are the caller's clock; the readings' own times may run on another.
    """

    def __init__(self, tracker: Tracker, now: float | None = None) -> None:
        """Given `now`, readings that the tracker already holds expire even if no more arrive."""
        self.tracker = tracker
        self._latest, self._settler = tracker._latest, tracker._settler
        self._time = self._latest.time.copy()
        self._reported = np.zeros(len(self._time), np.bool_)
        self._scan = np.full(6, np.nan)
        self._scan[_NEWEST] = self._time.max()
        self._expiry, self._has_closed = math.inf, False
        self._margin_s = tracker.options.stale_after_s / 2  # a stamp further ahead is suspect
        self._clock_offset_s = math.nan  # of the readings' clock from the caller's
        # The newest reading at the last close, and the time that the readings were aged to.
        alarm_times = (alarm.time for alarm in self._settler.book.active if alarm.kind == "stale")
        self._closed_on = self._scan[_NEWEST], max(alarm_times, default=-math.inf)
        if now is not None and math.isfinite(self._scan[_NEWEST]):
            self._scan[_NEWEST_ARRIVAL] = now
            self._expiry = now + tracker.options.stale_after_s + _EXPIRY_SLACK_S
        self._begin(np.ones(len(self._time), np.bool_))

    def _begin(self, awaited: Bools) -> None:
        self._awaited = awaited
        self._reported[:] = False
        self._scan[: _LAST_ARRIVAL + 1] = np.nan
        self._scan[_MISSING] = np.count_nonzero(awaited)

    @property
    def deadline(self) -> float | None:
        """When `tick` next has something to do."""
        scan, options = self._scan, self.tracker.options
        if math.isnan(scan[_FIRST_ARRIVAL]):
            return self._expiry if math.isfinite(self._expiry) else None
        quiet = scan[_LAST_ARRIVAL] + options.quiet_s
        return float(min(quiet, scan[_FIRST_ARRIVAL] + options.longest_scan_s))

    def tick(self, now: float) -> list[Estimate]:
        """Close a scan that has gone quiet, and let silent points expire."""
        closed = []
        while (deadline := self.deadline) is not None and deadline <= now:
            silent_for_s = deadline - self._scan[_NEWEST_ARRIVAL]
            is_open = not math.isnan(self._scan[_FIRST_ARRIVAL])
            closed.append(self._close(0.0 if is_open else silent_for_s))
        return closed

    def flush(self) -> list[Estimate]:
        """Close the open scan, if there is one."""
        return [] if math.isnan(self._scan[_FIRST_ARRIVAL]) else [self._close(0.0)]

    def take(self, readings: Readings, arrival: float | Floats) -> list[Estimate]:
        """Take readings in the order of their arrival, and return the scans that closed."""
        self._latest.check(readings)
        arrivals = np.full(len(readings), arrival, np.float64)
        options, closed, start = self.tracker.options, [], 0
        while start < len(readings):
            closed += self.tick(arrivals[start])
            self._follow_corrected_clock(readings.time[start], arrivals[start])
            # Cutting the very first scan short would only report a grid that is half unknown.
            window_s = options.scan_window_s if self._has_closed else options.longest_scan_s
            limits = float(window_s), float(options.quiet_s), float(options.longest_scan_s)
            stop, closes = _extend_scan(
                start,
                readings.point,
                readings.time,
                arrivals,
                self._time,
                self._reported,
                self._awaited,
                self._scan,
                self._expiry,
                *limits,
            )
            if closes:
                self.tracker.store(readings[start:stop])
                closed.append(self._close(0.0))
            else:
                self.tracker.take(readings[start:stop])
            start = stop
        return closed

    def set_switch(
        self, switch_id: str, closed: bool | None, time: float, arrival: float
    ) -> list[Estimate]:
        """Take a switch report. A change opens a scan, so that an estimate follows even alone."""
        self.tracker.network.find_switch(switch_id)
        estimates, scan = self.tick(arrival), self._scan
        if time > np.fmax(arrival, scan[_NEWEST]) + self._margin_s:
            time = max(arrival, scan[_NEWEST])  # or it would shut out the reports that follow
        if time > scan[_FIRST_TIME] + self.tracker.options.scan_window_s:
            estimates.append(self._close(0.0))
        if self.tracker.set_switch(switch_id, closed, time) and math.isfinite(scan[_NEWEST]):
            scan[_FIRST_ARRIVAL] = np.fmin(scan[_FIRST_ARRIVAL], arrival)
            scan[_LAST_ARRIVAL] = arrival
        return estimates

    def _rein_in_fast_clocks(self) -> None:
        """A few readings stamped ahead must not age the rest, or hold up their own points."""
        arrival = self._scan[_NEWEST_ARRIVAL]
        limit = np.fmax(arrival, arrival + self._clock_offset_s) + self._margin_s
        if (
            self._scan[_NEWEST] > limit
            and (periodic := self._awaited & np.isfinite(self._time)).any()
        ):
            limit = max(limit, np.median(self._time[periodic]) + self._margin_s)
            self._restamp(limit, self._time[self._time <= limit].max())

    def _follow_corrected_clock(self, time: float, arrival: float) -> None:
        """Once stamps agree with the caller's clock again, those far ahead of it were wrong."""
        limit = arrival + self._margin_s
        if (
            self._scan[_NEWEST] > limit
            and abs(time - arrival) < self.tracker.options.longest_scan_s
        ):
            self._restamp(limit, time - self.tracker.options.longest_scan_s)

    def _restamp(self, later_than: float, to: float) -> None:
        self._settler.set_clock_back(float(later_than), float(to))
        self._time = self._latest.time.copy()
        self._scan[_NEWEST] = self._time.max()

    def _close(self, silent_for_s: float) -> Estimate:
        self._rein_in_fast_clocks()
        newest, newest_arrival = self._scan[_NEWEST], self._scan[_NEWEST_ARRIVAL]
        now = float(newest + silent_for_s)
        if newest == self._closed_on[0]:  # a switch event must not bring expired readings back
            now = max(now, self._closed_on[1])
        self._closed_on, self._clock_offset_s = (newest, now), newest - newest_arrival
        estimate = self.tracker.settle(now)
        awaited, next_expiry = self._settler.outlook()
        self._begin(awaited)
        self._has_closed = True
        expiry = newest_arrival + (next_expiry - newest) + _EXPIRY_SLACK_S
        self._expiry = math.inf if math.isnan(expiry) else float(expiry)
        return estimate


@kernel
def _extend_scan(
    start: int,
    point: Ints,
    time: Floats,
    arrival: Floats,
    last_time: Floats,
    reported: Bools,
    awaited: Bools,
    scan: Floats,
    expiry: float,
    window_s: float,
    quiet_s: float,
    longest_s: float,
) -> tuple[int, bool]:
    """Add readings to the open scan. Return where that stopped, and if the scan closes there."""
    for k in range(start, len(point)):
        due = min(scan[_LAST_ARRIVAL] + quiet_s, scan[_FIRST_ARRIVAL] + longest_s)
        if k > start and arrival[k] >= (expiry if math.isnan(due) else due):
            return k, False  # for `tick` to decide
        row = point[k]
        if time[k] < last_time[row]:
            continue
        is_repeat = reported[row] and time[k] > last_time[row]
        if is_repeat or time[k] > scan[_FIRST_TIME] + window_s:
            return k, True
        if math.isnan(scan[_FIRST_ARRIVAL]):
            scan[_FIRST_ARRIVAL] = arrival[k]
        if math.isnan(scan[_FIRST_TIME]):
            scan[_FIRST_TIME] = max(time[k], scan[_NEWEST] - window_s)
        if time[k] >= scan[_NEWEST]:
            scan[_NEWEST], scan[_NEWEST_ARRIVAL] = time[k], arrival[k]
        scan[_LAST_ARRIVAL] = arrival[k]
        if awaited[row] and not reported[row]:
            scan[_MISSING] -= 1
            reported[row], last_time[row] = True, time[k]
            if scan[_MISSING] == 0:
                # The rest of a message belongs to the scan that the message completes.
                while (
                    k + 1 < len(point) and arrival[k + 1] == arrival[k] and time[k + 1] == time[k]
                ):
                    k += 1
                    last_time[point[k]] = max(last_time[point[k]], time[k])
                return k + 1, True
        reported[row], last_time[row] = True, time[k]
    return len(point), False
