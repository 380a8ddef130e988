"""What happens when a scan closes: weigh, fit, diagnose, report."""

import numpy as np

from gridtrack.alarms import Alarm, AlarmBook
from gridtrack.arrays import Bools
from gridtrack.diagnosis.ageing import Ageing
from gridtrack.diagnosis.bad_data import BadData
from gridtrack.diagnosis.budget import Budget
from gridtrack.diagnosis.screening import Screen, Screening, confirm_unclean
from gridtrack.diagnosis.topology.positions import SwitchPositions
from gridtrack.diagnosis.topology.watch import SwitchWatch
from gridtrack.errors import InputError
from gridtrack.external.candidates import Candidates
from gridtrack.external.extension import Extender, Extension
from gridtrack.external.settings import External
from gridtrack.external.table import PseudoTable
from gridtrack.model.kinds import Kind
from gridtrack.network.model import Network
from gridtrack.options import Options
from gridtrack.report import (
    describe_observability,
    deviations,
    residuals,
    stale_findings,
    state_fields,
    state_notes,
    unobservable_findings,
    unseen_buses,
)
from gridtrack.results import Estimate
from gridtrack.running import RunningTest
from gridtrack.solvers.fit import Fit
from gridtrack.solvers.iteration import converge, decoupling_obstacle, relinearise
from gridtrack.solvers.problem import Problem, zero_injection_buses
from gridtrack.timeline.latest import Latest

_DIVERGED = Alarm(
    "diverged",
    "The estimate does not converge on these readings, so none is published. Check the units, "
    "signs and switch positions; every new scan is tried afresh.",
)


