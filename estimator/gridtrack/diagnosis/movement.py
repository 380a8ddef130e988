"""The explanation that the grid has moved since the older readings were taken.

It frees those of them that are in conflict, by widening them. That can hide any single error too,
so what it leaves of J is no evidence for it, and it has to win on price.
"""

from dataclasses import replace

import numpy as np

from gridtrack.arrays import Bools, Floats
from gridtrack.diagnosis.evidence import Evidence
from gridtrack.diagnosis.meters.identify import identify, likeness_to
from gridtrack.diagnosis.meters.screen import Screen
from gridtrack.diagnosis.prices import FEW, IN_CONFLICT, MOVED_GRID_METERS, SEVERAL, WIDENING
from gridtrack.solvers.solution import Solution
from gridtrack.timeline.ageing import Ageing


def after_movement(screen: Screen, solution: Solution, ageing: Ageing) -> Solution:
    """The solution with old readings widened, unless meters explain its misfit at less cost."""
    constraints, before = (0, len(solution.weight) - len(ageing.new)), solution.scan.sigma
    old = np.pad(ageing.excusable, constraints) & solution.used
    innocent = old | np.pad(ageing.creeping, constraints)
    if not old.any() or not _is_cheaper_than_meters(screen, solution, old, innocent):
        return solution
    size = np.pad(ageing.size(), constraints)
    for _ in range(FEW + 1):
        added = _widening(screen, solution, old, size)
        if not added.any():
            break
        scan = replace(solution.scan, sigma=np.hypot(solution.scan.sigma, added))
        solution = screen.solver.exact.solve(scan, solution.warm)
        if screen.is_clean(solution) or (added == size)[old].all():
            break
    ageing.excuse(np.sqrt(solution.scan.sigma**2 - before**2)[: len(ageing.new)])
    return screen.judged(solution)


def _widening(screen: Screen, solution: Solution, old: Bools, size: Floats) -> Floats:
    """The deviation to add to each row; `size` is as far as it could have moved."""
    score = solution.normalized**2 * solution.used if solution.converged else np.zeros(len(old))
    if (conflict := old & (score > IN_CONFLICT)).any():
        return WIDENING * abs(solution.residual) * conflict
    if not (solution.converged and screen.objective_passes(solution)):
        return size * old
    # Many old readings may each be a little off, and outvote one new one.
    worst = int(score.argmax())
    likeness = likeness_to(solution, worst)[0] * old
    likeness[np.argsort(-likeness)[SEVERAL:]] = 0
    share = WIDENING * abs(solution.residual.item(worst)) / size.item(worst)
    return np.where(likeness > 0, min(share, 1) * size, 0)


def _is_cheaper_than_meters(
    screen: Screen, solution: Solution, old: Bools, innocent: Bools
) -> bool:
    if not solution.converged or (old & solution.scan.outdated).any():
        return True  # after a reported switching, nothing has to be assumed
    suspects = identify(Evidence(solution), screen.limit, [])
    # An old reading passed when it was new, and a meter fails by a jump. Else the grid has changed.
    return not 0 < len(suspects) < MOVED_GRID_METERS or any(innocent[row] for row, _ in suspects)
