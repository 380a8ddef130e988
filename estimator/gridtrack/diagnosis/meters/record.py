"""Each point's record from report to report: what it is blamed for, and how sure that is.

A run of reports has the sum S of its normalized residuals, with variance V, and the score S²/V. A
run ends when the last report alone says more.
"""

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.compiled import Direct
from gridtrack.diagnosis.meters.identify import likeness_to
from gridtrack.diagnosis.meters.screen import Screen, Verdict
from gridtrack.diagnosis.prices import (
    AGREES,
    CONSTRAINT_PRICE,
    MOST_REPORTS_CARRIED,
    SEVERAL,
    SWITCH_PRICE,
    Limits,
)
from gridtrack.memory import Remembers
from gridtrack.options import Options
from gridtrack.solvers.solution import Solution
from gridtrack.solvers.solver import Solver
from gridtrack.timeline.line import Timeline


class Record(Remembers):
    """Arrays are by point, in per unit."""

    BY_POINT = (
        "left_out",
        "value",
        "error",
        "_blamed_at",
        "_waits_until",
        "_sum",
        "_variance",
        "_run",
    )
    PLAIN = ("_misfit_since",)

    def __init__(
        self, solver: Solver, limits: Limits, timeline: Timeline, options: Options
    ) -> None:
        self._limits, self._timeline, self._options = limits, timeline, options
        self._carries = options.confirm_alarms is True
        count, self._rows = len(solver.problem.points), solver.problem.row_count
        self.rows_left_out = np.zeros(self._rows, np.bool_)
        self.left_out = self.rows_left_out[:count]
        self.value, self.error = np.full((2, count), np.nan)  # of the reading that was blamed
        self._blamed_at = np.full(count, np.inf)  # that reading's time
        self._waits_until = np.full(count, -np.inf)  # for its neighbours' reports
        self._sum, self._variance, self._run = np.zeros(count), np.zeros(count), np.zeros(count)
        self._misfit_since, self._blames = np.inf, False
        self._plain_price = np.full(self._rows, limits.residual)
        self._plain_price[count:] += CONSTRAINT_PRICE
        self._plain_price[solver.problem.priors] = np.inf
        self._forecasts = np.flatnonzero(solver.problem.points.forecast)
        self._no_bound = np.full(self._rows, np.inf)
        self._plain = Screen(solver, limits, self._plain_price, self._plain_price, self._no_bound)

    def screen(self, solver: Solver, solution: Solution, allowance: Floats | None = None) -> Screen:
        """This scan's rules. Evidence carried over lowers a price; `allowance` raises it."""
        ageing, price, within = self._timeline.ageing, self._plain_price, self._no_bound
        if allowance is not None:
            price = price.copy()
            price[: len(allowance)] *= allowance
            price[len(allowance) :] = np.inf
        elif self._carries:
            price, runs = price.copy(), (self._sum, self._variance_with_next(solution), self._run)
            _lower_prices.call(
                ageing.new, *runs, solution.residual, self._limits.sure.residual, price
            )
        limit = price
        if len(self._forecasts):  # with equal evidence, the forecast is the one that is wrong
            price = price.copy()
            price[self._forecasts] = self._limits.residual - SWITCH_PRICE
        if ageing.has_leftovers:
            price = price.copy()
            price[np.flatnonzero(ageing.excusable & ~ageing.new)] = np.inf
        if (self._carries or ageing.has_leftovers) and self.left_out.any():
            # A weak error, or any beside widened readings, seems to agree; it must also have
            # shrunk.
            within = within.copy()
            within[: len(self.error)] = np.where(np.isnan(self.error), np.inf, abs(self.error) / 2)
        if price is self._plain_price and within is self._no_bound and solver is self._plain.solver:
            return self._plain
        return Screen(solver, self._limits, price, limit, within, allowance is not None)

    def mended(self, solution: Solution) -> Ints:
        """The rows that are left out, cannot be checked now, and look right again."""
        rows = np.flatnonzero(solution.scan.left_out & ~solution.coverage.predictable)
        points = rows[rows < len(self.value)]
        change = solution.scan.value[points] - self.value[points]
        is_still_wrong = abs(change + self.error[points]) >= abs(change)
        is_still_wrong &= solution.coverage.energised[solution.model.bus[points]]
        return np.setdiff1d(rows, points[is_still_wrong])

    def enter(self, verdict: Verdict, new: Bools) -> None:
        """Take in a scan's verdict."""
        solution, time, meters = verdict.solution, self._timeline.latest.time, slice(len(new))
        self.rows_left_out[:] = solution.scan.left_out
        self.carry(solution, new)
        was_blamed, self._blames = self._blamed_at < np.inf, verdict.blamed > 0
        if not (self._blames or np.count_nonzero(was_blamed)):
            return
        blamed = self.left_out.copy()
        blamed[[row for row in verdict.kept if row < len(blamed)]] = True
        if (freed := was_blamed & ~blamed).any():
            self._blamed_at[freed], self.error[freed], self._waits_until[freed] = (
                np.inf,
                np.nan,
                -np.inf,
            )
            self._run[freed & ~new] = 0
        for row in np.flatnonzero(blamed & ~was_blamed).tolist():
            self._blamed_at[row], self.value[row] = time[row], solution.scan.value[row]
            if solution.converged and np.isfinite(solution.residual_variance[meters][row]):
                self.error[row] = solution.residual[row]
                self._waits_until[row] = self._witnesses_due(solution, row)

    def resume(self, row: int, value: float, error: float, left_out: bool) -> None:
        """Take up a finding whose alarm an earlier run raised."""
        self.left_out[row] = left_out
        if self._blamed_at[row] == np.inf:
            self.value[row], self.error[row], self._blamed_at[row] = value, error, -np.inf

    def is_confirmed(self, row: int) -> bool:
        """Whether a finding has waited long enough for its alarm."""
        if row >= len(self.value):
            return True
        now, blamed_at = self._timeline.now, self._blamed_at[row]
        if now >= blamed_at + self._options.stale_after_s:
            return True
        if self._timeline.latest.time[row] <= blamed_at and now < self._waits_until[row]:
            return False
        if not self._carries or np.isnan(self.error[row]):
            return True
        return bool(self._sum[row] ** 2 > self._limits.sure.residual * self._variance[row])

    def follow_misfit(self, solution: Solution, fails: bool) -> bool:
        """Return whether J is too high beyond doubt, or has been since before all its readings."""
        self._misfit_since = min(self._misfit_since, self._timeline.now) if fails else np.inf
        if not (fails and self._carries):
            return fails
        periodic = solution.used[: len(self.value)] & ~self._timeline.on_change
        has_lasted = (self._timeline.latest.time[periodic] > self._misfit_since).all()
        if has_lasted or solution.objective > self._limits.sure.objective(solution.dof):
            self._misfit_since = -np.inf
        return self._misfit_since == -np.inf

    @property
    def is_clear(self) -> bool:
        return not self._blames and self._misfit_since == np.inf

    def carry(self, solution: Solution, new: Bools) -> None:
        """Add the new readings' residuals to their runs."""
        if self._carries and solution.converged:
            reports = new & ~solution.problem.points.forecast, solution.normalized
            _carry.call(
                *reports, self._variance_with_next(solution), self._sum, self._variance, self._run
            )

    def _variance_with_next(self, solution: Solution) -> Floats:
        """Successive residuals share the noise of neighbours that have not reported in between."""
        ageing, variance, rows = self._timeline.ageing, self._variance + 1, solution.problem.meters
        if not (solution.converged and ageing.has_leftovers):
            return variance
        fitted, own = solution.variances.of_row[rows], solution.scan.sigma[rows] ** 2
        shared = np.minimum(fitted / np.where(solution.used[rows], own, own + fitted), 1)
        oldest = self._timeline.latest.time[ageing.leftover].min()
        return np.where(oldest <= ageing.previous_time, variance + 2 * self._run * shared, variance)

    def _witnesses_due(self, solution: Solution, row: int) -> float:
        """Where stations report in turn, a real change shows in one meter first.

        Return the time by which its neighbours will have borne it out or not.
        """
        timeline, options = self._timeline, self._options
        time, previous = timeline.latest.time, timeline.ageing.previous_time
        if not timeline.ageing.has_leftovers:
            return -np.inf
        likeness = likeness_to(solution, row)[0][: len(time)]
        near = np.argsort(-likeness)[: min(SEVERAL, np.count_nonzero(likeness))]
        near = near[timeline.ageing.leftover[near] & np.isfinite(previous[near])]
        in_turn = near[abs(time[near] - previous[row]) > options.scan_window_s]
        due = 2 * time[in_turn] - previous[in_turn]
        return float(due.max(initial=-np.inf)) + options.longest_scan_s


