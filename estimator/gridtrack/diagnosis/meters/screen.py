"""Leave out bad readings until the rest agree, and take back those that agree again."""

from dataclasses import dataclass

import numpy as np

from gridtrack.arrays import Bools, Floats
from gridtrack.compiled import Direct
from gridtrack.diagnosis.evidence import Evidence
from gridtrack.diagnosis.meters.identify import Suspect, closest_rival, identify
from gridtrack.diagnosis.prices import (
    AGREES,
    CROWD_SHARE,
    ECHO,
    FEW,
    MOST_ROUNDS,
    NEAR_SOLUTION,
    OLD_FACTOR_MARGIN,
    UNBEARABLE,
    WILD,
    Limits,
)
from gridtrack.solvers.solution import Solution
from gridtrack.solvers.solver import Solver
from gridtrack.solvers.start import Start


@dataclass(frozen=True)
class Verdict:
    """A solution with its bad meters left out."""

    solution: Solution
    kept: tuple[int, ...] = ()  # suspects that stay in: critical, or in a critical set
    kept_cost: float = 0.0  # what leaving those out would do to J, with their price

    @property
    def blamed(self) -> int:
        return int(np.count_nonzero(self.solution.scan.left_out)) + len(self.kept)


@dataclass(frozen=True)
class Screen:
    """The rules of one scan's screening, to be applied to any number of hypotheses."""

    solver: Solver
    limits: Limits
    price: Floats  # by row; infinite for those that cannot be blamed
    limit: Floats  # by row: the score at which the scan fails
    returns_within: Floats  # by row: the residual under which a blamed one may come back
    doubts_model: bool = False  # its parameters are known to be off all over, so J says nothing

    def objective_passes(self, solution: Solution) -> bool:
        if self.doubts_model or solution.dof <= 0:
            return True
        return solution.objective <= self.limits.objective(solution.dof)

    def is_clean(self, solution: Solution, margin: float = 1.0) -> bool:
        if not (solution.converged and self.objective_passes(solution)):
            return False
        return not _any_over.call(solution.normalized, solution.used, self.limit, margin)

    def judged(self, solution: Solution) -> Solution:
        """One that fails, or nearly, gets the full model's factor at the optimum."""
        if not solution.converged or self.is_clean(solution, OLD_FACTOR_MARGIN):
            return solution
        return self.solver.solve_exactly(solution)

    def misfit(self, solution: Solution) -> float:
        """J less what chance alone would leave, so that losing rows from view gains nothing."""
        if not solution.converged:
            return np.inf
        # A voltage read at a dead bus is in no fit, so it counts as a bad meter.
        lit = np.count_nonzero(solution.lit_but_dead)
        return solution.objective - solution.dof + self.limits.residual * int(lit)

    def cost(self, verdict: Verdict) -> float:
        left_out = int(np.count_nonzero(verdict.solution.scan.left_out))
        return self.misfit(verdict.solution) + self.limits.residual * left_out + verdict.kept_cost

    def run(self, solution: Solution, most_removals: int | None = None) -> Verdict:
        if not solution.converged or self._may_be_bent(solution):
            solution = self._without_wild_values(solution)
        most = max(FEW, solution.dof // 2) if most_removals is None else most_removals
        kept: list[int] = []
        for _ in range(MOST_ROUNDS):
            if not solution.converged:
                return Verdict(solution)
            suspects = []
            if most > 0 and not self.is_clean(solution):
                evidence = Evidence(solution)
                suspects = identify(evidence, self.price, kept)[:most]
            if suspects:
                most -= len(suspects)
                solution = self._without(evidence, suspects, kept)
            elif len(rows := self._agreeing(solution)):
                solution = self.solver.exact.solve(solution.scan.with_back(rows), solution.warm)
            else:
                break
            solution = solution if solution.converged else self._without_wild_values(solution)
        return self._with_kept(solution, kept) if kept and solution.converged else Verdict(solution)

    def _without(self, evidence: Evidence, suspects: list[Suspect], kept: list[int]) -> Solution:
        """Leave out the suspects that can be spared, and add the others to `kept`."""
        solution, solver = evidence.solution, self.solver.exact
        kept += [r for r, score in suspects if score < UNBEARABLE and self._is_a_guess(evidence, r)]
        # A wild value may have led into a false minimum.
        start = solution.cold if suspects[0].score > UNBEARABLE else solution.warm
        scan, start = solver.spare(solution.scan, [r for r, _ in suspects if r not in kept], start)
        kept += [row for row, _ in suspects if not (scan.left_out[row] or row in kept)]
        return solver.solve(scan, start)

    def _is_a_guess(self, evidence: Evidence, row: int) -> bool:
        """To drop one of a critical set is, and a wrong guess takes the whole error."""
        if (closest := closest_rival(evidence, row)) is None:
            return False
        (rival, is_twin), solution = closest, evidence.solution
        if is_twin:
            return True
        without_both = self.solver.frame(solution.scan.without([row, rival]), solution.frame)
        return not without_both.coverage.same_columns(solution.coverage)

    def _with_kept(self, solution: Solution, kept: list[int]) -> Verdict:
        """With the other errors gone, some of those kept may turn out to be innocent."""
        price = np.full(len(self.price), np.inf)
        price[kept] = self.price[kept]
        suspects = identify(Evidence(solution), price, [])
        # The linear model can promise more than there is to explain.
        gain = min(sum(score for _, score in suspects), max(solution.objective - solution.dof, 0))
        rows = tuple(suspect.row for suspect in suspects)
        scan, start = self.solver.exact.spare(solution.scan, list(rows), solution.warm)
        if rows and scan.left_out[list(rows)].all():  # or less, and then lose to a false rival
            gain = max(
                gain, self.misfit(solution) - self.misfit(self.solver.exact.solve(scan, start))
            )
        return Verdict(solution, rows, self.limits.residual * len(rows) - gain)

    def _agreeing(self, solution: Solution) -> list[int]:
        rows = np.flatnonzero(solution.scan.left_out & np.isfinite(solution.residual_variance))
        agrees = solution.normalized[rows] ** 2 < min(AGREES, self.limits.residual - 1)
        return list(rows[agrees & (abs(solution.residual[rows]) < self.returns_within[rows])])

    def _may_be_bent(self, solution: Solution) -> bool:
        """Currents and angles are precise and far from linear. A wrong one drags the fit onto the
        kink of |I|, or a turn away, where its own residual does not stand out."""
        model = solution.model
        has_such = (
            solution.used[model.ammeter_rows].any() or solution.used[model.wrapped_rows].any()
        )
        return bool(has_such and (solution.normalized**2 * solution.used).max() > WILD)

    def _without_wild_values(self, failed: Solution) -> Solution:
        """A linear model cannot diverge, so each step from cold screens that first.

        Far from the solution the model's own error looks like bad data too. Only rows that stand
        far out of the crowd go, and the innocent among them come back after convergence.
        """
        solver, scan = self.solver.exact, failed.scan
        start: Start = failed.cold
        with np.errstate(all="ignore"):
            for _ in range(MOST_ROUNDS):
                linearised = solver.linearise(scan, start)
                evidence = Evidence(linearised)
                if not np.isfinite(evidence.objective):
                    break
                crowd = ECHO * np.median(evidence.score[linearised.used])
                limit = max(WILD, min(crowd, CROWD_SHARE * evidence.objective))
                suspects = identify(evidence, np.full(len(self.price), limit), [])
                here = linearised.cold._replace(x=linearised.x)
                fewer, start = solver.spare(scan, [suspect.row for suspect in suspects], here)
                if fewer is not scan:
                    scan = fewer
                    continue
                start = here._replace(x=(x := solver.advance(linearised)))
                if abs(linearised.model.columns.voltages(x - linearised.x)).max() < NEAR_SOLUTION:
                    break
        rescued = solver.solve(scan, start)
        return rescued if rescued.converged else failed


@Direct
def _any_over(normalized: Floats, used: Bools, limit: Floats, margin: float) -> bool:
    count = 0
    for row in range(len(used)):
        count += used[row] & (normalized[row] * normalized[row] > margin * limit[row])
    return count > 0
