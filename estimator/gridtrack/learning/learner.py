"""When to close a block, and what to study. The readings alone decide, so a replay matches."""

import math
import zlib
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from gridtrack.arrays import Bools, Floats
from gridtrack.diagnosis.corrections import ALL_NOISE, SPREAD, Correction, Corrections
from gridtrack.diagnosis.examiner import Examiner
from gridtrack.diagnosis.prices import chi_square_limit
from gridtrack.learning.all_over import AllOver
from gridtrack.learning.health import Noise, common_noise, frozen, is_calm_again
from gridtrack.learning.history import BLOCK_REPORTS, MOST_BLOCKS, History
from gridtrack.learning.singles import Singles
from gridtrack.learning.watch import Watch
from gridtrack.memory import Match, Memory, Remembers
from gridtrack.solvers.solution import Solution
from gridtrack.solvers.solver import Solver
from gridtrack.timeline.line import Timeline

_HURRIED_REPORTS = 3  # of each point, for a block in a flood
_FALSE_SHARE = 3e-4  # of the false-alarm rate, for each block: under 1 in 100,000 scans by default
_LOOK_RATE = 0.005  # of clean blocks, for each length of run: those get a closer look
_OUT_OF_STEP = 1.5  # on a block's σ: residuals against readings of other times average less well
_REVISIT_BLOCKS = 10
_LONGEST_LOOP_SCANS = 256  # in a longer loop, a study seldom meets the same noise twice


