"""Descent on one factor, compiled: it goes on until it has converged or needs a new factor.

On a new factor a step is Gauss-Newton's. After that, L-BFGS corrects it with what the last steps
showed of the true curvature. That also covers what Gauss-Newton leaves out, which matters where a
residual is as large as the flow that its branch can carry. A line search keeps it going downhill.
"""

import numpy as np

from gridtrack.arrays import Bools, Floats
from gridtrack.compiled import inlined, inner, kernel
from gridtrack.givens.substitute import (
    Matrix,
    add_row,
    back_substitute,
    forward_substitute,
    row_times,
)
from gridtrack.model.equations import Evaluated
from gridtrack.solvers.least_squares import (
    Target,
    constraint_terms,
    find_pull,
    find_residuals,
    reach_of,
    size_of,
    trusted_share,
)
from gridtrack.solvers.leaves import Leaves, follow_stems, forget_magnitudes, relax
from gridtrack.solvers.linearisation import Preconditioner, recover_in_place
from gridtrack.solvers.problem import OWN_VECTORS, Room
from gridtrack.solvers.stems import Stems, anticipate

TOLERANCE = 1e-8  # of the last step, in radians and per unit; the error left is smaller
_MOST_DRIFT = 0.05  # the reach from the factor's state, within which its variances hold to a few %
_NOTABLE = 1e-3  # smaller steps cannot add up to a drift
_GOOD_ENOUGH = 1e-6  # of J, where the tolerance is out of reach: a thousandth of a deviation
_ROUNDING = 1e-9  # of the merit
_SLOW = 0.3  # a step this share of the last would be shorter on a new factor
_LEAST_FIRST_RATE = 0.1  # the first steps on a new factor shrink faster than the later ones will
_STEPS_A_FACTOR = 10  # what that costs, so it is made only if more than these are left
_LENGTHS = (1.0, 0.3, 0.1, 0.01, 0.001)
_RUNAWAY = 1e6
_MOST_STEPS = 60
CONVERGED, DRIFTED, SLOW, UPHILL, STUCK = range(5)  # STUCK: uphill even on a new factor
# Lines of the room. Each remembered step then has its move, and the changes of the pull and of the
# factor's answer that the move caused.
_BEFORE, _MOVE, _STEP, _LAST_STEP, _LAST_PULL, _WORK = range(OWN_VECTORS)

# The steps that may be slow; whether to search the line; weak leaves, stems, and other branches.
Rules = tuple[int, bool, Leaves, Stems, Bools]


@kernel
def descend(
    x: Floats,
    h: Floats,
    residual: Floats,
    shift: Floats,
    target: Target,
    factor: Preconditioner,
    first_step: Floats,
    rules: Rules,
    room: Room,
) -> tuple[int, float, float, bool]:
    """Move `x` and `shift` on. `first_step` is a new factor's own solution, and else empty.

    Return why it stopped, J, the last step's size, and whether too little is left to matter.
    """
    (patience, searches, leaves, stems, factored), (at, pulls, _, lines, figures) = rules, room
    node, weight, nodes = target[0][0][1], target[2], len(at[1]) // 2
    pull, before, move, step = pulls[: len(x)], lines[_BEFORE], lines[_MOVE], lines[_STEP]
    if len(first_step):
        objective = find_residuals(x, target, at, h, residual)
    else:
        objective = _arrive(x, h, residual, shift, target, leaves, at)
    pairs, last_size, rate, unchecked, outcome, size = 0, np.inf, 1.0, np.inf, SLOW, np.inf
    least_rate = _LEAST_FIRST_RATE if len(first_step) else 0.0
    for age in range(_MOST_STEPS):
        is_new = age == 0 and len(first_step) > 0
        find_pull(target, residual, shift, room)
        if is_new:
            _assign(step, first_step)
        else:
            _begin_answer(pull, weight, residual, len(shift), factor, lines)
            if len(stems[0]):
                anticipate(lines[_WORK], factor[1][4], stems, leaves, x, node, at[2])
            back_substitute(factor[1], lines[_WORK], step)
            recover_in_place(factor, step, lines[_WORK])
        _move_multipliers(shift, weight, residual, factor[0], step)
        pairs = _remember(lines, figures[0], pull, pairs, age)
        _correct(lines, figures, pull, pairs)
        follow_stems(step, leaves[0], node)
        follow_stems(move, leaves[0], node)
        size, share = size_of(step, nodes), trusted_share(move, nodes, node, factored)
        # The next step would shrink at least as the slower of the last two did.
        last_rate, rate = rate, size / last_size if age else 1.0
        is_last = size * min(1.0, max(2 * rate, 2 * last_rate, least_rate)) < TOLERANCE
        if is_last:  # moving multipliers can mislead the correction, so that must be as small
            _subtract(lines[_WORK], move, step)
            is_last = 2 * size_of(lines[_WORK], nodes) < TOLERANCE
        is_trusted = is_last or (is_new and not searches and size < _RUNAWAY)

        merit, is_downhill = objective + constraint_terms(weight, residual, shift), False
        _assign(before, x)
        for attempt in range(len(_LENGTHS) if searches else 1):
            for column in range(len(x)):
                x[column] = before[column] + _LENGTHS[attempt] * share * move[column]
            objective = _arrive(x, h, residual, shift, target, leaves, at)
            gain = merit - objective - constraint_terms(weight, residual, shift)
            is_downhill = gain > (-np.inf if is_trusted else -_ROUNDING * (1 + abs(merit)))
            if is_downhill:
                break
        if not is_downhill:
            _assign(x, before)
            objective = find_residuals(x, target, at, h, residual)
            outcome = STUCK if is_new else UPHILL
            break

        unchecked += size
        if unchecked > _NOTABLE:
            _subtract(lines[_WORK], x, factor[4])
            forget_magnitudes(lines[_WORK], leaves[0], node)
            if not reach_of(lines[_WORK], nodes, node, factored) < _MOST_DRIFT:
                outcome = DRIFTED
                break
            unchecked = 0.0
        if is_last:
            return CONVERGED, objective, size, True
        left = size * (rate * last_rate) ** (_STEPS_A_FACTOR / 2)
        if age >= patience and rate > _SLOW and left > TOLERANCE:
            break
        _subtract(move, x, before)
        last_size = size
    return outcome, objective, size, abs(inner(step, pull)) < _GOOD_ENOUGH and size < _MOST_DRIFT


