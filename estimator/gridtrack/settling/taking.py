"""How the running test takes readings into its factor, compiled."""

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.compiled import Direct, inlined, kernel, unsigned
from gridtrack.givens.path import CHECKABLE, Walk, replace_value
from gridtrack.givens.substitute import Matrix, row_times
from gridtrack.model.angles import wrap_one
from gridtrack.packing import Packed, unpack
from gridtrack.solvers.solution import Solution
from gridtrack.timeline.line import Timeline

_SAME_WEIGHT = 1e-14
REPLACED, REWEIGHED, WAITS, IMPOSSIBLE = range(4)  # how a reading is taken

# By point: its value, σ, quality and deadband's variance, and the bounds of what is possible. By
# row: whether the factor can judge it, its value in the model, and whether that is an angle.
Held = tuple[Floats, Floats, Bools, Floats, Floats, Floats, Bools, Floats, Bools]
# The manner, the weight and the right-hand side; the change of J, and the old and the new score.
_Taken = tuple[int, float, float, float, float, float]


def reading_tables(
    timeline: Timeline, bounds: tuple[Floats, Floats], admitted: Bools, origin: Solution
) -> Held:
    latest = timeline.latest
    by_point = latest.value, latest.sigma, latest.good, timeline.ageing.deadband_variance, *bounds
    return *by_point, admitted, origin.h, origin.model.traits.wraps


@inlined
def _as_row(row: int, readings: Held, old_weight: float) -> tuple[int, float, float]:
    """How a point's latest reading is to be taken, its weight, and its right-hand side."""
    value, sigma, good, held_variance, low, high, admitted, h, is_angle = readings
    if not low[row] <= value[row] <= high[row]:
        return IMPOSSIBLE if good[row] else WAITS, 0.0, 0.0
    if not admitted[row]:
        return WAITS, 0.0, 0.0
    rhs, weight = value[row] - h[row], good[row] / (sigma[row] * sigma[row] + held_variance[row])
    if is_angle[row]:
        rhs = wrap_one(rhs)
    # The same sum may round otherwise here than where the factor was made.
    return (
        REPLACED if abs(weight - old_weight) <= _SAME_WEIGHT * weight else REWEIGHED,
        weight,
        rhs,
    )


@Direct
def replace_one(row: int, tables: Packed[tuple[Held, Walk]]) -> _Taken:
    """Take the reading if it keeps its weight, as most do."""
    readings, walk = unpack(tables)
    manner, weight, rhs = _as_row(row, readings, walk[-2][row])
    if manner != REPLACED or not weight:
        return manner, weight, rhs, 0.0, 0.0, 0.0
    change, old_score, score = replace_value(row, rhs, walk)
    return manner, weight, rhs, change, old_score, score


@kernel
def sort_batch(
    rows: Ints, readings: Held, weight: Floats, rhs: Floats, impossible: Ints
) -> tuple[int, int]:
    """Write in the rows' new weights and right-hand sides, and list the impossible ones.

    Return how many weights have changed, and the length of that list.
    """
    changed = refused = 0
    for row in rows:
        at = unsigned(row)
        manner, new_weight, new_rhs = _as_row(at, readings, weight[at])
        if manner == IMPOSSIBLE:
            impossible[refused], refused = row, refused + 1
        elif manner != WAITS:
            rhs[at] = new_rhs
            if manner == REWEIGHED:
                weight[at], changed = new_weight, changed + 1
    return changed, refused


@kernel
def worst_row(
    rows: Ints,
    readings: Held,
    matrix: Matrix,
    x: Floats,
    weight: Floats,
    rhs: Floats,
    variance: Floats,
    limit: float,
) -> int:
    worst, (value, _, _, _, low, high, _, _, _) = -1, readings
    for row in rows:
        at = unsigned(row)
        redundancy = 1 - weight[at] * variance[at]
        score = weight[at] * (rhs[at] - row_times(matrix, at, x)) ** 2
        if (
            score > limit * redundancy
            and redundancy > CHECKABLE
            and low[at] <= value[at] <= high[at]
        ):
            worst, limit = row, score / redundancy
    return worst