class Settler:
    def __init__(
        self,
        network: Network,
        latest: Latest,
        options: Options,
        external: External | None,
        pseudo: PseudoTable | None,
    ) -> None:
        points = latest.points
        if not len(points):
            raise InputError("there are no points to estimate from")
        sizes = [len(network.buses), len(network.breakers), 2 * len(network.branches)]
        element_count = np.repeat(sizes, [Kind.P_BREAKER, 2, len(Kind) - Kind.P_BRANCH])
        if (points.element >= element_count[points.kind]).any():
            raise InputError("the points were read for another network")
        self._latest, self._options = latest, options
        self.switches = SwitchPositions(network, options.use_inferred_positions)
        self._watch = SwitchWatch(self.switches)
        self.ageing = Ageing(latest, options)
        self.book = AlarmBook()
        self._bad_data = BadData()
        self._budget = Budget(options.false_alarm_rate, len(points))
        closed = self.switches.positions()
        zero_buses = zero_injection_buses(network, points, options.zero_injection)
        self._outside = np.zeros(len(network.buses), np.bool_)
        candidates = None
        if external is not None or pseudo is not None:
            external = external or External(from_case=False)
            is_zero = np.isin(np.arange(len(network.buses)), zero_buses)
            candidates = Candidates(network, external, pseudo, is_zero)
            self._outside = candidates.outside
        # A neighbour's zero injections are candidates: as constraints they could be redundant, and
        # would then carry errors in the neighbour's network data into the internal estimate.
        problem = Problem(network, points, zero_buses[~self._outside[zero_buses]], closed)
        self.fit = Fit(problem, closed, options.method, recover=options.bad_data == "recover")
        self.extender = Extender(self.fit, candidates) if candidates else None
        low, high = problem.model.plausible_range()
        # A meter's noise is possible too.
        slack = 10 * latest.table_sigma
        self._bounds = low[: len(points)] - slack, high[: len(points)] + slack
        self._method, self._notes = options.method, list[str]()
        self._now, self._started = -np.inf, np.inf
        self._is_current = False  # the fit is the last settled one, and no input has changed since
        self.shows_own_fit = False  # the last estimate came from `fit`, so tracking continues it
        if self._method == "dc":
            problem.model.dc_susceptance(closed)  # refuses a network without reactances
        elif self._method == "decoupled" and (obstacle := decoupling_obstacle(self.fit)):
            self._give_up_decoupling(obstacle)

    def _give_up_decoupling(self, reason: str) -> None:
        self._method = self.fit.method = "full"
        self._notes = [f"Decoupling fails on this network ({reason}), so the full method is used."]

    def resume(self, book: AlarmBook) -> None:
        self.book = book
        self._bad_data.resume(self.fit, book.active)
        self.switches.resume(book.active)

    def report_switch(self, switch: int, closed: bool | None, time: float) -> bool:
        """True if the report is news."""
        before = self.switches.positions()
        news = self.switches.report(switch, closed, time)
        if news:
            self._watch.review_soon()
        if news and not np.array_equal(before, self.switches.positions()):
            self.ageing.note_switching(time)
            self._is_current = False
        return news

    def _sort_readings(self, now: float) -> tuple[Bools, Bools, Bools]:
        """By point: live, impossible, expired."""
        latest, (low, high) = self._latest, self._bounds
        expired = self.ageing.expired(now)
        believed = latest.good & ~expired
        impossible = believed & ((latest.value < low) | (latest.value > high))
        impossible &= self.fit.modelled[: len(impossible)]
        return believed & ~impossible, impossible, expired

    def start_running(self) -> RunningTest:
        """A running test on the latest readings, linearised at the best state there is."""
        fit, latest = self.fit, self._latest
        fit.method = self._method
        if self._is_current and fit.solved:
            if fit.linear.at is None:
                relinearise(fit)
            fit.linear.adopt(*fit.factor_weights())
            fit.linear.factor.recentre(np.where(fit.weight > 0, fit.residual, 0.0))
            running = RunningTest(fit, latest, self._budget, self._bounds)
            running.take_many(np.flatnonzero(latest.arrived))
            self._is_current = False
            return running
        fit.move_switches(self.switches.positions())
        fit.load(latest.value, latest.sigma, self._sort_readings(max(self._now, latest.newest))[0])
        fit.outdated = self.ageing.outdated
        fit.prepare(expect_all=not fit.solved)
        relinearise(fit)
        return RunningTest(fit, latest, self._budget, self._bounds)

    def start_empty(self) -> RunningTest:
        """A running test at the present state that holds the constraints and no reading yet."""
        fit, latest = self.fit.fork_with_all_points(), self._latest
        fit.method = self._method
        fit.load(latest.value, latest.sigma, np.zeros_like(latest.good))
        fit.prepare(expect_all=True)
        relinearise(fit)
        return RunningTest(fit, latest, self._budget, self._bounds)

    def set_clock_back(self, later_than: float, to: float) -> None:
        """Restamp the readings that a wrong clock put later than this."""
        self._latest.restamp(later_than, to)
        self.ageing.forget_later_than(self._latest.newest)
        self._now = min(self._now, self._latest.newest)

    def outlook(self) -> tuple[Bools, float]:
        """The points that the next scan waits for, and when the next one expires."""
        latest = self._latest
        # For a while after the start, points that have not reported yet may be on their way.
        starting = self._now < self._started + self._options.stale_after_s
        awaited = (starting | np.isfinite(latest.time)) & ~self.ageing.expired(self._now)
        return awaited & ~self.ageing.on_change, self.ageing.next_expiry(self._now)

    def settle(self, now: float) -> Estimate:
        fit, latest, count = self.fit, self._latest, len(self._latest.value)
        now = self._now = max(now, latest.newest)
        self._started = min(self._started, now)
        live, impossible, expired = self._sort_readings(now)
        self.ageing.close_scan(live, ~fit.left_out[:count])
        fit.method = self._method
        fit.move_switches(self.switches.positions())
        sigma = np.where(fit.left_out[:count], latest.sigma, self.ageing.sigma(now))
        fit.load(latest.value, sigma, live)
        fit.outdated = self.ageing.outdated
        try:
            screening = self._diagnose(fit, now)
        except np.linalg.LinAlgError:
            fit.solved, screening = False, Screening(fit, converged=False)
        fit = self.fit = screening.fit
        metered = self.switches.as_shown(fit)
        solved = screening.converged and metered.solved
        extension = Extension(metered, np.zeros_like(self._outside))
        if self.extender and solved:
            extension = self.extender.extend(metered, now)

        findings = self._bad_data.findings(screening, impossible, self._budget)
        findings += self.switches.findings() + unobservable_findings(extension.fit, self._outside)
        findings += stale_findings(latest, expired, self.book.active)
        events = self.book.reconcile(findings if solved else [*findings, _DIVERGED], now)
        estimate = self._estimate(metered, extension, solved, events)
        if not (solved and fit.coverage.known.any()):
            fit.restart(None)  # what a diverged iteration leaves may lead to a false solution
            fit.forget_factors()
        self._is_current, self.shows_own_fit = True, extension.fit is fit
        return estimate

    def _estimate(
        self, metered: Fit, extension: Extension, solved: bool, events: list[Alarm]
    ) -> Estimate:
        """The state is the extension's; what judges the readings is the metered part's."""
        latest, whole, switches = self._latest, extension.fit, self.switches
        listed = whole.problem.network.buses.listed
        has_state = solved and bool(whole.coverage.known.any())
        guessed, deviation = extension.guessed[listed], deviations(metered)
        if guessed.any():
            deviation[guessed] = deviations(whole)[guessed]
        return Estimate(
            time=latest.newest if np.isfinite(latest.newest) else self._now,
            settled=solved,
            converged=has_state,
            observable=bool(whole.coverage.energised.any() and not unseen_buses(whole).any()),
            objective=metered.objective if has_state else np.nan,
            dof=max(metered.dof, 0),
            threshold=self._budget.objective_limit(metered.dof),
            method=self._method,
            notes=self._notes + state_notes(whole) + switches.notes() + extension.notes,
            vm_std_pu=deviation[:, 1],
            va_std_deg=np.degrees(deviation[:, 0]),
            energised=whole.coverage.energised[listed],
            rests_on_pseudo=guessed,
            pseudo_measurements=extension.chosen,
            closed=whole.positions,
            inferred_positions=switches.inferred_positions(),
            unverified_switches=switches.unverified(),
            residuals=residuals(metered, latest),
            alarms=self.book.active,
            events=events,
            _find_observability=describe_observability(metered),
            **state_fields(whole, whole.x, has_state),
        )

    def _diagnose(self, fit: Fit, now: float) -> Screening:
        converge(fit)
        if self._bad_data.release_uncheckable(fit):
            converge(fit)
        if not fit.solved and fit.method == "decoupled":
            fit.method = "full"
            fit.restart(None)
            if converge(fit) and not confirm_unclean(fit, self._budget):
                self._give_up_decoupling("its iteration does not converge")
        unclean = not fit.solved or confirm_unclean(fit, self._budget)
        unclean = unclean and self.ageing.reconcile(fit, self._budget, now)

        eligible = np.ones(len(fit.value), np.bool_)
        eligible[: len(self._latest.value)] = self.ageing.new | ~self.ageing.leftover
        in_doubt = not np.array_equal(fit.sigma[: len(self._latest.sigma)], self._latest.sigma)
        screen = Screen(self._budget, eligible, in_doubt, self._bad_data.has_improved)
        return self._watch.explain(fit, screen, unclean)
