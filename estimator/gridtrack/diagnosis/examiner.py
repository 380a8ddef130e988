"""The face of the diagnosis: a solution in; a verdict, alarms and notes out."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gridtrack.alarms import Alarm
from gridtrack.arrays import Bools
from gridtrack.diagnosis.contest import Contest
from gridtrack.diagnosis.meters.alarms import MeterAlarms
from gridtrack.diagnosis.meters.record import Record
from gridtrack.diagnosis.meters.screen import Verdict
from gridtrack.diagnosis.movement import after_movement
from gridtrack.diagnosis.prices import Limits
from gridtrack.diagnosis.switches.alarms import resume, topology_alarm
from gridtrack.diagnosis.switches.explanation import WrongSwitches
from gridtrack.diagnosis.switches.positions import Positions
from gridtrack.memory import Match, Memory
from gridtrack.options import Options
from gridtrack.solvers.solution import Solution
from gridtrack.solvers.solver import Solver
from gridtrack.timeline.line import Timeline


class Examiner:
    def __init__(self, solver: Solver, timeline: Timeline, options: Options) -> None:
        self._timeline, self._options = timeline, options
        self.limits = Limits(options.false_alarm_rate, len(solver.problem.points))
        self.positions = Positions(solver.problem.network)
        self.record = Record(solver, self.limits, timeline, options)
        self.meter_alarms = MeterAlarms(self.record)
        self._switches = WrongSwitches(self.positions, timeline, options.confirm_alarms is True)
        self.contest = Contest([self._switches])

    def examine(
        self, solver: Solver, solution: Solution, new: Bools, impossible: Bools
    ) -> tuple[Verdict, list[Alarm]]:
        """`new` and `impossible` are by point."""
        if solution.scan.left_out.any() and len(rows := self.record.mended(solution)):
            solution = solver.solve(solution.scan.with_back(rows), solution.warm)
        screen, ageing = self.record.screen(solver, solution), self._timeline.ageing
        solution = screen.judged(solution)
        if screen.is_clean(solution):
            ageing.note_agreement()
        elif ageing.leftover.any():
            solution = after_movement(screen, solution, ageing)
        verdict = self.contest.decide(screen, solution, bool(ageing.in_doubt.any()))
        if verdict.solution.converged:
            verdict = self._switches.conclude(screen, verdict)
        self.record.enter(verdict, new)
        findings = self.meter_alarms.findings(screen, verdict, impossible)
        return verdict, findings + [alarm for alarm, at in self._topology_alarms() if at == -np.inf]

    def _topology_alarms(self) -> list[tuple[Alarm, float]]:
        positions, use_inferred = self.positions, self._options.use_inferred_positions
        return [
            (topology_alarm(positions, finding, use_inferred), finding.unconfirmed_at)
            for finding in positions.findings
        ]

    def memory(self) -> dict[str, Any]:
        positions, ids = self.positions, self.positions.network.switch_ids
        return {
            "record": self.record.memory(),
            "contest": self.contest.memory(),
            "unconfirmed": [[a.details, at] for a, at in self._topology_alarms() if at > -np.inf],
            "unknown": [
                [ids[s], bool(positions.reported[s]), s in positions.flipped, verified]
                for s, verified in positions.unknown.items()
            ],
        }

    def recall(self, memory: Memory, points: Match, alarms: Sequence[Alarm]) -> None:
        """Alarms are saved at once and the memory at intervals, so they have the last word."""
        positions, index = self.positions, self.positions.network.switch_index
        self.record.recall(memory.get("record", {}), points)
        self.contest.recall(memory.get("contest", {}), points)
        for name, closed, is_flipped, verified in memory.get("unknown", ()):
            if (switch := index.get(name, -1)) in positions.unknown:
                positions.reported[switch] = closed
                positions.flip(frozenset([switch] if is_flipped else []))
                positions.note_check(switch, verified=verified)
        self.meter_alarms.resume(self._timeline.latest.points, alarms)
        for alarm in alarms:
            if alarm.kind == "topology":
                resume(positions, alarm.details, -np.inf)
        for details, at in memory.get("unconfirmed", ()):
            if positions.flipped.isdisjoint(map(index.get, details["inferred"])):
                resume(positions, details, at)
