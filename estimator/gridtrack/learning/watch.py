"""What each scan adds to the running sums, and the blocks that those sums become.

A block is one made-up scan: the model at the mean state, plus each reading's mean distance from its
estimate. It holds readings as they were sent, so it stays true whatever is corrected later.
"""

import math
from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.compiled import Direct, kernel
from gridtrack.memory import Remembers
from gridtrack.model.settings import Device, Position
from gridtrack.packing import Packed, unpack
from gridtrack.solvers.solution import Solution
from gridtrack.timeline.latest import Latest

GROSS = 5.5  # a blamed reading this many σ out is summed apart, so that a spike is no bias
ROUGH_CLIP = 9.0
(_COUNT, _GAP, _GROSS_COUNT, _GROSS_GAP, _SUM, _PAIRS, _CLIPPED, _CALM, _ROUGH) = range(9)
(_LAST, _SENT, _FINEST, _REPEATS, _STUCK_SQUARES, _STUCK_SUM) = range(9, 15)
# The table, the watched points, and the values as sent: also as bits, whose sum does not round.
_Tables = tuple[Floats, Bools, Floats, Ints]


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
    PLAIN = ("samples", "counted")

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
        self.samples = self.scans = self.counted = 0  # the last: points that have a sample
        self.has_gross = False  # the last block holds a point that was blamed
        self._tables = Packed((table, watched, latest.sent, latest.sent.view(np.int64)))
        self._state_sum = np.empty(0)

    def add(self, solution: Solution, new: Bools, x: Floats, limit: float) -> None:
        """Past `limit`, a normalized residual is the point's own fault. In a flood, none is."""
        scan, excess = solution.scan, self._latest.raw_excess
        if not self.scans:
            self._state_sum = np.zeros(len(x))
        rows = solution.used, scan.left_out, solution.residual, solution.normalized, scan.sigma
        changed, self.counted = _add.call(
            self._tables, new, *rows, excess, limit, x, self._state_sum
        )
        self.samples, self.scans = self.samples + changed, self.scans + 1

    def mark(self) -> int:
        """Equal for two scans that bring the same values."""
        return _sum_of.call(self._tables)

    def close(
        self, last: Solution, sigma: Floats, reported: dict[Device, Position], held_for: int
    ) -> Block:
        """`sigma` is one reading's, and is used up. A value that never changed may be in `held_for`
        blocks."""
        mean_state = self._state_sum / self.scans if self.scans else last.x
        value = last.model.values(mean_state, last.frame.closed)[: len(sigma)]
        at_last = last.residual, self._latest.raw_excess, last.used, last.scan.left_out
        self.has_gross = _take_means(self._table, self.watched, *at_last, held_for, value, sigma)
        return Block(value, sigma, last.scan.positions, reported)

    def begin(self, *, afresh: bool = False) -> None:
        """The next block; `afresh` if the last residuals are not comparable with the next."""
        self._table[:_LAST] = 0.0
        self.samples = self.scans = self.counted = 0
        if afresh:
            self.forget_last()

    def forget_last(self) -> None:
        self._last[:] = np.nan


@Direct
def _add(
    tables: Packed[_Tables],
    new: Bools,
    used: Bools,
    left_out: Bools,
    residual: Floats,
    normalized: Floats,
    sigma: Floats,
    raw_excess: Floats,
    limit: float,
    x: Floats,
    state_sum: Floats,
) -> tuple[int, int]:
    """Return how many values had changed, and how many points the block has a sample of."""
    table, watched, sent, _ = unpack(tables)
    for column in range(min(len(x), len(state_sum))):
        state_sum[column] += x[column]
    changed = repeated = counted = 0
    for row in range(len(new)):
        is_read = new[row] & watched[row]
        changed += is_read & (sent[row] != table[_SENT, row])
        repeated += is_read & (sent[row] == table[_SENT, row])
    for row in range(len(new)):
        if not (new[row] and watched[row]):
            continue
        rho, change = normalized[row], abs(sent[row] - table[_SENT, row])
        if change != 0.0:
            if change < table[_FINEST, row] or (table[_FINEST, row] == 0 and change > 0):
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
    for row in range(len(new)):
        counted += table[_COUNT, row] > 0
    return changed, counted


@kernel
def _take_means(
    table: Floats,
    watched: Bools,
    residual: Floats,
    raw_excess: Floats,
    used: Bools,
    left_out: Bools,
    held_for: int,
    value: Floats,
    sigma: Floats,
) -> bool:
    """Turn the model's values and one reading's σ into the block's. The other arrays are the last
    scan's, which stands in for a point without a sample. Return whether a watched one is out."""
    has_gross = False
    for row in range(len(value)):
        is_out = table[_GROSS_COUNT, row] > table[_COUNT, row]
        count, gap = (
            table[_GROSS_COUNT if is_out else _COUNT, row],
            table[_GROSS_GAP if is_out else _GAP, row],
        )
        if count:
            value[row] += gap / count
        else:
            value[row], count, is_out = (
                value[row] + residual[row] + raw_excess[row],
                1 / held_for,
                left_out[row],
            )
        sigma[row] *= (-1.0 if is_out else 1.0) * (used[row] | left_out[row]) / math.sqrt(count)
        has_gross |= watched[row] & (sigma[row] < 0)
    return has_gross


@Direct
def _sum_of(tables: Packed[_Tables]) -> int:
    total = 0
    for one in unpack(tables)[3]:
        total += one
    return total
