"""Which rows explain the residuals at the least cost, in the linear model."""

from heapq import nlargest
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Floats
from gridtrack.diagnosis.evidence import Evidence
from gridtrack.diagnosis.prices import ALIKE, BEAM, ECHO, MOST_SUSPECTS, SEVERAL, TIE, TWIN
from gridtrack.givens.path import CHECKABLE
from gridtrack.solvers.solution import Solution


class Suspect(NamedTuple):
    row: int
    score: float  # squared normalized residual, given the suspects before it


def identify(evidence: Evidence, price: Floats, given: list[int]) -> list[Suspect]:
    """The cheapest explanation beyond the rows already `given`. `price` is by row."""
    residual, variance = evidence.residual.copy(), evidence.variance.copy()
    directions: list[Floats] = []
    suspects: list[Suspect] = []
    rivals: set[int] = set()

    def explain(row: int) -> None:
        column = evidence.column(row) - sum(known * known[row] for known in directions)
        if column[row] > 0:
            directions.append(column / np.sqrt(column[row]))
            residual[:] -= column * (residual[row] / column[row])
            variance[:] -= directions[-1] ** 2
        variance[variance < CHECKABLE * evidence.variance] = np.inf
        variance[row] = np.inf

    for row in given:
        explain(row)
    while len(suspects) < MOST_SUSPECTS:
        score = residual**2 / variance
        row = int(np.argmax(score - price))
        if not score[row] > max(price[row], suspects[0].score / ECHO if suspects else 0):
            break
        suspects.append(Suspect(row, float(score[row])))
        explain(row)
        if len(suspects) < SEVERAL:
            likeness = evidence.likeness(row) * np.isfinite(price)
            nearest = np.argpartition(-likeness, min(SEVERAL, len(likeness) - 1))[:SEVERAL]
            rivals.update(nearest[likeness[nearest] > 0].tolist())
    if given or not 1 < len(suspects) < SEVERAL:
        return suspects
    pool = sorted(rivals | {suspect.row for suspect in suspects})
    return _cheapest_subset(evidence, pool, price[pool], len(suspects))


def _cheapest_subset(
    evidence: Evidence, pool: list[int], price: Floats, most: int
) -> list[Suspect]:
    """Beam search: errors that agree with one another make the largest residual a good point's."""
    scale = np.sqrt(evidence.variance[pool])
    correlation = np.array([evidence.column(row)[pool] for row in pool]) / np.outer(scale, scale)
    beam: list[tuple[float, list[Suspect], Floats, Floats]]
    beam = [(0.0, [], evidence.residual[pool] / scale, correlation)]
    best_gain, best = -np.inf, list[Suspect]()
    for _ in range(most):
        grown: dict[frozenset[int], tuple[float, list[Suspect], Floats, Floats, int]] = {}
        for gain, chosen, residual, omega in beam:
            left, rows = omega.diagonal(), frozenset(suspect.row for suspect in chosen)
            score = np.where(left > CHECKABLE, residual**2 / np.maximum(left, CHECKABLE), -np.inf)
            for k in np.argsort(price - score)[: min(BEAM, np.isfinite(score).sum())].tolist():
                if (key := rows | {pool[k]}) not in grown:
                    picked = [*chosen, Suspect(pool[k], score.item(k))]
                    grown[key] = (gain + score.item(k) - price.item(k), picked, residual, omega, k)
        beam = []
        for gain, picked, residual, omega, k in nlargest(BEAM, grown.values(), itemgetter(0)):
            lean = omega[k] / omega[k, k]
            beam.append(
                (gain, picked, residual - lean * residual[k], omega - np.outer(lean, omega[k]))
            )
        if beam and beam[0][0] > best_gain:
            best_gain, best = beam[0][:2]
    return best


def closest_rival(evidence: Evidence, row: int) -> tuple[int, bool] | None:
    """The point whose residual moves most like this row's, and whether the two are twins."""
    likeness, meters = evidence.likeness(row), evidence.solution.problem.meters
    likeness[row] = likeness[meters.stop :] = 0.0
    if row >= meters.stop or not likeness[rival := int(likeness.argmax())] > ALIKE:
        return None
    return rival, bool(((likeness > TWIN) & (evidence.score > evidence.score[row] - TIE)).any())


def likeness_to(solution: Solution, row: int) -> tuple[Floats, Floats]:
    """By row in use, as they would be with this row in: the cos² to it, and the score."""
    variance, residual = solution.residual_variance, solution.residual
    shared, own = solution.linear.influence(row), solution.scan.sigma**2
    if not solution.used[row]:
        # With the row back in, critical points become checkable again.
        with_row = np.maximum(own - solution.variances.of_row, 0) + shared**2 / variance[row]
        residual = residual - shared * (residual[row] / variance[row])
        variance = np.where(with_row > CHECKABLE * own, with_row, np.inf)
    likeness = shared**2 / (variance * solution.residual_variance[row]) * solution.used
    likeness[solution.problem.meters.stop :] = likeness[row] = 0.0
    return likeness, residual**2 / variance


def look_alikes(solution: Solution, row: int) -> list[int]:
    """The points that would explain this row's residual about as well, the row itself first."""
    (likeness, score), own = likeness_to(solution, row), solution.normalized[row] ** 2
    # Of one that stays in, the error bends the model enough to shift the scores a little.
    others = np.flatnonzero(
        (likeness > ALIKE) & (score > own - max(TIE, (1 - TWIN) * own * solution.used[row]))
    )
    return [row, *others[np.argsort(-score[others], kind="stable")].tolist()]
