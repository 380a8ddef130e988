"""The face of the diagnosis: a solution in; a verdict, alarms and notes out."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gridtrack.alarms import Alarm
from gridtrack.arrays import Bools, Floats
from gridtrack.diagnosis.contest import Contest
from gridtrack.diagnosis.corrections import Corrections
from gridtrack.diagnosis.equipment import Equipment
from gridtrack.diagnosis.flood import without_the_crowd
from gridtrack.diagnosis.meters.alarms import MeterAlarms
from gridtrack.diagnosis.meters.record import Record
from gridtrack.diagnosis.meters.screen import Screen, Verdict
from gridtrack.diagnosis.movement import after_movement
from gridtrack.diagnosis.prices import FEW, OLD_FACTOR_MARGIN, Limits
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
        self.meter_alarms = MeterAlarms(self.record, timeline.latest)
        self._switches = WrongSwitches(self.positions, timeline, options.confirm_alarms is True)
        self.corrections = Corrections(solver.problem.network, timeline.latest)
        self.equipment = Equipment(self.corrections)
        self.contest = Contest(
            [self._switches, self.equipment] if options.learns else [self._switches]
        )
        self.keeps_an_error = False  # in the last scan
        self._flood_scans = 0
        self._flood_score = 0.0  # the worst, when the flood was last searched

    @property
    def is_at_rest(self) -> bool:
        """Nothing is blamed, inferred or in doubt."""
        positions, corrections = self.positions, self.corrections
        is_busy = positions.findings or positions.unknown or positions.flipped or self._flood_scans
        return self.record.is_clear and not (is_busy or corrections.found or corrections.impossible)

    def accept_if_clean(self, solver: Solver, solution: Solution, new: Bools) -> bool:
        """At rest, `examine` for a scan that is plainly clean. Any other is left untouched."""
        if not self.record.screen(solver, solution).is_clean(solution, OLD_FACTOR_MARGIN):
            return False
        self._timeline.ageing.note_agreement()
        self.contest.count_scan(unclean=False)
        self.record.carry(solution, new)
        return True

    def examine(
        self,
        solver: Solver,
        solution: Solution,
        new: Bools,
        impossible: Bools,
        allowance: Floats | None,
    ) -> tuple[Verdict, list[Alarm]]:
        """The arrays are by point."""
        is_any_out = np.count_nonzero(solution.scan.left_out)
        if is_any_out and len(rows := self.record.mended(solution)):
            solution = solver.solve(solution.scan.with_back(rows), solution.warm)
        screen, ageing = self.record.screen(solver, solution, allowance), self._timeline.ageing
        solution = screen.judged(solution)
        if is_clean := screen.is_clean(solution):
            ageing.note_agreement()
        elif ageing.has_leftovers:
            solution = after_movement(screen, solution, ageing)
        verdict = self._decide(screen, solution, is_clean)
        if verdict.solution.converged:
            verdict = self._switches.conclude(screen, verdict)
        self.record.enter(verdict, new)
        self.keeps_an_error = bool(verdict.kept)
        findings = self.meter_alarms.findings(screen, verdict, impossible)
        return verdict, findings + [alarm for alarm, at in self._topology_alarms() if at == -np.inf]

    def _decide(self, screen: Screen, solution: Solution, is_clean: bool) -> Verdict:
        """A flood that goes on as it was is left to the learner, and not searched in every scan."""
        worst = (
            float((solution.normalized**2 * solution.used).max())
            if not is_clean and solution.converged
            else np.inf
        )
        if self._flood_scans % (FEW + 1) and worst < FEW * self._flood_score:
            self._flood_scans += 1
            return Verdict(solution)
        ageing = self._timeline.ageing
        verdict = self.contest.decide(
            screen, solution, ageing.has_leftovers and bool(ageing.in_doubt.any())
        )
        calm = None if is_clean else without_the_crowd(screen, solution, verdict)
        if calm:
            self._flood_score = float((calm.solution.normalized**2 * calm.solution.used).max())
        self._flood_scans = int(calm is not None)
        return calm or verdict

    @property
    def is_flooded(self) -> bool:
        return self._flood_scans > 0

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
            "flood": [self._flood_scans, self._flood_score],
            "corrections": self.corrections.memory(),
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
        self._flood_scans, self._flood_score = memory.get("flood", (0, 0.0))
        self.corrections.recall(memory.get("corrections", {}), self._options.learns)
        for name, closed, is_flipped, verified in memory.get("unknown", ()):
            if (switch := index.get(name, -1)) in positions.unknown:
                positions.reported[switch] = closed
                positions.flip(frozenset([switch] if is_flipped else []))
                positions.note_check(switch, verified=verified)
        self.meter_alarms.resume(alarms)
        for alarm in alarms:
            if alarm.kind == "topology":
                resume(positions, alarm.details, -np.inf)
        for details, at in memory.get("unconfirmed", ()):
            if positions.flipped.isdisjoint(map(index.get, details["inferred"])):
                resume(positions, details, at)
