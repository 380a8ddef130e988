"""The last blocks, and running sums over them that say cheaply when one is worth a study."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gridtrack.arrays import Floats
from gridtrack.compiled import kernel
from gridtrack.diagnosis.corrections import Corrections
from gridtrack.diagnosis.evidence import Evidence
from gridtrack.learning.watch import Block
from gridtrack.memory import Match, Memory, Remembers, pack, unpack_into
from gridtrack.model.settings import Position
from gridtrack.solvers.solution import Solution
from gridtrack.solvers.solver import Solver

BLOCK_REPORTS, MOST_BLOCKS = 10, 10  # so a study sees the last hundred reports of each point
_FORGETTING = (0.0, 0.65, 0.9)  # sums over about one, three and ten blocks


class History(Remembers):
    def __init__(self, corrections: Corrections) -> None:
        self._corrections = corrections
        self.blocks: list[Block] = []
        self._totals, self._variances = np.zeros((2, len(_FORGETTING), len(corrections.points)))
        self.largest_score = self.newest_mean_score = 0.0  # of the squares of `pooled`

    def add(self, block: Block, total: Floats, count: Floats, widening: float) -> None:
        self.blocks = [*self.blocks[1 - MOST_BLOCKS :], block]
        self._sum_up(total, count, widening)

    def keep_last(self, count: int) -> None:
        self.blocks = self.blocks[len(self.blocks) - count :]
        self._totals[:] = self._variances[:] = self.largest_score = self.newest_mean_score = 0.0

    def sum_again(self, solved: list[Evidence]) -> None:
        """After the corrections have changed."""
        self._totals[:] = self._variances[:] = 0.0
        for evidence in solved:
            solution, points = evidence.solution, evidence.solution.problem.meters
            self._sum_up((solution.normalized * solution.used)[points], np.ones(points.stop))

    def _sum_up(self, total: Floats, count: Floats, widening: float = 1.0) -> None:
        sums = _add_block(total, count, widening, self._totals, self._variances)
        self.largest_score, self.newest_mean_score = sums

    def pooled(self) -> Floats:
        """By length of run and by point: the normalized residual of its mean."""
        return self._totals / np.sqrt(np.maximum(self._variances, 1))

    def solve(
        self, solver: Solver, like: Solution, blocks: list[Block], back: Sequence[int] = ()
    ) -> list[Evidence]:
        """Under the present corrections. It goes back as far as they converge."""
        corrections, solved = self._corrections, list[Evidence]()
        bias, gain, noise = corrections.calibration(corrections.found)
        for block in reversed(blocks):
            live, constraints = block.sigma != 0, like.problem.constraints
            left_out = like.scan.left_out.copy()
            left_out[: constraints.start] = False
            # A point with a correction counts, even where the block left it out.
            left_out[: len(live)] = (block.sigma < 0) & (gain == 1) & (bias == 0)
            left_out[list(back)] = False
            scan = solver.scan(
                (block.value - bias) / gain,
                np.where(live, abs(block.sigma), like.scan.sigma[: len(live)]) * noise,
                live & ~corrections.frozen,
                block.positions,
                left_out=left_out,
                parameters=corrections.parameters_with(corrections.found, block.reported),
            )
            solution = solver.exact.solve(scan, like.warm._replace(linear=None))
            if not solution.converged:
                break
            # A factor from another operating point would misjudge what the state absorbs.
            solved.insert(0, Evidence(solver.solve_exactly(solution)))
        return solved

    def memory(self) -> dict[str, Any]:
        blocks = [
            [
                pack(b.value),
                pack(b.sigma),
                pack(b.positions),
                [[*k, *p] for k, p in b.reported.items()],
            ]
            for b in self.blocks
        ]
        return {"blocks": blocks, "sums": [pack(row) for row in (*self._totals, *self._variances)]}

    def recall(self, memory: Memory, points: Match) -> None:
        """For the same files only."""
        switches = np.arange(len(self._corrections.network.switch_ids))
        for row, text in zip((*self._totals, *self._variances), memory["sums"], strict=True):
            unpack_into(row, text, points)
        for value, sigma, positions, reported in memory["blocks"]:
            devices = {
                (what, element): Position(*position) for what, element, *position in reported
            }
            empty = np.zeros(len(points.now))
            block = Block(empty, empty.copy(), np.zeros(len(switches), np.bool_), devices)
            unpack_into(block.value, value, points)
            unpack_into(block.sigma, sigma, points)
            unpack_into(block.positions, positions, Match(switches, switches))
            self.blocks.append(block)


@kernel
def _add_block(
    total: Floats, count: Floats, widening: float, totals: Floats, variances: Floats
) -> tuple[float, float]:
    """Return the largest score of any run, and the mean of this block's."""
    largest, squares, sampled = 0.0, 0.0, 0
    for row in range(len(total)):
        own = total[row] / (widening * np.sqrt(max(count[row], 1.0)))
        squares, sampled = squares + own * own, sampled + (own != 0)
        for run, share in enumerate(_FORGETTING):
            totals[run, row] = share * totals[run, row] + own
            variances[run, row] = share * share * variances[run, row] + 1
            if totals[run, row] ** 2 > largest * variances[run, row]:
                largest = totals[run, row] ** 2 / variances[run, row]
    return largest, squares / max(sampled, 1)
