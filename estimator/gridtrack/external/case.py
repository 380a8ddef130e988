"""What the network file says of the buses that no meter sees.

Its stored voltages and reactive powers need not be a solved state, so its power flow is taken.
"""

from dataclasses import replace

import numpy as np

from gridtrack.arrays import Bools, Complexes, Floats
from gridtrack.network.model import Network
from gridtrack.network.power_flow import power_flow

P, Q, V = range(BY_BUS := 3)  # columns of the values
_USUAL_SWING = 0.1  # of the whole load or generation, about the file's
_LEAST_WITNESSES = 3  # buses, to tell what is common to all from what is one's own
_SOLVED_WITHIN = 0.02  # a level this close to the last power flow's needs no new one


class Case:
    """All by bus and in per unit. `values` has the columns P, Q and V."""

    def __init__(self, network: Network) -> None:
        self._network, buses, generators = network, network.buses, network.generators
        self._load = np.column_stack([buses.load_mw, buses.load_mvar]) / network.base_mva
        self._made = network.generation_mva.real / network.base_mva * ~buses.is_reference
        self._filed_p = network.injection_pu.real
        self._generates = np.isin(np.arange(len(buses)), generators.bus) | buses.is_reference
        self.values = np.column_stack([self._filed_p, network.injection_pu.imag, buses.vm_pu])
        regulates = np.isfinite(generators.vm_setpoint_pu)
        self.values[generators.bus[regulates], V] = generators.vm_setpoint_pu[regulates]
        self.voltage: Complexes | None = None
        self._rises = np.zeros(2)  # of the load and the generation, in `values`
        self._tried: Floats | None = None  # no power flow is made until its values are needed

        # The limits on Q, and on V. The reference generator balances the rest, and so has none.
        q_low, q_high = (
            np.bincount(generators.bus, mvar, len(buses)) / network.base_mva - self._load[:, Q]
            for mvar in (generators.q_min_mvar, generators.q_max_mvar)
        )
        self.low = np.column_stack([q_low, buses.vm_min_pu])
        self.high = np.column_stack([q_high, buses.vm_max_pu])
        is_void = ~(self.low < self.high)
        is_void[buses.is_reference | ~self._generates, 0] = True
        self.low[is_void], self.high[is_void] = -np.inf, np.inf
        self.is_broken = np.zeros_like(is_void)  # by the file's own solution, or by many like it

    def _solve_as_filed(self) -> Floats:
        self._solve(self._rises)
        if self.voltage is not None:
            values = self.values[:, Q:]
            is_broken = (values < self.low) | (values > self.high)
            is_broken[:, 0] |= np.count_nonzero(is_broken[:, 0]) >= _LEAST_WITNESSES
            self.is_broken = is_broken
        return self._rises

    def following(self, p_pu: Floats, known: Bools) -> Floats:
        """The values, with load and generation at the levels that the known buses show."""
        tried = self._solve_as_filed() if self._tried is None else self._tried
        known = known & ~self._network.buses.is_reference & np.isfinite(p_pu)
        change, loads, sources = (
            p_pu - self._filed_p,
            known & ~self._generates,
            known & self._generates,
        )
        load_rise = _common_share(change[loads], -self._load[loads, P])
        made_change = (change + load_rise * self._load[:, P])[sources]
        rises = np.array([load_rise, _common_share(made_change, self._made[sources], load_rise)])
        if abs(rises - tried).max() > _SOLVED_WITHIN:
            self._solve(rises)
        values, (of_load, of_made) = self.values.copy(), rises - self._rises
        values[:, :V] -= of_load * self._load
        values[:, P] += of_made * self._made
        return values

    def _solve(self, rises: Floats) -> None:
        network, (load, made), self._tried = self._network, 1 + rises, rises
        buses, generators = network.buses, network.generators
        buses = replace(buses, load_mw=load * buses.load_mw, load_mvar=load * buses.load_mvar)
        scaled = replace(
            network, buses=buses, generators=replace(generators, p_mw=made * generators.p_mw)
        )
        if (flow := power_flow(scaled, start=self.voltage)).converged:
            power, magnitude = flow.injection_pu, abs(flow.voltage)
            solved = np.column_stack([power.real, power.imag, magnitude])
            self.values[magnitude > 0] = solved[magnitude > 0]
            self.voltage, self._rises = flow.voltage, rises


def _common_share(change: Floats, size: Floats, expected: float = 0.0) -> float:
    """The share of their sizes by which all have changed, as far as their scatter lets it show."""
    change, size = change[size != 0], size[size != 0]
    if len(size) < _LEAST_WITNESSES:
        return expected
    weight = float(size @ size)
    share = float(size @ change) / weight
    variance = float(np.sum((change - share * size) ** 2)) / (len(size) - 1) / weight
    return expected + (share - expected) * _USUAL_SWING**2 / (_USUAL_SWING**2 + variance)
