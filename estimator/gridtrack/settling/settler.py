"""What happens when a scan closes: weigh, solve, diagnose, report."""

from dataclasses import replace
from typing import Any

import numpy as np

from gridtrack.alarm_book import AlarmBook
from gridtrack.alarms import Alarm
from gridtrack.arrays import Bools, Floats
from gridtrack.diagnosis.examiner import Examiner
from gridtrack.diagnosis.switches.alarms import (
    inferred_positions,
    switch_notes,
    unverified_switches,
)
from gridtrack.errors import InputError
from gridtrack.external.candidates import Candidates
from gridtrack.external.extension import Extender, Extension
from gridtrack.external.settings import External
from gridtrack.external.table import PseudoTable
from gridtrack.learning.learner import Learner
from gridtrack.learning.lessons import Lessons
from gridtrack.model.points import Points
from gridtrack.network.model import Network
from gridtrack.options import Options
from gridtrack.results import Estimate, Step
from gridtrack.settling.notes import doubt_notes, reference_notes
from gridtrack.settling.report import Details, voltage_fields
from gridtrack.settling.routine import Routine, has_nothing_to_tell
from gridtrack.settling.running import RunningTest
from gridtrack.settling.sight import describe_observability
from gridtrack.settling.silences import clock_findings, stale_findings, unobservable_findings
from gridtrack.solvers.decoupled import decoupling_obstacle
from gridtrack.solvers.directions import Rival, best_minimum
from gridtrack.solvers.problem import Problem, zero_injection_buses
from gridtrack.solvers.scan import Scan
from gridtrack.solvers.solution import Solution
from gridtrack.solvers.solver import Solver
from gridtrack.solvers.start import Start
from gridtrack.solvers.supplement import unmetered_injections
from gridtrack.timeline.forecasts import Forecasts
from gridtrack.timeline.line import Timeline
from gridtrack.timeline.readings import Readings
from gridtrack.timeline.switches import Report

_DIVERGED = Alarm(
    "diverged",
    "The estimate does not converge on these readings, so none is published. Check the units, "
    "signs and switch positions; every new scan is tried afresh.",
)
_POSSIBLE_NOISE_SIGMAS = 10
_MOST_LESSONS_NOTED = 3  # the rest are in `learned` and in the alarms


