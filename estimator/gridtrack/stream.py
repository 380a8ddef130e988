"""A tracker driven by arrivals: readings pass the door, and scans close by themselves."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Literal

import numpy as np

from gridtrack.arrays import Floats, Ints
from gridtrack.checkpoints import held_readings, reported_positions
from gridtrack.results import Estimate, Suspicion
from gridtrack.timeline.readings import Readings
from gridtrack.timeline.stamps import parse_times
from gridtrack.tracker import Tracker

Timer = Callable[[Literal["update", "settle"]], AbstractContextManager[object]]


class Stream:
    """Settles its tracker whenever a scan closes. The tracker's checkpoint has the open scan.

    A scan closes when every live point has reported, when a later scan begins (a point reports
    again, or a time stamp passes the window), after a quiet time, or at the longest interval.
    `arrival` and `now` are the caller's clock; the readings' own times may run on others.
    """

    def __init__(
        self,
        tracker: Tracker,
        now: float | None = None,
        *,
        on_suspect: Callable[[Suspicion], object] | None = None,
        timer: Timer = nullcontext,
    ) -> None:
        """Given `now`, points expire even if nothing ever arrives.

        `on_suspect` is called as soon as the running test fails, and `timer` wraps each step.
        """
        self.tracker, self._on_suspect, self._timer = tracker, on_suspect, timer
        self._timeline = tracker._settler.timeline
        self._was_suspect = False
        if now is not None:
            self._timeline.listen_from(now)

    @property
    def deadline(self) -> float | None:
        """When `tick` next has something to do."""
        deadline = self._timeline.scan.deadline
        return deadline if math.isfinite(deadline) else None

    def tick(self, now: float) -> list[Estimate]:
        """Close a scan that has gone quiet, and let silent points expire."""
        closed, timeline = [], self._timeline
        while (deadline := timeline.scan.deadline) <= now and math.isfinite(deadline):
            is_open = timeline.scan.is_open
            closed.append(self._close(-math.inf if is_open else timeline.after_silence(deadline)))
        return closed

    def flush(self) -> list[Estimate]:
        """Close the open scan, if there is one."""
        return [self._close()] if self._timeline.scan.is_open else []

    def take(
        self, readings: Readings, arrival: float | Floats, *, waited: bool = False
    ) -> list[Estimate]:
        """Take readings in the order of their arrival, and return the scans that closed.

        `waited` says that they were held up for an unknown time, as by a broker.
        """
        timeline = self._timeline
        timeline.latest.check(readings)
        arrivals, closed, start = np.full(len(readings), arrival, np.float64), [], 0
        while start < len(readings):
            closed += self.tick(arrivals[start])
            with self._timer("update"):
                start, rows, closes = timeline.extend(readings, arrivals, waited, start)
                if len(rows):
                    self._test(rows, closes)
            if closes:
                closed.append(self._close())
        return closed

    def set_switch(
        self,
        switch_id: str,
        closed: bool | None,
        time: float | None,
        arrival: float,
        *,
        waited: bool = False,
    ) -> list[Estimate]:
        """Take a switch report. A change opens a scan, so that an estimate follows even alone."""
        switch, timeline = self.tracker._find_switch(switch_id, closed), self._timeline
        estimates, stamp = (
            self.tick(arrival),
            float(parse_times(math.nan if time is None else time)),
        )
        if timeline.scan.is_past(stamp + timeline.clocks.lead, arrival):
            estimates.append(self._close())
        if self.tracker._report(switch, closed, stamp, arrival, waited):
            self.open_scan(arrival)
        return estimates

    def open_scan(self, arrival: float) -> None:
        """Have an estimate follow a change that was made to the tracker itself."""
        if self._timeline.has_begun or self._timeline.scan.is_open:
            self._timeline.scan.note_arrival(arrival)

    def passed_positions(self) -> dict[str, tuple[bool | None, float]]:
        """The entries of a checkpoint's `switches` that have changed since the last call."""
        door = self._timeline.switches
        switches, door.passed = door.passed, set()
        return reported_positions(self.tracker._settler, switches)

    def held_settings(self) -> dict[str, tuple[float, float, float | None, bool]]:
        """The entries of a checkpoint's `readings` that are taps, shifts and shunts."""
        return held_readings(self.tracker._settler, self.tracker.points.traits.is_setting)

    def _test(self, rows: Ints, closes: bool) -> None:
        """Keep the running test current, and tell of its failing where that means something."""
        tracker, settler = self.tracker, self.tracker._settler
        if closes and not settler.is_current:
            tracker._running = None
            return
        step, suspects = tracker._follow(rows), list[int]()
        if running := tracker._running:
            suspects, running.suspects = running.suspects, []
        too_high = 0 < step.threshold < step.objective
        if too_high and not (suspects or self._was_suspect):
            suspects = rows[-1:].tolist() if len(rows) == 1 else []
        if self._on_suspect and settler.is_current and (suspects or too_high > self._was_suspect):
            names = [tracker.points.ids[row] for row in suspects]
            time = self._timeline.stamps()[rows].max()
            self._on_suspect(Suspicion(float(time), names, step.objective, step.threshold))
        self._was_suspect |= too_high

    def _close(self, now: float = -math.inf) -> Estimate:
        with self._timer("settle"):
            estimate = self.tracker._settle(now)
        self._was_suspect = 0 < estimate.threshold < estimate.objective
        return estimate
