"""A settler's state as a `Checkpoint`, and back. All goes by id, so the files may have changed."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from gridtrack.alarm_book import AlarmBook
from gridtrack.arrays import Bools
from gridtrack.memory import Match, Memory, match, pack, unpack_into
from gridtrack.model.points import Points
from gridtrack.results import Checkpoint
from gridtrack.settling.settler import Settler
from gridtrack.timeline.readings import Readings
from gridtrack.timeline.switches import Report

_ROUNDING_S = 1e-3


def reported_positions(
    settler: Settler, switches: Iterable[int]
) -> dict[str, tuple[bool | None, float]]:
    """The last report of each that has passed the door, with its time on the lead clock."""
    ids, timeline = settler.solver.problem.network.switch_ids, settler.timeline
    reports, lead = timeline.switches.reports, timeline.clocks.lead
    return {ids[s]: (reports[s].closed, reports[s].time - lead) for s in switches}


def held_readings(
    settler: Settler, wanted: Bools | bool = True
) -> dict[str, tuple[float, float, float | None, bool]]:
    """The last reading of each wanted point that has one, as it was sent."""
    timeline, ids = settler.timeline, settler.solver.problem.points.ids
    latest, stamps = timeline.latest, timeline.stamps()
    rows = np.flatnonzero(~np.isnan(stamps) & wanted)
    sigma = np.where(latest.sent_sigma[rows] > 0, latest.sent_sigma[rows], None)  # type: ignore[call-overload]
    columns = (one.tolist() for one in (latest.sent[rows], stamps[rows], sigma, latest.good[rows]))
    return dict(zip(map(ids.__getitem__, rows.tolist()), zip(*columns, strict=True), strict=True))


def save(settler: Settler) -> Checkpoint:
    timeline, problem = settler.timeline, settler.solver.problem
    points, ids = problem.points, problem.network.switch_ids
    memory: dict[str, Any] = {
        "points": list(points.ids),
        "kind": pack(points.kind),
        "to_pu": pack(points.to_pu),
        "timeline": timeline.memory(),
        "reports": {ids[s]: list(report) for s, report in timeline.switches.reports.items()},
        "late": {ids[s]: list(late) for s, late in timeline.switches.late.items()},
        "examiner": settler.examiner.memory(),
        "learner": settler.learner.memory() if settler.learner else {},
        "book": settler.book.memory(),
        "external": settler.extender.candidates.memory() if settler.extender else {},
    }
    positions = reported_positions(settler, timeline.switches.reports)
    return Checkpoint(held_readings(settler), positions, settler.book.active, memory)


def restore(settler: Settler, checkpoint: Checkpoint) -> None:
    timeline, memory, points = settler.timeline, checkpoint.memory, settler.solver.problem.points
    held = [(points.index[n], *one) for n, one in checkpoint.readings.items() if n in points.index]
    if held:
        point, value, time, sigma, good = zip(*held, strict=True)
        timeline.put_many(Readings.of(point, value, time, [s or math.nan for s in sigma], good))
    common = _unchanged(memory, points)
    timeline.recall(memory.get("timeline", {}), common)
    _restore_switches(settler, checkpoint)
    settler.examiner.recall(memory.get("examiner", {}), common, checkpoint.alarms)
    settler.corrections.take_reports()
    settler.forget_solution()
    if settler.learner:
        settler.learner.recall(memory.get("learner", {}), common)
    settler.book = AlarmBook(checkpoint.alarms)
    settler.book.recall(memory.get("book", {}), common)
    if settler.extender:
        settler.extender.candidates.recall(memory.get("external", {}))


def _unchanged(memory: Memory, points: Points) -> Match:
    """The points that still measure what they did."""
    common = match(memory.get("points", ()), points.ids)
    if not len(common.now):
        return common
    kind, to_pu = np.zeros((2, len(points)))
    unpack_into(kind, memory["kind"], common)
    unpack_into(to_pu, memory["to_pu"], common)
    same = ((kind == points.kind) & (to_pu == points.to_pu))[common.now]
    return Match(common.then[same], common.now[same])


def _restore_switches(settler: Settler, checkpoint: Checkpoint) -> None:
    """Positions are saved at once and the memory at intervals, so some may be later than it."""
    timeline, index = settler.timeline, settler.solver.problem.network.switch_index
    remembered, lead = checkpoint.memory.get("reports", {}), timeline.clocks.lead
    for name, (closed, stamp) in checkpoint.switches.items():
        if (switch := index.get(name)) is None:
            continue
        report = Report(*remembered[name]) if name in remembered else None
        if report is None or report.closed != closed or stamp + lead > report.time + _ROUNDING_S:
            report = Report(closed, stamp + lead, stamp + lead, True)
            if (timeline.latest.time < report.time).any():
                timeline.note_switching(report)
        timeline.switches.reports[switch] = report
        settler.examiner.positions.report(switch, closed)
    for name, late in checkpoint.memory.get("late", {}).items():
        if name in index:
            timeline.switches.recall_late(index[name], *late)