class Settler:
    def __init__(
        self,
        network: Network,
        points: Points,
        options: Options,
        external: External | None,
        pseudo: PseudoTable | None,
        profiles: Readings | None = None,
    ) -> None:
        if not len(points):
            raise InputError("there are no points to estimate from")
        if not points.belong_to(network):
            raise InputError("the points were read for another network")
        self._options, self.timeline, self.book = options, Timeline(points, options), AlarmBook()
        closed = network.initial_positions()
        zero_buses = zero_injection_buses(network, points, options.zero_injection)
        self._outside = np.zeros(len(network.buses), np.bool_)
        candidates = None
        if external is not None or pseudo is not None:
            is_zero = np.isin(np.arange(len(network.buses)), zero_buses)
            candidates = Candidates(network, external or External(from_case=False), pseudo, is_zero)
            self._outside = candidates.outside
        # A neighbour's zero injections are candidates: as constraints they could be redundant, and
        # would then carry errors in the neighbour's network data into the internal estimate.
        zero_buses = zero_buses[~self._outside[zero_buses]]
        unmetered = unmetered_injections(network, points, zero_buses, self._outside)
        problem = Problem(network, points, zero_buses, closed, unmetered)
        self.solver = Solver(problem, options.method, options.bad_data == "recover")
        self.examiner = Examiner(self.solver, self.timeline, options)
        self.corrections = self.examiner.corrections
        self.timeline.latest.least_sigma[:] = self.solver.least_sigma
        self.learner = Learner(self.examiner, self.timeline) if options.learns else None
        self.lessons = Lessons(self.corrections, options.learn == "apply")
        self._forecasts = Forecasts(network, points, profiles) if points.forecast.any() else None
        self.extender = Extender(self.solver, candidates) if candidates else None
        low, high = problem.model.plausible_range()
        slack = _POSSIBLE_NOISE_SIGMAS * self.timeline.latest.table_sigma
        self._bounds = low[problem.meters] - slack, high[problem.meters] + slack
        self._notes: list[str] = []
        self._last: Solution | None = None
        self._current: Solution | None = None  # the last settled one, while its positions hold
        self._routine: Routine | None = None  # counts only while there is a current solution
        self.shows_own_solution = False  # the last estimate came from it, so tracking continues it
        if options.method == "dc":
            problem.model.dc_susceptance(closed)  # refuses a network without reactances
        elif options.method == "decoupled" and (obstacle := decoupling_obstacle(problem.model)):
            self._give_up_decoupling(obstacle)

    @property
    def rotations(self) -> int:
        return self._last.linear.factor.rotations if self._last else 0

    @property
    def is_warm(self) -> bool:
        return self._last is not None and self._last.can_be_continued

    @property
    def is_current(self) -> bool:
        return self._current is not None

    def forget_solution(self) -> None:
        """After a restore, what was last settled describes other readings."""
        self._current = None

    def report_switch(self, switch: int, report: Report) -> bool:
        """Take a report that has passed the door. True if it is news."""
        positions = self.examiner.positions
        before = positions.modelled()
        if not positions.report(switch, report.closed):
            return False
        self.examiner.contest.review_soon()
        if not np.array_equal(before, positions.modelled()):
            self.timeline.note_switching(report)
            self._current = None
        return True

    def _take_late_position(self, switch: int, closed: bool | None) -> None:
        """A report from the start of a run that began again. No reading is older than it."""
        if self.examiner.positions.report(switch, closed):
            self.examiner.contest.review_soon()
            self._current = None

    def take_settings(self) -> bool:
        """Follow the taps and shunts that have reported. True if one has moved."""
        if not self.corrections.devices:
            return False
        for row in (moved := self.corrections.take_reports()):
            self.timeline.note_setting(row)
            self.examiner.contest.review_soon()
            self._current = None
        return bool(moved)

    def test_in_passing(self) -> Step | None:
        """The running test of a usual scan's readings; None if it takes `start_running`."""
        if self.take_settings() or not (self._routine and self._current):
            return None
        return self._routine.test(self._current)

    def start_running(self, *, empty: bool = False) -> RunningTest:
        """A running test at the best state there is: on the latest readings, or on none."""
        self.take_settings()
        latest, origin = self.timeline.latest, None if empty else self._current
        if origin is None:
            scan = self._scan(self._sort_readings()[0] & (not empty), self.timeline.ageing.sigma())
            scan = scan.with_all_back() if empty else scan
            start = self._last.warm if self._last else None
            origin = self.solver.linearise(scan, start, expect_all=empty or not self.is_warm)
        limits, modelled = self.examiner.limits, self.solver.modelled
        if self.corrections.found:
            modelled = modelled.copy()
            modelled[: len(latest.value)] &= ~self.corrections.frozen
        running = RunningTest(origin, self.timeline, limits, self._bounds, modelled)
        if origin is self._current and len(rows := latest.arrived.nonzero()[0]):
            running.take_many(rows)
        return running

    def settle(self, now: float, running: RunningTest | None) -> Estimate:
        """`now` is a time on the line."""
        timeline, examiner, learner = self.timeline, self.examiner, self.learner
        running = None if self.take_settings() else running
        new = timeline.close(now, examiner.record.left_out, self._take_late_position)
        if self._forecasts:
            self._forecasts.fill(timeline.latest, timeline.clocks.outward(timeline.now))
        routine, last, start, solution = self._routine, self._current, None, None
        if running:
            start = running.start() if self.is_warm else running.cold_start()
        if routine and last and examiner.is_at_rest:
            solution = routine.solve(last, start)
        if routine and solution and examiner.accept_if_clean(self.solver, solution, new):
            estimate, self._current = routine.estimate(solution), solution
        else:
            if start is None and self._last:
                start = routine.start(last) if routine and last else self._last.warm
            estimate, solution = self._settle_in_full(start, solution, new)
        self._last = solution
        timeline.begin_scan()
        if learner and solution.can_be_continued:
            found = self.corrections.found
            learner.see(self.solver, solution, new)
            self._current = self._current if self.corrections.found is found else None
        return estimate

    def _settle_in_full(
        self, start: Start | None, solution: Solution | None, new: Bools
    ) -> tuple[Estimate, Solution]:
        """`solution` is this scan's, if it has been solved already."""
        timeline = self.timeline
        if self.learner:
            self.learner.thaw()
        live, impossible = self._sort_readings()
        if not (solution and solution.converged):
            solution = self._solve(self._scan(live, timeline.ageing.sigma()), start)
        solution, rivals, findings = self._examine(solution, new, impossible)
        metered = self._as_shown(solution)
        solved = solution.converged and metered.converged
        extension = Extension(metered, np.zeros(len(self._outside), np.bool_))
        if self.extender and solved:
            self.extender.candidates.place_table(timeline.clocks.lead)
            extension = self.extender.extend(metered, timeline.now)

        if not (frame := extension.solution.frame).sees_all:
            # A neighbour's buses are not expected to be in view, so they raise no alarm.
            unseen = frame.unseen_buses & ~self._outside[: len(frame.unseen_buses)]
            findings += unobservable_findings(
                frame.problem.network, unseen, timeline, self.book.active
            )
        findings += stale_findings(timeline, self.book.active)
        findings += clock_findings(timeline, self.book.active) + ([] if solved else [_DIVERGED])
        self.lessons.refresh()
        findings += self.lessons.alarms
        events = self.book.update(findings, timeline.clocks.outward(timeline.now), timeline.now)
        # The running tests of the decoupled method are those of its own factors.
        serves = (
            solution.converged
            and solution.frame.sees_anything
            and solution.method == self.solver.method
        )
        self._current, self._routine = solution if serves else None, None
        self.shows_own_solution = extension.solution is solution

        whole = extension.solution
        x = whole.x if solved and whole.frame.sees_anything else np.full(len(whole.x), np.nan)
        fields = self._fields(metered, extension, rivals, solved, events) | voltage_fields(whole, x)
        if self._may_be_routine(solution) and has_nothing_to_tell(fields):
            self._routine = Routine(
                self.solver, timeline, self.examiner.limits, self._bounds, solution, fields
            )
        latest, guessed = timeline.latest, fields["rests_on_pseudo"].copy()
        units = latest.calibrated if self._options.learn == "apply" else latest.points
        shown = x, rivals, guessed, self.solver.modelled, timeline, units
        return Estimate.lazily(fields, Details(metered, whole, *shown)), solution

    def _may_be_routine(self, solution: Solution) -> bool:
        """Ammeters, priors and pseudo-measurements need a fresh look at every scan's values."""
        has_priors = solution.used[solution.problem.priors].any()
        needs_a_look = self.extender or has_priors or len(solution.model.ammeter_rows)
        return self._current is solution and solution.frame.all_energised and not needs_a_look

    def _examine(
        self, solution: Solution, new: Bools, impossible: Bools
    ) -> tuple[Solution, list[Rival], list[Alarm]]:
        allowance = self.learner.all_over.allowance if self.learner else None
        try:
            best, rivals = best_minimum(self.solver, solution)
            verdict, findings = self.examiner.examine(self.solver, best, new, impossible, allowance)
            if verdict.solution.scan is not best.scan:
                return *best_minimum(self.solver, verdict.solution), findings
        except np.linalg.LinAlgError:  # nothing was decided, so what was found before stands
            standing = [one for one in self.book.active if one.kind in ("bad_data", "topology")]
            return replace(solution, converged=False), [], standing
        return verdict.solution, rivals, findings

    def _sort_readings(self) -> tuple[Bools, Bools]:
        """By point: live, and impossible."""
        latest, (low, high) = self.timeline.latest, self._bounds
        believed = (
            latest.good & (latest.arrived | ~self.timeline.expired) & ~self.timeline.suspended
        )
        impossible = believed & ((latest.value < low) | (latest.value > high))
        impossible &= self.solver.modelled[: len(impossible)]
        if self.corrections.impossible:
            impossible[list(self.corrections.impossible)] = True
        return believed & ~(impossible | self.corrections.frozen), impossible

    def _scan(self, live: Bools, sigma: Floats) -> Scan:
        latest, examiner = self.timeline.latest, self.examiner
        positions, left_out = examiner.positions.modelled(), examiner.record.rows_left_out
        return self.solver.scan(
            latest.value,
            sigma,
            live,
            positions,
            left_out=left_out,
            outdated=latest.outdated,
            parameters=self.corrections.parameters,
        )

    def _solve(self, scan: Scan, start: Start | None) -> Solution:
        start = start if self._last else self.solver.first_start(scan, start)
        solution = self.solver.solve(scan, start)
        if solution.converged or self.solver.method != "decoupled":
            return solution
        solution = self.solver.exact.solve(scan, solution.cold)
        if self.examiner.record.screen(self.solver, solution).is_clean(solution):
            self._give_up_decoupling("its iteration does not converge")
        return solution

    def _give_up_decoupling(self, reason: str) -> None:
        self.solver = self.solver.exact
        self._notes = [f"Decoupling fails on this network ({reason}), so the full method is used."]

    def _as_shown(self, solution: Solution) -> Solution:
        """The one to publish: without the inferred positions or corrections that are not wanted."""
        scan, start, solver = solution.scan, solution.warm, self.solver.exact
        options, limit = self._options, self.examiner.limits.residual
        if not options.use_inferred_positions and (moved := self.examiner.positions.overruled):
            scan = scan.switched(moved)
        if options.learn == "report" and self.corrections.found:
            scan = self.corrections.scan_with(scan, {})
            # Uncorrected, a reversed meter is a gross error again.
            is_gross = ((scan.value - solution.scan.value) / scan.sigma) ** 2 > limit
            scan, start = solver.spare(
                scan, np.flatnonzero(is_gross & solution.used).tolist(), start
            )
        return solution if scan is solution.scan else solver.solve(scan, start)

    def _fields(
        self,
        metered: Solution,
        extension: Extension,
        rivals: list[Rival],
        solved: bool,
        events: list[Alarm],
    ) -> dict[str, Any]:
        """The state is the extension's; what judges the readings is the metered part's."""
        timeline, examiner, network = self.timeline, self.examiner, metered.problem.network
        whole, listed = extension.solution, network.buses.listed
        has_state = solved and whole.frame.sees_anything
        inferred = inferred_positions(examiner.positions, self._options.use_inferred_positions)
        unverified = unverified_switches(examiner.positions)
        notes = self._notes + timeline.notes() + reference_notes(whole.frame)
        notes += switch_notes(inferred, unverified) + extension.notes
        notes += doubt_notes(metered, rivals, timeline.latest)
        notes += [one.message for one in self.lessons.ranked[:_MOST_LESSONS_NOTED]]
        return {
            "time": timeline.clocks.head_stamp if timeline.has_begun else timeline.now,
            "settled": has_state,
            "converged": has_state,
            "observable": whole.frame.sees_all and whole.frame.sees_anything,
            "objective": metered.objective if has_state else np.nan,
            "dof": max(metered.dof, 0),
            "threshold": examiner.limits.objective(metered.dof),
            "method": self.solver.method,
            "notes": notes + examiner.meter_alarms.notes(metered.problem.points),
            "bus_ids": network.buses.ids[listed],
            "branch_ids": network.branches.ids,
            "point_ids": metered.problem.points.ids,
            "learned": list(self.lessons.ranked),
            "energised": whole.coverage.energised[listed].copy(),
            "rests_on_pseudo": extension.guessed[listed],
            "pseudo_measurements": extension.chosen,
            "closed": whole.scan.positions.copy(),
            "inferred_positions": inferred,
            "unverified_switches": unverified,
            "alarms": self.book.active,
            "events": events,
            "_find_observability": describe_observability(metered.frame),
        }
