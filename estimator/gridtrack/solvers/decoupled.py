"""The decoupled method: active and reactive half-iterations on two constant factors.

The pull is that of the exact equations, so it ends at the full method's optimum. Anderson's
extrapolation takes the mix of the last few results whose moves cancel best. The DC method is
the active half alone, on equations that are linear.
"""

import numpy as np

from gridtrack.arrays import Floats
from gridtrack.model.columns import ACTIVE, HALVES, WIDTH
from gridtrack.model.rows import Model
from gridtrack.solvers.descent import TOLERANCE
from gridtrack.solvers.least_squares import Iterate, LeastSquares, size_of
from gridtrack.solvers.linearisation import Linearisation

_MOST_ITERATIONS = 60
_DEPTH = 8
_RUNAWAY = 1e3  # a step in radians or per unit; the DC method has no such bound
_MOST_R_OVER_X = 0.7


@np.errstate(all="ignore")
def alternate(
    problem: LeastSquares, x: Floats, shift: Floats, linear: Linearisation | None, rotations: int
) -> Iterate:
    linear = linear or problem.linearise(x, shift, rotations)[1]
    halves, runaway = ((ACTIVE,), np.inf) if problem.method == "dc" else (HALVES, _RUNAWAY)
    factor, stiff, nodes = linear.factor, problem.constraints, problem.model.node_count
    half_of_column, half_of_constraint = np.arange(len(x)) % WIDTH, problem.model.half[stiff]
    results: list[Floats] = []
    moves: list[Floats] = []
    for _ in range(_MOST_ITERATIONS):
        before = x
        for half in halves:
            here, pull = problem.pull_at(x, shift, linear)
            # The stiff part must pull along the factor's own rows, or it would swamp the rest.
            pull += factor.times_transposed((problem.weight * here.residual)[stiff], stiff.start)
            step = linear.solve(pull) * (half_of_column == half)
            if not size_of(step, nodes) < runaway:
                return Iterate(here, shift, linear, False)
            gap = here.residual[stiff] - factor.times(step, stiff.start)
            x = x + problem.shortened(step)
            shift = shift + gap * (problem.used[stiff] & (half_of_constraint == half))
        if size_of(x - before, nodes) < TOLERANCE / 10:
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
