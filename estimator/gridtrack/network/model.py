"""The network as columns of plain parameters. Every reader produces this and nothing else."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gridtrack.arrays import Bools, Complexes, Floats, Ints
from gridtrack.errors import InputError, suggestion
from gridtrack.network.parameters import Parameters, ShuntBank, TapChanger


@dataclass(frozen=True, eq=False)
class Buses:
    """Buses and bus sections.

    The last `hidden` ones are not in the user's file (star points, the far side of a line switch)
    and are left out of results.
    """

    ids: tuple[str, ...]
    base_kv: Floats  # 0 where the file gives none
    shunt_pu: Complexes  # admittance to ground
    load_mw: Floats
    load_mvar: Floats
    has_injection: Bools  # a load or generator is connected, even one now at zero
    is_reference: Bools
    in_service: Bools
    vm_pu: Floats  # the file's own operating point: a start for power flows, never for estimates
    va_deg: Floats
    vm_min_pu: Floats
    vm_max_pu: Floats
    hidden: int = 0

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def listed(self) -> slice:
        """The buses that results show."""
        return slice(len(self.ids) - self.hidden)


@dataclass(frozen=True, eq=False)
class Branches:
    """Lines and transformers: an ideal transformer at the from end, then a π section.

    The π section sees V_from / tap, so a positive angle of `tap` makes the to side lag.
    """

    ids: tuple[str, ...]
    from_bus: Ints
    to_bus: Ints
    impedance_pu: Complexes  # never zero: a connection without impedance is a breaker
    shunt_from_pu: Complexes
    shunt_to_pu: Complexes
    tap: Complexes
    rating_mva: Floats  # infinite where there is none
    closed: Bools

    def __len__(self) -> int:
        return len(self.ids)


@dataclass(frozen=True, eq=False)
class Generators:
    """Generators and grid infeeds in service. An island with none, and no reference, is dead."""

    bus: Ints
    p_mw: Floats
    q_mvar: Floats
    q_min_mvar: Floats
    q_max_mvar: Floats
    vm_setpoint_pu: Floats  # NaN where the generator holds its reactive power instead


@dataclass(frozen=True, eq=False)
class Breakers:
    """Switches between two buses. They have no impedance."""

    ids: tuple[str, ...] = ()
    from_bus: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    to_bus: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    closed: Bools = field(default_factory=lambda: np.empty(0, np.bool_))

    def __len__(self) -> int:
        return len(self.ids)


@dataclass(frozen=True, eq=False)
class Network:
    """A power network. It never changes: switch positions travel beside it as an array.

    Switches are numbered with each branch's built-in `branch-<id>` first, then the breakers.
    """

    base_mva: float
    buses: Buses
    branches: Branches
    generators: Generators
    breakers: Breakers = field(default_factory=Breakers)
    name: str = ""
    tap_changers: tuple[TapChanger, ...] = ()
    shunt_banks: tuple[ShuntBank, ...] = ()

    @cached_property
    def bus_index(self) -> dict[str, int]:
        return {bus_id: index for index, bus_id in enumerate(self.buses.ids)}

    @cached_property
    def branch_index(self) -> dict[str, int]:
        return {branch_id: index for index, branch_id in enumerate(self.branches.ids)}

    @cached_property
    def switch_ids(self) -> tuple[str, ...]:
        return tuple(f"branch-{branch_id}" for branch_id in self.branches.ids) + self.breakers.ids

    @cached_property
    def switch_index(self) -> dict[str, int]:
        return {switch_id: index for index, switch_id in enumerate(self.switch_ids)}

    @cached_property
    def switch_ends(self) -> tuple[Ints, Ints]:
        """The from bus and the to bus of every switch."""
        return (
            np.concatenate([self.branches.from_bus, self.breakers.from_bus]),
            np.concatenate([self.branches.to_bus, self.breakers.to_bus]),
        )

    @cached_property
    def terminal_bus(self) -> Ints:
        """The bus at each branch terminal: 2·branch is the from end, 2·branch + 1 the to end."""
        return np.column_stack([self.branches.from_bus, self.branches.to_bus]).ravel()

    @cached_property
    def parameters(self) -> Parameters:
        """As the files give them."""
        branches = self.branches
        shunts = branches.shunt_from_pu, branches.shunt_to_pu
        return Parameters(branches.impedance_pu, *shunts, branches.tap, self.buses.shunt_pu)

    def initial_positions(self) -> Bools:
        """A new array of every switch's position as the files give it; true is closed."""
        return np.concatenate([self.branches.closed, self.breakers.closed])

    def find_switch(self, switch_id: str) -> int:
        if switch_id not in self.switch_index:
            hint = suggestion(str(switch_id), self.switch_ids)
            raise InputError(f"unknown switch {switch_id!r}{hint}")
        return self.switch_index[switch_id]
