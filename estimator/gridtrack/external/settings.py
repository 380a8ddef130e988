"""Which buses are a neighbour's, and how guesses about unmetered buses rank."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from gridtrack.arrays import Bools
from gridtrack.errors import InputError, suggestion
from gridtrack.network.model import Network

# (P, Q, V) by kind of bus, or (P, Q) for flows. A known zero injection does not go stale.
DEFAULT_PRIORITIES: Mapping[str, tuple[int, ...]] = {
    "load": (50, 50, 50),
    "load_stale": (20, 20, 20),
    "generator": (80, 50, 110),
    "generator_stale": (50, 20, 50),
    "load_at_limit": (80, 80, 50),
    "load_at_limit_stale": (20, 20, 20),
    "zero_injection": (100, 100, 50),
    "zero_injection_stale": (100, 100, 20),
    "boundary": (150, 150, 50),
    "boundary_stale": (120, 120, 20),
    "flow": (40, 40),
    "flow_stale": (20, 20),
}


@dataclass(frozen=True)
class External:
    """Turns pseudo-measurements on. With no bus named, they only stand in for lost telemetry."""

    internal: Sequence[
        str | int
    ] = ()  # name these or the external ones; the rest are the other kind
    external: Sequence[str | int] = ()
    boundary: Sequence[str | int] = ()  # none: the internal buses with a branch to an external one
    from_case: bool = True  # the network file's loads and set points are candidates
    fresh_for_s: float = 60.0  # an older value ranks as stale
    enforce_limits: bool = True
    priorities: Mapping[str, Sequence[int]] = field(default_factory=dict)  # 0 rules a kind out

    def __post_init__(self) -> None:
        if problems := list(self._problems()):
            raise InputError(*problems)

    def _problems(self) -> Iterator[str]:
        for name in ("internal", "external", "boundary"):
            if isinstance(buses := getattr(self, name), str) and buses:
                yield f"{name}: {buses!r} is not a list of buses"
        if not self.fresh_for_s > 0:
            yield f"fresh_for_s: {self.fresh_for_s!r} is not a positive number"
        for name, numbers in self.priorities.items():
            if name not in DEFAULT_PRIORITIES:
                yield f"priorities: unknown kind {name!r}{suggestion(name, DEFAULT_PRIORITIES)}"
            elif len(numbers) != len(DEFAULT_PRIORITIES[name]) or min(numbers) < 0:
                count = len(DEFAULT_PRIORITIES[name])
                yield f"priorities: {name} takes {count} numbers, none negative"

    def areas(self, network: Network) -> tuple[Bools, Bools]:
        """By bus: external, and boundary."""
        named = {
            key: np.zeros(len(network.buses), np.bool_)
            for key in ("internal", "external", "boundary")
        }
        problems: list[str] = []
        for key, mask in named.items():
            try:
                mask[network.find_buses(getattr(self, key), key)] = True
            except InputError as error:
                problems += error.problems
        own = named["internal"] | named["boundary"]
        problems += [
            f"external: bus {network.buses.ids[bus]!r} is also named as internal or boundary"
            for bus in np.flatnonzero(own & named["external"])
        ]
        if problems:
            raise InputError(*problems)
        outside = named["external"] | (~own if self.internal else False)
        outside[network.buses.listed.stop :] = False  # hidden buses only have true zero injections
        if self.boundary:
            return outside, named["boundary"]
        boundary = np.zeros_like(outside)
        for near, far in (network.switch_ends, network.switch_ends[::-1]):
            boundary[near[outside[far] & ~outside[near]]] = True
        return outside, boundary
