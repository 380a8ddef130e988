"""The pool of possible pseudo-measurements: their values, deviations and order of merit."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.errors import InputError
from gridtrack.external.case import BY_BUS, Case, P, Q, V
from gridtrack.external.settings import DEFAULT_PRIORITIES, External
from gridtrack.external.table import PSEUDO_KINDS, PseudoTable
from gridtrack.memory import Match, Memory, match, pack, unpack_into
from gridtrack.model.kinds import Kind, Traits
from gridtrack.model.points import Points, point_bus, standard_to_pu
from gridtrack.network.model import Network

_CLASSES = ("load", "generator", "load_at_limit", "zero_injection", "boundary", "flow")
_LOAD, _GENERATOR, _AT_LIMIT, _ZERO, _BOUNDARY, _FLOW = range(6)
_LIMIT_SLACK, _LIMIT_SIGMA = 1e-4, 1e-5  # in per unit of voltage, or of the usual power
_FRESH_SHARE, _STALE_SHARE = 0.05, 0.3  # of a power: a neighbour's estimate, and a day's swing
_VOLTAGE_SWING = 0.1  # voltages move a tenth as much
_IDLE_SHARE = 0.01  # of the usual power, at a bus with nothing on it
_GENERATOR_Q_WIDENING = 3.0
_BALANCE_SHARE = 0.1  # of the whole load: losses, and the swing of the rest
_LAST_RESORT = 1e-3  # on a priority, to put it below every other


class Candidates:
    """P, Q and V at every bus (rows 3·bus to 3·bus + 2), then the user's table. All per unit."""

    def __init__(
        self, network: Network, external: External, table: PseudoTable | None, is_zero: Bools
    ) -> None:
        self._network, self.external = network, external
        count = len(network.buses)
        self.outside, boundary = external.areas(network)
        kind = np.tile([Kind.P_BUS, Kind.Q_BUS, Kind.V], count).astype(np.int64)
        element = np.repeat(np.arange(count), BY_BUS)
        ids = tuple(f"{quantity}@{bus}" for bus in network.buses.ids for quantity in "pqv")
        self.case = Case(network)
        self._value = self.case.values.flatten()
        if not external.from_case:
            self._value[~np.repeat(is_zero, BY_BUS) | (kind == Kind.V)] = np.nan
        powers = abs(self.case.values[:, :2])
        # Without any load in the file, by what a hundredth of a radian drives through a usual line.
        sizes = powers[powers > 0] if powers.any() else 0.01 / abs(network.branches.impedance_pu)
        self._usual_pu = float(np.median(sizes)) if len(sizes) else 1.0
        self._time = np.full(BY_BUS * count, -np.inf)
        self._fixed_priority, self._fixed_sigma = np.full((2, BY_BUS * count), np.nan)
        self._table_stamps = np.empty(0)
        if table is not None:
            own = table.points
            if wrong := [own.ids[row] for row in np.flatnonzero(~np.isin(own.kind, PSEUDO_KINDS))]:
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
            self._table_stamps = np.where(np.isnan(table.time), np.inf, table.time)
            self._time = np.append(self._time, self._table_stamps)
            self._fixed_priority = np.append(self._fixed_priority, table.priority)
            self._fixed_sigma = np.append(self._fixed_sigma, own.sigma_pu)
        to_pu = standard_to_pu(network, kind, element)
        self.points = Points(ids, kind, element, 0.01 / to_pu, to_pu)
        self._bus = point_bus(network, kind, element)
        traits = Traits(kind)
        self._column = np.where(traits.is_magnitude, V, traits.half)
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

    def place_table(self, lead_s: float) -> None:
        """The table's times are on the sources' clock, and all others on the line."""
        self._time[len(self._time) - len(self._table_stamps) :] = self._table_stamps + lead_s

    def offer(self, buses: Ints, p_q_v_pu: Floats, time: float) -> None:
        """Newer values for some buses, one line each. NaN offers nothing."""
        rows, values = (BY_BUS * buses[:, None] + np.arange(BY_BUS)).ravel(), p_q_v_pu.ravel()
        newer = np.isfinite(values) & (time >= self._time[rows])
        newer &= ~self._is_zero[rows // BY_BUS] | (rows % BY_BUS == V)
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
        own = slice(BY_BUS * len(self._network.buses))
        value, time = (pack(column[own]) for column in (self._value, self._time))
        return {"buses": list(self._network.buses.ids), "value": value, "time": time}

    def recall(self, memory: Memory) -> None:
        if memory:
            buses = match(memory["buses"], self._network.buses.ids)
            rows = Match(*((BY_BUS * one[:, None] + np.arange(BY_BUS)).ravel() for one in buses))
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
        from_file = self._time[: BY_BUS * len(found) : BY_BUS] == -np.inf
        is_free = case.is_broken & from_file[:, None] & self.external.from_case
        legal_q, legal_v = np.where(is_free, found, np.clip(found, case.low, case.high)).T
        past, held_before = np.zeros_like(guessed), np.isfinite(self._limit).sum()
        for column, now, legal, unit in (
            (Q, q_pu, legal_q, self._usual_pu),
            (V, vm_pu, legal_v, 1),
        ):
            violated = guessed & (abs(now - legal) > _LIMIT_SLACK * unit)
            self._limit[BY_BUS * np.flatnonzero(violated) + column] = legal[violated]
            past |= violated
        return past, bool(np.isfinite(self._limit).sum() > held_before)

    def values(self) -> Floats:
        return np.nan_to_num(np.where(np.isfinite(self._limit), self._limit, self._value))

    def sigmas(self, now: float) -> Floats:
        """They change no critical solution, only its deviations and any reconciling."""
        share = np.where(self._is_stale(now), _STALE_SHARE, _FRESH_SHARE)
        size = abs(self.values())
        is_power = (self._column != V) & (size > 0)
        # A small value is no surer than a usual one, unless the bus has nothing on it.
        usual = np.where(
            self._is_zero[self._bus] & (self._class != _FLOW),
            _IDLE_SHARE * self._usual_pu,
            np.median(size[is_power]) if is_power.any() else self._usual_pu,
        )
        sigma = np.where(self._column == V, share * _VOLTAGE_SWING, share * (size + usual))
        # A generator's Q follows the voltage, within a range that goes with its size.
        follows = np.flatnonzero((self._class == _GENERATOR) & (self._column == Q))
        sigma[follows] = (
            _GENERATOR_Q_WIDENING * sigma[follows]
            + share[follows] * size[BY_BUS * self._bus[follows] + P]
        )
        # A file's figure for the balancing generator is often a mere placeholder.
        balances = (
            self._network.buses.is_reference[self._bus]
            & (self._column == P)
            & (self._time == -np.inf)
        )
        sigma[balances] += (
            _BALANCE_SHARE * abs(self._network.buses.load_mw).sum() / self._network.base_mva
        )
        sigma = np.where(np.isnan(self._fixed_sigma), sigma, self._fixed_sigma)
        return np.where(
            np.isfinite(self._limit),
            _LIMIT_SIGMA * np.where(self._column == V, 1, self._usual_pu),
            sigma,
        )

    def _is_stale(self, now: float) -> Bools:
        return self._time < now - self.external.fresh_for_s

    def ranked(self, now: float, metered: Bools, closed: Bools) -> Ints:
        """The candidates that have a value, best first. `metered` marks the buses in view."""
        held = np.isfinite(self._limit)
        _, q_held, v_held = held[: BY_BUS * len(metered)].reshape(-1, BY_BUS)[self._bus].T
        kind = np.where(v_held & (self._class == _LOAD), _AT_LIMIT, self._class)
        priority = self._priorities[self._is_stale(now).astype(np.int64), kind, self._column]
        priority = np.where(np.isnan(self._fixed_priority), priority, self._fixed_priority)
        priority[np.isnan(self._value)] = 0
        # A generator at its limit cannot hold V.
        priority[q_held & (self._column == V)] *= _LAST_RESORT
        priority[held] = np.inf
        # Among equals, choose as a power flow would: loads by their power, and far buses first, so
        # that what the metered area contradicts is dropped next to it, which is well conditioned.
        unnatural = np.where(self._class == _GENERATOR, self._column == Q, 2 * (self._column == V))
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
