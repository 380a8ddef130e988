"""A grid whose load moves, with faults in its model or its meters, under a tracker."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gridtrack.diagnosis.evidence import Evidence
from gridtrack.model.settings import with_parameters
from gridtrack.model.truth import true_readings
from gridtrack.network.power_flow import power_flow
from tests.support.grids import Grid, feed

CYCLE_SCANS = 50
IDEAL_SIGMAS = 6  # the ideal test sees a fault whose normalized effect passes this


@dataclass(frozen=True, eq=False)
class Moving:
    """The load swings by 10% together and by 10% bus by bus. `true` is the grid as it really is."""

    grid: Grid
    true: object = None
    _known: dict = field(default_factory=dict, init=False)

    @cached_property
    def _phases(self):
        return np.random.default_rng(0).uniform(0, 2 * np.pi, len(self.grid.network.buses))

    def truth(self, scan):
        if (at := scan % CYCLE_SCANS) not in self._known:
            turn, grid, network = (
                2 * np.pi * at / CYCLE_SCANS,
                self.grid,
                self.true or self.grid.network,
            )
            scale = 0.9 + 0.1 * np.sin(turn) + 0.1 * np.sin(2 * turn + self._phases)
            flow = power_flow(network, grid.closed, load_scale=scale, start=grid.flow.voltage)
            assert flow.converged
            self._known[at] = true_readings(
                network, grid.points, flow.voltage, grid.closed, flow.injection_pu, grid.network
            )
        return self._known[at]

    def noisy(self, scan, rng, noise=1.0):
        sigma = self.grid.points.sigma * ~self.grid.points.traits.is_setting
        return self.truth(scan) + noise * sigma * rng.standard_normal(len(sigma))

    def changed(self, what, element, by):
        network = self.true or self.grid.network
        parameters = network.parameters.copy()
        parameters.shift(what, element, by)
        return replace(self, true=with_parameters(network, parameters))

    def off_all_over(self, share, rng):
        moving, every = self, slice(None)
        for what in "rxb":
            filed = self.grid.network.parameters.value(what, every)
            moving = moving.changed(what, every, share * filed * rng.standard_normal(len(filed)))
        return moving

    def plain_objective(self, scan):
        """J without noise, and with nothing left out."""
        return self.plain_solution(scan).objective

    def plain_solution(self, scan):
        grid, points = self.grid, self.grid.points
        solver, every = _solver(grid), np.ones(len(points), bool)
        values, sigma = self.truth(scan) * points.to_pu, points.sigma * abs(points.to_pu)
        return solver.solve_exactly(solver.solve(solver.scan(values, sigma, every, grid.closed)))

    def ideal_sigmas(self, effect, scans):
        """A known fault's normalized effect over so many scans."""
        samples = range(0, CYCLE_SCANS, 10)
        total = 0.0
        for scan in samples:
            evidence = self._evidence(scan)
            total += evidence.test(effect(evidence, scan)[None]).covariance.item()
        return np.sqrt(total / len(samples) * scans)

    def ideal_for_parameter(self, what, element, by, scans):
        return self.ideal_sigmas(lambda at, _: by * at.direction((what, element)), scans)

    def _evidence(self, scan):
        if ("evidence", scan) not in self._known:
            self._known["evidence", scan] = Evidence(self.plain_solution(scan))
        return self._known["evidence", scan]


def _solver(grid, known={}):  # noqa: B006
    if grid not in known:
        known[grid] = grid.tracker()._settler.solver
    return known[grid]


class Run:
    """A tracker with the daemon's rules, fed one scan a second."""

    def __init__(self, moving, rng, **options):
        self.moving, self.rng, self.scan, self.raised = moving, rng, 0, []
        self.tracker = moving.grid.tracker(**{"confirm_alarms": True} | options)

    def go(self, scans, moving=None, *, spoil=None, noise=1.0):
        """The last estimate. `spoil(values)` changes a scan in place."""
        self.moving = moving or self.moving
        for _ in range(scans):
            values = self.moving.noisy(self.scan, self.rng, noise)
            if spoil:
                spoil(values)
            estimate, self.scan = feed(self.tracker, values, self.scan), self.scan + 1
            self.raised += [event for event in estimate.events if event.state == "raised"]
        return estimate

    def kinds(self):
        return [alarm.kind for alarm in self.raised]


def transformers(network):
    return np.flatnonzero(abs(network.branches.tap) != 1)


def biased(row, by):
    def spoil(values):
        values[row] += by

    return spoil


def scaled(row, gain):
    def spoil(values):
        values[row] *= gain

    return spoil


def stuck(row):
    held = []

    def spoil(values):
        held.append(values[row])
        values[row] = held[0]

    return spoil
