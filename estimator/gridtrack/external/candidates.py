"""The pool of possible pseudo-measurements: their values, deviations and order of merit."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.errors import InputError
from gridtrack.external.case import Case
from gridtrack.external.settings import DEFAULT_PRIORITIES, External
from gridtrack.external.table import PseudoTable
from gridtrack.memory import Match, Memory, match, pack, unpack_into
from gridtrack.model.kinds import Kind, Traits
from gridtrack.model.points import Points, point_bus, standard_to_pu
from gridtrack.network.model import Network

_CLASSES = ("load", "generator", "load_at_limit", "zero_injection", "boundary", "flow")
_LOAD, _GENERATOR, _AT_LIMIT, _ZERO, _BOUNDARY, _FLOW = range(6)
_KINDS = (Kind.P_BUS, Kind.Q_BUS, Kind.V, Kind.P_BRANCH, Kind.Q_BRANCH)
_LIMIT_SLACK, _LIMIT_SIGMA = 1e-4, 1e-5  # in per unit of voltage, or of the usual power


class Candidates:
    """P, Q and V at every bus (rows 3·bus to 3·bus + 2), then the user's table. All per unit."""

    def __init__(
        self, network: Network, external: External, table: PseudoTable | None, is_zero: Bools
    ) -> None:
        self._network, self.external = network, external
        count = len(network.buses)
        self.outside, boundary = external.areas(network)
        kind = np.tile([Kind.P_BUS, Kind.Q_BUS, Kind.V], count).astype(np.int64)
        element = np.repeat(np.arange(count), 3)
        ids = tuple(f"{quantity}@{bus}" for bus in network.buses.ids for quantity in "pqv")
        self.case = Case(network)
        self._value = self.case.values.flatten()
        if not external.from_case:
            self._value[~np.repeat(is_zero, 3) | (kind == Kind.V)] = np.nan
        powers = abs(self.case.values[:, :2])
        # Without any load in the file, by what a hundredth of a radian drives through a usual line.
        sizes = powers[powers > 0] if powers.any() else 0.01 / abs(network.branches.impedance_pu)
        self._usual_pu = float(np.median(sizes)) if len(sizes) else 1.0
        self._time = np.full(3 * count, -np.inf)
        self._fixed_priority, self._fixed_sigma = np.full((2, 3 * count), np.nan)
        if table is not None:
            own = table.points
            if wrong := [own.ids[row] for row in np.flatnonzero(~np.isin(own.kind, _KINDS))]:
                raise InputError(
                    *(
                        f"pseudo-measurement {name!r}: use v, p or q at a bus or branch"
                        for name in wrong
                    )
                )
            ids, kind, element = (
                ids + own.ids,
                np.append(kind, own.kind),
                np.append(element, own.element),
            )
            self._value = np.append(self._value, table.value * own.to_pu)
            self._time = np.append(self._time, np.where(np.isnan(table.time), np.inf, table.time))
            self._fixed_priority = np.append(self._fixed_priority, table.priority)
            self._fixed_sigma = np.append(self._fixed_sigma, own.sigma_pu)
        to_pu = standard_to_pu(network, kind, element)
        self.points = Points(ids, kind, element, 0.01 / to_pu, to_pu)
        self._bus = point_bus(network, kind, element)
        traits = Traits(kind)
        self._column = np.where(traits.is_magnitude, 2, traits.half)
        self._is_zero = is_zero
        bus_class = np.full(count, _LOAD)
        bus_class[network.generators.bus], bus_class[is_zero], bus_class[boundary] = (
            _GENERATOR,
            _ZERO,
            _BOUNDARY,
        )
        self._class = np.where(traits.on_branch, _FLOW, bus_class[self._bus])
        chosen = {**DEFAULT_PRIORITIES, **external.priorities}
        self._priorities = np.array(
            [[(*chosen[name + age], 0)[:3] for name in _CLASSES] for age in ("", "_stale")],
            np.float64,
        )
        self.release_limits()

    def offer(self, buses: Ints, p_q_v_pu: Floats, time: float) -> None:
        """Newer values for some buses, one line each. NaN offers nothing."""
        rows, values = (3 * buses[:, None] + np.arange(3)).ravel(), p_q_v_pu.ravel()
        newer = np.isfinite(values) & (time >= self._time[rows])
        newer &= ~self._is_zero[rows // 3] | (rows % 3 == 2)
        self._value[rows[newer]], self._time[rows[newer]] = values[newer], time

    def follow(self, p_pu: Floats, known: Bools) -> None:
        """Bring what only the file gives to the level of load that the known buses show."""
        values = self.case.following(p_pu, known).ravel()
        if self.external.from_case:
            np.copyto(
                self._value[: len(values)], values, where=self._time[: len(values)] == -np.inf
            )

    def memory(self) -> dict[str, Any]:
        """What was offered, by bus. The files give the rest again."""
        own = slice(3 * len(self._network.buses))
        value, time = (pack(column[own]) for column in (self._value, self._time))
        return {"buses": list(self._network.buses.ids), "value": value, "time": time}

    def recall(self, memory: Memory) -> None:
        if memory:
            buses = match(memory["buses"], self._network.buses.ids)
            rows = Match(*((3 * one[:, None] + np.arange(3)).ravel() for one in buses))
            value, time = np.full((2, len(self._value)), -np.inf)
            unpack_into(value, memory["value"], rows)
            unpack_into(time, memory["time"], rows)
            offered = np.isfinite(time)
            self._value[offered], self._time[offered] = value[offered], time[offered]

    def release_limits(self) -> None:
        self._limit = np.full(len(self._value), np.nan)

    def hold_at_limits(self, guessed: Bools, vm_pu: Floats, q_pu: Floats) -> tuple[Bools, bool]:
        """Make each limit that a guessed bus passes its pseudo-measurement.

        Return those buses, and whether any of the limits was not held already.
        """
        case, found = self.case, np.column_stack([q_pu, vm_pu])
        # The file's values would be spoilt by limits that the file itself does not keep.
        from_file = (self._time[: 3 * len(found) : 3] == -np.inf) & self.external.from_case
        is_free = case.is_broken & from_file[:, None]
        legal_q, legal_v = np.where(is_free, found, np.clip(found, case.low, case.high)).T
        past, held_before = np.zeros_like(guessed), np.isfinite(self._limit).sum()
        for column, now, legal, unit in (
            (1, q_pu, legal_q, self._usual_pu),
            (2, vm_pu, legal_v, 1),
        ):
            violated = guessed & (abs(now - legal) > _LIMIT_SLACK * unit)
            self._limit[3 * np.flatnonzero(violated) + column] = legal[violated]
            past |= violated
        return past, bool(np.isfinite(self._limit).sum() > held_before)

    def values(self) -> Floats:
        return np.nan_to_num(np.where(np.isfinite(self._limit), self._limit, self._value))

    def sigmas(self, now: float) -> Floats:
        """They change no critical solution, only its deviations and any reconciling."""
        share = np.where(self._is_stale(now), 0.3, 0.05)
        size = abs(self.values())
        is_power = (self._column < 2) & (size > 0)
        # A small value is no surer than a usual one, unless the bus has nothing on it.
        usual = np.where(
            self._is_zero[self._bus] & (self._class != _FLOW),
            0.01 * self._usual_pu,
            np.median(size[is_power]) if is_power.any() else self._usual_pu,
        )
        sigma = np.where(self._column == 2, share / 10, share * (size + usual))
        # A generator's Q follows the voltage, within a range that goes with its size.
        follows = np.flatnonzero((self._class == _GENERATOR) & (self._column == 1))
        sigma[follows] = 3 * sigma[follows] + share[follows] * size[3 * self._bus[follows]]
        # A file's figure for the balancing generator is often a mere placeholder.
        balances = (
            self._network.buses.is_reference[self._bus]
            & (self._column == 0)
            & (self._time == -np.inf)
        )
        sigma[balances] += 0.1 * abs(self._network.buses.load_mw).sum() / self._network.base_mva
        sigma = np.where(np.isnan(self._fixed_sigma), sigma, self._fixed_sigma)
        return np.where(
            np.isfinite(self._limit),
            _LIMIT_SIGMA * np.where(self._column == 2, 1, self._usual_pu),
            sigma,
        )

    def _is_stale(self, now: float) -> Bools:
        return self._time < now - self.external.fresh_for_s

    def ranked(self, now: float, metered: Bools, closed: Bools) -> Ints:
        """The candidates that have a value, best first. `metered` marks the buses in view."""
        held = np.isfinite(self._limit)
        _, q_held, v_held = held[: 3 * len(metered)].reshape(-1, 3)[self._bus].T
        kind = np.where(v_held & (self._class == _LOAD), _AT_LIMIT, self._class)
        priority = self._priorities[self._is_stale(now).astype(np.int64), kind, self._column]
        priority = np.where(np.isnan(self._fixed_priority), priority, self._fixed_priority)
        priority[np.isnan(self._value)] = 0
        priority[q_held & (self._column == 2)] /= 1000  # a generator at its limit cannot hold V
        priority[held] = np.inf
        # Among equals, choose as a power flow would: loads by their power, and far buses first, so
        # that what the metered area contradicts is dropped next to it, which is well conditioned.
        unnatural = np.where(self._class == _GENERATOR, self._column == 1, 2 * (self._column == 2))
        from_file = self._time == -np.inf
        order = np.lexsort(
            (-self._distance(metered, closed)[self._bus], unnatural, from_file, -priority)
        )
        return order[priority[order] > 0]

    def _distance(self, metered: Bools, closed: Bools) -> Floats:
        origin = metered if metered.any() else self._network.buses.is_reference
        if not origin.any():
            return np.zeros(len(origin))
        from_bus, to_bus = self._network.switch_ends
        ends = from_bus[closed], to_bus[closed]
        graph = sparse.csr_array((np.ones(closed.sum()), ends), shape=(len(origin), len(origin)))
        sources = np.flatnonzero(origin)
        return csgraph.dijkstra(graph, False, sources, unweighted=True, min_only=True)
