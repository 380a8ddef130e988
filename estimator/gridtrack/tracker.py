"""Readings and switch events in; estimates and alarms out."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridtrack import checkpoints
from gridtrack.arrays import Ints
from gridtrack.errors import InputError
from gridtrack.external.settings import External
from gridtrack.external.table import PseudoTable
from gridtrack.model.points import Points
from gridtrack.network.model import Network
from gridtrack.options import Options
from gridtrack.results import Checkpoint, Estimate, Lesson, Step
from gridtrack.settling.report import power_fields, voltage_fields
from gridtrack.settling.running import RunningTest
from gridtrack.settling.settler import Settler
from gridtrack.timeline.by_id import ById, as_number
from gridtrack.timeline.readings import Readings
from gridtrack.timeline.stamps import parse_time

_SURELY_SECONDS = 1e10
Time = float | str | None


class Tracker:
    """Follows one network through a stream of readings. Not safe for use by two threads at once.

    Times are Unix seconds, Unix milliseconds or ISO 8601, and always come from the caller; without
    one, a reading gets the time of the newest so far.
    `options` are those of `gridtrack.options.Options`.
    `external` or `pseudo` lets pseudo-measurements fill in what the meters cannot see.
    `profiles` holds the values of forecast points over time.
    """

    def __init__(
        self,
        network: Network,
        points: Points,
        *,
        external: External | None = None,
        pseudo: PseudoTable | None = None,
        profiles: Readings | None = None,
        **options: Any,
    ) -> None:
        self.network, self.points = network, points
        self.options = Options.from_keywords(options)
        self._settler = Settler(network, points, self.options, external, pseudo, profiles)
        self._settings = self._settler.corrections.devices
        self._timeline = self._settler.timeline
        self._running: RunningTest | None = None
        self._settled: Estimate | None = None
        self._by_id = ById(points)

    @property
    def skipped(self) -> int:
        """How many readings were ignored so far because they were late or repeated."""
        return self._timeline.skipped

    @property
    def step(self) -> Step:
        """The running test as it stands."""
        return (self._running or self._start_running()).step()

    @property
    def half_steps(self) -> list[Step]:
        """The decoupled method's active and reactive running tests; empty for other methods."""
        running = self._running or self._start_running()
        running.step()
        return running.halves()

    @property
    def rotations(self) -> int:
        """Givens rotations so far, as a measure of work."""
        return self._running.rotations if self._running else self._settler.rotations

    def update(
        self,
        point_id: str,
        value: float,
        time: Time = None,
        *,
        sigma: float | None = None,
        good: bool = True,
    ) -> Step:
        """Take one reading. `good=False` keeps the point out until it sends a good one."""
        if (row := self.points.index.get(point_id)) is None:
            row = self.points.find(point_id)
        value = value if type(value) is float else as_number(value)
        if good and not math.isfinite(value):
            raise InputError(f"point {point_id!r}: the value is not a finite number")
        if sigma is not None and not (sigma := as_number(sigma)) > 0:
            raise InputError(f"point {point_id!r}: sigma is not above zero")
        running = self._running or self._start_running()
        if self._timeline.put(row, value, self._time(time), sigma or math.nan, bool(good)):
            if row in self._settings and self._settler.take_settings():
                return self._start_running().step()
            return running.take(row)
        return running.step()

    def update_many(self, values: Mapping[str, float], time: Time = None) -> Step:
        """Take readings that share a time. If one is refused, none is taken."""
        return self._follow(self._timeline.put_many(self._by_id.read(values, self._time(time))))

    def take(self, readings: Readings) -> Step:
        """Take readings by index: the fastest way in."""
        return self._follow(self._timeline.put_many(readings))

    def store(self, readings: Readings | Mapping[str, float], time: Time = None) -> None:
        """Take readings without the running test, when `settle` is going to follow at once."""
        if not isinstance(readings, Readings):
            readings = self._by_id.read(readings, self._time(time))
        self._timeline.put_many(readings)
        self._running = None

    def set_switch(self, switch_id: str, closed: bool | None, time: Time = None) -> bool:
        """Take a reported position; None means unknown or in transit.

        Return whether it is news: false for a repeat, and for a report older than the last.
        """
        stamp = math.nan if time is None else self._time(time)
        return self._report(self._find_switch(switch_id, closed), closed, stamp, math.nan, False)

    def expire(self, point_ids: Iterable[str]) -> None:
        """Their source has died: they are stale from the next scan until they report again."""
        self._timeline.expire([self.points.find(point_id) for point_id in point_ids])

    def suspend(self, point_id: str) -> None:
        """Take a point out of service: from the next scan it is not used, awaited or alarmed."""
        self._timeline.suspended[self.points.find(point_id)] = True
        self._running = None

    def resume(self, point_id: str) -> None:
        self._timeline.suspended[self.points.find(point_id)] = False
        self._running = None

    @property
    def suspended(self) -> list[str]:
        return [self.points.ids[row] for row in np.flatnonzero(self._timeline.suspended)]

    def offer(
        self,
        bus_ids: Sequence[str],
        vm_pu: ArrayLike,
        p_mw: ArrayLike,
        q_mvar: ArrayLike,
        time: float,
    ) -> None:
        """Take a neighbour's values as candidate pseudo-measurements. NaN offers nothing.

        Buses that are unknown here, or not external, are passed over.
        """
        if (extender := self._settler.extender) is None:
            raise InputError("values from a neighbour need a tracker made with `external`")
        buses = np.fromiter(map(self.network.bus_index.get, bus_ids, repeat(-1)), np.int64)
        values = np.array([p_mw, q_mvar, vm_pu], np.float64).T
        values[:, :2] /= self.network.base_mva
        wanted = (buses >= 0) & extender.candidates.outside[buses]
        extender.candidates.offer(buses[wanted], values[wanted], self._on_line(time))

    def settle(self, time: Time = None) -> Estimate:
        """Close the scan: iterate to the optimum, screen it, and raise and clear alarms.

        `time` is the present, where that is later than the newest reading; readings age by it.
        """
        return self._settle(self._on_line(time))

    def peek(self) -> Estimate | None:
        """The tracking estimate: one back-substitution, unscreened.

        None until a scan has settled, and while the settled estimate rests on pseudo-measurements
        or on reported positions that the readings contradict.
        """
        running = self._running or self._start_running()
        step, settler = running.step(), self._settler
        if self._settled is None or not (settler.is_warm and settler.shows_own_solution):
            return None
        return replace(
            self._settled,
            time=float(np.nanmax(self._timeline.stamps())),
            settled=False,
            converged=False,
            objective=step.objective,
            dof=step.dof,
            threshold=step.threshold,
            closed=running.origin.scan.positions.copy(),
            events=[],
            **voltage_fields(running.origin, x := running.tracking_state()),
            **power_fields(running.origin, x),
        )

    @property
    def learned(self) -> list[Lesson]:
        """As in an estimate, but with what the last scan has taught."""
        self._settler.lessons.refresh()
        return list(self._settler.lessons.ranked)

    def corrected(self) -> tuple[Network, Points]:
        """The network and the points, with what has been learned put right."""
        return self._settler.corrections.as_files()

    def checkpoint(self) -> Checkpoint:
        return checkpoints.save(self._settler)

    def restore(self, checkpoint: Checkpoint) -> None:
        """Resume from a checkpoint. Points and switches that are gone are ignored."""
        checkpoints.restore(self._settler, checkpoint)
        self._running = None

    def _find_switch(self, switch_id: str, closed: bool | None) -> int:
        if closed not in (True, False, None):
            raise InputError(f"switch {switch_id!r}: {closed!r} is not True, False or None")
        return self.network.find_switch(switch_id)

    def _report(
        self, switch: int, closed: bool | None, stamp: float, arrival: float, waited: bool
    ) -> bool:
        closed = None if closed is None else bool(closed)
        report = self._timeline.admit_switch(switch, closed, stamp, arrival, waited)
        if is_news := report is not None and self._settler.report_switch(switch, report):
            self._running = None
        return is_news

    def _follow(self, rows: Ints) -> Step:
        """The running test, after these points have changed."""
        if self._running and not self._settler.take_settings():
            return self._running.take_many(rows)
        if step := self._settler.test_in_passing():
            return step
        running = self._start_running()
        if self._settler.is_current:  # it has taken them in
            return running.step(bool(running.suspects))
        return running.step(running.any_impossible(rows))

    def _settle(self, now: float) -> Estimate:
        running, self._running = self._running, None
        self._settled = self._settler.settle(now, running)
        return self._settled

    def _on_line(self, time: Time) -> float:
        return self._time(time) + self._timeline.clocks.lead

    def _time(self, time: Time) -> float:
        if time is None:
            return self._timeline.newest_stamp
        seconds = time if type(time) is float else as_number(time)
        return seconds if abs(seconds) < _SURELY_SECONDS else parse_time(time)

    def _start_running(self) -> RunningTest:
        self._running = self._settler.start_running()
        return self._running
