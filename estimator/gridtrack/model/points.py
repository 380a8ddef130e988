"""What is metered, as columns."""

from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.errors import InputError, suggestion
from gridtrack.model.kinds import TRAITS, Kind, Site, Traits
from gridtrack.model.units import standard_factors
from gridtrack.network.model import Network

_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Points:
    """A metering plan. Readings, `sigma` and `deadband` are in each point's own unit and sign.

    The columns after `to_pu` may be left empty, which fills them with zeros or empty text.
    """

    ids: tuple[str, ...]
    kind: Ints
    element: Ints
    sigma: Floats
    to_pu: Floats  # reading × to_pu is per unit (radians for angles), in the standard sign
    deadband: Floats = field(default_factory=lambda: np.empty(0))  # it reports only such a change
    source: tuple[str, ...] = ()  # points with one label share a clock and a link
    name: tuple[str, ...] = ()  # for people
    # The value in per unit is offset_pu + reading × to_pu.
    offset_pu: Floats = field(default_factory=lambda: np.empty(0))
    # A reading's deviation is sigma + sigma_share × |reading|.
    sigma_share: Floats = field(default_factory=lambda: np.empty(0))
    forecast: Bools = field(default_factory=lambda: np.empty(0, np.bool_))  # not a meter
    in_steps: Bools = field(default_factory=lambda: np.empty(0, np.bool_))  # a setting's unit

    def __post_init__(self) -> None:
        for column in fields(self):
            if len(given := getattr(self, column.name)) == 0:
                blank = (
                    ("",) * len(self) if isinstance(given, tuple) else np.resize(given, len(self))
                )
                object.__setattr__(self, column.name, blank)

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def index(self) -> dict[str, int]:
        return {point_id: index for index, point_id in enumerate(self.ids)}

    @cached_property
    def traits(self) -> Traits:
        return Traits(self.kind)

    @cached_property
    def sigma_pu(self) -> Floats:
        return self.sigma * abs(self.to_pu)

    @cached_property
    def usual_flow_sigma_pu(self) -> float:
        """That of the middle power or current meter; zero if there is none."""
        sigma = self.sigma_pu[self.traits.is_flow]
        sigma.sort()
        return float(sigma[len(sigma) // 2]) if len(sigma) else 0.0

    def sigma_at(self, readings: Floats) -> Floats:
        """The deviations of a reading of each point."""
        return self.sigma + self.sigma_share * abs(readings)

    def in_own_unit(self, value_pu: Floats | float, rows: Ints | slice | int = _ALL) -> Floats:
        return np.asarray((value_pu - self.offset_pu[rows]) / self.to_pu[rows])

    def find(self, point_id: str) -> int:
        if (index := self.index.get(point_id)) is None:
            raise InputError(f"unknown point {point_id!r}{suggestion(str(point_id), self.ids)}")
        return index

    def joined(self, more: "Points") -> "Points":
        pairs = ((getattr(self, one.name), getattr(more, one.name)) for one in fields(self))
        return Points(*(a + b if isinstance(a, tuple) else np.append(a, b) for a, b in pairs))  # type: ignore[arg-type]

    def select(self, indices: Ints) -> "Points":
        """The plan made of these points, in this order."""
        listed = indices.tolist()
        columns = (getattr(self, column.name) for column in fields(self))
        return Points(
            *(  # type: ignore[arg-type]
                tuple(map(column.__getitem__, listed))
                if isinstance(column, tuple)
                else column[indices]
                for column in columns
            )
        )

    def belong_to(self, network: Network) -> bool:
        """Whether the network has every element that the points name."""
        counts = {
            Site.BUS: len(network.buses),
            Site.BREAKER: len(network.breakers),
            Site.TERMINAL: len(network.terminal_bus),
            Site.BRANCH: len(network.branches),
        }
        by_kind = np.array([counts[TRAITS[kind].site] for kind in Kind])
        return bool((self.element < by_kind[self.kind]).all())


def point_bus(network: Network, kind: Ints, element: Ints) -> Ints:
    """The bus at which each point sits."""
    bus, traits = element.copy(), Traits(kind)
    bus[traits.on_breaker] = network.breakers.from_bus[element[traits.on_breaker]]
    bus[traits.at_terminal] = network.terminal_bus[element[traits.at_terminal]]
    whole = traits.of_whole_branch
    bus[whole] = network.branches.from_bus[element[whole]]
    return bus


def point_switch(network: Network, kind: Ints, element: Ints) -> Ints:
    """The switch or branch that each point is on; -1 for points at a bus."""
    traits = Traits(kind)
    on_switch = np.where(
        traits.at_terminal, element // 2, element + len(network.branches) * traits.on_breaker
    )
    return np.where(traits.at_bus, -1, on_switch)


def standard_to_pu(network: Network, kind: Ints, element: Ints) -> Floats:
    """`to_pu` for readings in the standard units: per unit, degrees, MW, Mvar and A."""
    base_kv = network.buses.base_kv[point_bus(network, kind, element)]
    return standard_factors(kind, network.base_mva, base_kv)


def standard_plan(network: Network) -> Points:
    """V, P and Q at every bus, and P and Q at each branch's from end (0.004 pu, 1 MW, 1 Mvar)."""
    bus_ids, branch_ids = network.buses.ids[network.buses.listed], network.branches.ids
    buses, from_ends = np.arange(len(bus_ids)), 2 * np.arange(len(branch_ids))
    groups = [
        ("v", Kind.V, bus_ids, buses),
        ("p", Kind.P_BUS, bus_ids, buses),
        ("q", Kind.Q_BUS, bus_ids, buses),
        ("pf", Kind.P_BRANCH, branch_ids, from_ends),
        ("qf", Kind.Q_BRANCH, branch_ids, from_ends),
    ]
    ids = tuple(prefix + name for prefix, _, names, _ in groups for name in names)
    kind = np.concatenate([np.full(len(names), int(kind)) for _, kind, names, _ in groups])
    element = np.concatenate([elements for *_, elements in groups])
    sigma = np.where(kind == Kind.V, 0.004, 1.0)
    return Points(ids, kind, element, sigma, standard_to_pu(network, kind, element))
