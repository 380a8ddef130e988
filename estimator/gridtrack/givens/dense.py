"""Inner loops over stretches of flat arrays. Offsets cost less than slices."""

from gridtrack.arrays import Floats, Ints
from gridtrack.compiled import inlined, unsigned
from gridtrack.givens.simd import LANES, prefetch, store, zeros

_ROWS_AHEAD = 8  # about as many as are worked on while memory answers


@inlined
def clear_lanes(x: Floats, x_at: int, count: int) -> None:
    """x ← 0, up to the end of the last vector."""
    for lane in range(0, count, LANES):
        store(x, x_at + lane, zeros())


@inlined
def copy(x: Floats, x_at: int, y: Floats, y_at: int, count: int) -> None:
    """x ← y"""
    for j in range(unsigned(count)):
        x[unsigned(x_at) + j] = y[unsigned(y_at) + j]


@inlined
def dot(x: Floats, x_at: int, y: Floats, y_at: int, count: int) -> float:
    total = 0.0
    for j in range(unsigned(count)):
        total += x[unsigned(x_at) + j] * y[unsigned(y_at) + j]
    return total


@inlined
def rotate(
    u: Floats, u_at: int, p: Floats, p_at: int, count: int, lead: float, cos: float, sin: float
) -> None:
    """(p, u) ← (p − lead·u, cos·u + sin·p): one square-root-free Givens rotation."""
    for j in range(unsigned(count)):
        old_u, old_p = u[unsigned(u_at) + j], p[unsigned(p_at) + j]
        p[unsigned(p_at) + j] = old_p - lead * old_u
        u[unsigned(u_at) + j] = cos * old_u + sin * old_p


@inlined
def fetch_rows(rows: Ints, place: int, way: int, indptr: Ints, slot: Ints, data: Floats) -> int:
    """Prefetch the rows that come after `place`, going up or down, and return one of them.

    A front's rows lie far apart in A.
    """
    near, far = place + way * _ROWS_AHEAD, place + 2 * way * _ROWS_AHEAD
    if not 0 <= far < len(rows):
        return 0
    start = indptr[unsigned(rows[unsigned(near)])]
    prefetch(indptr, rows[unsigned(far)])
    for entry in (start, start + LANES):
        prefetch(slot, entry)
        prefetch(data, entry)
    return int(rows[unsigned(far)])
