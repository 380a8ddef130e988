"""What a set of rows determines, and which of them can be used to estimate it.

The questions are put to the lossless P–θ and Q–V models with random whole-number susceptances, in
exact arithmetic, so the answers depend on the metering and the topology but not on the loading.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridtrack.arrays import Bools, Ints
from gridtrack.compiled import allocating, filled
from gridtrack.givens.exact import PRIME, ExactFactor
from gridtrack.model.columns import ACTIVE, ANGLE, HALVES, MAGNITUDE, REACTIVE, WIDTH
from gridtrack.model.rows import Model
from gridtrack.network.topology import Islands, components


@dataclass(frozen=True, eq=False)
class Coverage:
    usable: Bools  # by row: offered, and about nothing that stays unknown
    predictable: Bools  # by row: the usable rows determine its value
    pinned: Bools  # by column: held at its start value, as a reference or for want of rows
    known: Bools  # by column; an angle counts as known only against its island's reference
    branch_known: Bools  # by branch: open, or its flows are determined
    observable_island: Ints  # by node
    anchors: Ints  # the bus held at 0° in each observable island that has no angle point
    energised: Bools  # by bus

    def same_columns(self, other: "Coverage") -> bool:
        return np.array_equal(self.pinned, other.pinned) and np.array_equal(self.known, other.known)


def generic_matrix(model: Model, closed: Bools, rows: Ints) -> "sparse.csr_array[np.int64]":
    """These rows of the lossless model, with one column a block."""
    count = len(model.network.branches)
    susceptance = np.random.default_rng(0).integers(1, 2**20, count) * closed[:count]
    entries = model.linear_entries(susceptance.astype(np.float64)).astype(np.int64)
    shape = (len(model.kind), model.block_count)
    return sparse.csr_array((entries, model.block, model.starts), shape=shape)[rows]


def find_coverage(
    model: Model,
    closed: Bools,
    islands: Islands,
    offered: Bools,
    preferred: Ints,
    angles_only: bool,
) -> Coverage:
    """`closed` holds the conducting switches. `preferred` buses anchor the angles before others.

    With `angles_only`, magnitudes are taken as given.
    """
    node, traits = model.node, model.traits
    dead = ~islands.energised[model.bus]
    alive = ~dead | (traits.is_flow & (np.arange(len(dead)) < model.point_count))
    alive &= ~model.is_idle & ~(traits.needs_closed_branch & ~np.append(closed, True)[model.switch])
    find_ties = partial(_find_ties, model, closed, islands, offered & alive, angles_only)
    blind = model.blind(np.zeros_like(offered))
    ties = find_ties(blind)
    # Where the rest determines a current, its angle shows the clock as a voltage's angle does.
    timed = node[ties.usable & traits.wraps]
    labels = _on_the_clock(model, ties.tied, timed)
    if (phasors := blind & ~model.blind(offered & alive)).any():
        ties = find_ties(blind & ~phasors)
        timed = np.append(timed, node[ties.usable & traits.is_angle])
        labels = _on_the_clock(model, ties.tied, timed)
        # Cut off from the clock, a phasor tells nothing. With no clock at all, 0° is the
        # reference's.
        has_clock = np.isin(islands.of_bus, islands.of_bus[labels[model.node_of_bus] == labels[-1]])
        if (adrift := phasors & has_clock[model.bus] & (labels[node] != labels[-1])).any():
            ties = find_ties(blind & ~phasors | adrift)
            labels = _on_the_clock(model, ties.tied, timed)
    usable, _, unknown, has_voltage, spoiled = ties
    label, clock = labels[:-1], labels[-1]
    anchors, in_main = _choose_references(model, islands, label, has_voltage, preferred)
    anchors = anchors[label[model.node_of_bus[anchors]] != clock]

    pinned, known = np.zeros((2, model.block_count, WIDTH), np.bool_)
    nodes = slice(model.node_count)
    pinned[model.node_of_bus[anchors], ANGLE] = True
    pinned[nodes, MAGNITUDE] = angles_only | ~has_voltage
    known[nodes, ANGLE], known[nodes, MAGNITUDE] = in_main & has_voltage, has_voltage
    predictable = alive & ~spoiled
    predictable[model.angle_rows] &= label[node[model.angle_rows]] == clock
    if model.block_count > model.node_count:
        flows = slice(model.node_count, None)
        for half in HALVES:
            rows = np.flatnonzero(usable & (model.half == half) & ~traits.on_branch)
            exact = ExactFactor(generic_matrix(model, closed, rows)[:, flows])
            free_flow = exact.null_vector()
            pinned[flows, half], known[flows, half] = exact.free, free_flow == 0
            rows = np.flatnonzero(model.half == half)
            moved = np.asarray(generic_matrix(model, closed, rows)[:, flows] @ free_flow)
            predictable[rows] &= moved % PRIME == 0
    return Coverage(
        usable,
        predictable,
        pinned.ravel(),
        known.ravel(),
        ~unknown,
        label,
        anchors,
        islands.energised,
    )


class _Ties(NamedTuple):
    usable: Bools  # by row
    tied: Bools  # by branch: its two ends are known against each other
    unknown: Bools  # by branch: it is in use, and they are not
    has_voltage: Bools  # by node
    spoiled: Bools  # by row: it involves something unknown


def _find_ties(
    model: Model, closed: Bools, islands: Islands, usable: Bools, angles_only: bool, blind: Bools
) -> _Ties:
    from_node, to_node = model.terminal_node.reshape(-1, 2).T
    in_use = closed[: len(from_node)] & islands.energised[model.network.branches.from_bus]
    node, dead = model.node, ~islands.energised[model.bus]
    # Power through an open switch or in a dead island should read zero, whatever the state is.
    telling = np.append(closed, True)[model.switch] & ~dead & ~blind
    needs_voltage = (model.is_injection & ~dead) | model.traits.is_voltage
    while True:
        angle = null_vector(model, closed, islands, usable & telling, ACTIVE)
        has_voltage = np.zeros(model.node_count, np.bool_)
        has_voltage[model.node_of_bus[islands.energised]] = True
        if not angles_only:
            has_voltage &= null_vector(model, closed, islands, usable & telling, REACTIVE) == 0
        tied = in_use & (angle[from_node] == angle[to_node])
        tied &= has_voltage[from_node] & has_voltage[to_node]
        unknown = in_use & ~tied
        spoiled = needs_voltage & ~has_voltage[node]
        if unknown.any():
            spoiled |= model.sum_terminals(np.repeat(unknown, 2).astype(np.float64)) > 0
        if not (usable & spoiled).any():
            return _Ties(usable, tied, unknown, has_voltage, spoiled)
        usable = usable & ~spoiled


def _on_the_clock(model: Model, tied: Bools, timed: Ints) -> Ints:
    """Each node's observable island. The extra one at the end is the angle points' common clock."""
    from_node, to_node = model.terminal_node.reshape(-1, 2)[tied].T
    clock = np.full(len(timed), model.node_count)
    return components(model.node_count + 1, np.append(from_node, timed), np.append(to_node, clock))[
        1
    ]


def null_vector(model: Model, closed: Bools, islands: Islands, rows: Bools, half: int) -> Ints:
    """By node: equal where the difference is determined, and 0 where the value itself is."""
    rows = rows & (model.half == half)
    ground = model.block_count
    # Flow and voltage points tie nodes together outright; only injections need elimination.
    terminal = model.element[rows & model.traits.on_branch]
    direct = model.node[rows & model.traits.is_voltage]
    count, labels = components(
        ground + 1,
        np.concatenate([model.terminal_node[terminal], direct]),
        np.concatenate([model.terminal_node[terminal ^ 1], np.full(len(direct), ground)]),
    )
    value = np.arange(1, count + 1)
    value[labels[ground]] = 0
    ends = labels[model.terminal_node].reshape(-1, 2)
    crossing = closed[: len(ends)] & (ends[:, 0] != ends[:, 1])
    crossing &= islands.energised[model.network.branches.from_bus]
    if crossing.any():
        sums = np.flatnonzero(rows & model.traits.is_power & ~model.traits.on_branch)
        blocks = np.flatnonzero(labels[:-1] != labels[ground])
        ones = np.ones(len(blocks), np.int64)
        merge = sparse.csr_array((ones, (blocks, labels[blocks])), shape=(ground, count))
        value = ExactFactor(generic_matrix(model, closed, sums) @ merge).null_vector()
        value[labels[ground]] = 0
    return value[labels[: model.node_count]]


def _choose_references(
    model: Model, islands: Islands, label: Ints, has_voltage: Bools, preferred: Ints
) -> tuple[Ints, Bools]:
    """A bus for each observable island, and the nodes in each electrical island's largest one."""
    network = model.network
    merit = 2 * network.buses.is_reference.astype(np.int64)
    merit[network.generators.bus] |= 1
    merit[preferred] |= 4
    return _best_of_pieces(merit, model.node_of_bus, islands.of_bus, label, has_voltage)


