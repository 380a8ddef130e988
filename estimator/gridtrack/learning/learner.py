"""When to close a block, and what to study. The readings alone decide, so a replay matches."""

import zlib
from functools import cached_property
from typing import Any

import numpy as np

from gridtrack.arrays import Bools, Floats
from gridtrack.diagnosis.corrections import ALL_NOISE, SPREAD, Correction, Corrections
from gridtrack.diagnosis.evidence import Evidence
from gridtrack.diagnosis.examiner import Examiner
from gridtrack.diagnosis.meters.identify import identify
from gridtrack.diagnosis.prices import MOST_SUSPECTS, SEVERAL, chi_square_limit
from gridtrack.learning.health import Noise, common_noise, frozen
from gridtrack.learning.history import BLOCK_REPORTS, MOST_BLOCKS, History
from gridtrack.learning.singles import Singles
from gridtrack.learning.spread import SpreadFit
from gridtrack.learning.watch import Watch
from gridtrack.memory import Match, Memory, Remembers
from gridtrack.solvers.solution import Solution
from gridtrack.solvers.solver import Solver
from gridtrack.timeline.line import Timeline

_HURRIED_REPORTS = 3  # of each point, for a block in a flood
_FALSE_SHARE = 3e-4  # of the false-alarm rate, for each block: under 1 in 100,000 scans by default
_LOOK_RATE = 0.005  # of clean blocks, for each length of run: those get a closer look
_DIFFUSE = 7.0  # deviations of a block's mean score
_OUT_OF_STEP = 1.5  # on a block's σ: residuals against readings of other times average less well
_REVISIT_BLOCKS = 10
_SPREAD_BLOCKS, _SPREAD_ROUND_BLOCKS = 4, 3
_SOLVES_A_SCAN, _FIRST_SOLVES = 4, 60
_LONGEST_LOOP_SCANS = 256  # in a longer loop, a study seldom meets the same noise twice
_RESTORED = 1.5  # a block's J over its degrees of freedom, which is 5% of one scan's
_ALLOWANCE_FORGETTING = 0.8


