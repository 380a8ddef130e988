"""Leave out bad readings until the rest agree, and take back those that agree again."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gridtrack.arrays import Bools
from gridtrack.diagnosis.budget import Budget
from gridtrack.diagnosis.identify import Evidence, Suspect, identify, in_critical_set
from gridtrack.model.kinds import Kind
from gridtrack.solvers.fit import Fit, wrapped
from gridtrack.solvers.iteration import advance, converge, relinearise

_MOST_ROUNDS = 25
# Well under the limit for leaving out, so that an error near that limit does not flap.
_AGREES = 9.0
# Squared normalized residuals from which a value can wreck the iteration.
_WILD = 50.0**2
_UNBEARABLE = 300.0**2
_USUAL_ANGLE_ERROR_RAD = 0.02  # of an estimate from power meters alone, generously


@dataclass
class Screening:
    fit: Fit
    converged: bool
    # Suspects that stay in: critical, or in a critical set.
    kept: list[int] = field(default_factory=list)
    kept_cost: float = 0.0  # what leaving those out would do to J, with their price


def worst_score(fit: Fit) -> float:
    """The largest squared normalized residual among the rows in use."""
    score = fit.residual**2 / fit.residual_variance()
    return float(score.max(initial=0.0, where=fit.weight > 0))


def objective_passes(fit: Fit, budget: Budget) -> bool:
    return fit.dof <= 0 or fit.objective <= budget.objective_limit(fit.dof)


def is_clean(fit: Fit, budget: Budget) -> bool:
    return objective_passes(fit, budget) and worst_score(fit) <= budget.residual_limit


def confirm_unclean(fit: Fit, budget: Budget) -> bool:
    """Whether a converged fit fails its tests, judged on the full model's factor at the optimum."""
    if is_clean(fit, budget):
        return False
    if fit.method == "decoupled":
        fit.method = "full"
    fit.linear.at = None
    return not (converge(fit) and is_clean(fit, budget))


