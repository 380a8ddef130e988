"""The usual scan's iteration in one compiled pass: `newton.minimise`, while the old factor serves.

It covers the full method without angle points, ammeters or recovered rows. Whatever it cannot
finish it hands back, at the best state that it has reached.
"""

import numpy as np

from gridtrack.arrays import Bools, Complexes, Floats, Ints
from gridtrack.compiled import inner, kernel
from gridtrack.givens.substitute import Triangle, add_transposed, backward, forward, multiply
from gridtrack.model.columns import ANGLE, MAGNITUDE, WIDTH
from gridtrack.model.equations import evaluate_rows, terminal_powers
from gridtrack.solvers.least_squares import Evaluation, Iterate, LeastSquares
from gridtrack.solvers.linearisation import Linearisation
from gridtrack.solvers.problem import CONSTRAINT_TIGHTNESS

TOLERANCE = 1e-8  # of the last step, in radians and per unit; the error left is smaller
MOST_DRIFT = 0.05  # the reach from the factor's state, within which its variances hold to a few %
ROUNDING = 1e-9  # of the merit
SLOW = 0.3  # a step this share of the last is worth a new factor
_MOST_STEPS = 12

Wiring = tuple[Ints, Bools, Complexes, Complexes]
Rows = tuple[Ints, Ints, Floats, Ints, Ints, Ints]


def descend(problem: LeastSquares, x: Floats, shift: Floats, linear: Linearisation) -> Iterate:
    model, factor = problem.model, linear.factor
    here = Evaluation(
        x.copy(),
        np.empty(len(problem.weight)),
        np.empty(len(problem.weight)),
        np.empty(len(model.indices)),
    )
    wiring = (model.terminal_node, problem.frame.closed, *model.parameters.terminal_admittances_pu)
    target = (problem.scan.value, problem.weight, shift := shift.copy())
    pattern = (model.indptr, model.indices, factor.data)
    converged = _descend(
        *here,
        *target,
        linear.at,
        problem.frame.problem.drift_share,
        model.node_count,
        wiring,
        model.rows,
        *pattern,
        factor.triangle,
    )
    return Iterate(here, shift, linear, converged)


@kernel
def _descend(
    x: Floats,
    h: Floats,
    residual: Floats,
    jacobian: Floats,
    value: Floats,
    weight: Floats,
    shift: Floats,
    factored_at: Floats,
    drift_share: Floats,
    nodes: int,
    wiring: Wiring,
    rows: Rows,
    indptr: Ints,
    indices: Ints,
    factored: Floats,
    triangle: Triangle,
) -> bool:
    count, first = len(x), len(h) - len(shift)
    powers, by_row = np.empty((2 * len(wiring[0]), 4)), np.empty(len(h))
    # Of each step so far: the move made, and the pull and the factor's answer before it.
    moves, pulls, steps = (
        np.empty((_MOST_STEPS, count)),
        np.empty((_MOST_STEPS, count)),
        np.empty((_MOST_STEPS, count)),
    )
    last_size, rate = 0.0, 1.0
    if has_drifted(x, factored_at, nodes, wiring[0], wiring[1], drift_share):
        return False
    _evaluate(x, wiring, rows, powers, value, h, residual, jacobian)
    for k in range(_MOST_STEPS):
        pull, step, move = pulls[k], steps[k], moves[k]
        for row in range(len(h)):
            by_row[row] = weight[row] * (residual[row] if row < first else shift[row - first])
        pull[:] = 0.0
        add_transposed(indptr, indices, jacobian, by_row, pull)
        for row in range(first, len(h)):
            by_row[row] = weight[row] * residual[row]
        for column in range(count):
            move[column] = pull[column]
        add_transposed(indptr[first:], indices, factored, by_row[first:], move)
        _solve(triangle, move, step)
        multiply(indptr[first:], indices, factored, step, by_row[first:])
        for row in range(first, len(h)):
            shift[row - first] += residual[row] - by_row[row] if weight[row] > 0 else 0.0
        size = 0.0
        for column in range(WIDTH * nodes):
            size = max(size, abs(step[column]))
        _correct(moves, pulls, steps, k)
        merit = _merit(residual, weight, shift)
        for column in range(count):
            x[column] += move[column]
        _evaluate(x, wiring, rows, powers, value, h, residual, jacobian)
        after = _merit(residual, weight, shift)
        # The next step would shrink at least as the slower of the last two did.
        last_rate, rate = rate, size / last_size if k else 1.0
        if size * min(1.0, 4 * max(rate, last_rate)) < TOLERANCE and after < np.inf:
            return True
        if not after < merit + ROUNDING * (1 + abs(merit)):
            for column in range(count):
                x[column] -= move[column]
            return False
        is_slow = k > 1 and size > max(SLOW * last_size, 30 * TOLERANCE)
        if is_slow or (
            size > 1e-3 and has_drifted(x, factored_at, nodes, wiring[0], wiring[1], drift_share)
        ):
            return False
        last_size = size
    return False