class Learner(Remembers):
    PLAIN = ("_blocks_seen", "_flooded", "_mixed", "_revisit_at", "_positions", "_spoilt_scans")

    def __init__(self, examiner: Examiner, timeline: Timeline) -> None:
        self._examiner, self._timeline, self._limits = examiner, timeline, examiner.limits
        self._corrections: Corrections = examiner.corrections
        watched, count = ~timeline.on_change, len(timeline.on_change)
        self._watch, self._noise = Watch(timeline.latest, watched), Noise(count)
        self._history = History(self._corrections)
        self._tail = _FALSE_SHARE * self._limits.false_alarm_rate / count
        self._price = chi_square_limit(1, self._tail)
        self._worth_a_look = chi_square_limit(1, _LOOK_RATE / count)
        self._singles = Singles(
            self._corrections, examiner.equipment, self._history, watched, self._price
        )
        self._last: Solution | None = None
        self._reported, self._surprises = self._corrections.reported, 0
        self._marks: dict[int, None] = {}  # of the last scans, oldest first
        self.all_over = AllOver(self._corrections, self._history, self._singles, self._limits)
        self._positions = self._blocks_seen = self._revisit_at = self._spoilt_scans = 0
        self._flooded = self._mixed = False

    def thaw(self) -> None:
        """A frozen point that sends another value is taken back at once."""
        corrections, value = self._corrections, self._timeline.latest.value
        for (what, row), one in corrections.found.items():
            if what == "frozen" and value[row] != one.size:
                corrections.adopt(corrections.without((what, row)))

    def see(self, solver: Solver, solution: Solution, new: Bools) -> None:
        """Take in a settled scan. Whatever is learned applies from the next."""
        corrections, watch, last = self._corrections, self._watch, self._last
        flooded = self._examiner.is_flooded
        is_known = last and last.scan.positions is solution.scan.positions
        positions = self._positions if is_known else zlib.crc32(solution.scan.positions.data)
        if corrections.surprises != self._surprises:
            self._surprises, self.all_over.fit = corrections.surprises, None
            self._history.keep_last(0)
            watch.begin(afresh=True)
        elif self._reported != corrections.reported or self._positions != positions:
            self._close_early(last)
        self._positions = positions
        self._last, self._reported = solution, corrections.reported
        noise, limits = corrections.found.get(ALL_NOISE), self._limits
        if noise and is_calm_again(solution, noise.size, limits.objective(solution.dof)):
            corrections.surprise(corrections.without(ALL_NOISE))
            return
        # An error that stays in the estimate spoils its neighbours too. One that lasts is studied.
        self._spoilt_scans = self._spoilt_scans + 1 if self._examiner.keeps_an_error else 0
        if 0 < self._spoilt_scans < BLOCK_REPORTS or not self._note_mark():
            return
        is_general = flooded or SPREAD in corrections.found
        watch.add(
            solution,
            new,
            _turned_back(solution),
            math.inf if is_general else math.sqrt(limits.residual),
        )
        self._flooded |= flooded
        self._mixed |= self._timeline.ageing.has_leftovers
        self.all_over.see(solution, new)
        if self._reports() >= (_HURRIED_REPORTS if self._flooded else BLOCK_REPORTS):
            self._close(solution)
            with suppress(np.linalg.LinAlgError):  # the next block is tried afresh
                self._study(solver, solution)
            watch.begin(afresh=corrections.parameters is not solution.scan.parameters)
            self._flooded = self._mixed = False

    def _note_mark(self) -> bool:
        """False for a rerun: a recording played in a loop repeats its noise, which is no bias."""
        mark = self._watch.mark()
        if mark in self._marks:
            return False
        self._marks[mark] = None
        if len(self._marks) > _LONGEST_LOOP_SCANS:
            del self._marks[next(iter(self._marks))]
        return True

    def _reports(self) -> float:
        """Of the usual point, in this block."""
        watch = self._watch
        return watch.samples / (watch.counted or 1) + 1 / 2 if watch.samples else 0

    def _close_early(self, last: Solution | None) -> None:
        if last and self._reports() >= _HURRIED_REPORTS:
            self._close(last)
        self._watch.begin(afresh=True)

    def _close(self, last: Solution) -> None:
        watch, latest, corrections = self._watch, self._timeline.latest, self._corrections
        widening = _OUT_OF_STEP if self._mixed else 1.0
        sigma = np.sqrt(latest.sigma**2 + self._timeline.ageing.deadband_variance) * widening
        if corrections.found:
            sigma /= corrections.calibration(corrections.found)[2]
        block = watch.close(last, sigma, self._reported, MOST_BLOCKS)
        self._history.add(block, watch.total, watch.count, widening)
        self._blocks_seen += 1

    def _study(self, solver: Solver, like: Solution) -> None:
        history = self._history
        if self._mend_meters(like):
            return
        self.all_over.study(partial(history.solve, solver, like), like.dof)
        if self.all_over.hides_single_faults or not history.blocks:
            return
        stands_out = history.largest_score > self._worth_a_look
        keys = self._singles.nominees(like) if stands_out else []
        is_gross = self._watch.has_gross
        is_due = (self._corrections.sized or is_gross) and self._blocks_seen >= self._revisit_at
        if keys or is_due:
            self._singles.study(
                like, lambda back=(): history.solve(solver, like, history.blocks, back), keys
            )
            is_young = len(history.blocks) < MOST_BLOCKS
            self._revisit_at = self._blocks_seen + (2 if is_young or is_gross else _REVISIT_BLOCKS)

    def _mend_meters(self, like: Solution) -> bool:
        """Return whether every σ has changed, which makes the sums so far misleading."""
        corrections, watch = self._corrections, self._watch
        found = {**corrections.found, **frozen(watch, like, self._tail)}
        before = found[ALL_NOISE] if ALL_NOISE in found else Correction(1.0, 0.0)
        common = common_noise(watch, like, before.size, self._flooded)
        if has_changed := common is not None and common.size != before.size:
            found.pop(ALL_NOISE, None)
            found |= {ALL_NOISE: common} if common and common.size > 1 else {}
            self._noise.forget()
            self._history.keep_last(0)
        elif not self.all_over.hides_single_faults:
            self._noise.update(watch, like, found, self._price)
        if found != corrections.found:
            corrections.adopt(found)
            watch.forget_last()
        return has_changed

    @cached_property
    def _files(self) -> int:
        """Blocks are of no use with other files."""
        network, points = self._corrections.network, self._corrections.points
        columns = [*vars(network.parameters.copy()).values(), *network.switch_ends]
        columns += [points.kind, points.element, points.sigma, points.to_pu, points.offset_pu]
        return zlib.crc32(b"".join(np.ascontiguousarray(column).tobytes() for column in columns))

    def _parts(self) -> dict[str, Remembers]:
        return {
            "watch": self._watch,
            "noise": self._noise,
            "singles": self._singles,
            "history": self._history,
        }

    def memory(self) -> dict[str, Any]:
        memory = super().memory() | {name: part.memory() for name, part in self._parts().items()}
        return memory | {
            "all_over": self.all_over.memory(),
            "marks": list(self._marks),
            "files": self._files,
        }

    def recall(self, memory: Memory, points: Match) -> None:
        super().recall(memory, points)
        self.all_over.recall(memory.get("all_over", {}), points)
        self._reported, self._surprises = self._corrections.reported, self._corrections.surprises
        self._marks = dict.fromkeys(memory.get("marks", ()))
        if memory.get("files") == self._files and len(points.now) == len(self._corrections.points):
            for name, part in self._parts().items():
                part.recall(memory[name], points)


def _turned_back(solution: Solution) -> Floats:
    """The state without the turn of the common clock, so that it can be averaged."""
    if not len(solution.model.wrapped_rows):
        return solution.x
    x = solution.x.copy()
    solution.model.columns.angles(x)[:] -= solution.model.columns.angles(x)[0]
    return x
