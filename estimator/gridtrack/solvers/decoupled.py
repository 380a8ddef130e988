"""The decoupled method: active and reactive half-iterations on two constant factors.

The pull is that of the exact equations, so it ends at the full method's optimum. Anderson's
extrapolation takes the mix of the last few results whose moves cancel best.
"""

import numpy as np

from gridtrack.arrays import Floats
from gridtrack.model.columns import HALVES, WIDTH
from gridtrack.model.rows import Model
from gridtrack.solvers.descent import TOLERANCE
from gridtrack.solvers.least_squares import Iterate, LeastSquares
from gridtrack.solvers.linearisation import Linearisation
from gridtrack.solvers.newton import shortened

_MOST_ITERATIONS = 60
_DEPTH = 8
_RUNAWAY = 1e3  # a step in radians or per unit
_MOST_R_OVER_X = 0.7


def alternate(
    problem: LeastSquares, x: Floats, shift: Floats, linear: Linearisation | None, rotations: int
) -> Iterate:
    linear = linear or problem.linearise(problem.at(x), shift, rotations)
    half_of_column = np.arange(len(x)) % WIDTH
    half_of_constraint = problem.model.half[problem.constraints]
    results: list[Floats] = []
    moves: list[Floats] = []
    for _ in range(_MOST_ITERATIONS):
        before = x
        for half in HALVES:
            here = problem.at(x)
            step = problem.step(here, problem.pull(here, shift), linear) * (half_of_column == half)
            if not problem.size(step) < _RUNAWAY:
                return Iterate(here, shift, linear, False)
            shifted = problem.shifted(here, shift, step, linear)
            x = x + shortened(problem, step)
            shift = np.where(half_of_constraint == half, shifted, shift)
        if problem.size(x - before) < TOLERANCE / 10:
            return Iterate(problem.at(x), shift, linear, True)
        results = [*results[-_DEPTH:], np.concatenate([x, shift])]
        moves = [*moves[-_DEPTH:], problem.model.columns.voltages(x - before)]
        x, shift = np.split(_extrapolated(results, moves), [len(x)])
    return Iterate(problem.at(x), shift, linear, False)


def _extrapolated(results: list[Floats], moves: list[Floats]) -> Floats:
    if len(results) == 1:
        return results[0]
    changes = np.diff(moves, axis=0)
    gram, pull = np.einsum("in,jn", changes, changes), np.einsum("in,n", changes, moves[-1])
    gram += np.diag(1e-12 * gram.diagonal() + 1e-300)
    mix: Floats = np.einsum("i,in", np.linalg.solve(gram, pull), np.diff(results, axis=0))
    return results[-1] - mix


def decoupling_obstacle(model: Model) -> str | None:
    """Why the decoupled method cannot work on this network, if that is plain beforehand."""
    impedance = model.parameters.impedance_pu
    if model.traits.is_current.any() or len(model.current_angle_rows):
        return "current points belong to neither half"
    if not impedance.imag.all():
        return "a branch has no reactance"
    ratio = float(np.median(abs(impedance.real / impedance.imag))) if len(impedance) else 0.0
    return f"the median R/X of the branches is {ratio:.2f}" if ratio > _MOST_R_OVER_X else None
