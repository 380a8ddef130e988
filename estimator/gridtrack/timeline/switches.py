"""The door for switch events: which report of each switch is its last, and when it was made."""

import math
from typing import NamedTuple

import numpy as np

from gridtrack.timeline.clocks import CREEP_FOR_S, Clocks


class Report(NamedTuple):
    closed: bool | None  # None: unknown or in transit
    time: float  # on the line
    order: float  # its stamp on the line, which only differs from `time` if it was ahead
    is_timed: bool


class _Late(NamedTuple):
    closed: bool | None
    stamp: float
    arrival: float


class SwitchDoor:
    def __init__(self, clocks: Clocks) -> None:
        self._clocks = clocks
        self.reports: dict[int, Report] = {}
        self.passed: set[int] = set()  # for whoever stores them to take away
        self.late: dict[int, _Late] = {}  # they may be the first of a new run

    def time_of(self, closed: bool | None, stamp: float, arrival: float, newest: float) -> Report:
        clocks, at = self._clocks, np.array(arrival)
        if math.isnan(stamp):
            present = newest if math.isnan(arrival) else float(clocks.present(at))
            return Report(closed, present, present, False)
        order = stamp + clocks.lead
        is_ahead = order > clocks.latest_believable(at) and not clocks.is_history(
            np.array(stamp), at
        )
        return Report(closed, float(clocks.present(at)) if is_ahead else order, order, True)

    def admit(self, switch: int, report: Report, arrival: float, waited: bool) -> Report | None:
        """None if it is older than the switch's last."""
        last = self.reports.get(switch)
        if last and report.is_timed and self._is_late(report, last, waited or math.isnan(arrival)):
            if not waited and math.isfinite(arrival):
                self.late[switch] = _Late(report.closed, report.order - self._clocks.lead, arrival)
            return None
        if last and not report.is_timed and math.isnan(arrival) and last.time > report.time:
            report = report._replace(time=last.time, order=last.time)
        self.reports[switch] = report
        self.passed.add(switch)
        self.late.pop(switch, None)
        return report

    def _is_late(self, report: Report, last: Report, strictly: bool) -> bool:
        clocks = self._clocks
        if report.order >= last.order or strictly:
            return report.order < last.order
        if not last.is_timed:  # its arrival says little about its place among simulated times
            is_placed = clocks.is_live and math.isfinite(clocks.head)
            return is_placed or report.order < clocks.anchor - CREEP_FOR_S
        was_ahead, is_ahead = last.order > last.time, report.order > report.time
        return is_ahead or not was_ahead or report.order < last.time - clocks.near_s

    def begin_run(self, since: float) -> list[tuple[int, bool | None]]:
        """Admit the events that seemed late only because their run had begun again."""
        clocks, late, self.late = self._clocks, self.late, {}
        own = {switch: one for switch, one in late.items() if one.arrival >= since - clocks.near_s}
        for switch, report in self.reports.items():
            self.reports[switch] = report._replace(order=-math.inf)
        for switch, (closed, stamp, _) in own.items():
            self.reports[switch] = Report(closed, stamp + clocks.lead, stamp + clocks.lead, True)
        self.passed |= self.reports.keys()  # the lead clock has changed
        return [(switch, one.closed) for switch, one in own.items()]

    def recall_late(self, switch: int, closed: bool | None, stamp: float, arrival: float) -> None:
        self.late[switch] = _Late(closed, stamp, arrival)