class Learner(Remembers):
    BY_POINT = ("_allowance",)
    PLAIN = (
        "_blocks_seen",
        "_flooded",
        "_mixed",
        "_revisit_at",
        "_spread_at",
        "_is_restored",
        "_positions",
    )

    def __init__(self, examiner: Examiner, timeline: Timeline) -> None:
        self._examiner, self._timeline, self._limits = examiner, timeline, examiner.limits
        self._corrections: Corrections = examiner.corrections
        watched, count = ~timeline.on_change, len(timeline.on_change)
        self._watch, self._noise = Watch(timeline.latest, watched), Noise(count)
        self._history = History(self._corrections)
        self._tail = _FALSE_SHARE * self._limits.false_alarm_rate / count
        self._price = chi_square_limit(1, self._tail)
        self._singles = Singles(
            self._corrections, examiner.equipment, self._history, watched, self._price
        )
        self._last: Solution | None = None
        self._reported, self._surprises = self._corrections.reported, 0
        self._marks: dict[int, None] = {}  # of the last scans, oldest first
        self._fit: SpreadFit | None = None
        self._allowance = np.ones(count)
        self._positions = self._blocks_seen = self._revisit_at = self._spread_at = 0
        self._flooded = self._mixed = self._is_restored = False

    @property
    def allowance(self) -> Floats | None:
        """By point: the factor on its limit, while parameters that are off all over are fitted."""
        return np.maximum(self._allowance, 1) if SPREAD in self._corrections.found else None

    def thaw(self) -> None:
        """A frozen point that sends another value is taken back at once."""
        corrections, latest = self._corrections, self._timeline.latest
        thawed = [
            k
            for k, one in corrections.found.items()
            if k[0] == "frozen" and latest.value[k[1]] != one.size
        ]
        if thawed:
            corrections.adopt({k: one for k, one in corrections.found.items() if k not in thawed})

    def see(self, solver: Solver, solution: Solution, new: Bools, flooded: bool) -> None:
        """Take in a settled scan. Whatever is learned applies from the next."""
        corrections, watch, last = self._corrections, self._watch, self._last
        positions = zlib.crc32(solution.scan.positions.data)
        if corrections.surprises != self._surprises:
            self._surprises, self._fit = corrections.surprises, None
            self._history.keep_last(0)
            watch.begin(afresh=True)
        elif self._reported != corrections.reported or self._positions != positions:
            self._close_early(last)
        self._positions = positions
        self._last, self._reported = solution, corrections.reported
        if self._is_a_rerun():
            return
        watch.add(solution, new, _turned_back(solution))
        self._flooded |= flooded
        self._mixed |= self._timeline.ageing.has_leftovers
        if SPREAD in corrections.found:
            score = np.minimum(
                solution.normalized[: len(new)] ** 2, 4 * self._allowance + self._limits.residual
            )
            rows = new & solution.used[: len(new)]
            self._allowance[rows] += (1 - _ALLOWANCE_FORGETTING) * (score - self._allowance)[rows]
        if self._fit:
            self._fit.iterate(_SOLVES_A_SCAN)
        if self._reports() >= (_HURRIED_REPORTS if self._flooded else BLOCK_REPORTS):
            self._close(solution)
            self._study(solver, solution)
            watch.begin(afresh=corrections.parameters is not solution.scan.parameters)
            self._flooded = self._mixed = False

    def _is_a_rerun(self) -> bool:
        """A recording that is played in a loop brings the same noise again, which is no bias."""
        mark = zlib.crc32(self._timeline.latest.sent.data)
        if mark in self._marks:
            return True
        self._marks[mark] = None
        if len(self._marks) > _LONGEST_LOOP_SCANS:
            del self._marks[next(iter(self._marks))]
        return False

    def _reports(self) -> float:
        """Of the usual point, in this block."""
        watch = self._watch
        return watch.samples / (np.count_nonzero(watch.count) or 1) + 1 / 2 if watch.samples else 0

    def _close_early(self, last: Solution | None) -> None:
        if last and self._reports() >= _HURRIED_REPORTS:
            self._close(last)
        self._watch.begin(afresh=True)

    def _close(self, last: Solution) -> None:
        watch, latest, corrections = self._watch, self._timeline.latest, self._corrections
        widening = _OUT_OF_STEP if self._mixed else 1.0
        sigma = np.sqrt(latest.sigma**2 + self._timeline.ageing.deadband_variance) * widening
        block = watch.close(
            last, sigma / corrections.calibration(corrections.found)[2], self._reported, MOST_BLOCKS
        )
        self._history.add(block, watch.total / widening, watch.count)
        self._blocks_seen += 1

    def _study(self, solver: Solver, like: Solution) -> None:
        corrections, history = self._corrections, self._history
        if self._mend_meters(like):
            return
        newest = history.pooled()[0]
        excess = float(newest @ newest) / (np.count_nonzero(newest) or 1) - 1
        is_diffuse = excess > _DIFFUSE * np.sqrt(2 / max(like.dof, 1))
        if SPREAD in corrections.found:
            self._refit_spread(solver, like, excess)
            if not self._is_restored:
                return
        elif is_diffuse and self._blocks_seen >= self._spread_at and self._try_spread(solver, like):
            return
        stands_out = (history.pooled() ** 2).max() > chi_square_limit(1, _LOOK_RATE / len(newest))
        keys = self._singles.nominees(like) if stands_out else []
        is_gross = (history.blocks[-1].sigma < 0)[self._watch.watched].any()
        is_due = (self._singles.resizable or is_gross) and self._blocks_seen >= self._revisit_at
        if keys or is_due:
            self._singles.study(
                like, lambda back=None: history.solve(solver, like, history.blocks, back), keys
            )
            is_young = len(history.blocks) < MOST_BLOCKS
            self._revisit_at = self._blocks_seen + (2 if is_young or is_gross else _REVISIT_BLOCKS)

    def _mend_meters(self, like: Solution) -> bool:
        """Return whether every σ has changed, which makes the sums so far misleading."""
        corrections, watch = self._corrections, self._watch
        found = {**corrections.found, **frozen(watch, like, self._tail)}
        before = found[ALL_NOISE] if ALL_NOISE in found else Correction(1.0, 0.0)
        dof_share = max(like.dof, 1) / int(like.used.sum() or 1)
        common = common_noise(watch, dof_share, before.size, self._flooded)
        if has_changed := common is not None and common.size != before.size:
            found.pop(ALL_NOISE, None)
            found |= {ALL_NOISE: common} if common and common.size > 1 else {}
            self._noise.forget()
            self._history.keep_last(0)
        elif SPREAD not in found or self._is_restored:
            self._noise.update(watch, like, found, self._price)
        if found != corrections.found:
            corrections.adopt(found)
            watch.forget_last()
        return has_changed

    def _try_spread(self, solver: Solver, like: Solution) -> bool:
        """Adopt it if it does away with most of many suspects, as single faults would not."""
        corrections, history = self._corrections, self._history
        if not (solved := history.solve(solver, like, history.blocks[-1:])):
            return False
        price = np.full(len(like.h), self._limits.residual)
        suspects = identify(solved[0], price, [])
        left = solved[0].objective - sum(score for _, score in suspects[:SEVERAL])
        if left < self._limits.objective(solved[0].solution.dof) or self._singles.one_explains(
            solved[0]
        ):
            return False
        fit = SpreadFit(solved, np.zeros_like(corrections.spread))
        fit.iterate(_FIRST_SOLVES)
        after = Evidence(solved[0].solution, fit.newest_residual(corrected=True))
        excess, before = (one.objective - solved[0].solution.dof for one in (after, solved[0]))
        if 4 * excess > before and len(suspects) < MOST_SUSPECTS:
            self._spread_at = self._blocks_seen + _REVISIT_BLOCKS
            return False
        corrections.spread = fit.shares
        corrections.adopt({**corrections.found, SPREAD: Correction(*fit.typical_share())})
        self._allowance[:] = (
            np.maximum(after.score[: len(self._allowance)], 1)
            + (solved[0].score / BLOCK_REPORTS**2)[: len(self._allowance)]
        )
        self._is_restored, self._spread_at = False, self._blocks_seen
        history.keep_last(1)
        return True

    def _refit_spread(self, solver: Solver, like: Solution, excess: float) -> None:
        """Apply the last round's result, and begin another unless the fit has been restored."""
        corrections, history, fit = self._corrections, self._history, self._fit
        if self._blocks_seen < self._spread_at:
            return
        self._is_restored = 1 + excess < _RESTORED and len(history.blocks) == MOST_BLOCKS
        if fit:
            old, corrections.spread = corrections.found[SPREAD], fit.shares
            new = Correction(*fit.typical_share(), told=old.told or old[:2])
            corrections.adopt({**corrections.found, SPREAD: new})
            history.keep_last(len(history.blocks))
        self._fit, self._spread_at = None, self._blocks_seen + _SPREAD_ROUND_BLOCKS
        if self._is_restored and self._blocks_seen % _REVISIT_BLOCKS >= _SPREAD_ROUND_BLOCKS:
            return
        every = -(-len(history.blocks) // _SPREAD_BLOCKS)
        if solved := history.solve(solver, like, history.blocks[::-every][::-1]):
            self._fit = SpreadFit(solved, corrections.spread)
            plain = Evidence(solved[-1].solution, self._fit.newest_residual(corrected=False))
            if plain.objective < min(
                solved[-1].objective, self._limits.objective(plain.solution.dof)
            ):
                corrections.spread, corrections.surprises = (
                    0 * corrections.spread,
                    corrections.surprises + 1,
                )
                corrections.adopt({k: one for k, one in corrections.found.items() if k != SPREAD})

    @cached_property
    def _files(self) -> int:
        """Blocks are of no use with other files."""
        network, points = self._corrections.network, self._corrections.points
        columns = (
            *vars(network.parameters.copy()).values(),
            *network.switch_ends,
            points.kind,
            points.element,
        )
        columns += (points.sigma, points.to_pu, points.offset_pu)
        return zlib.crc32(b"".join(np.ascontiguousarray(column).tobytes() for column in columns))

    def memory(self) -> dict[str, Any]:
        own = {"watch": self._watch.memory(), "noise": self._noise.memory(), "files": self._files}
        return (
            super().memory()
            | own
            | {
                "history": self._history.memory(),
                "marks": list(self._marks),
                "singles": self._singles.memory(),
            }
        )

    def recall(self, memory: Memory, points: Match) -> None:
        super().recall(memory, points)
        self._reported, self._surprises = self._corrections.reported, self._corrections.surprises
        self._marks = dict.fromkeys(memory.get("marks", ()))
        if memory.get("files") == self._files and len(points.now) == len(self._allowance):
            self._watch.recall(memory["watch"], points)
            self._singles.recall(memory["singles"], points)
            self._noise.recall(memory["noise"], points)
            self._history.recall(memory["history"], points)


def _turned_back(solution: Solution) -> Floats:
    """The state without the turn of the common clock, so that it can be averaged."""
    if not len(solution.model.wrapped_rows):
        return solution.x
    x = solution.x.copy()
    solution.model.columns.angles(x)[:] -= solution.model.columns.angles(x)[0]
    return x
