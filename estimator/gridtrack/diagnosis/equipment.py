"""A moved tap, a switched shunt or a wrong line parameter as an explanation of one scan."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np

from gridtrack.arrays import Bools
from gridtrack.diagnosis.corrections import Correction, Corrections, Key
from gridtrack.diagnosis.evidence import Evidence
from gridtrack.diagnosis.hearing import Claim, Hearing, Nominee
from gridtrack.diagnosis.meters.screen import Screen, Verdict
from gridtrack.diagnosis.prices import (
    AGREES,
    BEAM,
    CROWD_SHARE,
    FEW,
    LARGEST_SHIFT_RAD,
    LARGEST_TAP_MOVE,
    MOVED_GRID_METERS,
    ROUGH_SHARE,
    SEVERAL,
    SWITCH_PRICE,
    TIE,
    WORTH_A_TRIAL,
)
from gridtrack.model.settings import positioned, step_values
from gridtrack.network.parameters import LINE_PARAMETERS, PARAMETERS, SETTINGS
from gridtrack.solvers.scan import Scan
from gridtrack.solvers.solution import Solution


class _Guess(NamedTuple):
    key: Key
    correction: Correction


class Equipment:
    def __init__(self, corrections: Corrections) -> None:
        self._corrections, self._network = corrections, corrections.network

    @property
    def has_findings(self) -> bool:
        return False  # a finding that has ended spoils the scan, or else is the learner's to end

    @cached_property
    def _adjustable(self) -> dict[str, Bools]:
        """By branch or bus: where each parameter can be other than the file says."""
        network, branches, every = self._network, self._network.branches, slice(None)
        has = {what: network.parameters.value(what, every) != 0 for what in PARAMETERS}
        from_kv, to_kv = (
            network.buses.base_kv[ends] for ends in (branches.from_bus, branches.to_bus)
        )
        has["tap"] = (abs(branches.tap) != 1) | (from_kv != to_kv)
        stepped = [(one.quantity, one.branch) for one in network.tap_changers]
        banks = [("shunt", bank.bus) for bank in network.shunt_banks]
        for what, element in (*stepped, *banks, *self._corrections.devices.values()):
            has[what][element] = True
        return has

    def near(self, solution: Solution, rows: list[int], wanted: tuple[str, ...]) -> list[Key]:
        """The parameters that these rows depend on."""
        model, node = solution.model, solution.model.node_of_bus
        at_rows = np.isin(node, node[model.bus[rows]])
        branches = np.flatnonzero(at_rows[self._network.terminal_bus].reshape(-1, 2).any(axis=1))
        branches = branches[solution.frame.closed[branches]]
        elements = dict.fromkeys(wanted, branches) | {"shunt": np.flatnonzero(at_rows)}
        return [
            (w, e) for w in wanted for e in elements[w][self._adjustable[w][elements[w]]].tolist()
        ]

    def likely(self, evidence: Evidence, least_gain: float = 0.0) -> list[Key]:
        """From the whole network, since a wrong reactance can show anywhere round its loop."""
        gains = [evidence.rough_test(what)[1] * self._adjustable[what] for what in PARAMETERS]
        ends = np.cumsum([len(one) for one in gains])
        best = np.argsort(-(joined := np.concatenate(gains)))[: BEAM + SEVERAL]
        best = best[joined[best] > max(1.0, ROUGH_SHARE * least_gain)]
        kinds = np.searchsorted(ends, best, "right").tolist()
        return [
            (PARAMETERS[k], int(at - ends[k] + len(gains[k])))
            for k, at in zip(kinds, best, strict=True)
        ]

    def is_plausible(self, key: Key, size: float) -> bool:
        filed = float(self._network.parameters.value(*key))
        if key[0] in LINE_PARAMETERS:  # further, the branch is as good as open, or a short
            return bool(1 / FEW < 1 + size / filed < FEW)
        largest = {"tap": LARGEST_TAP_MOVE * filed, "shift": LARGEST_SHIFT_RAD, "shunt": np.inf}
        return abs(size) < largest[key[0]]

    def contend(self, hearing: Hearing, evidence: Evidence) -> Claim | None:
        screen, corrections, scan = hearing.screen, self._corrections, hearing.solution.scan
        prices = dict(self._guesses(hearing, evidence))
        nominees = [
            Nominee(guess, self._scan_with(scan, guess), prices[guess], guess) for guess in prices
        ]
        if (best := hearing.confirm(nominees)) is None:
            return None
        chosen, by_meters = cast(_Guess, best.key), hearing.by_meters
        tied = best.cost - prices[chosen] + TIE
        others = (guess for guess in prices if guess != chosen and guess in hearing.costs)
        rivals = [guess.key for guess in others if hearing.costs[guess] - prices[guess] < tied]
        is_cleared = by_meters.solution.scan.left_out & ~best.verdict.solution.scan.left_out
        cleared = {*np.flatnonzero(is_cleared).tolist(), *by_meters.kept} - {*best.verdict.kept}
        if len(cleared) == 1 and screen.cost(by_meters) - screen.limits.residual < tied:
            rivals += [("bias", row) for row in cleared if row < len(corrections.points)]
        correction = chosen.correction._replace(rivals=tuple(rivals))
        return Claim(
            best, partial(corrections.surprise, {**corrections.found, chosen.key: correction})
        )

    def retract(self, screen: Screen, verdict: Verdict) -> Verdict:
        """Undo each correction beside a blamed point that the scan plainly fits better without."""
        corrections = self._corrections
        for key in [*corrections.sized, *(key for key in corrections.found if key[0] == "sign")]:
            solution = verdict.solution
            blamed = [*np.flatnonzero(solution.scan.left_out).tolist(), *verdict.kept]
            is_near = (
                key in self.near(solution, blamed, PARAMETERS)
                if key[0] in PARAMETERS
                else solution.model.overlaps(key[1], blamed)  # its neighbours may take the blame
            )
            if is_near:
                scan = corrections.scan_with(
                    solution.scan.with_all_back(), corrections.without(key)
                )
                rival = screen.run(screen.solver.exact.solve(scan, solution.warm), verdict.blamed)
                if screen.cost(rival) < screen.cost(verdict) - TIE:
                    corrections.surprise(corrections.without(key))
                    verdict = rival
        return verdict

    def _scan_with(self, scan: Scan, guess: _Guess) -> Scan:
        return self._corrections.scan_with(
            scan, {**self._corrections.found, guess.key: guess.correction}
        )

    def _guesses(self, hearing: Hearing, evidence: Evidence) -> Iterator[tuple[_Guess, float]]:
        """The most collinear parameters, each with its size and its price."""
        solution, limits, score = evidence.solution, hearing.screen.limits, evidence.score
        # What one meter explains, a line parameter is too dear for.
        is_lone = hearing.blamed == 1
        least = max(limits.sure.residual, WORTH_A_TRIAL * score.max(initial=0.0) * is_lone)
        is_left = not hearing.screen.objective_passes(hearing.by_meters.solution)
        if hearing.blamed >= SEVERAL or is_left:  # below this, it is only one of a crowd
            least = max(least, CROWD_SHARE * (evidence.objective - solution.dof))
        if is_lone:
            keys = self.near(solution, np.argsort(-score)[:FEW].tolist(), SETTINGS)
        else:
            keys = self.likely(evidence, least)
        tests = evidence.likeliest(keys)
        ranked = list(tests)[:FEW]
        for key in ranked:
            is_worth = tests[key].gain > max(least, WORTH_A_TRIAL * tests[ranked[0]].gain)
            size = tests[key].size.item()
            if is_worth and (sized := self._sized(hearing.screen, solution, key, size)):
                yield self._priced(key, sized, limits.residual)

    def _sized(
        self, screen: Screen, solution: Solution, key: Key, change: float
    ) -> Correction | None:
        """Newton's method on the one parameter."""
        corrections, scan = self._corrections, solution.scan
        size = corrections.found[key].size if key in corrections.found else 0.0
        for _ in range(FEW):
            if key[0] in LINE_PARAMETERS:  # a step of the linear model could turn its sign
                change = max(change, -float(abs(scan.parameters.value(*key))) / 2)
            if not self.is_plausible(key, size := size + change):
                return None
            trial = self._scan_with(scan, _Guess(key, Correction(size, 0.0)))
            if not (solution := screen.solver.exact.solve(trial, solution.warm)).converged:
                return None
            test = Evidence(solution).test_of([key])
            change = test.size.item()
            if test.gain < 1:
                break
        return Correction(float(size + change), test.deviation.item())

    def _priced(self, key: Key, free: Correction, of_meter: float) -> tuple[_Guess, float]:
        """At the nearest position that the equipment is known to have, if that fits."""
        corrections, network = self._corrections, self._network
        meters = MOVED_GRID_METERS if key[0] in LINE_PARAMETERS else 1
        price = 0.0 if key in corrections.found else of_meter * meters
        reported = float(positioned(network, corrections.reported).value(*key))
        known: dict[int | None, float] = dict(step_values(network, key).items())
        if key[0] == "shunt" and not known:
            filed = float(network.parameters.value(*key))
            known = {None: min(0.0, filed, key=lambda value: abs(value - reported - free.size))}
        step = min(known, key=lambda at: abs(known[at] - reported - free.size), default=None)
        size = known[step] - reported if known else 0.0
        if size and (size - free.size) ** 2 < AGREES * free.std**2:
            # A shunt and its Q meter look alike. A size that equals a bank's tells for the shunt.
            price += -TIE - FEW if key[0] == "shunt" else SWITCH_PRICE
            return _Guess(key, Correction(size, free.std, step)), price
        return _Guess(key, free), price + SWITCH_PRICE