@dataclass(frozen=True)
class Screen:
    """The rules of one scan's screening, to be applied to any number of trial fits."""

    budget: Budget
    eligible: Bools  # by row: may be blamed
    # While old readings are widened anything seems to agree, so an error must also have shrunk.
    in_doubt: bool
    has_improved: Callable[[Fit], Bools]

    def run(self, fit: Fit, most_removals: int | None = None) -> Screening:
        """Screen a fit on which `converge` has been called. This changes the fit."""
        if not fit.solved or worst_score(fit) > _WILD:
            self._screen_currents_and_angles(fit)
        result = Screening(fit, fit.solved or self._tame(fit))
        most = max(3, fit.dof // 2) if most_removals is None else most_removals
        for _ in range(_MOST_ROUNDS):
            if not result.converged:
                break
            suspects = []
            if most > 0 and not is_clean(fit, self.budget):
                limit, evidence = self.budget.residual_limit, Evidence(fit)
                suspects = identify(evidence, limit, self.eligible, result.kept)[:most]
            if suspects:
                most -= len(suspects)
                # Dropping one of a critical set is a guess, and a wrong one takes the whole error.
                result.kept += [
                    row
                    for row, score in suspects
                    if score < _UNBEARABLE and in_critical_set(evidence, row)
                ]
                result.kept += _leave_out(fit, [s for s in suspects if s.row not in result.kept])
                if suspects[0].score > _UNBEARABLE:
                    fit.restart(None)  # the wild value may have led into a false minimum
            elif not self.take_back(fit):
                break
            result.converged = converge(fit) or self._tame(fit)
        if result.converged and result.kept:
            # With the other errors gone, some of those kept may turn out to be innocent.
            limit = self.budget.residual_limit
            was_kept = np.isin(np.arange(len(fit.value)), result.kept)
            suspects = identify(Evidence(fit), limit, was_kept, [])
            result.kept = [suspect.row for suspect in suspects]
            # The linear model can promise more than there is to explain.
            gain = min(sum(suspect.score for suspect in suspects), max(fit.objective - fit.dof, 0))
            result.kept_cost = limit * len(suspects) - gain
        return result

    def take_back(self, fit: Fit) -> bool:
        """Return to use the rows that agree with the rest again; true if there were any."""
        if not fit.left_out.any():
            return False
        variance = fit.residual_variance()
        agrees = fit.residual**2 < min(_AGREES, 0.7 * self.budget.residual_limit) * variance
        if self.in_doubt:
            agrees &= self.has_improved(fit)
        rows = np.flatnonzero(fit.left_out & np.isfinite(variance) & agrees)
        fit.mark(rows, left_out=False)
        return len(rows) > 0

    def _screen_currents_and_angles(self, fit: Fit) -> None:
        """Judge these against the state that the other meters give.

        They are precise and far from linear, so a wrong one drags the fit onto the kink of |I|, or
        a turn away, where its own residual does not stand out.
        """
        kind, own_sigma = fit.model.kind, fit.sigma
        is_angle, used = kind == Kind.VA, fit.weight > 0
        if not (fragile := used & (is_angle | (kind == Kind.I_MAGNITUDE))).any():
            return
        trial = fit.fork()
        trial.method = "dc" if fit.method == "dc" else "full"
        trial.sigma = np.where(fragile, 1e3 * own_sigma, own_sigma)
        trial.restart(None)
        if not converge(trial):
            return
        error, variance = trial.residual.copy(), own_sigma**2 + trial.variances().of_row
        for island in np.unique(fit.islands.of_bus[fit.model.bus[used & is_angle]]):
            rows = np.flatnonzero(used & is_angle & (fit.islands.of_bus[fit.model.bus] == island))
            # Their common offset is the median's, round the circle. Of two, neither is outvoted.
            voters = error[rows[:: 1 + len(rows) // 32]]
            usual = voters[np.argmin(abs(wrapped(voters[:, None] - voters)).sum(axis=1))]
            error[rows] = wrapped(error[rows] - usual) * (len(rows) > 2)
            variance[rows] = own_sigma[rows] ** 2 + _USUAL_ANGLE_ERROR_RAD**2
        wrong = fragile & self.eligible & (error**2 > self.budget.residual_limit * variance)
        if wrong.any() and fit.leave_out(np.flatnonzero(wrong).tolist()):
            fit.method = trial.method
            fit.restart(trial.x)
            converge(fit)

    def _tame(self, fit: Fit) -> bool:
        """Rescue a fit that diverges. A linear model cannot, so each step screens that first.

        Far from the solution the model's own error looks like bad data too. Only rows that stand
        far out of the crowd go, and the innocent among them come back after convergence.
        """
        if fit.method == "decoupled":
            fit.method = "full"
        before = fit.left_out
        fit.restart(None)
        if converge(fit):
            return True
        fit.restart(None)
        with np.errstate(all="ignore"):
            for _ in range(_MOST_ROUNDS):
                fit.prepare()
                step = relinearise(fit)
                if not np.isfinite(step).all():
                    break
                evidence = Evidence(fit, fit.residual - fit.linear.factor.times(step))
                score = (evidence.residual**2 / evidence.variance)[np.isfinite(evidence.variance)]
                limit = max(_WILD, 400 * float(np.median(score))) if len(score) > 30 else _WILD
                limit = max(_WILD, min(limit, 0.3 * fit.linear.factor.objective))
                everything = np.ones(len(fit.weight), np.bool_)
                suspects = identify(evidence, limit, everything, [])
                if len(_leave_out(fit, suspects)) < len(suspects):
                    continue
                if advance(fit, step) < 0.05:
                    fit.solved = True
                    if converge(fit):
                        return True
                    break
        fit.left_out, fit.solved = before, False
        return False


def _leave_out(fit: Fit, suspects: list[Suspect]) -> list[int]:
    """Leave out the suspects that can be spared, and return the others."""
    rows = [suspect.row for suspect in suspects]
    if not rows or fit.leave_out(rows):
        return []
    return [row for row in rows if len(rows) == 1 or not fit.leave_out([row])]
