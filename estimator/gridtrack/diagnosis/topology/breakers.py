"""Stage two: the smallest sets of switches whose constraints account for the anomaly."""

from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Ints
from gridtrack.diagnosis.budget import chi_square_limit
from gridtrack.diagnosis.topology.generalized import Generalized
from gridtrack.solvers.tableau import RIDGE

_THRESHOLDS = (3.0, 1.5, 0.0)
# The published cos θ ≥ 0.99. It leaves room for the error of linearising at a wrong estimate.
_UNEXPLAINED_SHARE = 1 - 0.99**2
_MOST_ALTERNATIVES = 4


class Nomination(NamedTuple):
    sets: list[frozenset[int]]  # each explains the anomaly; the likeliest comes first
    cosine: float
    multipliers: dict[int, float]  # each switch's largest normalized multiplier
    critical: list[int]  # switches whose position nothing in the subnetwork checks


def nominate(model: Generalized, switches: Ints, tail: float) -> Nomination:
    """`switches` are those in question, and `tail` the false-alarm probability of one test."""
    tableau = model.tableau
    rows = np.flatnonzero(np.isin(model.switch_of_row, switches))
    owner, columns = model.switch_of_row[rows], tableau.covariance(rows)
    normalized = abs(tableau.normalized(rows, columns))
    checked = np.isfinite(normalized)
    size = {
        int(s): float(normalized[checked & (owner == s)].max()) for s in np.unique(owner[checked])
    }
    critical = sorted(set(owner.tolist()) - set(size))
    covariance = columns[rows] + RIDGE * np.eye(len(rows))

    def explained(suspects: list[int]) -> float:
        own = np.flatnonzero(np.isin(owner, suspects))
        multipliers = tableau.multipliers[rows[own]]
        return float(multipliers @ np.linalg.solve(covariance[np.ix_(own, own)], multipliers))

    slack = _UNEXPLAINED_SHARE * tableau.objective
    suspects: list[int] = []
    for threshold in _THRESHOLDS:
        suspects = sorted((s for s in size if size[s] > threshold), key=size.__getitem__)
        if tableau.objective - explained(suspects) <= slack + chi_square_limit(model.dof, tail):
            break
    whole = explained(suspects)

    def drop_innocents(kept: list[int]) -> list[int]:
        for suspect in kept.copy():
            rest = [other for other in kept if other != suspect]
            freed = int(np.sum(np.isin(owner, suspects) & ~np.isin(owner, rest)))
            if whole - explained(rest) <= slack + chi_square_limit(min(freed, model.dof), tail):
                kept = rest
        return kept

    guilty = drop_innocents(suspects)
    sets = [frozenset(guilty)] if guilty else []
    # Where the others do as well without a switch, that is a rival explanation.
    untried = [[switch] for switch in guilty]
    while untried and len(sets) < _MOST_ALTERNATIVES:
        barred = untried.pop(0)
        rest = [switch for switch in suspects if switch not in barred]
        if whole - explained(rest) <= slack + chi_square_limit(4 * len(barred), tail):
            rival = drop_innocents(rest)
            if rival and frozenset(rival) not in sets:
                sets.append(frozenset(rival))
                untried += [[*barred, switch] for switch in rival]
    cosine = np.sqrt(np.clip(explained(guilty) / max(tableau.objective, 1e-12), 0, 1))
    return Nomination(sets, float(cosine), size, critical)
