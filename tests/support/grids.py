"""Networks, metering plans and noisy scans, shared by the benchmarks and the library's tests."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

import gridtrack
from gridtrack.model.kinds import TRAITS, Site
from gridtrack.model.points import (
    point_bus,
    point_switch,
    standard_plan,
    standard_to_pu,
)
from gridtrack.model.rows import Model
from gridtrack.model.truth import true_readings
from gridtrack.network.power_flow import power_flow
from gridtrack.network.topology import find_islands
from gridtrack.observability.coverage import find_coverage
from tests.support.paths import MATPOWER_DATA, ROOT

CONFIG = ROOT / "config"


def case_path(name):
    return MATPOWER_DATA / f"{name}.m"


@dataclass(frozen=True, eq=False)
class Grid:
    """A network with its points, at one operating point and one set of true switch positions."""

    network: gridtrack.Network
    points: gridtrack.Points
    opened: tuple = ()
    shut: tuple = ()
    load_scale: object = 1.0

    @cached_property
    def closed(self):
        closed = self.network.initial_positions()
        closed[[self.network.switch_index[name] for name in self.opened]] = False
        closed[[self.network.switch_index[name] for name in self.shut]] = True
        return closed

    @cached_property
    def flow(self):
        return power_flow(self.network, self.closed, load_scale=self.load_scale)

    @cached_property
    def truth(self):
        assert self.flow.converged
        return true_readings(
            self.network, self.points, self.flow.voltage, self.closed, self.flow.injection_pu
        )

    @property
    def vm_pu(self):
        return abs(self.flow.voltage)

    @property
    def va_deg(self):
        reference = self.flow.voltage[np.argmax(self.network.buses.is_reference)]
        return np.degrees(np.angle(self.flow.voltage / reference))

    def but(self, **changes):
        return replace(self, **changes)

    def noisy(self, rng):
        return self.truth + self.points.sigma * rng.standard_normal(len(self.points))

    def scan(self, rng=None, **errors_in_sigma):
        """Readings by id: noise-free without a generator, and with gross errors on request."""
        values = self.truth if rng is None else self.noisy(rng)
        readings = dict(zip(self.points.ids, values.tolist(), strict=True))
        for name, size in errors_in_sigma.items():
            readings[name] += size * self.points.sigma[self.points.index[name]]
        return readings

    def tracker(self, **options):
        """A tracker that has been told the true positions."""
        tracker = gridtrack.Tracker(self.network, self.points, **options)
        for name in (*self.opened, *self.shut):
            tracker.set_switch(name, name in self.shut, time=0.0)
        return tracker

    def estimate(self, readings, **options):
        tracker = self.tracker(**options)
        tracker.update_many(readings, time=0.0)
        return tracker.settle()

    def is_connected(self):
        return len(set(find_islands(self.network, self.closed).of_bus)) == 1


@cache
def standard(name):
    network = gridtrack.read_network(case_path(name))
    return Grid(network, standard_plan(network))


@cache
def example(folder):
    network = gridtrack.read_network(CONFIG / folder / "case.m", CONFIG / folder / "switches.csv")
    return Grid(network, gridtrack.read_points(CONFIG / folder / "points.csv", network))


def plan(network, entries):
    """Points from (id, kind, element, sigma) entries."""
    ids, kind, element, sigma = zip(*entries, strict=True)
    kind, element = np.array(kind, np.int64), np.array(element, np.int64)
    return gridtrack.Points(
        ids, kind, element, np.array(sigma, float), standard_to_pu(network, kind, element)
    )


def every_point(network, closed):
    counts = {Site.BUS: len(network.buses), Site.BREAKER: len(network.breakers)}
    counts |= {Site.TERMINAL: len(network.terminal_bus), Site.BRANCH: len(network.branches)}
    rows = [(kind, k) for kind, trait in TRAITS.items() for k in range(counts[trait.site])]
    return Model(network, *np.array(rows, np.int64).T.copy(), closed)


def thinned(grid, rng, redundancy):
    """An observable plan with about this many points for each state; P and Q go in pairs."""
    network, points = grid.network, grid.points
    model = Model(network, points.kind, points.element, grid.closed)
    islands, kept = find_islands(network, grid.closed), np.ones(len(points), bool)
    for name in rng.permutation([name for name in points.ids if name[0] != "q"]):
        rest = kept.copy()
        rest[[points.index[name], points.index[name.replace("p", "q")]]] = False
        enough = rest.sum() >= redundancy * (2 * len(network.buses) - 1)
        if enough and find_coverage(model, grid.closed, islands, rest, [], False).known.all():
            kept = rest
    return grid.but(points=points.select(np.flatnonzero(kept)))


def control_area(grid, share):
    """The grid metered only in a connected area of this share of its buses, and their ids."""
    network, count = grid.network, len(grid.network.buses)
    ends = network.branches.from_bus, network.branches.to_bus
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(count, count))
    nearest = csgraph.breadth_first_order(graph, np.argmax(network.buses.is_reference), False)[0]
    inside = np.isin(np.arange(count), nearest[: round(share * count)])
    points = grid.points
    metered = np.flatnonzero(inside[point_bus(network, points.kind, points.element)])
    tie = point_switch(network, points.kind, points.element)[metered]
    metered = metered[(tie < 0) | inside[ends[1]][tie]]
    return grid.but(points=points.select(metered)), [
        network.buses.ids[b] for b in np.flatnonzero(inside)
    ]


def loaded_outages(grid, rng, count):
    """Random loaded branches that are no bridge, as the grid without each."""
    found = []
    for name in rng.permutation([name for name in grid.points.ids if name[:2] == "pf"]):
        out = grid.but(opened=(f"branch-{name[2:]}",))
        is_loaded = abs(grid.truth[grid.points.index[name]]) > 30
        if is_loaded and out.is_connected() and out.flow.converged:
            found.append(out)
        if len(found) == count:
            break
    return found


def feed(tracker, values, time):
    tracker.take(gridtrack.Readings.of(np.arange(len(values)), values, time))
    return tracker.settle()
