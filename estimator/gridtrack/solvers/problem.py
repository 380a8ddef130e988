"""The rows of an estimation problem and their sparsity: everything that readings do not change."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.givens.factor import Factor
from gridtrack.givens.ordering import fill_reducing_order
from gridtrack.givens.symbolic import analyse, in_pairs
from gridtrack.model.columns import columns_of
from gridtrack.model.kinds import Kind
from gridtrack.model.points import Points
from gridtrack.model.rows import Model
from gridtrack.network.model import Network
from gridtrack.solvers.supplement import Injections

# Constraint rows enter the factor this much tighter than the best power meter. Their multipliers
# then close the remaining gap, by a factor of a million in each iteration.
CONSTRAINT_TIGHTNESS = 1e-3
_STEADY_RAD, _MOST_SLACK = 0.008, 5.0  # six deviations are within the drift; up to 0.25 rad
_NONE = Injections(np.empty(0, np.int64), np.empty(0, np.int64))


class Problem:
    """A row for each point, for each unmetered injection, and then the zero injections' P and Q."""

    def __init__(
        self,
        network: Network,
        points: Points,
        zero_buses: Ints,
        closed: Bools,
        unmetered: Injections = _NONE,
    ) -> None:
        self.network, self.points = network, points
        self.zero_buses, self.unmetered = zero_buses, unmetered
        first = len(points) + len(unmetered.bus)
        self.meters, self.constraints = slice(len(points)), slice(first, None)
        self.priors = slice(len(points), first)
        zeros = np.tile([Kind.P_BUS, Kind.Q_BUS], len(zero_buses))
        kind = np.concatenate([points.kind, unmetered.kind, zeros]).astype(np.int64)
        element = np.concatenate([points.element, unmetered.bus, np.repeat(zero_buses, 2)])
        self.model = Model(network, kind, element, closed, len(zeros))
        self.row_count = len(kind)

    def for_positions(self, closed: Bools) -> "Problem":
        """This same problem unless a breaker has moved."""
        if self.model.suits(closed):
            return self
        return Problem(self.network, self.points, self.zero_buses, closed, self.unmetered)

    @cached_property
    def drift_share(self) -> Floats:
        """By branch: how much a change of its angle counts towards renewing the factor.

        Noise alone swings a branch that can carry only a few σ, and would renew it in every scan.
        """
        points = self.points
        sigma = (points.sigma * abs(points.to_pu))[points.traits.is_flow]
        noise_rad = (np.median(sigma) if len(sigma) else 0.0) * abs(
            self.network.branches.impedance_pu
        )
        return np.asarray(1 / np.clip(noise_rad / _STEADY_RAD, 1, _MOST_SLACK))

    @cached_property
    def _block_order(self) -> Ints:
        """Working by blocks is four times less work, and keeps each block's pair together."""
        model = self.model
        return fill_reducing_order(model.starts, model.block, model.block_count)

    @cached_property
    def coupled(self) -> Factor:
        """An empty factor. Those made from it share its pattern and its work buffers."""
        return Factor(in_pairs(analyse(self.model.starts, self.model.block, self._block_order)))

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