@kernel
def _arrive(
    x: Floats,
    h: Floats,
    residual: Floats,
    shift: Floats,
    target: Target,
    leaves: Leaves,
    at: Evaluated,
) -> float:
    """Put the weak leaves right at this state, and return J."""
    objective = find_residuals(x, target, at, h, residual)
    if len(leaves[0]) and objective < np.inf:
        objective += relax(x, leaves, target[0][0][1], target[2], h, residual, shift, at)
    return objective


@kernel
def _begin_answer(
    pull: Floats,
    weight: Floats,
    residual: Floats,
    constraints: int,
    factor: Preconditioner,
    lines: Floats,
) -> None:
    """The forward half of the factor's step. An old factor changes the path, but not its end."""
    matrix, triangle, step, work = factor[0], factor[1], lines[_STEP], lines[_WORK]
    _assign(step, pull)
    for row in range(len(weight) - constraints, len(weight)):
        # The stiff part must pull along the factor's own rows, or it would swamp the rest.
        add_row(matrix, row, weight[row] * residual[row], step)
    forward_substitute(triangle, step, work)


@kernel
def _move_multipliers(
    shift: Floats, weight: Floats, residual: Floats, matrix: Matrix, step: Floats
) -> None:
    for k, row in enumerate(range(len(weight) - len(shift), len(weight))):
        if weight[row] > 0:
            shift[k] += residual[row] - row_times(matrix, row, step)


@kernel
def _remember(lines: Floats, curvatures: Floats, pull: Floats, pairs: int, age: int) -> int:
    """Add the last move's pair, if it shows a curvature. Return how many there are."""
    if age:
        pairs %= len(curvatures)  # when full, it starts again
        at = OWN_VECTORS + 3 * pairs
        _assign(lines[at], lines[_MOVE])
        _subtract(lines[at + 1], lines[_LAST_PULL], pull)
        _subtract(lines[at + 2], lines[_LAST_STEP], lines[_STEP])
        curvatures[pairs] = inner(lines[at], lines[at + 1])
        pairs += curvatures[pairs] > 0
    _assign(lines[_LAST_PULL], pull)
    _assign(lines[_LAST_STEP], lines[_STEP])
    return pairs


@kernel
def _correct(lines: Floats, figures: Floats, pull: Floats, pairs: int) -> None:
    """The two-loop recursion, from the step into the move. It needs no new solve."""
    move, left, curvatures, shares = lines[_MOVE], lines[_WORK], figures[0], figures[1]
    _assign(move, lines[_STEP])
    _assign(left, pull)
    for k in range(pairs - 1, -1, -1):
        at = OWN_VECTORS + 3 * k
        shares[k] = inner(lines[at], left) / curvatures[k]
        _add(left, -shares[k], lines[at + 1])
        _add(move, -shares[k], lines[at + 2])
    for k in range(pairs):
        at = OWN_VECTORS + 3 * k
        _add(move, shares[k] - inner(lines[at + 1], move) / curvatures[k], lines[at])


@inlined
def _assign(out: Floats, x: Floats) -> None:
    for column in range(len(out)):
        out[column] = x[column]


@inlined
def _subtract(out: Floats, one: Floats, other: Floats) -> None:
    for column in range(len(out)):
        out[column] = one[column] - other[column]


@inlined
def _add(out: Floats, scale: float, x: Floats) -> None:
    for column in range(len(out)):
        out[column] += scale * x[column]
