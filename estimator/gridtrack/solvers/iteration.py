"""Iterate a fit to the weighted least-squares optimum.

The gradient is always that of the exact equations, so an old factor, or the two constant ones of
the decoupled method, change the number of iterations but not where they end.
"""

import numpy as np

from gridtrack.arrays import Floats, inner
from gridtrack.givens.substitute import add_transposed
from gridtrack.model.kinds import Kind
from gridtrack.solvers.anderson import Anderson
from gridtrack.solvers.fit import Fit
from gridtrack.solvers.start import flat_start, unwind

_TOLERANCE = 1e-8  # of the last step, in radians and per unit; the error left is smaller
_MOST_ITERATIONS = 24
_QUASI_NEWTON_ROUNDS, _QUASI_NEWTON_STEPS, _QUASI_NEWTON_MEMORY = 6, 30, 20
_MOST_DECOUPLED_ITERATIONS = 60
_MOST_DRIFT = 0.05  # of a branch's angle or a bus's magnitude, before the factor is renewed
_MOST_USES = 2000  # settles and weight changes, before the factor is renewed to shed rounding
_LONGEST_STEP = 0.8
_MUTED_SIGMA_PU = 1e3


def converge(fit: Fit) -> bool:
    """On success the fit's residuals and variances are those of the optimum."""
    fit.prepare()
    if fit.solved and _is_wound(fit):
        fit.restart(None)
    linear = fit.linear
    linear.uses += 1
    if linear.uses > _MOST_USES or (fit.method == "full" and _drift(fit) > _MOST_DRIFT):
        linear.at = None
    linear.adopt(*fit.factor_weights())
    with np.errstate(all="ignore"):
        if fit.method == "full" and not fit.solved:
            _step_without_currents(fit)
        converged = _alternate(fit) if fit.method == "decoupled" else _gauss_newton(fit)
        if converged and len(fit.model.angle_rows):
            fit.x = fit.x.copy()
            unwind(fit.x, fit.model, fit.islands, fit.coverage, fit.value)
        fit.evaluate()
        if not converged and _mute_faint_currents(fit):
            return converge(fit)
    magnitudes = slice(1, 2 * fit.model.node_count, 2)
    fit.solved = bool(
        converged
        and linear.factor.rank >= np.count_nonzero(~fit.coverage.pinned)
        and (fit.x[magnitudes][fit.coverage.known[magnitudes]] > 0).all()
        and np.isfinite(fit.objective)
    )
    return fit.solved


def relinearise(fit: Fit, weight: Floats | None = None) -> Floats:
    """Factor the problem at the present state, and return the step to its minimum."""
    jacobian, linear = fit.evaluate(), fit.linear
    held, linear.recovered = fit.factor_weights()
    rhs = np.where(fit.weight > 0, fit.residual, 0.0)
    rhs[fit.problem.constraints] += fit.shift
    data = jacobian if fit.method == "full" else _constant_entries(fit)
    linear.rebuild(fit.x, data, fit.coverage.pinned, held if weight is None else weight, rhs)
    return linear.recover(linear.factor.solution())


def advance(fit: Fit, step: Floats) -> float:
    """Move by the step, shortened if it is wild. Return its full size."""
    size = _size(fit, step)
    reach = _reach(fit, step) if size > _LONGEST_STEP / 2 and fit.method != "dc" else 0.0
    if reach > _LONGEST_STEP:
        fit.x, fit.shift = fit.x + step * (_LONGEST_STEP / reach), np.zeros_like(fit.shift)
    else:
        fit.x, fit.shift = fit.x + step, fit.shift + _constraint_gap(fit, step)
    return size


