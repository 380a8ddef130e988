"""The short way for usual scans gives what the full way does."""

from dataclasses import asdict

import numpy as np
import pytest

from gridtrack import Readings, Stream
from gridtrack.settling import routine, settler
from tests.support.grids import standard


def run(seed, by_stream):
    """Mostly calm scans, with one of every kind of disturbance now and then."""
    rng, grid = np.random.default_rng(seed), standard("case14")
    tracker, count, results = (
        grid.tracker(confirm_alarms=by_stream, stale_after_s=3),
        len(grid.points),
        [],
    )
    stream, true, silent_until, steps = Stream(tracker), grid, 0, []
    for time in range(1, 90):
        values, sigma, good = true.noisy(rng), np.full(count, np.nan), np.ones(count, bool)
        row, event = int(rng.integers(count)), rng.integers(60)
        if event < 3:
            values[row] = [values[row] + 20 * grid.points.sigma[row], 1e9, 0.0][event]
        elif event == 3:
            sigma[row] = 3 * grid.points.sigma[row]
        elif event == 4:
            good[row] = False
        elif event == 5:
            silent_until = time + 6
        elif event == 6:
            tracker.resume("p3") if tracker.suspended else tracker.suspend("p3")
        elif event in (7, 8):
            true = grid if true.opened else grid.but(opened=("branch-4",))
            tracker.set_switch("branch-4", not true.opened if event == 7 else None, time)
            values = true.noisy(rng)
        readings = Readings.of(np.arange(count), values, time, sigma, good)[time < silent_until :]
        if by_stream:
            results += stream.take(readings, float(time)) + stream.flush()
        else:
            steps.append(tracker.take(readings))
            results.append(tracker.settle())
    fields = [{k: v for k, v in asdict(one).items() if k[0] != "_"} for one in results]
    return fields, steps, asdict(tracker.checkpoint())


@pytest.mark.parametrize("by_stream", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_estimates_and_memory_are_the_same_to_the_last_bit(seed, by_stream, monkeypatch):
    taken, estimate = [], routine.Routine.estimate
    monkeypatch.setattr(
        routine.Routine, "estimate", lambda *given: taken.append(1) or estimate(*given)
    )
    monkeypatch.setattr(settler, "describe_observability", lambda frame: None)
    short = run(seed, by_stream)
    monkeypatch.setattr(settler, "has_nothing_to_tell", lambda fields: False)
    np.testing.assert_equal(short, run(seed, by_stream))
    assert len(taken) > 5