@allocating
def _best_of_pieces(
    merit: Ints, node_of_bus: Ints, island: Ints, label: Ints, has_voltage: Bools
) -> tuple[Ints, Bools]:
    # Angle points can tie several electrical islands into one observable island, so a piece is
    # what lies in one of each. Those of a label form a chain.
    nodes, count = len(label), 0
    last, earlier, piece_of = filled(nodes + 1, -1), filled(nodes, -1), filled(nodes, -1)
    anchors, size = filled(nodes, 0), filled(nodes, 0)
    for bus, node in enumerate(node_of_bus):
        piece = piece_of[node] if piece_of[node] >= 0 else last[label[node]]
        while piece >= 0 and island[anchors[piece]] != island[bus]:
            piece = earlier[piece]
        if piece < 0:
            piece, count = count, count + 1
            anchors[piece], earlier[piece], last[label[node]] = bus, last[label[node]], piece
        if merit[bus] > merit[anchors[piece]]:
            anchors[piece] = bus
        piece_of[node], size[piece] = piece, size[piece] + has_voltage[node]
    main, in_main = filled(nodes, -1), np.empty(nodes, np.bool_)
    for piece in range(count):
        best = main[island[anchors[piece]]]
        if best < 0 or (size[piece], merit[anchors[piece]]) > (size[best], merit[anchors[best]]):
            main[island[anchors[piece]]] = piece
    for node, piece in enumerate(piece_of):
        in_main[node] = main[island[anchors[piece]]] == piece
    return anchors[:count], in_main