def _gauss_newton(fit: Fit) -> bool:
    last, renew, crawls = _LONGEST_STEP, fit.linear.at is None, 0
    history = Anderson(depth=3)
    for iteration in range(_MOST_ITERATIONS):
        if not renew:
            step = _step_on_old_factor(fit)[0]
            renew = not _size(fit, step) < 2 * last  # an old factor can also lead astray
        if renew:
            step = relinearise(fit)
        size = advance(fit, step)
        if size < _TOLERANCE:
            return True
        if not size < 1e6:
            return False
        is_slow = iteration >= 2 and size > max(
            0.3 * last, 30 * _TOLERANCE if iteration < 10 else 0
        )
        if renew:
            # A new factor that hardly lowers J, and still creeps or swings, cannot help.
            crawls += is_slow and fit.linear.factor.objective > 0.5 * fit.objective
            if crawls == 2:
                return _quasi_newton(fit)
            history = Anderson(depth=3)
        elif size < _MOST_DRIFT:
            _extrapolate(fit, history, step)
        renew = is_slow or (fit.method == "full" and size > 1e-3 and _drift(fit) > _MOST_DRIFT)
        last = size
    return False


def _quasi_newton(fit: Fit) -> bool:
    """L-BFGS on top of the factor, with a line search.

    Gauss-Newton leaves out the residuals' curvature, which matters where they are as large as the
    flow that a branch can carry: after a gross error, or on a branch too weak for its meters' σ.
    """
    constraints = fit.problem.constraints
    for _ in range(_QUASI_NEWTON_ROUNDS):
        relinearise(fit)
        step, pull = _step_on_old_factor(fit)
        # Each pair: a move, and the changes of the gradient and of the plain step that it caused.
        pairs: list[tuple[Floats, Floats, Floats]] = []
        for _ in range(_QUASI_NEWTON_STEPS):
            if _size(fit, step) < _TOLERANCE:
                advance(fit, step)
                return True
            direction = _corrected(step, pull, pairs)
            direction *= min(1.0, _LONGEST_STEP / 2 / max(_reach(fit, direction), 1e-300))
            start, multipliers = fit.x, fit.weight[constraints] * fit.shift
            merit = fit.objective + 2 * inner(multipliers, fit.residual[constraints])
            fit.shift = fit.shift + _constraint_gap(fit, step)
            for length in (1.0, 0.3, 0.1, 0.01):
                fit.x = start + length * direction
                new_step, new_pull = _step_on_old_factor(fit)
                new_merit = fit.objective + 2 * inner(multipliers, fit.residual[constraints])
                if new_merit < merit + 1e-9 * (1 + abs(merit)):
                    break
            else:
                break
            pair = fit.x - start, pull - new_pull, step - new_step
            if inner(pair[0], pair[1]) > 0:
                pairs = [*pairs[-_QUASI_NEWTON_MEMORY:], pair]
            step, pull = new_step, new_pull
        # Short of the tolerance, but within a thousandth of a deviation of the optimum.
        if abs(inner(step, pull)) < 1e-6:
            return True
    return False


def _corrected(step: Floats, pull: Floats, pairs: list[tuple[Floats, Floats, Floats]]) -> Floats:
    """The two-loop recursion. `step` is the factor's answer to `pull`, so it needs no new solve."""
    shares = []
    for move, pull_change, step_change in reversed(pairs):
        shares.append(inner(move, pull) / inner(move, pull_change))
        pull, step = pull - shares[-1] * pull_change, step - shares[-1] * step_change
    for (move, pull_change, _), share in zip(pairs, reversed(shares), strict=True):
        step = step + (share - inner(pull_change, step) / inner(move, pull_change)) * move
    return step.copy()


def _extrapolate(fit: Fit, history: Anderson, step: Floats) -> None:
    better = history.improve(np.concatenate([fit.x, fit.shift]), step[: 2 * fit.model.node_count])
    fit.x, fit.shift = better[: len(step)], better[len(step) :]


def _size(fit: Fit, step: Floats) -> float:
    return float(abs(step[: 2 * fit.model.node_count]).max())


def _step_on_old_factor(fit: Fit) -> tuple[Floats, Floats]:
    """The step, and the downhill gradient of the Lagrangian."""
    jacobian, model, constraints = fit.evaluate(), fit.model, fit.problem.constraints
    pull = fit.weight * fit.residual
    # The stiff part must pull along the factor's own constraint rows, or it would swamp the rest.
    stiff = fit.linear.factor.times_transposed(pull[constraints], constraints.start)
    gradient = np.zeros_like(stiff)
    pull[constraints] = fit.weight[constraints] * fit.shift
    add_transposed(model.indptr, model.indices, jacobian, pull, gradient)
    return fit.linear.solve(gradient + stiff), gradient


