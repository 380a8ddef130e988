"""The rows of an estimation problem and their sparsity: everything that readings do not change."""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.givens.factor import Factor
from gridtrack.givens.ordering import fill_reducing_order
from gridtrack.givens.symbolic import analyse, in_pairs
from gridtrack.model.columns import columns_of
from gridtrack.model.equations import Evaluated
from gridtrack.model.kinds import INJECTIONS
from gridtrack.model.points import Points
from gridtrack.model.rows import Model
from gridtrack.model.sections import PASSAGE, standing_of_buses
from gridtrack.network.model import Network
from gridtrack.solvers.supplement import Injections

# Constraint rows enter the factor this much tighter than the best power meter. Their multipliers
# then close the remaining gap, by a factor of a million in each iteration.
CONSTRAINT_TIGHTNESS = 1e-3
_NONE = Injections(np.empty(0, np.int64), np.empty(0, np.int64))
_MOST_JOINED = 8  # nodes that switching has joined; more are worth a new order
OWN_VECTORS, _STEPS_REMEMBERED = 6, 30  # by the iteration, with three vectors for each

# The equations as last evaluated, and work space: by quantity, by row, in lines by column, and two
# numbers for each remembered step.
Room = tuple[Evaluated, Floats, Floats, Floats, Floats]


class Problem:
    """A row for each point, for each unmetered injection, and then the zero injections' P and Q."""

    def __init__(
        self,
        network: Network,
        points: Points,
        zero_buses: Ints,
        closed: Bools,
        unmetered: Injections = _NONE,
        standing: Ints | None = None,
    ) -> None:
        """With another problem's `standing`, it has the same sections and constraints."""
        self.network, self.points = network, points
        self.zero_buses, self.unmetered = zero_buses, unmetered
        first = len(points) + len(unmetered.bus)
        self.meters, self.constraints = slice(len(points)), slice(first, None)
        self.priors = slice(len(points), first)
        if standing is None:
            standing = standing_of_buses(network, points, zero_buses)
        held = zero_buses[standing[zero_buses] != PASSAGE]
        zeros = np.tile(INJECTIONS, len(held))
        kind = np.concatenate([points.kind, unmetered.kind, zeros]).astype(np.int64)
        element = np.concatenate([points.element, unmetered.bus, held.repeat(2)])
        self.model = Model(network, kind, element, closed, len(zeros), standing)
        self.row_count = len(kind)
        self._as_filed: Problem | None = None  # unless it is this one

    def for_positions(self, closed: Bools) -> "Problem":
        """This same problem unless a breaker has moved."""
        if (model := self.model.with_breakers(closed)) is self.model:
            return self
        moved = copy.copy(self)
        for name in ("_outline", "_block_order", "coupled", "decoupled", "room"):
            vars(moved).pop(name, None)
        moved.model, moved._as_filed = model, self._as_filed or self
        return moved

    @cached_property
    def room(self) -> Room:
        """Work space for the iteration."""
        evaluated, columns = self.model.room(), len(self.model.columns)
        pulls, by_row = np.empty(len(evaluated[0])), np.empty(self.row_count)
        lines = np.empty((OWN_VECTORS + 3 * _STEPS_REMEMBERED, columns))
        return evaluated, pulls, by_row, lines, np.empty((2, _STEPS_REMEMBERED))

    @cached_property
    def _outline(self) -> tuple[Ints, Ints]:
        return self.model.outline()

    @cached_property
    def _block_order(self) -> Ints:
        """Working by blocks is four times less work, and keeps each block's pair together."""
        model, filed = self.model, self._as_filed
        if filed and model.block_count == model.node_count:
            # A node takes the last place among those that its buses had: a split adds no fill.
            place, places = np.zeros(model.node_count, np.int64), filed._block_order.argsort()
            np.maximum.at(place, model.node_of_bus, places[filed.model.node_of_bus])
            if len(np.unique(place)) >= filed.model.block_count - _MOST_JOINED:
                return place.argsort(kind="stable")
        return fill_reducing_order(*self._outline, model.block_count)

    @cached_property
    def coupled(self) -> Factor:
        """An empty factor. Those made from it share its pattern and its work buffers."""
        model = self.model
        return Factor(
            in_pairs(analyse(model.starts, model.block, self._block_order, self._outline))
        )

    @cached_property
    def decoupled(self) -> Factor:
        """Likewise, with two trees that share nothing: the P–θ factor and the Q–V factor."""
        model, order = self.model, columns_of(self._block_order)
        return Factor(analyse(model.starts, model.indices[model.own_half], order))


def zero_injection_buses(
    network: Network, points: Points, choice: str | Sequence[str | int]
) -> Ints:
    """The buses that the `zero_injection` option means, and the bare hidden ones."""
    buses = network.buses
    bare = ~buses.has_injection & ~buses.is_reference & buses.in_service
    bare[network.generators.bus] = False
    bare[points.element[points.traits.is_injection]] = False
    bare |= buses.is_junction
    if choice != "auto":
        bare[buses.listed] = False
    if not isinstance(choice, str):
        bare[network.find_buses(choice, "zero_injection")] = True
    return np.flatnonzero(bare)