@Direct
def _lower_prices(
    new: Bools,
    total: Floats,
    variance: Floats,
    run: Floats,
    residual: Floats,
    sure: float,
    price: Floats,
) -> None:
    """To the score with which a new reading would make its run sure."""
    for row in range(len(new)):
        needed = max(np.sqrt(sure * variance[row]) - abs(total[row]), 0.0)
        goes_on = new[row] & (run[row] > 1) & (total[row] * residual[row] >= 0)
        price[row] = min(max(needed * needed, AGREES) if goes_on else np.inf, price[row])


@Direct
def _carry(
    new: Bools, normalized: Floats, with_next: Floats, total: Floats, variance: Floats, run: Floats
) -> None:
    for row in range(len(new)):
        if new[row]:
            last, longer = normalized[row], total[row] + normalized[row]
            goes_on = (
                (run[row] > 0) & (longer**2 > last**2 * with_next[row]) & (total[row] * last > 0)
            )
            # A longer run is scaled down, which keeps its mean and forgets its start.
            share = min(1.0, MOST_REPORTS_CARRIED / (run[row] + 1))
            total[row] = longer * share if goes_on else last
            variance[row] = with_next[row] * share if goes_on else 1.0
            run[row] = (run[row] + 1) * share if goes_on else 1.0
