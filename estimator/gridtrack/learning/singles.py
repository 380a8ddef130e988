"""Finding, sizing and ending single faults in the history of blocks."""

from collections.abc import Sequence
from functools import partial
from typing import Protocol

import numpy as np

from gridtrack.arrays import Bools
from gridtrack.diagnosis.corrections import SPREAD, Correction, Corrections, Key
from gridtrack.diagnosis.equipment import Equipment
from gridtrack.diagnosis.evidence import Evidence
from gridtrack.diagnosis.prices import AGREES
from gridtrack.learning.history import BLOCK_REPORTS, History
from gridtrack.learning.study import add_up, choose, gross_fault
from gridtrack.memory import Remembers
from gridtrack.network.parameters import PARAMETERS
from gridtrack.solvers.solution import Solution

_ROWS_LOOKED_AT = 4  # round the worst
_CANDIDATES = 8  # parameters that get the test on every block
_WORTH_A_STUDY = 0.8  # of the price, by the running sums alone
_MOST_CHANGES = 4  # in one study
_PATIENT_BLOCKS = 3  # so long a tie between faults may wait to be broken
_URGENT = 12.0  # times the price: too large a fault to leave in for that
_ENDED = 1.5  # deviations below what a bias would show in one reading
_SIZING_ROUNDS = 3
_AMID_SPREAD = 3.0  # times the price, for what the fit of all parameters leaves in the residuals
_LARGEST_GAIN_ERROR = 0.5  # of a meter that single scans do not show


class Solve(Protocol):
    def __call__(self, back: Sequence[int] = ()) -> list[Evidence]:
        """The blocks as now corrected, and with these points back in."""


