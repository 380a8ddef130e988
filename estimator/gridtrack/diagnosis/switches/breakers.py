"""Stage two: the smallest sets of breakers whose constraints account for the anomaly."""

from typing import NamedTuple

import numpy as np

from gridtrack.diagnosis.prices import COLLINEAR, FEW, SUSPECT_MULTIPLIER, chi_square_limit
from gridtrack.diagnosis.switches.generalized import Generalized
from gridtrack.diagnosis.switches.positions import Move
from gridtrack.solvers.tableau import RIDGE


class Nomination(NamedTuple):
    sets: list[Move]  # each explains the anomaly; the likeliest comes first
    cosine: float
    multipliers: dict[int, float]  # each switch's largest normalized multiplier
    critical: list[int]  # switches whose position nothing checks


def nominate(model: Generalized, breakers: list[int], tail: float) -> Nomination:
    """`breakers` are those in question, and `tail` the false-alarm probability of one test."""
    tableau = model.tableau
    rows = np.flatnonzero(np.isin(model.switch_of_row, breakers))
    owner, columns = model.switch_of_row[rows], tableau.covariance(rows)
    normalized = abs(tableau.normalized(rows, columns))
    checked = np.isfinite(normalized)
    size = {
        int(s): float(normalized[checked & (owner == s)].max()) for s in np.unique(owner[checked])
    }
    critical = sorted(set(owner.tolist()) - set(size))
    covariance = columns[rows] + RIDGE * np.eye(len(rows))

    places = {switch: np.flatnonzero(owner == switch).tolist() for switch in size}

    def gain(suspects: list[int]) -> float:
        own = np.array([place for switch in suspects for place in places[switch]], np.int64)
        multipliers = tableau.multipliers[rows[own]]
        return float(multipliers @ np.linalg.solve(covariance[np.ix_(own, own)], multipliers))

    def is_chance(left: float, dof: int) -> bool:
        return left <= (1 - COLLINEAR**2) * tableau.objective + chi_square_limit(dof, tail)

    suspects: list[int] = []
    for threshold in (SUSPECT_MULTIPLIER, SUSPECT_MULTIPLIER / 2, 0):
        suspects = sorted((s for s in size if size[s] > threshold), key=size.__getitem__)
        if is_chance(tableau.objective - gain(suspects), model.dof):
            break
    whole = gain(suspects)

    def does_as_well(rest: list[int]) -> bool:
        freed = sum(len(places[switch]) for switch in {*suspects} - {*rest})
        return is_chance(whole - gain(rest), min(freed, model.dof))

    def without_innocents(kept: list[int]) -> list[int]:
        for suspect in kept.copy():
            if does_as_well(rest := [other for other in kept if other != suspect]):
                kept = rest
        return kept

    guilty = without_innocents(suspects)
    sets = [frozenset(guilty)] if guilty else []
    # Where the others do as well without a switch, that is a rival explanation.
    untried = [[switch] for switch in guilty]
    while untried and len(sets) <= FEW:
        barred = untried.pop(0)
        if does_as_well(rest := [switch for switch in suspects if switch not in barred]):
            rival = without_innocents(rest)
            if rival and frozenset(rival) not in sets:
                sets.append(frozenset(rival))
                untried += [[*barred, switch] for switch in rival]
    cosine = np.sqrt(np.clip(gain(guilty) / tableau.objective, 0, 1)) if guilty else 0.0
    return Nomination(sets, float(cosine), size, critical)
