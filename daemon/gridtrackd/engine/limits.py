"""The `limit` alarms: overloaded branches, and voltages outside the network file's range."""

from collections.abc import Iterable

import numpy as np

from gridtrack.alarm_book import AlarmBook
from gridtrack.alarms import Alarm
from gridtrack.arrays import Bools, Floats
from gridtrack.network.model import Network
from gridtrack.results import Estimate

FULL_LOADING_PERCENT = 100.0
# An alarm ends only this far inside its limit, so that noise does not make it come and go.
_VOLTAGE_BAND_PU = 0.005
_VOLTAGE_BAND_DEVIATIONS = 4.0  # for a voltage that is known less well
_LOADING_BAND_PERCENT = 3.0


class _Breach(Alarm):
    @property
    def cause(self) -> tuple[object, ...]:
        """A bus and a branch may share an id, and a bus has two limits."""
        return (self.kind, tuple(self.buses), tuple(self.branches), self.details["limit"])


class LimitWatch:
    def __init__(self, network: Network, active: Iterable[Alarm], is_on: bool) -> None:
        """`active` are the limit alarms from before a restart. Switched off, it clears them."""
        self._network, self._is_on = network, is_on
        self._book = AlarmBook(_Breach(**vars(alarm)) for alarm in active)
        self._lowest, self._highest = network.buses.voltage_limits_pu
        self._low = self._named(self._lowest, "buses", network.bus_index)
        self._high = self._named(self._highest, "buses", network.bus_index)
        ratings = np.full(len(network.branches), FULL_LOADING_PERCENT)
        self._overloaded = self._named(ratings, "branches", network.branch_index)
        self._is_booked = not self.active

    @property
    def active(self) -> list[Alarm]:
        return self._book.active

    def review(self, scan: Estimate) -> list[Alarm]:
        """What a closed scan raises and clears."""
        if not self._is_on:
            return self._book.update([], scan.time, scan.time) if self.active else []
        if not scan.settled:
            return []
        band_pu = np.fmax(_VOLTAGE_BAND_PU, _VOLTAGE_BAND_DEVIATIONS * scan.vm_std_pu)
        excess = scan.flows.loading_percent - FULL_LOADING_PERCENT
        low = _beyond(self._lowest - scan.vm_pu, band_pu, self._low) & scan.energised
        high = _beyond(scan.vm_pu - self._highest, band_pu, self._high) & scan.energised
        overloaded = _beyond(excess, _LOADING_BAND_PERCENT, self._overloaded)
        overloaded &= scan.closed[: len(overloaded)]
        before, now = (self._low, self._high, self._overloaded), (low, high, overloaded)
        if self._is_booked and all(map(np.array_equal, before, now)):
            return []
        (self._low, self._high, self._overloaded), self._is_booked = now, True
        findings = [
            *(self._voltage(scan, bus, self._lowest) for bus in np.flatnonzero(low).tolist()),
            *(self._voltage(scan, bus, self._highest) for bus in np.flatnonzero(high).tolist()),
            *(self._overload(scan, branch) for branch in np.flatnonzero(overloaded).tolist()),
        ]
        return self._book.update(findings, scan.time, scan.time)

    def _named(self, limits: Floats, field: str, index: dict[str, int]) -> Bools:
        """Which of these limits have an active alarm."""
        named = np.zeros(len(limits), np.bool_)
        for alarm in self.active:
            for row in (index.get(one, len(limits)) for one in getattr(alarm, field)):
                if row < len(limits) and limits[row] == alarm.details["limit"]:
                    named[row] = True
        return named

    def _voltage(self, scan: Estimate, bus: int, limits: Floats) -> Alarm:
        value, limit = float(scan.vm_pu[bus]), float(limits[bus])
        side = "below its lower" if limits is self._lowest else "above its upper"
        label = self._network.bus_label(bus)
        message = f"Bus {label} is at {value:.4f} pu, {side} limit of {limit:g} pu."
        details = {"value": value, "limit": limit}
        return _Breach("limit", message, buses=[scan.bus_ids[bus]], details=details)

    def _overload(self, scan: Estimate, branch: int) -> Alarm:
        value, branches = float(scan.flows.loading_percent[branch]), self._network.branches
        message = (
            f"Branch {self._network.branch_label(branch)} carries {value:.1f}% of its rating of "
            f"{branches.rating_mva[branch]:.4g} MVA."
        )
        details = {"value": value, "limit": FULL_LOADING_PERCENT}
        return _Breach("limit", message, branches=[branches.ids[branch]], details=details)


def _beyond(excess: Floats, band: Floats | float, was_beyond: Bools) -> Bools:
    """A value that has become unknown is not known to be back inside."""
    return np.where(was_beyond, ~(excess < -band), excess > 0)
