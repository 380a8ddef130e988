"""Many meters do not fail together. A crowd of suspects has one cause, and none of them is it."""

import numpy as np
from scipy.special import chdtri

from gridtrack.diagnosis.meters.screen import Screen, Verdict
from gridtrack.diagnosis.prices import SEVERAL, UNEASY
from gridtrack.solvers.solution import Solution

_MEDIAN_SCORE = float(chdtri(1, 1 / 2))


def without_the_crowd(screen: Screen, before: Solution, verdict: Verdict) -> Verdict | None:
    """In a flood, the verdict that blames only what stands far out of it. Otherwise None."""
    after = verdict.solution
    if not (after.converged and before.converged) or after.method == "dc":
        return None
    newly = np.flatnonzero(after.scan.left_out & ~before.scan.left_out)
    fails = not verdict.kept and not screen.objective_passes(after)
    if not fails and len(newly) < SEVERAL:
        return None
    if not len(newly):
        return Verdict(after)
    score = after.normalized**2
    bulk = float(np.median(score[np.isfinite(after.residual_variance)])) / _MEDIAN_SCORE
    crowd = newly[score[newly] < 2 * screen.limits.residual * max(bulk, 1)]
    # Without bad meters, however many, the rest would be clean.
    is_one_cause = len(newly) >= SEVERAL and bulk > UNEASY
    if is_one_cause or (len(crowd) >= SEVERAL and 2 * len(crowd) > len(newly) - len(crowd)):
        crowd = newly
    elif not fails:
        return None
    solution = screen.solver.exact.solve(after.scan.with_back(crowd), after.warm)
    return Verdict(solution) if solution.converged else None
