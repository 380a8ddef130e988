"""Phasor units alone, on a common clock that turns, and a dense linear estimate from them."""

import numpy as np

from gridtrack.model.kinds import Kind
from gridtrack.model.truth import true_readings
from tests.support.grids import plan

FRAMES_A_SECOND, OFF_NOMINAL_HZ = 50, 0.05
MAGNITUDE_SHARE, ANGLE_SIGMA_DEG = 0.002, 0.1


class Phasors:
    """A unit at each bus reads its voltage and the current into each of its branches."""

    def __init__(self, grid):
        self.grid, network = grid, grid.network
        buses, ends = range(len(network.buses)), range(len(network.terminal_bus))
        sites = [(Kind.V, Kind.VA, "v", b) for b in buses] + [
            (Kind.I_MAGNITUDE, Kind.I_ANGLE, "i", e) for e in ends
        ]
        entries = [
            e
            for size, angle, letter, at in sites
            for e in (
                (f"{letter}{at}", size, at, 1.0),
                (f"{letter}a{at}", angle, at, ANGLE_SIGMA_DEG),
            )
        ]
        self.points = plan(network, entries)
        self.points.sigma[::2] = MAGNITUDE_SHARE * np.maximum(
            self.truth(0)[::2], 0.1 / self.points.to_pu[::2]
        )

    def truth(self, frame):
        turn = np.exp(2j * np.pi * OFF_NOMINAL_HZ * frame / FRAMES_A_SECOND)
        return true_readings(
            self.grid.network, self.points, self.grid.flow.voltage * turn, self.grid.closed
        )

    def noisy(self, frame, rng):
        values = self.truth(frame) + self.points.sigma * rng.standard_normal(len(self.points))
        values[1::2] = (values[1::2] + 180) % 360 - 180
        return values

    def linear_estimate(self, values):
        """Bus voltages, with each phasor's errors taken along and across it."""
        branches, count = (
            self.grid.network.branches,
            len(self.grid.network.buses),
        )
        series, rows = 1 / branches.impedance_pu, np.arange(len(branches))
        currents = np.zeros((2 * len(branches), count), complex)
        currents[2 * rows, branches.from_bus] = (series + branches.shunt_from_pu) / abs(
            branches.tap
        ) ** 2
        currents[2 * rows, branches.to_bus] = -series / branches.tap.conj()
        currents[2 * rows + 1, branches.to_bus] = series + branches.shunt_to_pu
        currents[2 * rows + 1, branches.from_bus] = -series / branches.tap
        size, angle = (values * self.points.to_pu).reshape(-1, 2).T
        size_sigma, angle_sigma = (self.points.sigma * self.points.to_pu).reshape(-1, 2).T
        turned = np.vstack([np.eye(count), currents]) * np.exp(-1j * angle)[:, None]
        along = np.hstack([turned.real, -turned.imag]) / size_sigma[:, None]
        across = np.hstack([turned.imag, turned.real]) / (size * angle_sigma)[:, None]
        right = np.concatenate([size / size_sigma, np.zeros(len(size))])
        real, imaginary = np.linalg.lstsq(np.vstack([along, across]), right)[0].reshape(2, -1)
        return real + 1j * imaginary
