"""The contest from scan to scan: when to hold a hearing, and when to doubt what was found."""

from collections.abc import Sequence

import numpy as np

from gridtrack.diagnosis.hearing import Explanation, Hearing
from gridtrack.diagnosis.meters.screen import Screen, Verdict
from gridtrack.diagnosis.prices import (
    FEW,
    LONGEST_REVIEW_SCANS,
    MOST_TRIALS,
    ROWS_RETRIED_A_SCAN,
    TIE,
)
from gridtrack.memory import Remembers
from gridtrack.solvers.solution import Solution


class Contest(Remembers):
    PLAIN = ("_was_unclean", "_heard_at_objective", "_scans", "_interval", "_due_in")

    def __init__(self, explanations: Sequence[Explanation]) -> None:
        self._explanations = explanations
        self._was_unclean, self._heard_at_objective, self._scans = False, 0.0, 0
        self.review_soon()

    def review_soon(self) -> None:
        self._interval = self._due_in = 1

    def decide(self, screen: Screen, solution: Solution, in_doubt: bool) -> Verdict:
        """The cheapest account of a judged solution. `in_doubt`: old readings have been widened."""
        unclean = not screen.is_clean(solution) or bool(np.count_nonzero(solution.lit_but_dead))
        blames = unclean or np.count_nonzero(solution.scan.left_out)
        verdict = screen.run(solution) if blames else Verdict(solution)
        if unclean:
            # A misfit that lasts, and blames nothing new, need not be heard in every scan.
            is_new = (verdict.solution.scan.left_out & ~solution.scan.left_out).any()
            if is_new or not self._was_unclean or solution.objective > 2 * self._heard_at_objective:
                self.review_soon()
            if self._count_down():
                self._heard_at_objective = solution.objective if solution.converged else 0.0
                if (retracted := self._retract(screen, verdict)) is not verdict:
                    solution, verdict = retracted.solution, screen.run(retracted.solution)
                verdict = self._hear(screen, solution, verdict)
        elif not (verdict.blamed or any(one.has_findings for one in self._explanations)):
            pass
        elif not in_doubt and self._count_down():
            verdict = self._review(screen, self._retract(screen, verdict))
        elif self._scans % (1 + len(solution.weight) // ROWS_RETRIED_A_SCAN) == 0:
            verdict = self._retract(screen, verdict)
        self.count_scan(unclean=unclean)
        return verdict

    def count_scan(self, *, unclean: bool) -> None:
        self._was_unclean, self._scans = unclean, self._scans + 1

    def _count_down(self) -> bool:
        """Return whether a hearing is due. The intervals grow."""
        self._due_in -= 1
        if self._due_in > 0:
            return False
        self._due_in = self._interval = min((FEW + 1) * self._interval, LONGEST_REVIEW_SCANS)
        return True

    def _hear(self, screen: Screen, solution: Solution, verdict: Verdict) -> Verdict:
        """Adopt the cheapest explanation, and look again until nothing is left to explain."""
        trials = MOST_TRIALS
        while trials:
            hearing = Hearing(screen, solution, verdict, trials)
            if (claim := hearing.decide(self._explanations)) is None:
                break
            claim.adopt()
            solution, verdict, trials = (
                claim.trial.unscreened,
                claim.trial.verdict,
                hearing.trials_left,
            )
            if screen.is_clean(solution := screen.judged(solution)):
                break
        return verdict

    def _retract(self, screen: Screen, verdict: Verdict) -> Verdict:
        for explanation in self._explanations:
            verdict = explanation.retract(screen, verdict)
        return verdict

    def _review(self, screen: Screen, verdict: Verdict) -> Verdict:
        """With several points out, the rest may agree on a false state. So start from nothing."""
        solution = verdict.solution
        if not (out := int(np.count_nonzero(solution.scan.left_out))):
            return verdict
        whole = screen.judged(
            screen.solver.exact.solve(solution.scan.with_all_back(), solution.cold)
        )
        if screen.is_clean(whole):
            as_good = screen.misfit(whole) < screen.misfit(solution) + TIE + 2 * (out - 1)
            return Verdict(whole) if as_good else verdict
        # Meters blamed one at a time may also add up to another fault.
        return self._hear(screen, whole, verdict) if out > 1 else verdict
