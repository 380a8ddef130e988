"""Work on one row of A. It touches only the fronts from the row's own up to the root.

`work` holds two front-sized vectors, which a front and its parent use in turn.
"""

from gridtrack.arrays import Floats, Ints
from gridtrack.compiled import inlined, kernel
from gridtrack.givens.dense import clear, dot, rotate
from gridtrack.givens.simd import LANES, combine, load, store
from gridtrack.givens.symbolic import COLUMNS_AT, FIRST, PARENT, PIVOTS, SIZE, U_AT, line_length

# What is left of a dependent row is rounding error. Below this share of the row's length it must
# not fill an empty pivot.
_ROUNDING = 1e-11


@inlined
def _scatter(work: Floats, size: int, start: int, stop: int, slot: Ints, data: Floats) -> None:
    clear(work, 0, line_length(size))
    for entry in range(start, stop):
        work[slot[entry]] += data[entry]


@inlined
def _climb(fronts: Ints, parent_slot: Ints, front: int, work: Floats, at: int) -> int:
    """Move what is left of the row into the parent's vector, and return where that is."""
    above_at = len(work) // 2 - at
    clear(work, above_at, line_length(fronts[fronts[front, PARENT], SIZE]))
    slots = fronts[front, COLUMNS_AT]
    for j in range(fronts[front, PIVOTS], fronts[front, SIZE]):
        work[above_at + parent_slot[slots + j]] = work[at + j]
    return above_at


@kernel
def shift_value(
    row: int,
    pull: float,
    fronts: Ints,
    parent_slot: Ints,
    front_of_row: Ints,
    indptr: Ints,
    slot: Ints,
    data: Floats,
    u: Floats,
    d: Floats,
    c: Floats,
    work: Floats,
) -> tuple[float, float]:
    """With y = U⁻ᵀaᵀ, do c ← c + pull·D⁻¹y. Return a·x as it was before, and a (AᵀWA)⁻¹ aᵀ."""
    front, at = front_of_row[row], 0
    _scatter(work, fronts[front, SIZE], indptr[row], indptr[row + 1], slot, data)
    fitted = variance = 0.0
    while True:
        size = fronts[front, SIZE]
        for k in range(fronts[front, PIVOTS]):
            y, pivot = work[at + k], fronts[front, FIRST] + k
            if y != 0.0 and d[pivot] > 0.0:
                scaled = y / d[pivot]
                fitted += y * c[pivot]
                variance += y * scaled
                c[pivot] += pull * scaled
                # U is zero up to its diagonal, and what lands past `size` is never read.
                u_at = fronts[front, U_AT] + k * size
                for lane in range((k + 1) // LANES * LANES, size, LANES):
                    rest = combine(-y, load(u, u_at + lane), 1.0, load(work, at + lane))
                    store(work, at + lane, rest)
        if fronts[front, PARENT] < 0:
            return fitted, variance
        at = _climb(fronts, parent_slot, front, work, at)
        front = fronts[front, PARENT]


@kernel
def rotate_row(
    row: int,
    weight: float,
    rhs: float,
    fronts: Ints,
    parent_slot: Ints,
    front_of_row: Ints,
    indptr: Ints,
    slot: Ints,
    data: Floats,
    u: Floats,
    d: Floats,
    c: Floats,
    work: Floats,
) -> tuple[float, bool, int]:
    """Rotate a row in, or out with a negative weight.

    Return the change of the residual sum, whether the row filled an empty pivot, and the number of
    rotations.
    """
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
