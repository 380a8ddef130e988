"""The full method's iteration: descent, with a new factor whenever the old one stops serving."""

import numpy as np

from gridtrack.arrays import Floats
from gridtrack.solvers.descent import CONVERGED, DRIFTED, SLOW, STUCK, descend
from gridtrack.solvers.least_squares import Evaluation, Iterate, LeastSquares, size_of
from gridtrack.solvers.leaves import follow_stems
from gridtrack.solvers.linearisation import Linearisation

# Near a stiff row a good step can raise J for a moment, so the first few are taken on trust.
_TRUSTED_FACTORS = 6
_MOST_FACTORS = 20
_FIRST_PATIENCE, _MOST_PATIENCE = 2, 30  # steps on one factor, before slowness counts
INHERITED_PATIENCE = 6  # on the start's own factor, which would take its variances with it
_FAR, _MOST_CHORDS = 0.05, 4  # after a longer step, a factor made there would soon drift too
_NO_STEP = np.empty(0)


def minimise(
    problem: LeastSquares, x: Floats, shift: Floats, linear: Linearisation | None, rotations: int
) -> Iterate:
    frame, x, rows = problem.frame, x.copy(), len(problem.weight)
    h, residual = np.empty(rows), np.empty(rows)
    patience, factors, step = _FIRST_PATIENCE, 0, _NO_STEP
    while True:
        if linear is None:
            linear = problem.linearise(x.copy(), shift, rotations)[1]
            step, factors = linear.solution(), factors + 1
        slow_steps = patience if factors else INHERITED_PATIENCE
        weak = frame.leaves, frame.stems(linear.factor), frame.factored_branches
        rules = slow_steps, factors > _TRUSTED_FACTORS, *weak
        outcome, objective, size, is_close = descend(
            x,
            h,
            residual,
            shift,
            problem.target,
            linear.tables,
            step,
            rules,
            frame.problem.room,
        )
        if outcome in (CONVERGED, STUCK) or factors == _MOST_FACTORS:
            return Iterate(Evaluation(x, h, residual, objective), shift, linear, is_close)
        # A current's rows turn too fast for a drifted factor to be any guide.
        if outcome == DRIFTED and size > _FAR and not len(frame.model.current_rows):
            x = _nearer(problem, Evaluation(x, h, residual, objective), shift, linear)
        # Each new factor that does not cure slowness earns the next one a longer trial.
        if outcome == SLOW and factors > 1:
            patience = min(3 * patience, _MOST_PATIENCE)
        rotations, linear = linear.factor.rotations, None


@np.errstate(all="ignore")
def _nearer(
    problem: LeastSquares, here: Evaluation, shift: Floats, linear: Linearisation
) -> Floats:
    """Chord steps, which pull along the factor's own rows. Each costs a tenth of a new factor.

    They end only near the optimum, but unlike the exact pull they do not mind large residuals.
    """
    frame = problem.frame
    for _ in range(_MOST_CHORDS):
        step = linear.solve(linear.factor.times_transposed(problem.weight * here.residual))
        follow_stems(step, frame.leaves[0], frame.model.terminal_node)
        there = problem.at(here.x + problem.shortened(step))
        if not problem.merit(there, shift) < problem.merit(here, shift):
            break
        here = there
        if size_of(step, frame.model.node_count) < _FAR:
            break
    return here.x
