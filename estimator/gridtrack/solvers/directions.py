"""An ammeter fits power flowing either way, so J can have several minima. Look for the best.

The other readings say what each ammeter should show, and how surely. Where the opposite direction
is within their reach, the state is pulled through zero to that side, and the iteration runs from
there.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Floats
from gridtrack.solvers.solution import Solution
from gridtrack.solvers.solver import Solver
from gridtrack.solvers.start import Start

_RIVAL = 10.0  # in J; a minimum this much worse has under 1% of the likelihood
_MOST_AMMETERS = 8  # turned round in one scan
_DISTINCT = 1.0  # in J: the distance between two minima that are not the same one


class Rival(NamedTuple):
    x: Floats
    likelihood: float  # over the best one's
    rows: list[int]  # the ammeters at which the power flows the other way


def best_minimum(solver: Solver, first: Solution) -> tuple[Solution, list[Rival]]:
    """The best that can be found, and those that fit about as well."""
    if not len(first.model.ammeter_rows):
        return first, []
    rows = np.flatnonzero(first.used & first.model.blind(first.coverage.usable))
    rows = rows[first.model.traits.is_ammeter[rows]]
    if not len(rows):
        return first, []
    solver, scan = solver.exact, first.scan
    live = scan.live.copy()
    live[rows] = False
    others = solver.solve(replace(scan, live=live), first.warm)
    if not others.converged:
        return first, []
    reading, implied, variance = scan.value[rows], others.h[rows], others.variances.of_row[rows]
    spread = variance + scan.sigma[rows] ** 2
    # The other direction's J, were this the only ammeter.
    opposite = others.objective + (reading + implied) ** 2 / spread
    bound = first.objective + _RIVAL if first.converged else np.inf
    turned = np.argsort(opposite)[: min(_MOST_AMMETERS, np.count_nonzero(opposite < bound))]
    found = [first]
    for k in turned.tolist():
        lean = others.linear.recover(others.linear.factor.influence(rows[k])) / spread[k]
        for target in (-reading[k], reading[k]):
            found.append(
                solver.solve(scan, Start(others.frame, others.x + lean * (target - implied[k])))
            )
    if (
        not len(turned)
        and (reading - implied) @ ((reading - implied) / spread) + others.objective
        < bound - 2 * _RIVAL
    ):
        found.append(solver.solve(scan, others.warm))
    minima: list[Solution] = []
    for one in sorted((one for one in found if one.converged), key=lambda one: one.objective):
        if all(_distance(one, known) > _DISTINCT for known in minima):
            minima.append(one)
    if not minima:
        return first, []
    best = first if first.converged and _distance(first, minima[0]) <= _DISTINCT else minima[0]
    close = (one for one in minima[1:] if one.objective < best.objective + _RIVAL)
    return best, [_rival(best, one, rows.tolist()) for one in close]


def _distance(one: Solution, other: Solution) -> float:
    return float(np.sum(one.weight * (one.residual - other.residual) ** 2))


def _rival(best: Solution, other: Solution, rows: list[int]) -> Rival:
    model, closed = best.model, best.frame.closed
    ours, theirs = (
        model.terminal_flows(one.x, closed)[model.element[rows]] for one in (best, other)
    )
    is_reversed = (ours * theirs).sum(axis=1) < 0
    likelihood = float(np.exp((best.objective - other.objective) / 2))
    return Rival(
        other.x, likelihood, [row for row, yes in zip(rows, is_reversed, strict=True) if yes]
    )
