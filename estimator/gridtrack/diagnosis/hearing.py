"""One round of the contest: rivals to the meters are re-estimated, screened and costed."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple, Protocol

import numpy as np

from gridtrack.diagnosis.evidence import Evidence
from gridtrack.diagnosis.meters.identify import identify
from gridtrack.diagnosis.meters.screen import Screen, Verdict
from gridtrack.diagnosis.prices import FEW, SEVERAL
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


_cost = attrgetter("cost")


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
        misfit, kept = self._solve(heard)
        known = (self._winners[one.key] for one in nominees if one.key in self._winners)
        best, least = min(known, key=_cost, default=None), min(misfit.values(), default=math.inf)
        for place, nominee in enumerate(sorted(heard, key=lambda one: misfit[one.key])):
            is_close = place < 2 or misfit[nominee.key] < least + FEW * limit
            improves = misfit[nominee.key] <= screen.misfit(self.solution) - limit / 2
            solution, trial = kept.pop(nominee.key, None), None
            if improves and is_close:
                trial = self._trial(nominee, solution or self._estimate(nominee))
            self.costs[nominee.key] = trial.cost if trial else math.inf
            best = min(filter(None, (best, trial)), key=_cost, default=None)
        for one in nominees:
            if twin := self._heard.get(one.effect):
                self.costs.setdefault(one.key, self.costs[twin.key] - twin.price + one.price)
        if best:
            self._winners[best.key] = best
        return best

    def _estimate(self, nominee: Nominee) -> Solution:
        return self.screen.solver.exact.solve(nominee.scan, self.solution.warm)

    def _solve(
        self, nominees: list[Nominee]
    ) -> tuple[dict[Hashable, float], dict[Hashable, Solution]]:
        """By key: each one's misfit, and the best few solutions. Dozens would fill the memory."""
        misfit, kept = dict[Hashable, float](), dict[Hashable, Solution]()
        for one in nominees:
            kept[one.key] = self._estimate(one)
            misfit[one.key] = self.screen.misfit(kept[one.key])
            if len(kept) > SEVERAL:
                del kept[max(kept, key=misfit.__getitem__)]
        return misfit, kept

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