def _constraint_gap(fit: Fit, step: Floats) -> Floats:
    constraints = fit.problem.constraints
    gap = fit.residual[constraints] - fit.linear.factor.times(step, constraints.start)
    return np.where(fit.weight[constraints] > 0, gap, 0.0)


def _step_without_currents(fit: Fit) -> None:
    """At a flat start a current's magnitude has no useful direction yet."""
    is_current = fit.model.kind == Kind.I_MAGNITUDE
    if fit.weight[is_current].any():
        advance(fit, relinearise(fit, np.where(is_current, 0.0, fit.factor_weights()[0])))
        fit.linear.at = None


def _mute_faint_currents(fit: Fit) -> bool:
    """|I| has a kink at zero, round which the iteration can swing. There it says little anyway."""
    size = np.maximum(abs(fit.value), abs(fit.h))
    faint = (fit.model.kind == Kind.I_MAGNITUDE) & (fit.weight > 0) & (size < 4 * fit.sigma)
    faint &= fit.sigma < _MUTED_SIGMA_PU
    fit.sigma = np.where(faint, _MUTED_SIGMA_PU, fit.sigma)
    return bool(faint.any())


def _reach(fit: Fit, change: Floats) -> float:
    """The largest change of a bus's magnitude, or of the angle across a closed branch."""
    model = fit.model
    angle = change[2 * model.terminal_node]
    across = (angle[0::2] - angle[1::2]) * fit.closed[: len(angle) // 2]
    return float(
        max(abs(across).max(initial=0), 2 * abs(change[1 : 2 * model.node_count : 2]).max())
    )


def _is_wound(fit: Fit) -> bool:
    """Whether a wild scan has left some bus a whole turn from its neighbour."""
    angle, count = fit.x[2 * fit.model.terminal_node], len(fit.problem.network.branches)
    across = abs(angle[0::2] - angle[1::2])  # a transformer's shift is at most half a turn
    return bool((across[fit.closed[:count] & fit.coverage.branch_known] > 1.5 * np.pi).any())


def _drift(fit: Fit) -> float:
    return np.inf if fit.linear.at is None else _reach(fit, fit.x - fit.linear.at)


def _constant_entries(fit: Fit) -> Floats:
    """P–θ without resistances, and Q–V at flat voltage."""
    model = fit.model
    lossless = model.linear_entries(model.dc_susceptance(fit.closed))
    at_flat = model.evaluate(flat_start(model, fit.closed, fit.islands), fit.closed)[1]
    return np.where(model.half[model.entry_row] == 0, lossless, at_flat[model.own_half])


def _alternate(fit: Fit) -> bool:
    """Active and reactive half-iterations in turn, sped up by Anderson's extrapolation."""
    if fit.linear.at is None:
        relinearise(fit)
    history = Anderson(depth=8)
    for _ in range(_MOST_DECOUPLED_ITERATIONS):
        before = fit.x
        for half in range(2):
            step, shift = _step_on_old_factor(fit)[0], fit.shift
            step[1 - half :: 2] = 0.0
            if not advance(fit, step) < 1e3:
                return False
            fit.shift[1 - half :: 2] = shift[1 - half :: 2]
        move = fit.x - before
        if _size(fit, move) < _TOLERANCE / 10:
            return True
        _extrapolate(fit, history, move)
    return False


def decoupling_obstacle(fit: Fit) -> str | None:
    """Why the decoupled method cannot work on this network, if that is plain beforehand."""
    impedance = fit.problem.network.branches.impedance_pu
    if (fit.model.kind >= Kind.I_ACTIVE).any():
        return "current points belong to neither half"
    if not impedance.imag.all():
        return "a branch has no reactance"
    if len(impedance) and (ratio := float(np.median(abs(impedance.real / impedance.imag)))) > 0.7:
        return f"the median R/X of the branches is {ratio:.2f}"
    return None
