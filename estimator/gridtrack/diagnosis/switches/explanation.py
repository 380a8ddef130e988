"""Wrong switches in the contest: claiming, adopting, retracting and confirming."""

from dataclasses import replace
from functools import partial
from itertools import islice
from typing import cast

import numpy as np

from gridtrack.arrays import Bools
from gridtrack.diagnosis.evidence import Evidence
from gridtrack.diagnosis.hearing import Claim, Hearing, Trial
from gridtrack.diagnosis.meters.screen import Screen, Verdict
from gridtrack.diagnosis.prices import FEW, RETRACT_WITHIN, TIE
from gridtrack.diagnosis.switches.positions import Finding, Move, Positions
from gridtrack.diagnosis.switches.search import Lead, Search
from gridtrack.solvers.solution import Solution
from gridtrack.timeline.line import Timeline


class WrongSwitches:
    def __init__(self, positions: Positions, timeline: Timeline, may_wait: bool) -> None:
        self._positions, self._timeline, self._may_wait = positions, timeline, may_wait

    @property
    def has_findings(self) -> bool:
        return bool(self._positions.findings)

    def contend(self, hearing: Hearing, evidence: Evidence) -> Claim | None:
        search = Search(hearing, evidence, self._positions)
        found = search.run()
        return found and Claim(found[0], partial(self._adopt, hearing, search, *found))

    def _adopt(self, hearing: Hearing, search: Search, best: Trial, lead: Lead) -> None:
        positions, screen, move = self._positions, hearing.screen, cast(Move, best.key)
        positions.flip(move)
        if wrong := move & positions.overruled:
            finding = Finding(wrong, search.rivals(best), search.evidence(best, lead))
            margin = screen.misfit(hearing.solution) - best.cost
            if self._may_wait and margin < screen.limits.sure.residual - screen.limits.residual:
                finding = replace(finding, unconfirmed_at=self._timeline.now)
            positions.findings.append(finding)

    def retract(self, screen: Screen, verdict: Verdict) -> Verdict:
        """Go back to the reported positions, for all findings or one, where they fit as well."""
        positions = self._positions
        if not positions.findings:
            return verdict
        # Beside widened readings anything seems to fit.
        in_doubt = self._timeline.ageing.in_doubt
        moves = [
            one.wrong
            for one in positions.findings
            if not (self._near(one, verdict.solution) & in_doubt).any()
        ]
        for move in filter(None, dict.fromkeys([frozenset[int]().union(*moves), *moves])):
            # The meters blamed under the inferred positions get a new hearing too.
            scan = verdict.solution.scan.with_all_back().switched(move)
            as_reported = screen.solver.exact.solve(scan, verdict.solution.warm)
            if as_reported.converged or verdict.blamed:
                rival = screen.run(as_reported, most_removals=verdict.blamed)
                if screen.cost(rival) < screen.cost(verdict) + RETRACT_WITHIN:
                    positions.flip(move)
                    return self.retract(screen, rival)
        return verdict

    def conclude(self, screen: Screen, verdict: Verdict) -> Verdict:
        """Confirm the findings whose readings are in, and try unknown switches the other way."""
        positions, time = self._positions, self._timeline.latest.time
        if not (positions.findings or positions.unknown):
            return verdict
        periodic = ~self._timeline.on_change & verdict.solution.used[: len(time)]
        for finding in [one for one in positions.findings if one.unconfirmed_at > -np.inf]:
            if (
                time[self._near(finding, verdict.solution) & periodic] > finding.unconfirmed_at
            ).all():
                verdict = self.retract(screen, verdict)
                positions.findings = [
                    replace(one, unconfirmed_at=-np.inf) if one is finding else one
                    for one in positions.findings
                ]
        for switch in list(islice(positions.unknown, FEW + 1)):
            solution = verdict.solution
            other = screen.solver.exact.solve(solution.scan.switched([switch]), solution.warm)
            gain = screen.misfit(solution) + verdict.kept_cost - screen.misfit(other)
            if gain > TIE:
                positions.flip(frozenset([switch]))
                verdict = screen.run(other)
            positions.note_check(switch, verified=bool(abs(gain) > TIE))
        return verdict

    def _near(self, finding: Finding, solution: Solution) -> Bools:
        """By point: it is in a substation of the finding."""
        station, ends = self._positions.station, self._positions.network.switch_ends
        stations = station[np.concatenate([buses[list(finding.wrong)] for buses in ends])]
        return np.isin(station[solution.model.bus[solution.problem.meters]], stations)
