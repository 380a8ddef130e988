"""The alarms on what is missing: buses out of view, silent points, and clocks that stray."""

import numpy as np

from gridtrack.alarms import Alarm, name_some
from gridtrack.arrays import Bools
from gridtrack.network.model import Network
from gridtrack.timeline.line import Timeline


def unobservable_findings(
    network: Network, unseen: Bools, timeline: Timeline, active: list[Alarm]
) -> list[Alarm]:
    if not unseen.any():
        return []
    if timeline.is_filling:  # the list would change with every station
        return [alarm for alarm in active if alarm.kind == "unobservable"]
    buses = [network.buses.ids[bus] for bus in np.flatnonzero(unseen)]
    which = f"bus {buses[0]}" if len(buses) == 1 else f"buses {name_some(buses)}"
    advice = (
        "Points have fallen silent; see the stale alarm, and check their link first."
        if timeline.expired.any()
        else "`gridtrack observe` lists meters that would, if all of the table's have reported."
    )
    message = f"The points in service do not determine the voltage of {which}. {advice}"
    return [Alarm("unobservable", message, buses=buses)]


def stale_findings(timeline: Timeline, active: list[Alarm]) -> list[Alarm]:
    """Points that expire together share an alarm. If only some return, the rest get a new one."""
    if not timeline.expiry.count:
        return []
    points, unnamed, findings = timeline.latest.points, timeline.expired.copy(), []
    for alarm in active:
        if alarm.kind == "stale":
            rows = [points.index[name] for name in alarm.points if name in points.index]
            if rows and unnamed[rows].all():
                findings.append(alarm)
                unnamed[rows] = False
    stamps = timeline.stamps()
    for silent, what in (
        (~np.isnan(stamps), "stopped reporting; the last readings are left out of the estimate"),
        (np.isnan(stamps), "never reported. Check the ids, the topics and the source"),
    ):
        if names := [points.ids[row] for row in np.flatnonzero(unnamed & silent)]:
            who = f"Point {names[0]} has" if len(names) == 1 else f"Points {name_some(names)} have"
            last = float(stamps[unnamed & silent].max())
            details = {"last_reading_time": None if np.isnan(last) else last}
            findings.append(Alarm("stale", f"{who} {what}.", points=names, details=details))
    return findings


def clock_findings(timeline: Timeline, active: list[Alarm]) -> list[Alarm]:
    """One alarm for each clock, which lasts while any of its points keeps to that clock."""
    points, findings = timeline.latest.points, []
    for rows, offset_s in timeline.clocks.strays(~timeline.expired):
        names = [points.ids[row] for row in rows]
        known = (a for a in active if a.kind == "clock" and not set(a.points).isdisjoint(names))
        labels = sorted({points.source[row] for row in rows} - {""})
        whose = f"source {name_some(labels)}" if labels else name_some(names)
        side = "behind" if offset_s < 0 else "ahead of"
        message = (
            f"The clock of {whose} is {abs(offset_s):.0f} s {side} the others. "
            "Its readings are used at the time they arrive; set that clock."
        )
        findings.append(next(known, Alarm("clock", message, names, details={"offset_s": offset_s})))
    return findings
