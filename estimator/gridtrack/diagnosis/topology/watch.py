"""When to look for wrong switches, and when to doubt what was found before."""

from functools import partial

import numpy as np

from gridtrack.diagnosis.identify import INDISTINGUISHABLE
from gridtrack.diagnosis.screening import Screen, Screening, confirm_unclean
from gridtrack.diagnosis.topology.positions import SwitchPositions
from gridtrack.diagnosis.topology.search import Search, cost, moved_fit
from gridtrack.solvers.fit import Fit
from gridtrack.solvers.iteration import converge

_MOST_TRIALS_A_SCAN = 48  # estimates with switches moved; it bounds the time that a scan can take
_UNKNOWNS_CHECKED_A_SCAN = 4
_LONGEST_REVIEW_INTERVAL = 32  # scans
_ROWS_RETRIED_A_SCAN = 1000  # so a small network's reported positions are tried in every scan
_RETRACT_WITHIN = 3.0  # of J; well under what raising takes, so that a weak finding does not flap


class SwitchWatch:
    def __init__(self, switches: SwitchPositions) -> None:
        self._switches = switches
        self._was_unclean, self._searched_at_objective = False, 0.0
        self._scans = 0
        self.review_soon()

    def review_soon(self) -> None:
        self._review_interval = self._review_in = 1

    def explain(self, fit: Fit, screen: Screen, unclean: bool) -> Screening:
        """Screen a fit for bad meters and wrong switches together."""
        if unclean:
            screening = screen.run(fit.fork())
            # A misfit that lasts, and blames nothing new, need not be searched in every scan.
            blamed = (screening.fit.left_out & ~fit.left_out).any()
            if blamed or not self._was_unclean or fit.objective > 2 * self._searched_at_objective:
                self.review_soon()
            if self._review_is_due():
                self._searched_at_objective = fit.objective
                retracted = self._retract(screening, screen)
                if retracted is not screening:
                    fit, screening = retracted.fit, screen.run(retracted.fit.fork())
                screening = self._search(fit, screening, screen)
        else:
            screening = screen.run(fit) if fit.left_out.any() else Screening(fit, converged=True)
            has_findings = self._switches.findings() or screening.fit.left_out.any()
            if has_findings and not screen.in_doubt and self._review_is_due():
                screening = self._review(screening, screen)
            elif self._scans % (1 + len(fit.value) // _ROWS_RETRIED_A_SCAN) == 0:
                screening = self._retract(screening, screen)
        self._was_unclean, self._scans = unclean, self._scans + 1
        return self._check_unknown(screening, screen) if screening.converged else screening

    def _review_is_due(self) -> bool:
        self._review_in -= 1
        if self._review_in > 0:
            return False
        self._review_in = self._review_interval = min(
            4 * self._review_interval, _LONGEST_REVIEW_INTERVAL
        )
        return True

    def _review(self, screening: Screening, screen: Screen) -> Screening:
        """Test old findings again: those that the readings merely tolerate would never end."""
        screening = self._retract(screening, screen)
        if not screening.fit.left_out.any():
            return screening
        # With several points out, the rest may agree on a false state. So start again from nothing.
        whole = screening.fit.fork_with_all_points()
        whole.prepare()
        whole.restart(None)
        if converge(whole) and not confirm_unclean(whole, screen.budget):
            margin = INDISTINGUISHABLE + 2 * (np.count_nonzero(screening.fit.left_out) - 1)
            is_better = cost(Screening(whole, True), 0) < cost(screening, 0) + margin
            return Screening(whole, True) if is_better else screening
        # Meters blamed one at a time may also add up to a switch.
        several = np.count_nonzero(screening.fit.left_out) > 1
        return self._search(whole, screening, screen) if several else screening

    def _retract(self, screening: Screening, screen: Screen) -> Screening:
        """Go back to the reported positions, for all alarms or for one, where they fit as well."""
        limit, moves = screen.budget.residual_limit, self._switches.overruled()
        if not moves or screen.in_doubt:
            return screening
        everything = frozenset[int]().union(*moves)
        for move in dict.fromkeys([everything, *moves]):
            # The meters blamed under the inferred positions get a new hearing too.
            blamed = int(np.sum(screening.fit.left_out)) + len(screening.kept)
            as_reported = moved_fit(screening.fit.fork_with_all_points(), move)
            if as_reported.solved or blamed:
                rival = screen.run(as_reported, most_removals=blamed)
                if cost(rival, limit) < cost(screening, limit) + _RETRACT_WITHIN:
                    self._switches.flip(move)
                    screening = rival
                    if not self._switches.findings():
                        break
        return screening

    def _search(self, fit: Fit, screening: Screening, screen: Screen) -> Screening:
        switches, trials_left = self._switches, _MOST_TRIALS_A_SCAN
        price = partial(switches.price, of_meter=screen.budget.residual_limit)
        while trials_left:
            search = Search(fit, screening, screen, switches.station, price, trials_left)
            if (diagnosis := search.run()) is None:
                break
            switches.adopt(diagnosis, fit)
            fit, screening = diagnosis.best.unscreened, diagnosis.best.screening
            trials_left = search.trials_left
            if fit.solved and not confirm_unclean(fit, screen.budget):
                break
        return screening

    def _check_unknown(self, screening: Screening, screen: Screen) -> Screening:
        """Try a few unknown switches the other way, taking turns from scan to scan."""
        limit = screen.budget.residual_limit
        for switch in self._switches.unknown()[:_UNKNOWNS_CHECKED_A_SCAN]:
            other = moved_fit(screening.fit, frozenset([switch]))
            gain = cost(screening, limit) - cost(Screening(other, other.solved), limit)
            if gain > INDISTINGUISHABLE:
                self._switches.flip(frozenset([switch]))
                screening = screen.run(other)
            self._switches.note_check(switch, verified=bool(abs(gain) > INDISTINGUISHABLE))
        return screening
