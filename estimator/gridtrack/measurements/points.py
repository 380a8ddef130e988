"""What is metered, as columns."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from gridtrack.arrays import Floats, Ints
from gridtrack.errors import InputError, suggestion
from gridtrack.network.model import Network


class Kind(IntEnum):
    """What a point measures. Even kinds belong to the P–θ half of the model, odd ones to Q–V."""

    # The element is a bus.
    VA = 0
    V = 1
    P_BUS = 2
    Q_BUS = 3
    # The element is a breaker; the flow runs from its from bus to its to bus.
    P_BREAKER = 4
    Q_BREAKER = 5
    # The element is a branch terminal: 2·branch at the from end, 2·branch + 1 at the to end.
    P_BRANCH = 6
    Q_BRANCH = 7
    I_ACTIVE = 8  # the part of the current in phase with the terminal's voltage: P / V
    I_REACTIVE = 9  # the part that lags it by 90°: Q / V
    I_MAGNITUDE = 10


@dataclass(frozen=True, eq=False)
class Points:
    """A metering plan. Readings and `sigma` are in each point's own unit and sign."""

    ids: tuple[str, ...]
    kind: Ints
    element: Ints
    sigma: Floats
    to_pu: Floats  # reading × to_pu is per unit (radians for angles), in the standard sign

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def index(self) -> dict[str, int]:
        return {point_id: index for index, point_id in enumerate(self.ids)}

    def find(self, point_id: str) -> int:
        if (index := self.index.get(point_id)) is None:
            raise InputError(f"unknown point {point_id!r}{suggestion(str(point_id), self.ids)}")
        return index

    def joined(self, more: "Points") -> "Points":
        columns = ("kind", "element", "sigma", "to_pu")
        return Points(
            self.ids + more.ids,
            *(np.append(getattr(self, name), getattr(more, name)) for name in columns),
        )

    def select(self, indices: Ints) -> "Points":
        """The plan made of these points, in this order."""
        return Points(
            tuple(self.ids[index] for index in indices),
            self.kind[indices],
            self.element[indices],
            self.sigma[indices],
            self.to_pu[indices],
        )


def point_bus(network: Network, kind: Ints, element: Ints) -> Ints:
    """The bus at which each point sits."""
    bus = element.copy()
    on_breaker = (kind == Kind.P_BREAKER) | (kind == Kind.Q_BREAKER)
    on_branch = kind >= Kind.P_BRANCH
    bus[on_breaker] = network.breakers.from_bus[element[on_breaker]]
    bus[on_branch] = network.terminal_bus[element[on_branch]]
    return bus


def point_switch(network: Network, kind: Ints, element: Ints) -> Ints:
    """The switch whose flow each point measures; -1 for points at a bus."""
    on_switch = np.where(kind >= Kind.P_BRANCH, element // 2, len(network.branches) + element)
    return np.where(kind >= Kind.P_BREAKER, on_switch, -1)


def standard_to_pu(network: Network, kind: Ints, element: Ints) -> Floats:
    """`to_pu` for readings in the standard units: per unit, degrees, MW, Mvar and A."""
    factor = np.full(len(kind), 1 / network.base_mva)
    factor[kind == Kind.V] = 1.0
    factor[kind == Kind.VA] = np.pi / 180
    is_current = kind >= Kind.I_ACTIVE
    base_kv = network.buses.base_kv[network.terminal_bus[element[is_current]]]
    factor[is_current] *= np.sqrt(3) * base_kv / 1000
    return factor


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
