"""What happens when a scan closes: weigh, solve, diagnose, report."""

from dataclasses import replace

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
from gridtrack.model.columns import ANGLE, MAGNITUDE
from gridtrack.model.points import Points
from gridtrack.network.model import Network
from gridtrack.options import Options
from gridtrack.report import (
    describe_observability,
    deviations,
    reference_notes,
    residuals,
    state_fields,
    unseen_buses,
)
from gridtrack.results import Estimate
from gridtrack.running import RunningTest
from gridtrack.silences import clock_findings, stale_findings, unobservable_findings
from gridtrack.solvers.decoupled import decoupling_obstacle
from gridtrack.solvers.problem import Problem, zero_injection_buses
from gridtrack.solvers.scan import Scan
from gridtrack.solvers.solution import Solution
from gridtrack.solvers.solver import Solver
from gridtrack.solvers.start import Start
from gridtrack.timeline.line import Timeline
from gridtrack.timeline.switches import Report

_DIVERGED = Alarm(
    "diverged",
    "The estimate does not converge on these readings, so none is published. Check the units, "
    "signs and switch positions; every new scan is tried afresh.",
)
_POSSIBLE_NOISE_SIGMAS = 10


class Settler:
    def __init__(
        self,
        network: Network,
        points: Points,
        options: Options,
        external: External | None,
        pseudo: PseudoTable | None,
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
        problem = Problem(network, points, zero_buses[~self._outside[zero_buses]], closed)
        self.solver = Solver(problem, options.method, options.bad_data == "recover")
        self.examiner = Examiner(self.solver, self.timeline, options)
        self.extender = Extender(self.solver, candidates) if candidates else None
        low, high = problem.model.plausible_range()
        slack = _POSSIBLE_NOISE_SIGMAS * self.timeline.latest.table_sigma
        self._bounds = low[problem.meters] - slack, high[problem.meters] + slack
        self._notes: list[str] = []
        self._start: Start | None = None
        self._current: Solution | None = None  # the last settled one, while its positions hold
        self.shows_own_solution = False  # the last estimate came from it, so tracking continues it
        if options.method == "dc":
            problem.model.dc_susceptance(closed)  # refuses a network without reactances
        elif options.method == "decoupled" and (obstacle := decoupling_obstacle(problem.model)):
            self._give_up_decoupling(obstacle)

    @property
    def rotations(self) -> int:
        return self._start.rotations if self._start else 0

    @property
    def is_warm(self) -> bool:
        return self._start is not None and self._start.x is not None

    @property
    def is_current(self) -> bool:
        return self._current is not None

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

    def start_running(self, *, empty: bool = False) -> RunningTest:
        """A running test at the best state there is: on the latest readings, or on none."""
        latest, origin = self.timeline.latest, None if empty else self._current
        if origin is None:
            scan = self._scan(self._sort_readings()[0] & (not empty), self.timeline.ageing.sigma())
            scan = scan.with_all_back() if empty else scan
            origin = self.solver.linearise(scan, self._start, expect_all=empty or not self.is_warm)
        limits, modelled = self.examiner.limits, self.solver.modelled
        running = RunningTest(origin, self.timeline, limits, self._bounds, modelled)
        if origin is self._current and latest.arrived.any():
            running.take_many(np.flatnonzero(latest.arrived))
        return running

    def settle(self, now: float, running: RunningTest | None) -> Estimate:
        """`now` is a time on the line."""
        timeline, examiner = self.timeline, self.examiner
        new = timeline.close(now, examiner.record.left_out, examiner.positions.report)
        live, impossible = self._sort_readings()
        start = running.start() if running and self.is_warm else self._start
        solution = self._solve(self._scan(live, timeline.ageing.sigma()), start)
        try:
            verdict, findings = examiner.examine(self.solver, solution, new, impossible)
            solution = verdict.solution
        except np.linalg.LinAlgError:
            solution, findings = replace(solution, converged=False), []
        metered = self._as_shown(solution)
        solved = solution.converged and metered.converged
        extension = Extension(metered, np.zeros_like(self._outside))
        if self.extender and solved:
            extension = self.extender.extend(metered, timeline.now)

        unseen = unseen_buses(extension.solution.frame)
        # A neighbour's buses are not expected to be in view, so they raise no alarm.
        own_unseen, network = unseen & ~self._outside[: len(unseen)], solution.problem.network
        findings += unobservable_findings(network, own_unseen, timeline, self.book.active)
        findings += stale_findings(timeline, self.book.active)
        findings += clock_findings(timeline, self.book.active) + ([] if solved else [_DIVERGED])
        events = self.book.update(findings, timeline.clocks.outward(timeline.now), timeline.now)
        timeline.begin_scan()
        self._start = solution.warm
        self._current = solution if self.is_warm else None
        self.shows_own_solution = extension.solution is solution
        if self._current and solution.method != self.solver.method:
            self._current = None  # the running tests are those of the decoupled factors
        return self._estimate(metered, extension, solved, events, not unseen.any())

    def _sort_readings(self) -> tuple[Bools, Bools]:
        """By point: live, and impossible."""
        latest, (low, high) = self.timeline.latest, self._bounds
        believed = (
            latest.good & (latest.arrived | ~self.timeline.expired) & ~self.timeline.suspended
        )
        impossible = believed & ((latest.value < low) | (latest.value > high))
        impossible &= self.solver.modelled[: len(impossible)]
        return believed & ~impossible, impossible

    def _scan(self, live: Bools, sigma: Floats) -> Scan:
        latest, examiner = self.timeline.latest, self.examiner
        positions, left_out = examiner.positions.modelled(), examiner.record.rows_left_out
        return self.solver.scan(
            latest.value, sigma, live, positions, left_out=left_out, outdated=latest.outdated
        )

    def _solve(self, scan: Scan, start: Start | None) -> Solution:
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
        """The one to publish: with the reported positions, if inferred ones are not wanted."""
        if self._options.use_inferred_positions or not (moved := self.examiner.positions.overruled):
            return solution
        return self.solver.exact.solve(solution.scan.switched(moved), solution.warm)

    def _estimate(
        self, metered: Solution, extension: Extension, solved: bool, events: list[Alarm], seen: bool
    ) -> Estimate:
        """The state is the extension's; what judges the readings is the metered part's."""
        timeline, whole, examiner = self.timeline, extension.solution, self.examiner
        listed = whole.problem.network.buses.listed
        has_state = solved and bool(whole.coverage.known.any())
        guessed, deviation = extension.guessed[listed], deviations(metered)
        if guessed.any():
            deviation[guessed] = deviations(whole)[guessed]
        inferred = inferred_positions(examiner.positions, self._options.use_inferred_positions)
        unverified = unverified_switches(examiner.positions)
        notes = self._notes + timeline.notes() + reference_notes(whole.frame)
        notes += switch_notes(inferred, unverified) + extension.notes
        return Estimate(
            time=timeline.clocks.head_stamp if timeline.has_begun else timeline.now,
            settled=solved,
            converged=has_state,
            observable=bool(seen and whole.coverage.energised.any()),
            objective=metered.objective if has_state else np.nan,
            dof=max(metered.dof, 0),
            threshold=examiner.limits.objective(metered.dof),
            method=self.solver.method,
            notes=notes + examiner.meter_alarms.notes(metered.problem.points),
            vm_std_pu=deviation[:, MAGNITUDE],
            va_std_deg=np.degrees(deviation[:, ANGLE]),
            energised=whole.coverage.energised[listed],
            rests_on_pseudo=guessed,
            pseudo_measurements=extension.chosen,
            closed=whole.scan.positions.copy(),
            inferred_positions=inferred,
            unverified_switches=unverified,
            residuals=residuals(metered, timeline, self.solver.modelled),
            alarms=self.book.active,
            events=events,
            _find_observability=describe_observability(metered.frame),
            **state_fields(whole, whole.x, has_state),
        )