@kernel
def _evaluate(
    x: Floats,
    wiring: Wiring,
    rows: Rows,
    powers: Floats,
    value: Floats,
    h: Floats,
    residual: Floats,
    jacobian: Floats,
) -> None:
    terminal_powers(x, *wiring, powers)
    evaluate_rows(x, powers, *rows, x[:0], h, jacobian)
    for row in range(len(h)):
        residual[row] = value[row] - h[row]


@kernel
def _solve(triangle: Triangle, gradient: Floats, out: Floats) -> None:
    """It uses up `gradient`."""
    fronts, columns, order, u, d = triangle
    for pivot in range(len(order)):
        out[pivot] = gradient[order[pivot]]
    forward(fronts, columns, u, d, out)
    backward(fronts, columns, u, out)
    for pivot in range(len(order)):
        gradient[order[pivot]] = out[pivot]
    for column in range(len(order)):
        out[column] = gradient[column]


@kernel
def _correct(moves: Floats, pulls: Floats, steps: Floats, k: int) -> None:
    """The two-loop recursion, from the k-th step into the k-th move."""
    pull, move, shares, curvatures = pulls[k].copy(), moves[k], np.zeros(k), np.zeros(k)
    for column in range(len(move)):
        move[column] = steps[k, column]
    for j in range(k - 1, -1, -1):
        curvatures[j] = inner(moves[j], pulls[j]) - inner(moves[j], pulls[j + 1])
        if curvatures[j] > 0:
            shares[j] = share = inner(moves[j], pull) / curvatures[j]
            for column in range(len(move)):
                pull[column] -= share * (pulls[j, column] - pulls[j + 1, column])
                move[column] -= share * (steps[j, column] - steps[j + 1, column])
    for j in range(k):
        if curvatures[j] > 0:
            share = shares[j] - (inner(pulls[j], move) - inner(pulls[j + 1], move)) / curvatures[j]
            for column in range(len(move)):
                move[column] += share * moves[j, column]


@kernel
def _merit(residual: Floats, weight: Floats, shift: Floats) -> float:
    total, first = 0.0, len(residual) - len(shift)
    for row in range(first):
        total += weight[row] * residual[row] * residual[row]
    for row in range(first, len(residual)):
        term = 2 * shift[row - first] + CONSTRAINT_TIGHTNESS**2 * residual[row]
        total += weight[row] * residual[row] * term
    return total


@kernel
def has_drifted(
    x: Floats, origin: Floats, nodes: int, node: Ints, closed: Bools, share: Floats
) -> bool:
    reach = 0.0
    for column in range(MAGNITUDE, WIDTH * nodes, WIDTH):
        reach = max(reach, 2 * abs(x[column] - origin[column]))
    for branch in range(len(node) // 2):
        near, far = WIDTH * node[2 * branch] + ANGLE, WIDTH * node[2 * branch + 1] + ANGLE
        reach = max(
            reach,
            closed[branch] * share[branch] * abs(x[near] - x[far] - origin[near] + origin[far]),
        )
    return not reach < MOST_DRIFT
