"""Faults that a point's own record shows: a frozen value, and more noise than its σ says."""

import numpy as np
from scipy.special import chdtr, chdtri

from gridtrack.arrays import Floats, Ints
from gridtrack.compiled import inlined, kernel
from gridtrack.diagnosis.corrections import ALL_NOISE, Correction, Key
from gridtrack.learning.watch import ROUGH_CLIP, Watch
from gridtrack.memory import Remembers
from gridtrack.solvers.solution import Solution

_LEAST_REPEATS = 8
_SUSPECT_TAIL = 1e-4
_LEAST_SHARE = 0.25  # of σ²: a value that moves by less may as well be constant
_NO_CHANCE = 1e-9
_OVERLAP = 1.5  # successive differences share a reading, so this many count as one
_FORGETTING = 0.9  # from block to block
_SIGNIFICANT = 6.0  # deviations, for the factor on every σ
_HARMLESS = 1.15  # a factor that neither floods nor matters, and that a moving grid can mimic
_PLAINLY_CALM = 1.2  # a mean roughness well short of that factor squared, which saves the sums
_LEAST_FACTOR = 1.3  # for one point
_OUTLYING = 12.0  # times the median roughness: a bad meter, and no part of the common noise
# The mean of a chi-square clipped as the watch clips it, against its scale.
_SCALES = np.geomspace(1e-3, 1e3, 200)
_CLIPPED_MEANS = _SCALES * chdtr(3, ROUGH_CLIP / _SCALES) + ROUGH_CLIP * (
    1 - chdtr(1, ROUGH_CLIP / _SCALES)
)


def frozen(watch: Watch, solution: Solution, tail: float) -> dict[Key, Correction]:
    """The points that hold one value while the other meters show that it moves."""
    if not len(rows := (watch.repeats >= _LEAST_REPEATS).nonzero()[0]):
        return {}
    repeats, to_pu = watch.repeats[rows], abs(solution.problem.points.to_pu[rows])
    moved = watch.stuck_squares[rows] - watch.stuck_sum[rows] ** 2 / repeats
    # A frozen reading has no noise of its own, so only the estimate's moves its residual.
    fitted, own = solution.variances.of_row[rows], solution.scan.sigma[rows] ** 2
    share = fitted / np.where(solution.used[rows], own, own + fitted)
    # One that used to change by less than its σ is suspect already for holding still.
    is_fine = (watch.finest[rows] > 0) & (watch.finest[rows] * to_pu < np.sqrt(own))
    limit = chdtri(
        repeats - 1, np.where(is_fine & (repeats > 2 * _LEAST_REPEATS), _SUSPECT_TAIL, tail)
    )
    has_moved = moved > np.maximum(share, _LEAST_SHARE) * limit
    # A meter with coarse steps rightly holds still within one of them.
    typical = np.sqrt(watch.stuck_squares[rows] / repeats * (own + fitted))
    rows = rows[has_moved & (typical > watch.finest[rows] * to_pu)]
    return {
        ("frozen", row): Correction(solution.scan.value.item(row), 0.0) for row in rows.tolist()
    }


def common_noise(
    watch: Watch, solution: Solution, before: float, flooded: bool
) -> Correction | None:
    """The factor on every σ, if it is not the one that was applied `before`."""
    if before == 1 and not flooded and watch.rough.sum() < _PLAINLY_CALM * watch.calm.sum():
        return None
    points = solution.problem.meters
    # Nearly critical points move as one, so each counts by its share of the degrees of freedom.
    redundancy = (
        np.nan_to_num(solution.residual_variance[points], posinf=0.0) * solution.weight[points]
    )
    if not (has := (samples := redundancy * watch.calm) > 0).any():
        return None
    each = watch.rough[has] / watch.calm[has]
    ratio = float(np.average(np.minimum(each, _OUTLYING * np.median(each)), weights=samples[has]))
    relative_std = float(np.sqrt(_OVERLAP / (2 * samples.sum())))
    factor = before * np.sqrt(ratio)
    if not abs(np.sqrt(ratio) - 1) > _SIGNIFICANT * relative_std:
        return None
    is_needed = factor > (1 + _SIGNIFICANT * relative_std if flooded else _HARMLESS)
    return Correction(float(factor) if is_needed else 1.0, float(factor * relative_std))


def is_calm_again(solution: Solution, factor: float, limit: float) -> bool:
    """Whether one scan is far too good for this factor on every σ, and within `limit` without."""
    objective, dof = solution.objective, solution.dof
    return bool(dof > 0 and objective * factor**2 < limit and chdtr(dof, objective) < _NO_CHANCE)


class Noise(Remembers):
    """Each point's roughness over the last hundred reports or so."""

    BY_POINT = ("_pairs", "_clipped")

    def __init__(self, count: int) -> None:
        self._pairs, self._clipped = np.zeros((2, count))

    def forget(self) -> None:
        self._pairs[:] = self._clipped[:] = 0.0

    def update(
        self, watch: Watch, solution: Solution, found: dict[Key, Correction], limit: float
    ) -> bool:
        """Change at most one point's factor in `found`, since its neighbours look rough too."""
        corrected = np.array(
            [key[1] for key in found if key[0] == "noise" and key != ALL_NOISE], np.int64
        )
        row = _roughest(watch.pairs, watch.clipped, self._pairs, self._clipped, corrected, limit)
        if row < 0:
            return False
        key, dof = ("noise", row), max(self._pairs[row] / _OVERLAP, 1)
        ratio = float(np.interp(self._clipped[row] / self._pairs[row], _CLIPPED_MEANS, _SCALES))
        variance = 1 + (ratio - 1) / _own_share(solution, row)
        factor = np.sqrt(max(variance, 1e-3)) * (found[key].size if key in found else 1.0)
        if factor > _LEAST_FACTOR:
            told = found[key].told if key in found else None
            found[key] = Correction(float(factor), float(factor / np.sqrt(dof)), told=told)
        elif found.pop(key, None) is None:
            return False
        self.forget()
        return True


@inlined
def _surprise(pairs: float, clipped: float) -> float:
    """Twice the log of the likelihood ratio of a variance."""
    mean = clipped / pairs if pairs > 1 else 1.0
    return float(max(pairs / _OVERLAP, 1.0) * (mean - 1 - np.log(max(mean, 1e-9))))


@kernel
def _roughest(
    new_pairs: Floats,
    new_clipped: Floats,
    pairs: Floats,
    clipped: Floats,
    corrected: Ints,
    limit: float,
) -> int:
    """Add a block's sums. Return the point most surely off its σ, or -1 if none is past the limit.

    One that has been corrected may be off either way, and needs half the evidence.
    """
    worst = -1
    for row in range(len(pairs)):
        pairs[row] = _FORGETTING * pairs[row] + new_pairs[row]
        clipped[row] = _FORGETTING * clipped[row] + new_clipped[row]
        excess = max(clipped[row] - pairs[row], 0.0)
        # Its square bounds the surprise, which spares nearly every logarithm.
        if excess * excess > limit * pairs[row] and _surprise(pairs[row], clipped[row]) > limit:
            worst, limit = row, _surprise(pairs[row], clipped[row])
    for row in corrected:
        if 2 * _surprise(pairs[row], clipped[row]) > limit:
            worst, limit = row, 2 * _surprise(pairs[row], clipped[row])
    return worst


def _own_share(solution: Solution, row: int) -> float:
    """Of a normalized residual's variance, the part that is the point's own noise."""
    own: Floats = solution.scan.sigma**2
    share = solution.residual_variance[row] / own[row]
    return float(share if solution.used[row] else 1 / share) if np.isfinite(share) else 1.0
