"""One set of readings, one answer."""

from collections.abc import Mapping
from typing import Any

from gridtrack.model.points import Points
from gridtrack.network.model import Network
from gridtrack.results import Estimate, Step
from gridtrack.tracker import Time, Tracker


def estimate(
    network: Network,
    points: Points,
    readings: Mapping[str, float],
    *,
    time: Time = None,
    **options: Any,
) -> Estimate:
    """Estimate the state from readings by point id, screened for bad data and wrong switches.

    `time` is that of the readings. Profiles and timed pseudo-measurements go by it.
    """
    tracker = Tracker(network, points, **options)
    tracker._settler.learner = None  # one scan teaches nothing
    tracker.store(readings, time)
    return tracker.settle()


def trace(
    network: Network,
    points: Points,
    readings: Mapping[str, float],
    *,
    time: Time = None,
    **options: Any,
) -> list[tuple[str, Step]]:
    """The running test after each reading, as they enter an empty factor in the order given.

    The rows are linearised at the settled estimate, so that the test shows the readings' errors and
    not the linearisation's. Readings left out of that estimate as bad are in the trace.
    """
    tracker = Tracker(network, points, **options)
    tracker.store(readings, time)
    tracker.settle()
    running = tracker._settler.start_running(empty=True)
    return [(name, running.take(points.index[name])) for name in readings]
