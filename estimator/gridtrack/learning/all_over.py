"""Parameters that are off all over: when to believe it, to fit again, and to end it."""

from collections.abc import Callable, Sequence

import numpy as np

from gridtrack.arrays import Bools, Floats
from gridtrack.diagnosis.corrections import SPREAD, Correction, Corrections
from gridtrack.diagnosis.evidence import Evidence
from gridtrack.diagnosis.meters.identify import identify
from gridtrack.diagnosis.prices import MOST_SUSPECTS, SEVERAL, Limits
from gridtrack.learning.history import BLOCK_REPORTS, MOST_BLOCKS, History
from gridtrack.learning.singles import Singles
from gridtrack.learning.spread import SpreadFit
from gridtrack.learning.watch import Block
from gridtrack.memory import Remembers
from gridtrack.solvers.solution import Solution

_DIFFUSE = 7.0  # deviations of a block's mean score
_FITTED_BLOCKS, _ROUND_BLOCKS = 4, 3  # in a fit, and for which it is iterated
_SOLVES_A_SCAN, _FIRST_SOLVES = 4, 60
_LEFT_SHARE = 0.25  # of the misfit; a fit that leaves more has not found its cause
_RESTORED_EXCESS = 0.5  # of a block's J over its degrees of freedom, which is 5% of one scan's
_ALLOWANCE_FORGETTING = 0.8
_LARGEST_RISE = 4.0  # of a point's allowance, by one score, so that a gross error earns none

Solve = Callable[[list[Block], Sequence[int]], list[Evidence]]  # with these points back in


class AllOver(Remembers):
    BY_POINT = ("_allowance",)
    PLAIN = ("_blocks", "_due_at", "_is_restored")

    def __init__(
        self, corrections: Corrections, history: History, singles: Singles, limits: Limits
    ) -> None:
        self._corrections, self._history, self._singles = corrections, history, singles
        self._limits, self._allowance = limits, np.ones(len(corrections.points))
        self.fit: SpreadFit | None = None
        self._blocks, self._due_at, self._is_restored = 0, 0, False

    @property
    def allowance(self) -> Floats | None:
        """By point: the factor on its limit, while this stands."""
        return np.maximum(self._allowance, 1) if SPREAD in self._corrections.found else None

    @property
    def hides_single_faults(self) -> bool:
        return SPREAD in self._corrections.found and not self._is_restored

    def see(self, solution: Solution, new: Bools) -> None:
        if SPREAD in self._corrections.found:
            allowance, points = self._allowance, solution.problem.meters
            most = _LARGEST_RISE * allowance + self._limits.residual
            change = np.minimum(solution.normalized[points] ** 2, most) - allowance
            allowance += (1 - _ALLOWANCE_FORGETTING) * change * (new & solution.used[points])
        if self.fit:
            self.fit.iterate(_SOLVES_A_SCAN)

    def study(self, solve: Solve, dof: int) -> None:
        """After each block."""
        self._blocks, excess = self._blocks + 1, self._history.newest_mean_score - 1
        if self._blocks < self._due_at:
            return
        if SPREAD in self._corrections.found:
            self._refit(solve, excess)
        elif excess > _DIFFUSE * np.sqrt(2 / max(dof, 1)) and (
            solved := solve(self._history.blocks[-1:], self._crowd())
        ):
            self._try(solved[0])

    def _crowd(self) -> list[int]:
        """The blamed points, if they are too many to be bad meters."""
        blamed = np.flatnonzero(np.any([block.sigma < 0 for block in self._history.blocks], axis=0))
        return list(blamed) if len(blamed) >= SEVERAL else []

    def _try(self, block: Evidence) -> None:
        """Adopt it if it does away with most of many suspects, as single faults would not."""
        corrections, dof, points = (
            self._corrections,
            block.solution.dof,
            block.solution.problem.meters,
        )
        suspects = identify(block, np.full(len(block.residual), self._limits.residual), [])
        left = block.objective - sum(score for _, score in suspects[:SEVERAL])
        if left < self._limits.objective(dof) or self._singles.one_explains(block):
            return
        fit = SpreadFit([block], np.zeros_like(corrections.spread))
        fit.iterate(_FIRST_SOLVES)
        after = Evidence(block.solution, fit.newest_residual(corrected=True))
        if (
            after.objective - dof > _LEFT_SHARE * (block.objective - dof)
            and len(suspects) < MOST_SUSPECTS
        ):
            self._due_at = self._blocks + MOST_BLOCKS
            return
        corrections.spread = fit.shares
        corrections.adopt({**corrections.found, SPREAD: Correction(*fit.typical_share())})
        # At other operating points, a part of what the fit explained here comes back.
        self._allowance[:] = (np.maximum(after.score, 1) + block.score / BLOCK_REPORTS**2)[points]
        self._is_restored = False
        self._history.keep_last(1)

    def _refit(self, solve: Solve, excess: float) -> None:
        """Apply the last round's result, and begin another; seldom, once the fit is restored."""
        corrections, blocks = self._corrections, self._history.blocks
        self._is_restored = excess < _RESTORED_EXCESS and len(blocks) == MOST_BLOCKS
        if fit := self.fit:
            old, corrections.spread = corrections.found[SPREAD], fit.shares
            new = Correction(*fit.typical_share(), told=old.told or old[:2])
            corrections.adopt({**corrections.found, SPREAD: new})
            self._history.keep_last(len(blocks))
        self.fit, self._due_at = None, self._blocks + _ROUND_BLOCKS
        if self._is_restored and self._blocks % MOST_BLOCKS >= _ROUND_BLOCKS:
            return
        if solved := solve(blocks[:: -len(blocks) // _FITTED_BLOCKS][::-1], self._crowd()):
            self.fit, newest = SpreadFit(solved, corrections.spread), solved[-1]
            as_filed = Evidence(newest.solution, self.fit.newest_residual(corrected=False))
            if as_filed.objective < min(
                newest.objective, self._limits.objective(newest.solution.dof)
            ):
                corrections.spread = np.zeros_like(corrections.spread)
                corrections.surprise(corrections.without(SPREAD))
