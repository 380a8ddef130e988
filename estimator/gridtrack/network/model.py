"""The network as columns of plain parameters. Every reader produces this and nothing else."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gridtrack.arrays import Bools, Complexes, Floats, Ints, sum_by
from gridtrack.errors import InputError
from gridtrack.network.directory import Directory
from gridtrack.network.parameters import Parameters, ShuntBank, TapChanger

_BETWEEN_BUSES = re.compile(r" to |[-–/:,]")


def _fill(table: "Buses | Branches | Breakers", **blanks: str | float) -> None:
    """Give each optional column that was left empty its blank in every row."""
    for column, blank in blanks.items():
        if not len(getattr(table, column)):
            filled = (blank,) * len(table) if isinstance(blank, str) else np.full(len(table), blank)
            object.__setattr__(table, column, filled)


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
    names: tuple[str, ...] = ()  # these three are empty text where the file has none
    substations: tuple[str, ...] = ()
    voltage_levels: tuple[str, ...] = ()
    x: Floats = field(default_factory=lambda: np.empty(0))  # east: longitude, or a drawing's own
    y: Floats = field(default_factory=lambda: np.empty(0))  # north; both NaN where unknown
    # A zero injection by the file's own convention, even though an injection is metered there.
    is_junction: Bools = field(default_factory=lambda: np.empty(0, np.bool_))

    def __post_init__(self) -> None:
        _fill(self, names="", substations="", voltage_levels="")
        _fill(self, x=np.nan, y=np.nan, is_junction=False)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def listed(self) -> slice:
        """The buses that results show."""
        return slice(len(self.ids) - self.hidden)

    @property
    def voltage_limits_pu(self) -> tuple[Floats, Floats]:
        """Of the listed buses. Two that leave no room are a set point, which noise would pass."""
        low, high = self.vm_min_pu[self.listed], self.vm_max_pu[self.listed]
        return np.where(low < high, low, 0.0), np.where(low < high, high, np.inf)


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
    names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        _fill(self, names="")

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
    names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        _fill(self, names="")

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
    def bus_directory(self) -> Directory:
        return Directory("bus", self.buses.ids, self.buses.names)

    @cached_property
    def branch_directory(self) -> Directory:
        return Directory("branch", self.branches.ids, self.branches.names)

    @cached_property
    def switch_directory(self) -> Directory:
        """A branch's built-in switch has the branch's name."""
        return Directory("switch", self.switch_ids, self.branches.names + self.breakers.names)

    @cached_property
    def bus_index(self) -> dict[str, int]:
        return self.bus_directory.index

    @cached_property
    def branch_index(self) -> dict[str, int]:
        return self.branch_directory.index

    @cached_property
    def switch_ids(self) -> tuple[str, ...]:
        return tuple(f"branch-{branch_id}" for branch_id in self.branches.ids) + self.breakers.ids

    @cached_property
    def switch_index(self) -> dict[str, int]:
        return self.switch_directory.index

    @cached_property
    def switch_ends(self) -> tuple[Ints, Ints]:
        """The from bus and the to bus of every switch."""
        return (
            np.concatenate([self.branches.from_bus, self.breakers.from_bus]),
            np.concatenate([self.branches.to_bus, self.breakers.to_bus]),
        )

    @cached_property
    def can_conduct(self) -> Bools:
        """By switch: both of its buses are in service."""
        from_bus, to_bus = self.switch_ends
        return self.buses.in_service[from_bus] & self.buses.in_service[to_bus]

    @cached_property
    def terminal_bus(self) -> Ints:
        """The bus at each branch terminal: 2·branch is the from end, 2·branch + 1 the to end."""
        return np.column_stack([self.branches.from_bus, self.branches.to_bus]).ravel()

    @cached_property
    def generation_mva(self) -> Complexes:
        """By bus: what the file has its generators give."""
        output_mva = self.generators.p_mw + 1j * self.generators.q_mvar
        return sum_by(self.generators.bus, output_mva, len(self.buses))

    @cached_property
    def injection_pu(self) -> Complexes:
        """By bus: the file's generation less its load, which need not balance."""
        load_mva = self.buses.load_mw + 1j * self.buses.load_mvar
        return (self.generation_mva - load_mva) / self.base_mva

    @cached_property
    def parameters(self) -> Parameters:
        """As the files give them."""
        branches = self.branches
        shunts = branches.shunt_from_pu, branches.shunt_to_pu
        return Parameters(branches.impedance_pu, *shunts, branches.tap, self.buses.shunt_pu)

    @cached_property
    def amperes_per_pu(self) -> Floats:
        """By terminal; NaN without a base voltage."""
        base_kv = self.buses.base_kv[self.terminal_bus]
        return 1000 * self.base_mva / 3**0.5 / np.where(base_kv > 0, base_kv, np.nan)

    @cached_property
    def percent_per_pu(self) -> Floats:
        """By branch: its loading at one per unit of current; NaN without a rating."""
        rating_mva = self.branches.rating_mva
        return np.where(np.isfinite(rating_mva), 100 * self.base_mva / rating_mva, np.nan)

    def initial_positions(self) -> Bools:
        """A new array of every switch's position as the files give it; true is closed."""
        return np.concatenate([self.branches.closed, self.breakers.closed])

    def bus_label(self, bus: int) -> str:
        """What people call it: its name, else its id. A hidden bus goes by the one it is behind."""
        if not self.buses.names[bus] and len(behind := self.listed_buses_at(bus)) == 1:
            bus = behind[0]
        return self.bus_directory.label(bus)

    def branch_label(self, branch: int) -> str:
        return self.branch_directory.label(branch)

    def switch_label(self, switch: int) -> str:
        return self.switch_directory.label(switch)

    def find_bus(self, text: str | int) -> int:
        """By its id or its name."""
        return self.bus_directory.find(str(text))

    def find_buses(self, texts: Iterable[str | int], key: str) -> list[int]:
        """Those that an option lists. The error names its key, and each that is unknown."""
        found, problems = [], []
        for text in texts:
            try:
                found.append(self.find_bus(text))
            except InputError as error:
                problems.append(f"{key}: {error}")
        if problems:
            raise InputError(*problems)
        return found

    def find_switch(self, switch_id: str) -> int:
        """By its id or its name."""
        return self.switch_directory.find(str(switch_id))

    def find_branch(self, text: str | int) -> int:
        """By its id, its name, its switch's id, or its two buses: "4-5", "North to Harbour"."""
        text = str(text)
        for called in (text, text.removeprefix("branch-")):
            if (branch := self.branch_directory.get(called)) is not None:
                return branch
        pairs = set()
        for gap in _BETWEEN_BUSES.finditer(text):
            near, far = map(self.bus_directory.get, (text[: gap.start()], text[gap.end() :]))
            if near is not None and far is not None:
                pairs.add((near, far))
        if len(pairs) == 1:
            return self.find_terminal(*pairs.pop()) // 2
        return self.branch_directory.find(text)

    def find_terminal(self, bus: int, to_bus: int) -> int:
        """The end at `bus` of the only branch between two buses."""
        found = [one for one in self.terminals_at(bus) if one ^ 1 in self.terminals_at(to_bus)]
        if len(found) == 1:
            return found[0]
        ends = f"bus {self.bus_label(bus)} and bus {self.bus_label(to_bus)}"
        if not found:
            raise InputError(f"there is no branch between {ends}")
        ids = ", ".join(dict.fromkeys(repr(self.branches.ids[one // 2]) for one in found))
        raise InputError(f"the branch between {ends} is ambiguous; give one of the ids {ids}")

    def terminals_at(self, bus: int) -> list[int]:
        """The branch ends on a bus, or in a bay whose switches lead to it."""
        return self._terminals_by_bus.get(bus, [])

    def listed_buses_at(self, bus: int) -> list[int]:
        """The bus itself, or for a hidden one those that its switches lead to, open or closed."""
        first_hidden = self.buses.listed.stop
        reached, waiting = {bus}, [bus]
        while waiting:
            if (here := waiting.pop()) >= first_hidden:
                waiting += (beyond := self._switched_to.get(here, set()) - reached)
                reached |= beyond
        return sorted(one for one in reached if one < first_hidden)

    @cached_property
    def _switched_to(self) -> dict[int, set[int]]:
        beyond = defaultdict(set)
        ends = self.breakers.from_bus.tolist(), self.breakers.to_bus.tolist()
        for one, other in zip(*ends, strict=True):
            beyond[one].add(other)
            beyond[other].add(one)
        return beyond

    @cached_property
    def _terminals_by_bus(self) -> dict[int, list[int]]:
        terminals = defaultdict(list)
        for terminal, own in enumerate(self.terminal_bus.tolist()):
            for bus in {own, *self.listed_buses_at(own)}:
                terminals[bus].append(terminal)
        return terminals
