"""One round of the contest: rivals to the meters are re-estimated, screened and costed."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from gridtrack.diagnosis.evidence import Evidence
from gridtrack.diagnosis.meters.identify import identify
from gridtrack.diagnosis.meters.screen import Screen, Verdict
from gridtrack.diagnosis.prices import FEW
from gridtrack.solvers.scan import Scan
from gridtrack.solvers.solution import Solution


class Nominee(NamedTuple):
    key: Hashable  # what it changes, in its own kind's terms
    scan: Scan
    price: float
    effect: Hashable  # equal for nominees that give the same equations, as switches in series do


class Trial(NamedTuple):
    key: Hashable
    cost: float
    unscreened: Solution
    verdict: Verdict


class Claim(NamedTuple):
    """A kind's best trial, and what to do if it wins."""

    trial: Trial
    adopt: Callable[[], None]


class Explanation(Protocol):
    """A kind of fault in the model. Its findings stand from scan to scan."""

    @property
    def has_findings(self) -> bool: ...

    def contend(self, hearing: "Hearing", evidence: Evidence) -> Claim | None:
        """Nominate by the one test, and have the hearing confirm the nominees."""

    def retract(self, screen: Screen, verdict: Verdict) -> Verdict:
        """Give up the findings without which the readings fit as well."""


class Hearing:
    def __init__(self, screen: Screen, solution: Solution, by_meters: Verdict, trials: int) -> None:
        self.screen, self.solution, self.by_meters = screen, solution, by_meters
        self.trials_left = trials
        self.costs: dict[Hashable, float] = {}  # by key; infinite for those that fell out early
        self._heard: dict[Hashable, Nominee] = {}  # by effect: the cheapest
        self._winners: dict[Hashable, Trial] = {}  # by key. The others' factors are let go.
        newly = by_meters.solution.scan.left_out & ~solution.scan.left_out
        self.blamed = int(np.count_nonzero(newly)) + len(by_meters.kept)

    def decide(self, explanations: Sequence[Explanation]) -> Claim | None:
        """The cheapest claim, if it is cheaper than blaming meters."""
        winner, to_beat = None, self.screen.cost(self.by_meters)
        for evidence in self._evidence():
            for explanation in explanations:
                claim = explanation.contend(self, evidence)
                if claim and claim.trial.cost < to_beat:
                    winner, to_beat = claim, claim.trial.cost
                    if self.explains_all(winner.trial):
                        return winner
            if not self.trials_left:
                break
        return winner

    def confirm(self, nominees: Sequence[Nominee]) -> Trial | None:
        """Estimate with each. Screening costs far more, so only the front runners get that."""
        screen, limit = self.screen, self.screen.limits.residual
        heard: list[Nominee] = []
        for one in nominees:
            twin = self._heard.get(one.effect)
            is_new = twin is None or one.price < twin.price
            if is_new and one.key not in self.costs and len(heard) < self.trials_left:
                heard = [*(other for other in heard if other is not twin), one]
                self._heard[one.effect] = one
        self.trials_left -= len(heard)
        solved = [(one, screen.solver.exact.solve(one.scan, self.solution.warm)) for one in heard]
        solved.sort(key=lambda pair: screen.misfit(pair[1]))
        trials = [self._winners[one.key] for one in nominees if one.key in self._winners]
        for place, (nominee, solution) in enumerate(solved):
            misfit = screen.misfit(solution)
            is_close = place < 2 or misfit < screen.misfit(solved[0][1]) + FEW * limit
            improves = misfit <= screen.misfit(self.solution) - limit / 2
            trial = self._trial(nominee, solution) if improves and is_close else None
            self.costs[nominee.key] = trial.cost if trial else math.inf
            trials += [trial] if trial else []
        for one in nominees:
            if twin := self._heard.get(one.effect):
                self.costs.setdefault(one.key, self.costs[twin.key] - twin.price + one.price)
        if best := min(trials, key=lambda trial: trial.cost, default=None):
            self._winners[best.key] = best
        return best

    def explains_all(self, trial: Trial) -> bool:
        verdict = trial.verdict
        blames_more = (verdict.solution.scan.left_out & ~self.solution.scan.left_out).any()
        return not (blames_more or verdict.kept) and self.screen.objective_passes(verdict.solution)

    def _trial(self, nominee: Nominee, solution: Solution) -> Trial | None:
        # With no rival to beat, anything that converges would win, so it must explain it all.
        has_rival = self.by_meters.solution.converged
        verdict = self.screen.run(solution, self.blamed if has_rival else 2)
        if not (has_rival or self.screen.objective_passes(verdict.solution)):
            return None
        return Trial(nominee.key, self.screen.cost(verdict) + nominee.price, solution, verdict)

    @cached_property
    def _first_evidence(self) -> Evidence:
        if self.solution.converged:
            return Evidence(self.solution)
        start = self.by_meters.solution.warm
        return Evidence(self.screen.solver.exact.linearise(self.solution.scan, start))

    def _evidence(self) -> Iterator[Evidence]:
        """As the readings are, and then without the worst meters, which may hide another fault."""
        evidence, solver = self._first_evidence, self.screen.solver.exact
        yield evidence
        for _ in range(min(FEW, self.blamed - 1) - 1):
            rows = [suspect.row for suspect in identify(evidence, self.screen.price, [])]
            worst = sorted(rows, key=lambda row: -evidence.score[row])[:1]
            scan, start = solver.spare(evidence.solution.scan, worst, evidence.solution.warm)
            if scan is evidence.solution.scan or not (rest := solver.solve(scan, start)).converged:
                return
            yield (evidence := Evidence(rest))
