"""A run on a small ring that passes through every compiled kernel."""

import numpy as np

from gridtrack.learning.history import BLOCK_REPORTS
from gridtrack.model.points import standard_plan
from gridtrack.network.model import Branches, Buses, Generators, Network
from gridtrack.snapshot import estimate
from gridtrack.stream import Stream
from gridtrack.survey import observe
from gridtrack.timeline.readings import Readings
from gridtrack.tracker import Tracker

_BUSES = 6  # so that a scan is large enough to be taken in one pass


def warm_up() -> None:
    """Compile every kernel, or load it from the cache, so that no reading has to wait for that."""
    ones, zeros, yes = np.ones(_BUSES), np.zeros(_BUSES), np.ones(_BUSES, np.bool_)
    none = np.zeros(_BUSES, np.complex128)
    reactance, tap = np.full((2, _BUSES), [[0.1j], [1.0]], np.complex128)
    ids, index = tuple("123456"), np.arange(_BUSES)
    network = Network(
        100.0,
        Buses(ids, ones, none, zeros, zeros, yes, index == 0, yes, ones, zeros, zeros, ones),
        Branches(ids, index, (index + 1) % _BUSES, reactance, none, none, tap, ones, yes),
        Generators(index, zeros, zeros, zeros, zeros, ones),
    )
    points = standard_plan(network)
    tracker = Tracker(network, points, confirm_alarms=True)
    values = np.concatenate([1.08 * ones, np.zeros(len(points) - _BUSES)])
    stream = Stream(tracker)
    scans = stream.take(Readings.of(np.arange(len(points)), values, 0.0), arrival=0.0)
    stream.set_switch("branch-1", True, 0.0, arrival=0.0)
    stream.take(Readings.of(np.arange(len(points)), values, 0.25), arrival=0.25)
    tracker.update_many({"p1": 0.0}, time=0.5)
    tracker.update("p1", 50.0, time=1.0, sigma=2.0)
    tracker.settle()
    _ = scans[0].critical_points, scans[0].flows, scans[0].residuals
    for scan in range(2, 3 + BLOCK_REPORTS):  # a whole block for the learner
        tracker.take(Readings.of(np.arange(len(points)), values + 1e-4 * scan, scan))
        tracker.settle()
    spoilt = values + 50.0 * np.isin(points.ids, ["p1", "q4"])  # so that every rival is heard
    estimate(network, points, dict(zip(points.ids, spoilt, strict=True)))
    at_buses = points.traits.at_bus.nonzero()[0]  # these alone need a flat start
    estimate(network, points, {points.ids[row]: values[row] for row in at_buses})
    observe(network, points)
    estimate(network, points, dict(zip(points.ids, values, strict=True)), method="decoupled")
