"""What each scan adds to the running sums, and the blocks that those sums become.

A block is one made-up scan: the model at the mean state, plus each reading's mean distance from its
estimate. It holds readings as they were sent, so it stays true whatever is corrected later.
"""

import math
from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Bools, Floats
from gridtrack.compiled import kernel
from gridtrack.memory import Remembers
from gridtrack.model.settings import Device, Position
from gridtrack.solvers.solution import Solution
from gridtrack.timeline.latest import Latest

GROSS = 5.5  # a blamed reading this many σ out is summed apart, so that a spike is no bias
ROUGH_CLIP = 9.0
(_COUNT, _GAP, _GROSS_COUNT, _GROSS_GAP, _SUM, _PAIRS, _CLIPPED, _CALM, _ROUGH) = range(9)
(_LAST, _SENT, _FINEST, _REPEATS, _STUCK_SQUARES, _STUCK_SUM) = range(9, 15)


class Block(NamedTuple):
    value: Floats  # by point, in per unit
    sigma: Floats  # of that mean, by the table; zero without a value, negative if it was blamed
    positions: Bools
    reported: dict[Device, Position]


class Watch(Remembers):
    """By point. Only a value that has changed is a new sample of its noise."""

    BY_POINT = (
        *(
            "count",
            "_gap",
            "_gross_count",
            "_gross_gap",
            "total",
            "pairs",
            "clipped",
            "calm",
            "rough",
        ),
        *("_last", "_sent", "finest", "repeats", "stuck_squares", "stuck_sum"),
    )
    PLAIN = ("samples",)

    def __init__(self, latest: Latest, watched: Bools) -> None:
        self._latest, self.watched = latest, watched
        self._table = table = np.zeros((len(self.BY_POINT), len(watched)))
        # In this block: the reports, their distances from the estimate, and their normalized sum.
        self.count, self._gap, self._gross_count, self._gross_gap, self.total = table[:_PAIRS]
        # Half the squared differences of successive normalized residuals, which no bias changes:
        # all of them, clipped; and those between readings that passed their test.
        self.pairs, self.clipped, self.calm, self.rough, self._last = table[_PAIRS:_SENT]
        # The smallest change so far, and the present run of one value.
        self._sent, self.finest, self.repeats, self.stuck_squares, self.stuck_sum = table[_SENT:]
        self._last[:] = self._sent[:] = np.nan
        self.samples, self.scans = 0, 0
        self._state_sum: Floats | float = 0.0

    def add(self, solution: Solution, new: Bools, x: Floats, limit: float) -> None:
        """Past `limit`, a normalized residual is the point's own fault. In a flood, none is."""
        self.samples += _add(
            new,
            self.watched,
            solution.used,
            solution.scan.left_out,
            solution.residual,
            solution.normalized,
            solution.scan.sigma,
            self._latest.sent,
            self._latest.raw_excess,
            limit,
            self._table,
        )
        self._state_sum, self.scans = self._state_sum + x, self.scans + 1

    def close(
        self, last: Solution, sigma: Floats, reported: dict[Device, Position], held_for: int
    ) -> Block:
        """`sigma` is one reading's. A value that never changed may be in `held_for` blocks."""
        points = last.problem.meters
        is_gross = self._gross_count > self.count
        count = np.where(is_gross, self._gross_count, self.count)
        gap = np.where(is_gross, self._gross_gap, self._gap) / np.maximum(count, 1)
        gap = np.where(count > 0, gap, last.residual[points] + self._latest.raw_excess)
        mean_state = self._state_sum / self.scans if self.scans else last.x
        model_at = last.model.evaluate(np.asarray(mean_state), last.frame.closed)[0][points]
        is_out = np.where(count > 0, is_gross, last.scan.left_out[points])
        sign = np.where(is_out, -1.0, 1.0) * (last.used | last.scan.left_out)[points]
        sigma = sign * sigma / np.sqrt(np.where(count > 0, count, 1 / held_for))
        return Block(model_at + gap, sigma, last.scan.positions, reported)

    def begin(self, *, afresh: bool = False) -> None:
        """The next block; `afresh` if the last residuals are not comparable with the next."""
        self._table[:_LAST] = 0.0
        self.samples, self.scans, self._state_sum = 0, 0, 0.0
        if afresh:
            self.forget_last()

    def forget_last(self) -> None:
        self._last[:] = np.nan


@kernel
def _add(
    new: Bools,
    watched: Bools,
    used: Bools,
    left_out: Bools,
    residual: Floats,
    normalized: Floats,
    sigma: Floats,
    sent: Floats,
    raw_excess: Floats,
    limit: float,
    table: Floats,
) -> int:
    """Return how many values had changed."""
    changed = repeated = 0
    for row in range(len(new)):
        is_read = new[row] and watched[row]
        changed += is_read and sent[row] != table[_SENT, row]
        repeated += is_read and sent[row] == table[_SENT, row]
    for row in range(len(new)):
        if not (new[row] and watched[row]):
            continue
        rho, change = normalized[row], abs(sent[row] - table[_SENT, row])
        if change != 0.0:
            if change < table[_FINEST, row] or (change > 0 and table[_FINEST, row] == 0):
                table[_FINEST, row] = change
            table[_SENT, row] = sent[row]
            table[_REPEATS, row] = table[_STUCK_SQUARES, row] = 0.0
            table[_STUCK_SUM, row] = 0.0
        if not (used[row] or left_out[row]):
            continue
        if change == 0.0:
            if changed > repeated:  # else the source is only repeating itself
                table[_REPEATS, row] += 1
                table[_STUCK_SQUARES, row] += rho * rho
                table[_STUCK_SUM, row] += rho
            continue
        is_far_out = left_out[row] and abs(residual[row]) > GROSS * sigma[row]
        if is_far_out or abs(rho) > max(limit, GROSS):
            table[_GROSS_COUNT, row] += 1
            table[_GROSS_GAP, row] += residual[row] + raw_excess[row]
        else:
            table[_COUNT, row] += 1
            table[_GAP, row] += residual[row] + raw_excess[row]
            table[_SUM, row] += rho
        if rho != 0.0 and not math.isnan(table[_LAST, row]):
            rough = (rho - table[_LAST, row]) ** 2 / 2
            table[_PAIRS, row] += 1
            if max(abs(rho), abs(table[_LAST, row])) < limit:
                table[_CALM, row] += 1
                table[_ROUGH, row] += rough
            table[_CLIPPED, row] += min(rough, ROUGH_CLIP)
        table[_LAST, row] = rho
    return changed
