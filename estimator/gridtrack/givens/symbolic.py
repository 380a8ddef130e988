"""Where the factor of AᵀA has entries, as a tree of dense fronts.

A front is a run of consecutive pivots that share one pattern, with the later columns that they
touch. Fronts are numbered children first. Every row of A lies within the front of its first column,
and the columns of a front past its pivots lie within its parent.
"""

from dataclasses import dataclass

import numpy as np

from gridtrack.arrays import Ints
from gridtrack.compiled import inlined, kernel
from gridtrack.givens.simd import LANES

# Columns of the table of fronts.
FIRST = 0  # its first pivot
PIVOTS = 1
SIZE = 2  # pivots and later columns together
COLUMNS_AT = 3  # start in `columns` and `parent_slot`
U_AT = 4  # start of its PIVOTS × SIZE block of U
PARENT = 5  # -1 at a root
ROWS_AT = 6  # start in `rows`
STACK_AT = 7  # start of a work area, SIZE + 1 lines long, that overlaps no ancestor's


@inlined
def line_length(size: int) -> int:
    """Room for a front's columns and the right-hand side, in whole vectors."""
    return (size // LANES + 1) * LANES


@dataclass(frozen=True, eq=False)
class Structure:
    """Shared by all matrices of one pattern. Repeated entries in a row are summed."""

    indptr: Ints
    indices: Ints
    order: Ints  # the column of each pivot
    fronts: Ints  # one more row than there are fronts, which ends the last one
    columns: Ints  # each front's columns as pivot numbers, ascending
    parent_slot: Ints  # where each of those stands in the parent front
    rows: Ints  # the rows of each front
    front_of_row: Ints
    slot: Ints  # where each entry of A stands in its row's front
    widest: int
    stack_size: int

    @property
    def row_count(self) -> int:
        return len(self.indptr) - 1

    @property
    def column_count(self) -> int:
        return len(self.order)


def analyse(indptr: Ints, indices: Ints, order: Ints) -> Structure:
    """Analyse A, in compressed rows of which none is empty, for a given column order."""
    count = len(order)
    _, starts, leaders = _by_column(indptr, _inverse(order)[indices], count)
    tree = _elimination_tree(starts, leaders)
    postorder = _postorder(tree)
    order = order[postorder]
    parent = np.append(_inverse(postorder), -1)[tree[postorder]]
    pivots = _inverse(order)[indices]
    leader, starts, leaders = _by_column(indptr, pivots, count)

    length = np.zeros(count, np.int64)
    _trace_patterns(parent, starts, leaders, np.full(count, -1), length, np.empty(0, np.int64))
    begins = np.ones(count, np.bool_)
    begins[1:] = (parent[:-1] != np.arange(1, count)) | (length[:-1] != length[1:] + 1)
    first = np.flatnonzero(begins)
    front_of_pivot = np.append(np.cumsum(begins) - 1, -1)
    front_of_row = front_of_pivot[leader]

    fronts = np.zeros((len(first) + 1, 8), np.int64)
    table = fronts[:-1]
    table[:, FIRST], table[:, SIZE] = first, length[first]
    table[:, PIVOTS] = np.diff(first, append=count)
    table[:, PARENT] = front_of_pivot[parent[first + table[:, PIVOTS] - 1]]
    fronts[1:, COLUMNS_AT] = np.cumsum(table[:, SIZE])
    fronts[1:, U_AT] = np.cumsum(table[:, SIZE] * table[:, PIVOTS])
    fronts[1:, ROWS_AT] = np.cumsum(np.bincount(front_of_row, minlength=len(first)))

    columns = np.empty(fronts[-1, COLUMNS_AT], np.int64)
    write_at = np.full(count, -1)
    write_at[first] = table[:, COLUMNS_AT]
    _trace_patterns(parent, starts, leaders, write_at, np.zeros(count, np.int64), columns)
    rows = np.sort(leader * len(leader) + np.arange(len(leader))) % len(leader)  # a fast argsort
    parent_slot, slot = _link(fronts, columns, rows, indptr, pivots, count)
    widest = int(fronts[:, SIZE].max())
    return Structure(
        indptr,
        indices,
        order,
        fronts,
        columns,
        parent_slot,
        rows,
        front_of_row,
        slot,
        widest,
        _place_on_stack(fronts),
    )


def in_pairs(blocks: Structure) -> Structure:
    """The structure of the matrix that has two adjacent columns for each of this one's."""
    fronts = blocks.fronts * np.array([2, 2, 2, 2, 4, 1, 1, 0])
    return Structure(
        2 * blocks.indptr,
        _paired(blocks.indices),
        _paired(blocks.order),
        fronts,
        _paired(blocks.columns),
        _paired(blocks.parent_slot),
        blocks.rows,
        blocks.front_of_row,
        _paired(blocks.slot),
        2 * blocks.widest,
        _place_on_stack(fronts),
    )


def _inverse(permutation: Ints) -> Ints:
    inverse = np.empty(len(permutation), np.int64)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


@kernel
def _by_column(indptr: Ints, pivots: Ints, count: int) -> tuple[Ints, Ints, Ints]:
    """Each row's first pivot, and those grouped by every pivot that the row touches."""
    starts = np.zeros(count + 2, np.int64)
    for pivot in pivots:
        starts[pivot + 2] += 1
    for pivot in range(count):
        starts[pivot + 2] += starts[pivot + 1]
    leader = np.empty(len(indptr) - 1, np.int64)
    leaders = np.empty(len(pivots), np.int64)
    for row in range(len(leader)):
        leader[row] = count
        for entry in range(indptr[row], indptr[row + 1]):
            leader[row] = min(leader[row], pivots[entry])
        for entry in range(indptr[row], indptr[row + 1]):
            leaders[starts[pivots[entry] + 1]] = leader[row]
            starts[pivots[entry] + 1] += 1
    return leader, starts[:-1], leaders


@kernel
def _elimination_tree(starts: Ints, leaders: Ints) -> Ints:
    parent = np.zeros(len(starts) - 1, np.int64) - 1
    shortcut = parent.copy()
    for pivot in range(len(parent)):
        for entry in range(starts[pivot], starts[pivot + 1]):
            below = leaders[entry]
            while 0 <= below < pivot:
                above = shortcut[below]
                shortcut[below] = pivot
                if above < 0:
                    parent[below] = pivot
                below = above
    return parent


@kernel
def _postorder(parent: Ints) -> Ints:
    """Give each subtree a run of places, with its root last. Parents follow their children."""
    count = len(parent)
    size = np.zeros(count + 1, np.int64) + 1
    for pivot in range(count):
        size[parent[pivot]] += size[pivot]
    free_below = np.zeros(count + 1, np.int64) + count  # the extra entry serves the roots
    order = np.empty(count, np.int64)
    for pivot in range(count - 1, -1, -1):
        free_below[pivot] = free_below[parent[pivot]] - 1
        free_below[parent[pivot]] -= size[pivot]
        order[free_below[pivot]] = pivot
    return order


@kernel
def _trace_patterns(
    parent: Ints, starts: Ints, leaders: Ints, write_at: Ints, length: Ints, columns: Ints
) -> None:
    """Count each row of U, and list its columns where `write_at` gives a place."""
    seen_by = np.zeros(len(parent), np.int64) - 1
    for column in range(len(parent)):
        for entry in range(starts[column] - 1, starts[column + 1]):
            pivot = column if entry < starts[column] else leaders[entry]
            while seen_by[pivot] != column:
                seen_by[pivot] = column
                if write_at[pivot] >= 0:
                    columns[write_at[pivot] + length[pivot]] = column
                length[pivot] += 1
                if pivot != column:
                    pivot = parent[pivot]


@kernel
def _link(
    fronts: Ints, columns: Ints, rows: Ints, indptr: Ints, pivots: Ints, count: int
) -> tuple[Ints, Ints]:
    parent_slot = np.zeros(len(columns), np.int64)
    slot = np.empty(len(pivots), np.int64)
    place = np.empty(count, np.int64)
    for front in range(len(fronts) - 2, -1, -1):
        at, size, parent = fronts[front, COLUMNS_AT], fronts[front, SIZE], fronts[front, PARENT]
        if parent >= 0:
            found = 0
            for own in range(at + fronts[front, PIVOTS], at + size):
                while columns[fronts[parent, COLUMNS_AT] + found] != columns[own]:
                    found += 1
                parent_slot[own] = found
        for own in range(size):
            place[columns[at + own]] = own
        for row in rows[fronts[front, ROWS_AT] : fronts[front + 1, ROWS_AT]]:
            for entry in range(indptr[row], indptr[row + 1]):
                slot[entry] = place[pivots[entry]]
    return parent_slot, slot


@kernel
def _place_on_stack(fronts: Ints) -> int:
    """Put each front's work area after its parent's, and return the room that all need."""
    ends = np.zeros(len(fronts), np.int64)  # the extra entry serves the roots
    room = 0
    for front in range(len(fronts) - 2, -1, -1):
        size, fronts[front, STACK_AT] = fronts[front, SIZE], ends[fronts[front, PARENT]]
        ends[front] = fronts[front, STACK_AT] + (size + 1) * line_length(size)
        room = max(room, ends[front])
    return room


def _paired(blocks: Ints) -> Ints:
    """2b and 2b + 1 for each b."""
    both = np.empty(2 * len(blocks), np.int64)
    both[0::2] = 2 * blocks
    both[1::2] = both[0::2] + 1
    return both
