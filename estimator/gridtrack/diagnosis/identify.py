"""Which rows explain the residuals, worked out in the linear model without touching the factor.

Leaving out a set S lowers J by r_Sᵀ Ω_SS⁻¹ r_S, where Ω is the residuals' covariance; for one row
that is its squared normalized residual. A column of Ω costs one solve.
"""

from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Bools, Floats
from gridtrack.solvers.fit import Fit

_MOST_AT_ONCE = 50
# An error this many times smaller (squared) than the largest may be the largest one's nonlinear
# echo, so it waits for the next fit.
_ECHO = 400.0
_MOST_INTERACTING = 6
_BEAM = 16
# Another row is an equally good culprit if the data favour the named one by less than e⁴ to 1.
INDISTINGUISHABLE = 8.0
# A zero injection is believed more than a meter: it has to explain this much more to be blamed.
_CONSTRAINT_TRUST = 12.0


class Suspect(NamedTuple):
    row: int
    score: float  # squared normalized residual, given the suspects before it


class Evidence:
    """A fit's residuals and their covariance. Constraints take part through their multipliers."""

    def __init__(self, fit: Fit, residual: Floats | None = None) -> None:
        self.fit = fit
        self.variance = np.where(fit.weight > 0, fit.residual_variance(), np.inf)
        self.residual = np.where(fit.weight > 0, fit.residual if residual is None else residual, 0)
        self._columns: dict[int, Floats] = {}
        constraints = fit.problem.constraints
        if residual is None:
            self.residual[constraints] = fit.shift
        # A constraint's variance is a tiny difference that needs its own walk, so only the most
        # strained ones get one.
        for row in constraints.start + np.argsort(-abs(self.residual[constraints]))[:16]:
            own = fit.sigma[row] ** 2
            if fit.weight[row] > 0 and (omega := own - self._fitted_variance(row)) > 1e-11 * own:
                self.variance[row] = omega

    def _fitted_variance(self, row: int) -> float:
        linear = self.fit.linear
        return (
            linear.influence(row)[row] if len(linear.recovered) else linear.factor.row_variance(row)
        )

    def column(self, row: int) -> Floats:
        if row not in self._columns:
            column = -self.fit.linear.influence(row) * (self.fit.weight > 0)
            column[row] += self.fit.sigma[row] ** 2
            self._columns[row] = column
        return self._columns[row]


def identify(evidence: Evidence, limit: float, eligible: Bools, given: list[int]) -> list[Suspect]:
    """The cheapest explanation, at a cost of `limit` a row, beyond the rows already `given`."""
    residual, variance = evidence.residual.copy(), evidence.variance.copy()
    handicap = np.where(eligible, 0.0, np.inf)
    handicap[evidence.fit.problem.constraints] += _CONSTRAINT_TRUST
    directions: list[Floats] = []
    suspects: list[Suspect] = []
    rivals: set[int] = set()

    def explain(row: int) -> None:
        column = evidence.column(row) - sum(known * known[row] for known in directions)
        if column[row] > 0:
            directions.append(column / np.sqrt(column[row]))
            residual[:] -= column * (residual[row] / column[row])
            variance[:] -= directions[-1] ** 2
        variance[variance < 1e-6 * evidence.variance] = np.inf
        variance[row] = np.inf

    for row in given:
        explain(row)
    while len(suspects) < _MOST_AT_ONCE:
        score = residual**2 / variance - handicap
        row = int(np.argmax(score))
        if not score[row] > max(limit, suspects[0].score / _ECHO if suspects else 0):
            break
        suspects.append(Suspect(row, float(score[row])))
        explain(row)
        likeness = evidence.column(row) ** 2 / evidence.variance * eligible
        rivals.update(np.argsort(-likeness)[: min(7, np.count_nonzero(likeness))].tolist())
    if given or not 2 <= len(suspects) <= _MOST_INTERACTING:
        return suspects
    pool = sorted(rivals | {suspect.row for suspect in suspects})
    return _cheapest_subset(evidence, pool, limit, handicap[pool], len(suspects))


def _cheapest_subset(
    evidence: Evidence, pool: list[int], limit: float, handicap: Floats, most: int
) -> list[Suspect]:
    """Beam search: errors that agree with one another make the largest residual a good point's."""
    scale = np.sqrt(evidence.variance[pool])
    correlation = np.array([evidence.column(row)[pool] for row in pool]) / np.outer(scale, scale)
    beam: list[tuple[float, list[Suspect], Floats, Floats]]
    beam = [(0.0, [], evidence.residual[pool] / scale, correlation)]
    best_gain, best = -np.inf, list[Suspect]()
    for _ in range(most):
        grown: dict[frozenset[int], tuple[float, list[Suspect], Floats, Floats]] = {}
        for gain, chosen, residual, omega in beam:
            left = omega.diagonal()
            score = np.where(left > 1e-6, residual**2 / np.maximum(left, 1e-6) - handicap, -np.inf)
            for k in np.argsort(-score)[: min(_BEAM, np.isfinite(score).sum())]:
                picked = [*chosen, Suspect(pool[k], float(score[k]))]
                key = frozenset(suspect.row for suspect in picked)
                if key not in grown:
                    lean = omega[k] / left[k]
                    rest = residual - lean * residual[k], omega - np.outer(lean, omega[k])
                    grown[key] = (gain + score[k] - limit, picked, *rest)
        beam = sorted(grown.values(), key=lambda state: -state[0])[:_BEAM]
        if beam and beam[0][0] > best_gain:
            best_gain, best = beam[0][:2]
    return best


def in_critical_set(evidence: Evidence, row: int) -> bool:
    """Whether another point's residual moves as one with this row's, and is as large."""
    points = slice(len(evidence.fit.problem.points))
    score = evidence.residual**2 / evidence.variance
    twin = evidence.column(row) ** 2 / evidence.variance > 0.98 * evidence.variance[row]
    twin &= score > score[row] - INDISTINGUISHABLE
    twin[row] = False
    return row < points.stop and bool(twin[points].any())


def look_alikes(fit: Fit, row: int) -> list[int]:
    """The points that would explain this row's residual about as well, the row itself first."""
    variance, residual = fit.residual_variance(), fit.residual
    shared, used = fit.linear.influence(row), fit.weight > 0
    if not np.isfinite(variance[row]):
        return [row]
    if not used[row]:
        # As they would be with the row back in; there, critical points become checkable again.
        spare = np.maximum(fit.sigma**2 - fit.variances().of_row, 0)
        with_row = spare + shared**2 / variance[row]
        variance_with = np.where(with_row > 1e-6 * fit.sigma**2, with_row, np.inf)
        residual = residual - shared * (residual[row] / variance[row])
    else:
        variance_with = variance
    score = residual**2 / variance_with
    alike = used & (score > fit.residual[row] ** 2 / variance[row] - INDISTINGUISHABLE)
    alike &= shared**2 / (variance_with * variance[row]) > 0.5
    alike[fit.problem.constraints] = alike[row] = False
    others = np.flatnonzero(alike)
    return [row, *others[np.argsort(-score[others], kind="stable")].tolist()]
