"""Outage studies: a power flow from an estimated operating point, with one branch out.

Loads keep their estimated power. Generators keep their estimated voltage and active power, and the
slack takes up the difference.
"""

from dataclasses import dataclass, replace

import numpy as np

from gridtrack.alarms import name_some
from gridtrack.arrays import Bools, Complexes, Floats, Ints, sum_by
from gridtrack.network.model import Network
from gridtrack.network.power_flow import power_flow
from gridtrack.network.topology import conducting, find_islands, find_nodes


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """NaN where unknown."""

    voltage: Complexes  # per unit, by listed bus
    injection_mva: Complexes  # by listed bus, generation positive
    terminal_mva: Complexes  # into each branch: its from end, then its to end
    closed: Bools  # by switch


@dataclass(frozen=True, eq=False)
class Outcome:
    converged: bool
    state: OperatingPoint  # buses that are dead or cut off have no voltage
    cut_off: Bools  # by listed bus: the outage parts it from the rest
    cut_off_mw: float  # the net injection that those buses had


class UnknownState(Exception):
    """The operating point leaves out part of the energised network."""


class Study:
    def __init__(self, network: Network, before: OperatingPoint) -> None:
        self.before = before
        buses, generators = network.buses, network.generators
        self.closed = conducting(network, before.closed)
        count, self._node = find_nodes(network, self.closed)
        self._islands = find_islands(network, self.closed)
        live = self._islands.energised
        self.in_use = (self.closed & live[network.switch_ends[0]])[: len(network.branches)]
        flow_pu = np.where(np.repeat(self.in_use, 2), before.terminal_mva / network.base_mva, 0)
        voltage = np.where(live, self._all_voltages(network, count, flow_pu), 0)
        # From the flows, because the split of an injection among bus sections can be unknown.
        self._injection_pu = sum_by(network.terminal_bus, flow_pu, len(buses))
        self._injection_pu += abs(voltage) ** 2 * buses.shunt_pu.conj()
        unknown = np.isnan(voltage)
        if unknown.any() or (unknown := np.isnan(self._injection_pu)).any():
            names = [buses.ids[bus] for bus in np.flatnonzero(unknown)]
            raise UnknownState(f"the estimate does not cover bus {name_some(names)}")

        load = network.generation_mva - self._injection_pu * network.base_mva
        vm_pu, self._voltage = np.abs(voltage), voltage
        setpoint = np.where(np.isnan(generators.vm_setpoint_pu), np.nan, vm_pu[generators.bus])
        self._network = replace(
            network,
            buses=replace(
                buses,
                load_mw=load.real,
                load_mvar=load.imag,
                vm_pu=vm_pu,
                va_deg=np.degrees(np.angle(voltage)),
            ),
            generators=replace(generators, vm_setpoint_pu=setpoint),
        )
        self._takes_change = self._balancing_buses()

    def _all_voltages(self, network: Network, count: int, flow_pu: Complexes) -> Complexes:
        """A hidden bus shares a listed one's node, or follows from the flow towards it."""
        voltage = np.full(count, complex(np.nan, np.nan))
        voltage[self._node[network.buses.listed]] = self.before.voltage
        terminals = np.flatnonzero(np.repeat(self.in_use, 2) & np.isfinite(flow_pu))
        near, far = (self._node[network.terminal_bus[end]] for end in (terminals, terminals ^ 1))
        own, mutual = (column[terminals] for column in network.parameters.terminal_admittances_pu)
        is_hidden = ~np.isin(far, self._node[network.buses.listed])
        while (new := is_hidden & np.isnan(voltage[far]) & (abs(voltage[near]) > 0)).any():
            current = (flow_pu[terminals[new]] / voltage[near[new]]).conj()
            voltage[far[new]] = (current - own[new] * voltage[near[new]]) / mutual[new]
            is_hidden &= ~new
        return voltage[self._node]

    def _balancing_buses(self) -> Ints:
        """The listed bus of each node that shows a change in the node's injection."""
        buses = self._network.buses
        has_source = buses.is_reference.copy()
        has_source[self._network.generators.bus] = True
        sources_first = np.argsort(~has_source[buses.listed], kind="stable")
        return sources_first[np.unique(self._node[sources_first], return_index=True)[1]]

    def without(self, branch: int) -> Outcome:
        network, closed = self._network, self.closed.copy()
        closed[branch] = False
        listed, cut_off = network.buses.listed, self._cut_off(closed, branch)
        if cut_off.any():
            in_service = network.buses.in_service & ~cut_off
            network = replace(network, buses=replace(network.buses, in_service=in_service))
        flow = power_flow(network, closed, start=self._voltage)

        live = self._islands.energised & ~cut_off
        near = flow.voltage[network.terminal_bus]
        far = near.reshape(-1, 2)[:, ::-1].ravel()
        own, mutual = self._network.parameters.terminal_admittances_pu
        carries = np.repeat(self.in_use & closed[: len(self.in_use)], 2)
        terminal_mva = near * (own * near + mutual * far).conj() * network.base_mva
        change_pu = sum_by(self._node, flow.injection_pu - self._injection_pu, len(live))
        injection, buses = self.before.injection_mva.copy(), self._takes_change
        injection[buses] += change_pu[self._node[buses]] * network.base_mva
        state = OperatingPoint(
            np.where(live, flow.voltage, np.nan)[listed],
            np.where(live[listed], injection, 0),
            np.where(carries, terminal_mva, 0),
            closed,
        )
        lost_mw = float(self._injection_pu[cut_off].real.sum() * network.base_mva)
        return Outcome(flow.converged, state, cut_off[listed], lost_mw)

    def _cut_off(self, closed: Bools, branch: int) -> Bools:
        """If the island splits, the study goes on with the larger part that has a source."""
        island, energised = find_islands(self._network, closed)
        ends = self._network.terminal_bus[2 * branch : 2 * branch + 2]
        if not self.in_use[branch] or island[ends[0]] == island[ends[1]]:
            return np.zeros(len(island), np.bool_)
        sizes = np.bincount(island)[island[ends]] * energised[ends]
        return np.asarray(island == island[ends[np.argmin(sizes)]])


def branch_mva(state: OperatingPoint) -> Floats:
    """The apparent power at each branch's more loaded end."""
    return np.asarray(abs(state.terminal_mva).reshape(-1, 2).max(axis=1))


def internal_ends(network: Network, external: Bools) -> Bools:
    """By branch and end. A hidden bus is on the side of the buses that it is switched to."""
    external, settled = external.copy(), np.zeros(len(external), np.bool_)
    settled[network.buses.listed] = True
    for kind in (network.breakers, network.branches, network.breakers):
        near = np.concatenate([kind.from_bus, kind.to_bus])
        far = np.concatenate([kind.to_bus, kind.from_bus])
        while (new := settled[near] & ~settled[far]).any():
            np.logical_or.at(external, far[new], external[near[new]])
            settled[far[new]] = True
    return ~external[network.terminal_bus].reshape(-1, 2)
