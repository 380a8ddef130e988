"""What an outage study finds, as the objects that `gridtrack contingency --json` prints."""

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.network.contingency import OperatingPoint, Study, branch_mva, internal_ends
from gridtrack.network.model import Network
from gridtrackd.output.payloads import Payload

_VOLTAGE_SLACK_PU = 1e-6  # a set point on its limit is within it
# A violation that was there before belongs to an outage only if it grows by this much.
_WORSE_PU, _WORSE_SHARE = 0.005, 0.01


class Outages:
    """Limits are checked in the internal system and on its ties. The rest is too uncertain."""

    def __init__(self, network: Network, before: OperatingPoint, external: Bools) -> None:
        self._network, self._study = network, Study(network, before)
        inside = internal_ends(network, external)
        self.internal_branches = np.flatnonzero(inside.all(axis=1) & self._study.in_use)
        self._rating_mva = np.where(inside.any(axis=1), network.branches.rating_mva, np.inf)
        (low_pu, high_pu), outside = network.buses.voltage_limits_pu, external[network.buses.listed]
        self._low_pu = np.where(outside, 0.0, low_pu)
        self._high_pu = np.where(outside, np.inf, high_pu)
        self._mva_before, self._vm_before = branch_mva(before), np.abs(before.voltage)
        self.rated_branches = int(np.isfinite(self._rating_mva).sum())

    def carries_power(self, branch: int) -> bool:
        return bool(self._study.in_use[branch])

    def before(self) -> Payload:
        return self._violations(self._study.before, every=True)

    def without(self, branch: int, *, in_full: bool) -> Payload:
        """`in_full` adds the violations that the outage does not worsen, and the whole state."""
        outcome, ids = self._study.without(branch), self._network.buses.ids
        state = outcome.state
        report = self._named(branch) | {
            "converged": outcome.converged,
            "cut_off_buses": [ids[bus] for bus in np.flatnonzero(outcome.cut_off)],
            "cut_off_mw": outcome.cut_off_mw,
            **self._violations(state, every=in_full),
        }
        if not (in_full and outcome.converged):
            return report
        ends = state.terminal_mva.reshape(-1, 2).T
        bus = {
            "id": ids[self._network.buses.listed],
            "vm_pu": abs(state.voltage),
            "va_deg": np.degrees(np.angle(state.voltage)),
            "p_mw": state.injection_mva.real,
            "q_mvar": state.injection_mva.imag,
        }
        flows = {
            "id": self._network.branches.ids,
            "p_from_mw": ends[0].real,
            "q_from_mvar": ends[0].imag,
            "p_to_mw": ends[1].real,
            "q_to_mvar": ends[1].imag,
        }
        return report | {"bus": bus, "flows": flows}

    def _named(self, branch: int) -> Payload:
        branches, ids = self._network.branches, self._network.buses.ids
        return {
            "branch": branches.ids[branch],
            "from_bus": ids[branches.from_bus[branch]],
            "to_bus": ids[branches.to_bus[branch]],
        }

    def _violations(self, state: OperatingPoint, *, every: bool) -> Payload:
        mva, vm, rating = branch_mva(state), np.abs(state.voltage), self._rating_mva
        excess, excess_before = self._excess_pu(vm), self._excess_pu(self._vm_before)
        overloaded, violated = mva > rating, excess > 0
        if not every:
            grown = mva - self._mva_before > _WORSE_SHARE * rating
            overloaded &= (self._mva_before <= rating) | grown
            changed_side = (vm > self._high_pu) != (self._vm_before > self._high_pu)
            violated &= (excess_before <= 0) | (excess - _WORSE_PU > excess_before) | changed_side
        limit = np.clip(vm, self._low_pu, self._high_pu)
        overloads = [
            self._named(branch)
            | {
                "mva": mva[branch],
                "before_mva": self._mva_before[branch],
                "rating_mva": rating[branch],
            }
            for branch in _worst_first(overloaded, mva / rating).tolist()
        ]
        voltages = [
            {
                "bus": self._network.buses.ids[bus],
                "vm_pu": vm[bus],
                "before_pu": self._vm_before[bus],
                "limit_pu": limit[bus],
            }
            for bus in _worst_first(violated, excess).tolist()
        ]
        return {"overloads": overloads, "voltage_violations": voltages}

    def _excess_pu(self, vm_pu: Floats) -> Floats:
        return np.maximum(self._low_pu - vm_pu, vm_pu - self._high_pu) - _VOLTAGE_SLACK_PU


def _worst_first(marked: Bools, severity: Floats) -> Ints:
    found = np.flatnonzero(marked)
    return found[np.argsort(-severity[found], kind="stable")]
