"""What a forecast point says until it is told better: its profile, or else the network file."""

import numpy as np

from gridtrack.model.columns import ACTIVE
from gridtrack.model.points import Points
from gridtrack.network.model import Network
from gridtrack.timeline.latest import Latest
from gridtrack.timeline.readings import Readings


class Forecasts:
    def __init__(self, network: Network, points: Points, profiles: Readings | None) -> None:
        self.rows, traits = np.flatnonzero(points.forecast), points.traits
        power = network.injection_pu[np.where(traits.is_injection, points.element, 0)]
        filed_pu = np.where(traits.half == ACTIVE, power.real, power.imag)
        self._filed = np.where(traits.is_injection, points.in_own_unit(filed_pu), np.nan)
        self._profiles = profiles and profiles[profiles.good & points.forecast[profiles.point]]
        if self._profiles:
            # One rising key for all points, so that one search serves them all.
            time = np.nan_to_num(self._profiles.time)
            self._first, self._span = time.min(), np.ptp(time) + 1
            self._key = self._profiles.point * self._span + (time - self._first)
            order = np.argsort(self._key, kind="stable")
            self._profiles, self._key = self._profiles[order], self._key[order]
            self._runs = np.unique(self._profiles.point, return_index=True, return_counts=True)

    def fill(self, latest: Latest, stamp: float) -> None:
        """Give a value to each that nobody has sent one for."""
        value, sigma = self._filed.copy(), np.zeros(len(self._filed))
        if profiles := self._profiles:
            rows, first, count = self._runs
            key = rows * self._span + (stamp - self._first)
            key = np.clip(key, self._key[first], self._key[first + count - 1])
            value[rows] = np.interp(key, self._key, profiles.value)
            sigma[rows] = np.nan_to_num(profiles.sigma[np.searchsorted(self._key, key)])
        rows = self.rows[~latest.arrived[self.rows] & (latest.time[self.rows] == -np.inf)]
        rows = rows[np.isfinite(value[rows])]
        latest.assume(rows, value[rows], sigma[rows])
