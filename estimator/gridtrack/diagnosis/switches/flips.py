"""Which combinations of breaker movements fit the subnetwork, scored in its linear model.

Stage two frees constraints, which shows where positions are wrong but not what is right: a breaker
can be opened only together with the rest of its ring, and several ways of cutting a substation may
fit alike. Here each movement also imposes the opposite position.
"""

from bisect import insort
from collections.abc import Callable, Iterable
from itertools import chain, combinations
from math import comb

import numpy as np

from gridtrack.arrays import Floats, Ints
from gridtrack.diagnosis.prices import FEW, MOST_COMBINATIONS, SEVERAL
from gridtrack.diagnosis.switches.generalized import Generalized
from gridtrack.diagnosis.switches.positions import Move


def rank_moves(
    model: Generalized, stations: list[Ints], seeds: list[Move], price: Callable[[Move], float]
) -> dict[Move, float]:
    """J after each promising move. `stations` lists the breakers of each substation in question."""
    breakers = np.sort(np.concatenate(stations))
    rows = np.flatnonzero(np.isin(model.switch_of_row, breakers))
    other = np.flatnonzero(np.isin(model.opposite.switch, breakers))
    opposite = model.opposite.jacobian[other], model.opposite.residual[other]
    gap, coupling = model.tableau.exchange(rows, *opposite)
    own = (
        np.arange(len(gap))
        .reshape(2, len(breakers), -1)
        .transpose(1, 0, 2)
        .reshape(len(breakers), -1)
    )
    objective: dict[Move, float] = {}

    def score(moves: Iterable[Move]) -> None:
        new = set(moves) - objective.keys()
        for size in {len(move) for move in new} - {0}:
            batch = [move for move in new if len(move) == size]
            listed = np.fromiter(chain.from_iterable(batch), np.int64).reshape(-1, size)
            part = own[breakers.searchsorted(np.sort(listed))].reshape(len(batch), -1)
            solved = np.linalg.solve(
                coupling[part[:, :, None], part[:, None, :]], gap[part][..., None]
            )
            change: Floats = (gap[part] * solved[..., 0]).sum(axis=1)
            objective.update(zip(batch, (model.tableau.objective + change).tolist(), strict=True))

    score(seed for seed in seeds if seed <= set(breakers.tolist()))
    score(
        frozenset(move)
        for station in stations
        for size in range(1, FEW + 1)
        if comb(len(station), size) <= MOST_COMBINATIONS
        for move in combinations(station.tolist(), size)
    )
    best: list[Move] = []
    for _ in range(FEW):
        before, best = best, cheapest(objective, price, SEVERAL)
        if best == before:
            break  # their neighbours have been scored
        neighbours = {move ^ {breaker} for move in best for breaker in breakers.tolist()}
        score(neighbours | {one | two for one, two in combinations(best, 2)})
    return objective


def cheapest(
    objective: dict[Move, float], price: Callable[[Move], float], count: int
) -> list[Move]:
    """By J and price together. No price is negative, so most moves need none."""
    best: list[tuple[float, Move]] = []
    for move in sorted(objective, key=objective.__getitem__):
        if len(best) >= count and objective[move] >= best[count - 1][0]:
            break
        insort(best, (objective[move] + price(move), move), key=lambda pair: pair[0])
    return [move for _, move in best[:count]]
