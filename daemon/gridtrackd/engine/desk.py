"""The stream, with what the daemon adds to it: operators' commands and the limit alarms.

A live run and a replay both go through here, so a command does the same in each.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gridtrack.alarm_book import AlarmBook
from gridtrack.alarms import Alarm
from gridtrack.errors import InputError, suggestion
from gridtrack.results import Checkpoint, Estimate
from gridtrackd.config.grid import GridFiles
from gridtrackd.config.settings import Settings
from gridtrackd.engine.limits import LimitWatch
from gridtrackd.ingest.commands import Command, Outcome

if TYPE_CHECKING:
    from gridtrack.stream import Stream
    from gridtrack.tracker import Tracker

_MARK = "acknowledged"  # among an active alarm's details, so it is stored and sent with them


class Desk:
    def __init__(
        self,
        settings: Settings,
        files: GridFiles,
        tracker: "Tracker",
        open_stream: Callable[["Tracker"], "Stream"],
    ) -> None:
        """The tracker is a new one of those files. `restore` has to follow."""
        self.tracker = tracker
        self.active: list[Alarm] = []
        self._settings, self._files, self._open_stream = settings, files, open_stream
        self._acknowledged: set[str] = set()

    def restore(self, checkpoint: Checkpoint, suspended: Iterable[str] = ()) -> None:
        """Into a tracker that has taken nothing yet. Points that are gone are passed over.

        `suspended` overrules the checkpoint, which may be older than the last command.
        """
        self.active = checkpoint.alarms
        self._acknowledged = {alarm.id for alarm in self.active if alarm.details.get(_MARK)}
        unmarked = [
            replace(alarm, details={k: v for k, v in alarm.details.items() if k != _MARK})
            for alarm in self.active
        ]
        limits = [alarm for alarm in unmarked if alarm.kind == "limit"]
        self._limits = LimitWatch(self.tracker.network, limits, self._settings.alarms.limits)
        others = [alarm for alarm in unmarked if alarm.kind != "limit"]
        self.tracker.restore(replace(checkpoint, alarms=others))
        for point_id in self.tracker.suspended:
            self.tracker.resume(point_id)
        for point_id in self.tracker.points.index.keys() & set(suspended):
            self.tracker.suspend(point_id)
        self.stream = self._open_stream(self.tracker)

    def start_afresh(self, checkpoint: Checkpoint, suspended: Iterable[str]) -> None:
        self.tracker = self._files.stream_tracker()
        self.restore(checkpoint, suspended)

    def checkpoint(self) -> Checkpoint:
        return replace(self.tracker.checkpoint(), alarms=self.active)

    def review(self, scan: Estimate) -> Estimate:
        """Each closed scan passes here once, in order, and gains the daemon's own alarms."""
        events = self._limits.review(scan)
        if not (events or self._limits.active or self._acknowledged):
            self.active = scan.alarms
            return scan
        self._mark([*scan.alarms, *self._limits.active])
        return replace(scan, alarms=self.active, events=[*scan.events, *events])

    def obey(self, command: Command) -> tuple[Outcome, list[Alarm]]:
        """What became of it, and the alarms that it cleared. Earlier scans are to be reviewed."""
        cleared, reason = [], ""
        try:
            if command.problem:
                reason = command.problem
            elif command.action == "acknowledge":
                self._acknowledge(command.target)
            elif command.action == "reset":
                cleared = self._reset(command.arrival)
            else:
                suspends = command.action == "suspend"
                (self.tracker.suspend if suspends else self.tracker.resume)(command.target)
                self.stream.open_scan(command.arrival)
        except InputError as error:
            reason = str(error)
        return Outcome(command.fields, command.arrival, command.via, reason), cleared

    def _mark(self, active: list[Alarm]) -> None:
        self._acknowledged &= {alarm.id for alarm in active}
        self.active = [
            replace(alarm, details={**alarm.details, _MARK: True})
            if alarm.id in self._acknowledged
            else alarm
            for alarm in active
        ]

    def _acknowledge(self, alarm_id: str) -> None:
        if alarm_id not in (ids := [alarm.id for alarm in self.active]):
            raise InputError(f"no active alarm has the id {alarm_id!r}{suggestion(alarm_id, ids)}")
        self._acknowledged.add(alarm_id)
        self._mark(self.active)

    def _reset(self, now: float) -> list[Alarm]:
        """Taps and shunts stay like switch positions, since they too report only when they move."""
        held, points = self.tracker.checkpoint(), self.tracker.points
        settings = {points.ids[row] for row in np.flatnonzero(points.traits.is_setting)}
        readings = {name: held.readings[name] for name in settings & held.readings.keys()}
        cleared = [one for alarm in self.active for one in AlarmBook([alarm]).update([], now, now)]
        self.start_afresh(Checkpoint(readings, held.switches, []), self.tracker.suspended)
        return cleared
