"""What a scan's positions and rows determine, before any value is fitted."""

from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from gridtrack.arrays import Bools, Ints
from gridtrack.givens.factor import Edition, Factor
from gridtrack.model.columns import ACTIVE
from gridtrack.model.equations import Equations
from gridtrack.model.rows import Model
from gridtrack.network.topology import Islands, conducting, find_islands
from gridtrack.observability.coverage import Coverage, find_coverage
from gridtrack.solvers.leaves import Leaves, find_leaves
from gridtrack.solvers.problem import Problem
from gridtrack.solvers.scan import Scan
from gridtrack.solvers.stems import NO_STEMS, Stems, find_stems

# A voltage meter shows a dead bus below the first and a live one above the second.
DARK_PU, LIT_PU = 0.1, 0.5
CLEAR_SIGMAS = 6.0  # a reading this far from zero is not noise


@dataclass(frozen=True, eq=False)
class Frame:
    problem: Problem
    model: Model  # the problem's, with the scan's parameters
    positions: Bools
    closed: Bools  # the switches that conduct
    wired: Islands  # by the positions and the generator table alone
    islands: Islands  # and by what the meters show
    offered: Bools  # by row: counted on for observability
    anchors: Ints
    coverage: Coverage

    @cached_property
    def equations(self) -> Equations:
        return self.model.equations(self.closed)

    @cached_property
    def leaves(self) -> Leaves:
        flow_sigma_pu = self.problem.points.usual_flow_sigma_pu
        return find_leaves(self.model, self.closed, self.coverage.pinned, flow_sigma_pu)

    def stems(self, factor: Factor) -> Stems:
        if not len(self.leaves[0]):
            return NO_STEMS
        if factor.edition not in self._stems:
            sigma_pu, first = (
                self.problem.points.usual_flow_sigma_pu,
                self.problem.constraints.start,
            )
            self._stems[factor.edition] = find_stems(
                self.model, self.leaves, sigma_pu, first, factor
            )
        return self._stems[factor.edition]

    @cached_property
    def _stems(self) -> WeakKeyDictionary[Edition, Stems]:
        return WeakKeyDictionary()

    @cached_property
    def factored_branches(self) -> Bools:
        """Those whose angles the factor has to be true to."""
        branches = self.closed[: len(self.problem.network.branches)].copy()
        branches[self.leaves[0] // 2] = False
        return branches

    @cached_property
    def listed_nodes(self) -> Ints:
        """The node of each bus that results show."""
        return self.model.node_of_bus[self.problem.network.buses.listed]

    @cached_property
    def known_buses(self) -> Bools:
        """By bus: both its angle and its magnitude are determined."""
        columns, known = self.model.columns, self.coverage.known
        return (columns.angles(known) & columns.magnitudes(known))[self.model.node_of_bus]

    @cached_property
    def all_energised(self) -> bool:
        return bool(self.islands.energised.all())

    @cached_property
    def sees_anything(self) -> bool:
        return bool(self.coverage.known.any())

    @cached_property
    def unseen_buses(self) -> Bools:
        """The listed buses that are energised, and whose angle or magnitude is unknown."""
        return (self.coverage.energised & ~self.known_buses)[self.model.network.buses.listed]

    @cached_property
    def sees_all(self) -> bool:
        return not self.unseen_buses.any()

    @cached_property
    def counted(self) -> Bools:
        """By row: usable, or a prior on something that is determined anyway."""
        counted, priors = self.coverage.usable.copy(), self.problem.priors
        counted[priors] = self.coverage.predictable[priors]
        return counted

    @cached_property
    def unknown_count(self) -> int:
        return int(np.count_nonzero(~self.coverage.pinned))

    def holding(self, columns: Ints) -> "Frame":
        """With these columns fixed wherever the start has them."""
        pinned = self.coverage.pinned.copy()
        pinned[columns] = True
        return replace(self, coverage=replace(self.coverage, pinned=pinned))


def find_frame(
    problem: Problem, scan: Scan, offered: Bools, angles_only: bool, like: Frame | None
) -> Frame:
    """`like` is an earlier frame, whose parts are reused where they still hold."""
    if like and _same(scan.positions, like.positions):
        problem, closed, wired = like.problem, like.closed, like.wired
        model = like.model.with_parameters(scan.parameters)
    else:
        problem, like = (like.problem if like else problem).for_positions(scan.positions), None
        closed = conducting(problem.network, scan.positions)
        model = problem.model.with_parameters(scan.parameters)
        wired = find_islands(problem.network, closed, (model.node_count, model.node_of_bus))
    islands = _metered_islands(model, closed, wired, scan)
    if (
        like
        and _same(offered, like.offered)
        and _same(islands.energised, like.islands.energised)
        and _same(scan.anchors, like.anchors)
    ):
        return like if model is like.model else replace(like, model=model)
    coverage = find_coverage(model, closed, islands, offered, scan.anchors, angles_only)
    return Frame(
        problem, model, scan.positions, closed, wired, islands, offered, scan.anchors, coverage
    )


def _same(one: Bools | Ints, other: Bools | Ints) -> bool:
    return one is other or one.tobytes() == other.tobytes()


def _metered_islands(model: Model, closed: Bools, wired: Islands, scan: Scan) -> Islands:
    """The meters overrule the generator table on which islands are alive.

    An island is dead if its voltage and power meters all read zero, and alive if they show both
    a voltage and a source or a flow inside it.
    """
    is_voltage = scan.live & model.traits.is_magnitude
    if (
        not np.count_nonzero(at_zero := is_voltage & (scan.value < DARK_PU))
        and wired.energised.all()
    ):
        return wired
    is_voltage &= np.append(closed, True)[model.switch]
    at_zero &= is_voltage

    def has(rows: Bools) -> Bools:
        return np.isin(wired.of_bus, wired.of_bus[model.bus[rows]])

    has_power = scan.live & model.traits.is_flow & (abs(scan.value) > CLEAR_SIGMAS * scan.sigma)
    dark = has(at_zero) & ~has(has_power | (is_voltage & ~at_zero))
    generates = (model.half == ACTIVE) & (scan.value > 0)
    inside = np.where(model.traits.is_injection, generates, np.append(closed, False)[model.switch])
    lit = has(~scan.outdated & is_voltage & (scan.value > LIT_PU))
    lit &= has(~scan.outdated & has_power & inside)
    alive = (wired.energised & ~dark) | (lit & model.network.buses.in_service)
    return Islands(wired.of_bus, alive)
