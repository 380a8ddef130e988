"""The one iteration of the full and DC methods: descent, with the factor as preconditioner.

On a new factor a step is Gauss-Newton's. On an old one, L-BFGS corrects it with what the last steps
showed of the true curvature. That also covers what Gauss-Newton leaves out, which matters where a
residual is as large as the flow that its branch can carry. A line search keeps it going downhill.
"""

from collections.abc import Sequence
from typing import NamedTuple

from gridtrack.arrays import Floats
from gridtrack.compiled import inner
from gridtrack.solvers.descent import MOST_DRIFT, ROUNDING, SLOW, TOLERANCE, descend, has_drifted
from gridtrack.solvers.least_squares import Evaluation, Iterate, LeastSquares
from gridtrack.solvers.linearisation import Linearisation

_GOOD_ENOUGH = 1e-6  # of J, where the tolerance is out of reach: a thousandth of a deviation
_LONGEST_REACH = 0.8  # further, a sine is nothing like its tangent
_LENGTHS = (1.0, 0.3, 0.1, 0.01, 0.001)
# Near a stiff row a good step can raise J for a moment, so the first few are taken on trust.
_TRUSTED_FACTORS = 6
_RUNAWAY = 1e6
_MOST_FACTORS, _MEMORY = 20, 30
_MOST_STEPS = 250


class _Pair(NamedTuple):
    """A move, and the changes of the pull and of the factor's step that it caused."""

    move: Floats
    pull: Floats
    step: Floats
    curvature: float


def minimise(
    problem: LeastSquares, x: Floats, shift: Floats, linear: Linearisation | None, rotations: int
) -> Iterate:
    if linear is not None and problem.is_plain:
        if (end := descend(problem, x, shift, linear)).converged:
            return end
        x = end.here.x
    here, pairs = problem.at(x), list[_Pair]()
    before: tuple[Floats, Floats, Floats] | None = None
    renew = linear is None or problem.is_plain or _has_drifted(problem, x, linear)
    # Each new factor that does not cure slowness earns the next one a longer trial.
    age, patience, factors, last_size = 0, 2, 0, float("inf")
    for _ in range(_MOST_STEPS):
        pull = problem.pull(here, shift)
        if renew or linear is None:
            linear = problem.linearise(
                here, shift, linear.factor.rotations if linear else rotations
            )
            step, pairs, before, age, factors = linear.solution(), [], None, 0, factors + 1
        else:
            step = problem.step(here, pull, linear)
        size, shift = problem.size(step), problem.shifted(here, shift, step, linear)
        if size < TOLERANCE:
            return Iterate(problem.at(here.x + step), shift, linear, True)
        if before:
            pairs = _remember(pairs, here.x - before[0], before[1] - pull, before[2] - step)
        direction = shortened(problem, _corrected(step, pull, pairs))
        if factors > _TRUSTED_FACTORS:
            there = _search_line(problem, here, shift, direction, _LENGTHS)
        elif renew:
            there = problem.at(here.x + direction) if size < _RUNAWAY else None
        else:
            there = _search_line(problem, here, shift, direction, _LENGTHS[:1])
        if (there is None and renew) or factors > _MOST_FACTORS:
            break
        before, here, age = (here.x, pull, step), there or here, age + 1
        is_slow = age > patience and size > max(SLOW * last_size, 30 * TOLERANCE)
        patience = min(3 * patience, _MEMORY) if is_slow else patience
        renew = there is None or is_slow or (size > 1e-3 and _has_drifted(problem, here.x, linear))
        last_size = size
    assert linear is not None
    return Iterate(here, shift, linear, abs(inner(step, pull)) < _GOOD_ENOUGH and size < MOST_DRIFT)


def shortened(problem: LeastSquares, step: Floats) -> Floats:
    if problem.method == "dc" or problem.size(step) < _LONGEST_REACH / 2:
        return step
    return step * min(1.0, _LONGEST_REACH / max(problem.reach(step), ROUNDING))


def _has_drifted(problem: LeastSquares, x: Floats, linear: Linearisation) -> bool:
    model, frame = problem.model, problem.frame
    branches = model.terminal_node, frame.closed, frame.problem.drift_share
    return problem.method == "full" and has_drifted(x, linear.at, model.node_count, *branches)


def _search_line(
    problem: LeastSquares,
    here: Evaluation,
    shift: Floats,
    direction: Floats,
    lengths: Sequence[float],
) -> Evaluation | None:
    merit = problem.merit(here, shift)
    for length in lengths:
        there = problem.at(here.x + length * direction)
        if problem.merit(there, shift) < merit + ROUNDING * (1 + abs(merit)):
            return there
    return None


def _remember(pairs: list[_Pair], move: Floats, pull: Floats, step: Floats) -> list[_Pair]:
    curvature = inner(move, pull)
    return [*pairs[-_MEMORY:], _Pair(move, pull, step, curvature)] if curvature > 0 else pairs


def _corrected(step: Floats, pull: Floats, pairs: list[_Pair]) -> Floats:
    """The two-loop recursion. `step` is the factor's answer to `pull`, so it needs no new solve."""
    shares = []
    for pair in reversed(pairs):
        shares.append(inner(pair.move, pull) / pair.curvature)
        pull, step = pull - shares[-1] * pair.pull, step - shares[-1] * pair.step
    for pair, share in zip(pairs, reversed(shares), strict=True):
        step = step + (share - inner(pair.pull, step) / pair.curvature) * pair.move
    return step
