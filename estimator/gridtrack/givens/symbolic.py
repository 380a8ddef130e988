"""Where the factor of AᵀA has entries, as a tree of dense fronts.

A front is a run of consecutive pivots of nearly one pattern, with the later columns that they
touch. Fronts are numbered children first. Every row of A lies within the front of its first column,
and the columns of a front past its pivots lie within its parent.
"""

from dataclasses import dataclass

import numpy as np

from gridtrack.arrays import Ints
from gridtrack.compiled import allocating, filled, inlined, kernel, unsigned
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
# A pivot joins the front above it at the price of so many stored zeros, and this share of the
# front's size. Arithmetic on those costs less than passing from one front to the next.
_ZEROS, _ZERO_SHARE = 5, 0.2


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


def analyse(
    indptr: Ints, indices: Ints, order: Ints, outline: tuple[Ints, Ints] | None = None
) -> Structure:
    """Analyse A, in compressed rows of which none is empty, for a given column order.

    It is quicker with an `outline`: fewer rows, which give AᵀA the same pattern.
    """
    tables = _analyse(indptr, indices, order, *(outline or (indptr, indices)))
    fronts = tables[1]
    return Structure(indptr, indices, *tables, int(fronts[:, SIZE].max()), _place_on_stack(fronts))


def pivots_above(fronts: Ints, front: int) -> Ints:
    """Those of a front and of all its ancestors."""
    runs = []
    while front >= 0:
        runs.append(np.arange(fronts[front, FIRST], fronts[front + 1, FIRST]))
        front = fronts[front, PARENT]
    return np.concatenate(runs)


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


@allocating
def _analyse(
    indptr: Ints, indices: Ints, given: Ints, outline_indptr: Ints, outline_indices: Ints
) -> tuple[Ints, Ints, Ints, Ints, Ints, Ints, Ints]:
    count, row_count = len(given), len(indptr) - 1
    starts, leaders = _by_column(outline_indptr, outline_indices, given)
    tree, length, none = _elimination_tree(starts, leaders), filled(count, 0), filled(count, -1)
    _trace_patterns(tree, starts, leaders, none, length, none[:0])
    place = _postorder(tree, length)
    order, parent, size = filled(count, 0), filled(count, 0), filled(count, 0)
    for old in range(count):
        order[place[old]], size[place[old]] = given[old], length[old]
        parent[place[old]] = place[tree[old]] if tree[old] >= 0 else -1
    fronts, front_of_pivot = _form_fronts(parent, size)
    starts, leaders = _by_column(outline_indptr, outline_indices, order)

    columns, write_at = filled(fronts[-1, COLUMNS_AT], 0), none
    for front in range(len(fronts) - 1):
        first, pivots, at = fronts[front, FIRST], fronts[front, PIVOTS], fronts[front, COLUMNS_AT]
        write_at[first + pivots - 1] = at + pivots - 1
        for k in range(pivots):
            columns[at + k] = first + k
    _trace_patterns(parent, starts, leaders, write_at, filled(count, 0), columns)

    rows, front_of_row, row_at = filled(row_count, 0), filled(row_count, 0), filled(count + 1, 0)
    leader, pivot_of = filled(row_count, 0), _inverse(order)
    for row in range(row_count):
        leader[row] = _first_pivot(indptr, indices, row, pivot_of)
        front_of_row[row] = front_of_pivot[leader[row]]
        row_at[leader[row] + 1] += 1
    for pivot in range(count):
        row_at[pivot + 1] += row_at[pivot]
        fronts[front_of_pivot[pivot] + 1, ROWS_AT] = row_at[pivot + 1]
    for row in range(row_count):
        rows[row_at[leader[row]]] = row
        row_at[leader[row]] += 1
    parent_slot, slot = filled(len(columns), 0), np.empty(len(indices), np.int64)
    _link(fronts, columns, order, rows, indptr, indices, row_at, parent_slot, slot)
    return order, fronts, columns, parent_slot, rows, front_of_row, slot


@allocating
def _inverse(order: Ints) -> Ints:
    place = np.empty(len(order), np.int64)
    for at, item in enumerate(order):
        place[item] = at
    return place


@inlined
def _first_pivot(indptr: Ints, indices: Ints, row: int, pivot_of: Ints) -> int:
    first = len(pivot_of)
    for entry in range(unsigned(indptr[row]), unsigned(indptr[row + 1])):
        first = min(first, pivot_of[unsigned(indices[entry])])
    return first


@allocating
def _by_column(indptr: Ints, indices: Ints, order: Ints) -> tuple[Ints, Ints]:
    """The rows' first pivots, grouped by every pivot that the row touches."""
    starts, pivot_of = filled(len(order) + 2, 0), _inverse(order)
    for column in indices:
        starts[pivot_of[column] + 2] += 1
    for pivot in range(len(order)):
        starts[pivot + 2] += starts[pivot + 1]
    leaders = np.empty(len(indices), np.int64)
    for row in range(len(indptr) - 1):
        first = _first_pivot(indptr, indices, row, pivot_of)
        for entry in range(unsigned(indptr[row]), unsigned(indptr[row + 1])):
            after = unsigned(pivot_of[unsigned(indices[entry])] + 1)
            leaders[unsigned(starts[after])] = first
            starts[after] += 1
    return starts[:-1], leaders


