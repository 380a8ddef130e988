"""Work on one row of A. It touches only the fronts from the row's own up to the root.

`work` holds two front-sized vectors, which a front and its parent use in turn.
"""

from gridtrack.arrays import Floats, Ints
from gridtrack.compiled import inlined, kernel, unsigned
from gridtrack.givens.dense import clear_lanes, dot, rotate
from gridtrack.givens.substitute import take_lines
from gridtrack.givens.symbolic import COLUMNS_AT, FIRST, PARENT, PIVOTS, SIZE, U_AT

# What is left of a dependent row is rounding error. Below this share of the row's length it must
# not fill an empty pivot.
_ROUNDING = 1e-11
CHECKABLE = 1e-6  # a row whose residual keeps less than this share of its variance has no score

# The fronts, their parent slots, each row's front, and A as `indptr`, slots and data; U, D and c;
# the work space; and the rows' weights and right-hand sides.
Walk = tuple[Ints, Ints, Ints, Ints, Ints, Floats, Floats, Floats, Floats, Floats, Floats, Floats]


@inlined
def _scatter(work: Floats, size: int, start: int, stop: int, slot: Ints, data: Floats) -> None:
    clear_lanes(work, 0, size)
    for entry in range(start, stop):
        work[slot[entry]] += data[entry]


@inlined
def _climb(fronts: Ints, parent_slot: Ints, front: int, work: Floats, at: int) -> int:
    """Move what is left of the row into the parent's vector, and return where that is."""
    above_at = len(work) // 2 - at
    clear_lanes(work, above_at, fronts[fronts[front, PARENT], SIZE])
    slots = unsigned(fronts[front, COLUMNS_AT])
    for j in range(unsigned(fronts[front, PIVOTS]), unsigned(fronts[front, SIZE])):
        work[unsigned(above_at + parent_slot[slots + j])] = work[unsigned(at) + j]
    return above_at


@kernel
def shift_value(row: int, pull: float, walk: Walk) -> tuple[float, float]:
    """With y = U⁻ᵀaᵀ, do c ← c + pull·D⁻¹y. Return a·x as it was before, and a (AᵀWA)⁻¹ aᵀ."""
    fronts, parent_slot, front_of_row, indptr, slot, data, u, d, c, work, _, _ = walk
    front, at = front_of_row[row], 0
    _scatter(work, fronts[front, SIZE], indptr[row], indptr[row + 1], slot, data)
    fitted = variance = 0.0
    while True:
        size = fronts[front, SIZE]
        for k in range(0, fronts[front, PIVOTS], 2):
            line, is_pair = fronts[front, U_AT] + k * size, k + 1 < fronts[front, PIVOTS]
            one = work[unsigned(at + k)]
            two = work[unsigned(at + k + 1)] - one * u[unsigned(line + k + 1)] if is_pair else 0.0
            for step, y in enumerate((one, two)):
                pivot = unsigned(fronts[front, FIRST] + k + step)
                if y != 0.0 and d[pivot] > 0.0:
                    fitted, variance = fitted + y * c[pivot], variance + y * (y / d[pivot])
                    c[pivot] += pull * (y / d[pivot])
            if one != 0.0 or two != 0.0:
                take_lines(work, at, one, two, u, line, line + size * is_pair, k, size, 0)
        if fronts[front, PARENT] < 0:
            return fitted, variance
        at = _climb(fronts, parent_slot, front, work, at)
        front = fronts[front, PARENT]


@kernel
def replace_value(row: int, new: float, walk: Walk) -> tuple[float, float, float]:
    """Give a row that is in a new right-hand side.

    Return the change of the residual sum, and the row's old and new score, r²/Ω.
    """
    weight, rhs = walk[-2][row], walk[-1]
    change = new - rhs[row]
    fitted, variance = shift_value(row, weight * change, walk)
    redundancy, before, rhs[row] = 1.0 - weight * variance, rhs[row] - fitted, new
    after = before + change * redundancy
    scale = weight / redundancy if redundancy > CHECKABLE else 0.0
    return weight * change * (before + after), scale * before * before, scale * after * after


@kernel
def rotate_row(row: int, weight: float, rhs: float, walk: Walk) -> tuple[float, bool, int]:
    """Rotate a row in, or out with a negative weight.

    Return the change of the residual sum, whether the row filled an empty pivot, and the number of
    rotations.
    """
    fronts, parent_slot, front_of_row, indptr, slot, data, u, d, c, work, _, _ = walk
    front, at = front_of_row[row], 0
    _scatter(work, fronts[front, SIZE], indptr[row], indptr[row + 1], slot, data)
    rounding = _ROUNDING**2 * abs(weight) * dot(work, 0, work, 0, fronts[front, SIZE])
    rotations = 0
    while True:
        size = fronts[front, SIZE]
        for k in range(fronts[front, PIVOTS]):
            lead, pivot = work[at + k], fronts[front, FIRST] + k
            old, added = d[pivot], weight * lead * lead
            if lead == 0.0 or (old == 0.0 and added <= rounding):
                continue
            d[pivot] = old + added
            cos, sin = old / d[pivot], weight * lead / d[pivot]
            u_at = fronts[front, U_AT] + k * size + k + 1
            rotate(u, u_at, work, at + k + 1, size - k - 1, lead, cos, sin)
            rhs, c[pivot] = rhs - lead * c[pivot], cos * c[pivot] + sin * rhs
            rotations += 1
            if old == 0.0:
                return 0.0, True, rotations
            weight *= cos
        if fronts[front, PARENT] < 0:
            return weight * rhs * rhs, False, rotations
        at = _climb(fronts, parent_slot, front, work, at)
        front = fronts[front, PARENT]