class Singles(Remembers):
    PLAIN = ("_waited", "_turn")

    def __init__(
        self,
        corrections: Corrections,
        equipment: Equipment,
        history: History,
        watched: Bools,
        price: float,
    ) -> None:
        self._corrections, self._equipment, self._history = corrections, equipment, history
        self._watched, self._plain_price = watched, price
        self._waited = 0  # blocks, for a tie to be broken
        self._latest = np.empty(0)  # the last scan's normalized residuals
        self._turn = 0  # among the meters that are blamed

    @property
    def _price(self) -> float:
        return self._plain_price * (_AMID_SPREAD if SPREAD in self._corrections.found else 1)

    def nominees(self, like: Solution) -> list[Key]:
        """By the running sums, taken as the residuals of one scan. None, if nothing comes close."""
        pooled, points = self._history.pooled(), like.problem.meters
        run, worst = divmod(int(np.argmax(abs(pooled))), points.stop)
        if _ROWS_LOOKED_AT * pooled[run, worst] ** 2 < self._price:
            return []
        residual = np.zeros(len(like.h))
        residual[points] = pooled[run] * np.sqrt(
            np.nan_to_num(like.residual_variance[points], posinf=0)
        )
        evidence, rows = Evidence(like, residual), [worst]
        if np.isfinite(evidence.variance[worst]):
            alike = evidence.likeness(worst) * evidence.score
            rows = np.argsort(-alike)[:_ROWS_LOOKED_AT].tolist()
        tests = evidence.likeliest(self._equipment.likely(evidence))
        best = max([pooled[run, worst] ** 2, *(test.gain for test in tests.values())])
        if best < _WORTH_A_STUDY * self._price:
            return []
        meters = [row for row in rows if row < points.stop and self._watched[row]]
        faults = [("bias", row) for row in meters]
        faults += [("gain", row) for row in meters if not like.model.traits.wraps[row]]
        standing = [
            k
            for k in (*tests, *self._equipment.near(like, rows, PARAMETERS))
            if k in self._corrections.found
        ]
        return list(dict.fromkeys([*faults, *standing, *list(tests)[:_CANDIDATES]]))

    def one_explains(self, evidence: Evidence) -> bool:
        """Whether a single parameter accounts for most of a block's misfit."""
        solution, tests = evidence.solution, evidence.likeliest(self._equipment.likely(evidence))
        return any(2 * test.gain > evidence.objective - solution.dof for test in tests.values())

    def study(self, like: Solution, solve: Solve, keys: list[Key]) -> None:
        """Weigh the nominees, and then what stands against its rivals."""
        solved, self._latest = solve(), like.normalized
        if solved and self._explain_gross(solved):
            self._history.sum_again(solved := solve())
        solved = (solved and self._clear_a_meter(solved, solve)) or solved
        for _ in range(_MOST_CHANGES):
            keys = self._with_common_causes(like, keys)
            if not (solved and keys and (changed := self._contest(solved, keys, solve))):
                break
            solved, keys = changed, self.nominees(like)
        for key in self._corrections.sized if solved else ():
            if key in (found := self._corrections.found) and key not in keys:
                solved = self._contest(solved, [key, *found[key].rivals], solve) or solved

    def _with_common_causes(self, like: Solution, keys: list[Key]) -> list[Key]:
        """One parameter may account both for a nominated meter and for one corrected beside it."""
        rows = [row for what, row in keys if what == "bias"]
        beside = [
            (what, row)
            for what, row in self._corrections.sized
            if what not in PARAMETERS and like.model.overlaps(row, [r for r in rows if r != row])
        ]
        if not beside:
            return keys
        shared = self._equipment.near(like, [row for _, row in beside], PARAMETERS)
        return list(dict.fromkeys([*keys, *beside, *shared]))

    def _explain_gross(self, solved: list[Evidence]) -> bool:
        found, solutions = dict(self._corrections.found), [one.solution for one in solved]
        is_out = solutions[-1].scan.left_out[: len(self._watched)] & self._watched
        for row in np.flatnonzero(is_out).tolist():
            was_in = [k for k, one in enumerate(solutions) if not one.scan.left_out[row]]
            # The block in which it began holds good readings too.
            since = solutions[was_in[-1] + 1 if was_in else 0 :]
            if len(since) > 1 and (fault := gross_fault(since, row)):  # or it may be passing
                found[fault[0]] = fault[1]
                self._history.keep_last(min(len(since), len(self._history.blocks)))
        if has_changed := len(found) > len(self._corrections.found):
            self._corrections.adopt(found)
        return has_changed

    def _clear_a_meter(self, solved: list[Evidence], solve: Solve) -> list[Evidence]:
        """In one scan a wrong parameter can look just like one bad meter. A moving load tells."""
        recent = [
            one.solution.scan.left_out[: len(self._watched)] for one in solved[-_PATIENT_BLOCKS:]
        ]
        rows = np.flatnonzero(np.all(recent, axis=0) & self._watched)
        if len(solved) < _PATIENT_BLOCKS or not len(rows):
            return []
        self._turn += 1
        row = int(rows[self._turn % len(rows)])
        if not (whole := solve([row])[-_PATIENT_BLOCKS:]):
            return []
        near = self._equipment.near(whole[-1].solution, [row], PARAMETERS)
        keys = list(whole[-1].likeliest(near))[:_CANDIDATES]
        scores = add_up(whole, [("bias", row), ("gain", row), *keys]).scores()[-1]
        is_plain = scores.max() > scores[:2].max() + self._price
        return self._contest(whole, keys, partial(solve, [row]), solved) if is_plain else []

    def _contest(
        self, solved: list[Evidence], keys: list[Key], solve: Solve, rival: Sequence[Evidence] = ()
    ) -> list[Evidence]:
        """The blocks solved again, if the corrections have changed by more than their noise.

        A `rival` explains the same blocks otherwise, and the corrections have to fit as well.
        """
        corrections, before = self._corrections, self._corrections.found
        sums = add_up(solved, keys)
        scores = sums.scores().max(axis=1)
        is_news = scores.max() > self._price
        run = int(scores.argmax()) if is_news else len(solved) - 1
        # The first block of a run may be from before the fault began.
        run -= bool(is_news and run and scores[run - 1] > self._price)
        standing = {key: before[key] for key in keys if key in before}
        chosen = choose(sums, run, standing, self._price)
        if not is_news and chosen.keys() >= standing.keys():
            if standing:
                corrections.adopt(
                    {**before, **{k: _resized(one, chosen[k]) for k, one in standing.items()}}
                )
            return []
        if any(self._may_wait(key, one, run) for key, one in chosen.items() if key not in standing):
            self._waited += 1
            return []
        self._waited = 0
        chosen = {key: one for key, one in chosen.items() if self._is_plausible(key, one.size)}
        if not (chosen or standing):
            return []
        for key in chosen.keys() & standing.keys():
            chosen[key] = chosen[key]._replace(told=standing[key].told or standing[key][:2])
        corrections.adopt({key: one for key, one in before.items() if key not in standing} | chosen)
        blocks, self._history.blocks = self._history.blocks, self._history.blocks[-run - 1 :]
        try:
            after = self._size_exactly(list(chosen), solve)
        except np.linalg.LinAlgError:  # unconfirmed, like any other trial that fails
            after = []
        # The linear model can promise a fall in J that the true one does not keep.
        was, now, by_rival = (
            sum(one.objective for one in some[-run - 1 :]) for some in (solved, after, rival)
        )
        loses = (is_news and now > was - self._price / 2) or (
            rival and now > by_rival + self._price
        )
        if len(after) <= run or loses:
            corrections.adopt(before)
            self._history.blocks = blocks
            return []
        self._history.sum_again(after)
        return after

    def _is_plausible(self, key: Key, size: float) -> bool:
        if key[0] in PARAMETERS:
            return self._equipment.is_plausible(key, size)
        return key[0] != "gain" or abs(size) < _LARGEST_GAIN_ERROR

    def _may_wait(self, key: Key, one: Correction, run: int) -> bool:
        score = (one.size / one.std) ** 2 / self._price
        each = abs(one.size / one.std) / np.sqrt(BLOCK_REPORTS * (run + 1))
        if key[0] == "bias" and self._latest[key[1]] * np.sign(one.size) < each - _ENDED:
            return True  # a passing error, which the last reading does not show
        has_twin = any(what == key[0] == "bias" for what, _ in one.rivals)
        if has_twin and 2 * score > BLOCK_REPORTS * (run + 1):
            return True  # single scans show it, and their alarm names the whole set
        # Between one meter's bias and its gain, the repair is the same for now.
        is_tied = any(_place(rival) != _place(key) for rival in one.rivals)
        return is_tied and self._waited < _PATIENT_BLOCKS and score < _URGENT

    def _size_exactly(self, keys: list[Key], solve: Solve) -> list[Evidence]:
        """The first size is a linear model's. Return the blocks, solved with the last."""
        corrections = self._corrections
        for _ in range(_SIZING_ROUNDS):
            if not ((solved := solve()) and any(key[0] in PARAMETERS for key in keys)):
                return solved
            sums = add_up(solved, keys)
            inverse = np.linalg.pinv(sums.covariances[-1], hermitian=True)
            found, changes = dict(corrections.found), inverse @ sums.multipliers[-1]
            if changes @ sums.multipliers[-1] < AGREES / len(solved):
                return solved
            deviations = np.sqrt(inverse.diagonal()).tolist()
            for key, change, std in zip(keys, changes.tolist(), deviations, strict=True):
                if self._is_plausible(key, size := found[key].size + change):
                    found[key] = found[key]._replace(size=size, std=std)
            corrections.adopt(found)
        return solve()


def _place(key: Key) -> Key:
    return key if key[0] in PARAMETERS else ("meter", key[1])


def _resized(old: Correction, new: Correction) -> Correction:
    """A position among the equipment's own stays; anything else follows the growing evidence."""
    if old.step is not None or new.std > 2 * old.std:
        return old
    return old._replace(size=new.size, std=new.std, told=old.told or old[:2])