@allocating
def _elimination_tree(starts: Ints, leaders: Ints) -> Ints:
    parent, shortcut = filled(len(starts) - 1, -1), filled(len(starts) - 1, -1)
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


@allocating
def _postorder(parent: Ints, length: Ints) -> Ints:
    """Each pivot's new place: a subtree is a run with its root last, and next to that stands the
    child with the longest pattern, which can best share its front."""
    count = len(parent)
    size, longest = filled(count + 1, 1), filled(count + 1, -1)  # the last serve the roots
    for pivot in range(count):
        size[parent[pivot]] += size[pivot]
        if longest[parent[pivot]] < 0 or length[pivot] >= length[longest[parent[pivot]]]:
            longest[parent[pivot]] = pivot
    place, free_below = filled(count + 1, count), filled(count + 1, count - size[longest[-1]])
    for pivot in range(count - 1, -1, -1):
        above = parent[pivot]
        if longest[above] == pivot:
            place[pivot] = place[above] - 1
        else:
            place[pivot] = free_below[above] - 1
            free_below[above] -= size[pivot]
        free_below[pivot] = place[pivot] - (size[longest[pivot]] if longest[pivot] >= 0 else 0)
    return place


@allocating
def _trace_patterns(
    parent: Ints, starts: Ints, leaders: Ints, write_at: Ints, length: Ints, columns: Ints
) -> None:
    """Count each row of U, and list its columns where `write_at` gives a place."""
    seen_by = filled(len(parent), -1)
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


@allocating
def _form_fronts(parent: Ints, length: Ints) -> tuple[Ints, Ints]:
    """The table without its rows and work areas, and each pivot's front."""
    count = len(parent)
    last, found, size = filled(count + 1, 0), 0, 0
    for pivot in range(count - 1, -1, -1):
        is_beneath = found > 0 and 0 <= parent[pivot] <= last[found - 1]
        if is_beneath and size + 1 - length[pivot] <= _ZEROS + _ZERO_SHARE * length[pivot]:
            size += 1
        else:
            last[found], found, size = pivot, found + 1, length[pivot]
    fronts, front_of_pivot = np.zeros((found + 1, 8), np.int64), filled(count + 1, -1)
    for front in range(found):
        first, top = fronts[front, FIRST], last[found - 1 - front]
        front_of_pivot[first : top + 1] = front
        pivots, size = top + 1 - first, top - first + length[top]
        fronts[front, PIVOTS], fronts[front, SIZE], fronts[front + 1, FIRST] = pivots, size, top + 1
        fronts[front + 1, COLUMNS_AT] = fronts[front, COLUMNS_AT] + size
        fronts[front + 1, U_AT] = fronts[front, U_AT] + pivots * size
    for front in range(found):
        fronts[front, PARENT] = front_of_pivot[parent[last[found - 1 - front]]]
    return fronts, front_of_pivot


@kernel
def _link(
    fronts: Ints,
    columns: Ints,
    order: Ints,
    rows: Ints,
    indptr: Ints,
    indices: Ints,
    work: Ints,
    parent_slot: Ints,
    slot: Ints,
) -> None:
    for front in range(len(fronts) - 2, -1, -1):
        at, size, parent = fronts[front, COLUMNS_AT], fronts[front, SIZE], fronts[front, PARENT]
        if parent >= 0:
            found = 0
            for own in range(at + fronts[front, PIVOTS], at + size):
                while columns[fronts[parent, COLUMNS_AT] + found] != columns[own]:
                    found += 1
                parent_slot[own] = found
        for own in range(size):
            work[order[columns[at + own]]] = own
        for row in rows[fronts[front, ROWS_AT] : fronts[front + 1, ROWS_AT]]:
            for entry in range(unsigned(indptr[row]), unsigned(indptr[row + 1])):
                slot[entry] = work[unsigned(indices[entry])]


@allocating
def _place_on_stack(fronts: Ints) -> int:
    """Put each front's work area after its parent's, and return the room that all need."""
    ends = filled(len(fronts), 0)  # the extra entry serves the roots
    room = 0
    for front in range(len(fronts) - 2, -1, -1):
        size, fronts[front, STACK_AT] = fronts[front, SIZE], ends[fronts[front, PARENT]]
        ends[front] = fronts[front, STACK_AT] + (size + 1) * line_length(size)
        room = max(room, ends[front])
    return room


@allocating
def _paired(blocks: Ints) -> Ints:
    """2b and 2b + 1 for each b."""
    both = np.empty(2 * len(blocks), np.int64)
    for k in range(len(blocks)):
        both[2 * k], both[2 * k + 1] = 2 * blocks[k], 2 * blocks[k] + 1
    return both
