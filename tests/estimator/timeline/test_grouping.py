"""Neither the grouping of messages nor a restart may change an estimate or an alarm."""

import json
import os
from dataclasses import asdict, replace

import numpy as np
import pytest

from gridtrack import Alarm, Readings, Stream
from gridtrack.results import Checkpoint
from tests.support.grids import standard
from tests.support.reference import assert_same_state

NOW = 1.8e9


def history(grid, rng):
    """Switch events and single readings, from sources with every kind of trouble."""
    count, events, true = len(grid.points), [], grid
    source = rng.integers(3, size=count)
    offsets = rng.choice([0, 0, 0, 100, -90, np.nan], 3) - NOW * (rng.random() < 0.3)
    arrival, errors = NOW, np.zeros(count)
    for _ in range(24):
        arrival += rng.choice([0.1, 1, 1, 1, 4, 70], p=[0.1, 0.3, 0.25, 0.2, 0.12, 0.03])
        if (draw := rng.random()) < 0.15:
            switch = str(rng.choice(["branch-4", "branch-7"]))
            true = true.but(opened=tuple(set(true.opened) ^ {switch}))
            position = [switch not in true.opened] * 3 + [None, switch in true.opened]
            stamp = arrival + rng.choice([offsets[0], offsets[0], 120])
            events.append((switch, position[rng.integers(5)], stamp, arrival))
        elif draw < 0.35:
            errors = rng.choice([4.5, 6, 20], count) * (rng.random(count) < 1 / count)
        elif draw < 0.45:
            true = true.but(load_scale=rng.uniform(0.9, 1.1))
        elif draw < 0.5:
            offsets[rng.random(3) < 0.7] += rng.choice([-500, -20, 100])
        values, taken_at = true.noisy(rng) + errors * grid.points.sigma, arrival
        for row in rng.permutation(count)[: int(count * rng.choice([0.1, 0.5, 1, 1]))]:
            arrival += 1e-3
            events.append((int(row), values[row], taken_at + offsets[source[row]], arrival))
    return events


def through_json(checkpoint):
    plain = json.loads(json.dumps(asdict(checkpoint)))
    return Checkpoint(**plain | {"alarms": [Alarm(**alarm) for alarm in plain["alarms"]]})


def run(new_tracker, events, rng, *, most, restarts):
    stream, scans, at = Stream(new_tracker()), [], 0
    while at < len(events):
        if isinstance(events[at][0], str):
            scans += stream.set_switch(*events[at])
            at += 1
        else:
            group = events[at : at + rng.integers(1, most + 1)]
            group = group[: next((k for k, e in enumerate(group) if isinstance(e[0], str)), None)]
            rows, values, stamps, arrivals = map(np.array, zip(*group, strict=True))
            scans += stream.take(Readings.of(rows, values, stamps), arrivals)
            at += len(group)
        if rng.random() < restarts:
            tracker = new_tracker()
            tracker.restore(through_json(stream.tracker.checkpoint()))
            stream = Stream(tracker)
    return scans + stream.tick(NOW + 1e4)


@pytest.mark.parametrize("seed", range(int(os.environ.get("GROUPING_SEEDS", "12"))))
def test_any_grouping_and_any_restart_give_the_same_estimates_and_alarms(seed):
    rng, grid = np.random.default_rng(seed), standard("case14")
    deadband = 2 * grid.points.sigma * (rng.random(82) < rng.choice([0, 0.1]))
    grid, confirm = grid.but(points=replace(grid.points, deadband=deadband)), bool(seed % 3)
    events = history(grid, rng)
    singly, *others = (
        run(lambda: grid.tracker(confirm_alarms=confirm), events, rng, most=most, restarts=restarts)
        for most, restarts in ((1, 0), (1000, 0), (60, 0.5))
    )
    assert any(scan.events for scan in singly)
    for scans in others:
        for scan, first in zip(scans, singly, strict=True):
            assert (scan.time, scan.notes) == (first.time, first.notes)
            assert [(e.id, e.state, e.time) for e in scan.events] == [
                (e.id, e.state, e.time) for e in first.events
            ]
            assert_same_state(scan, first, 1e-6)
