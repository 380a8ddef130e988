"""Messages without a time among simulated or historical ones."""

import random

import numpy as np
import pytest

from gridtrack.results import Checkpoint
from gridtrackd.ingest.events import Batch, Reading, SwitchEvent
from gridtrackd.ingest.source_clock import SourceClock

NOW, THEN = 1.8e9, 1.7e9
NOTHING = Checkpoint({}, {}, [])


def batch(*rows):
    """Rows of point, time (None for none) and arrival."""
    return Batch.of(
        [Reading(p, 0.0, at if t is None else t, np.nan, True, at) for p, t, at in rows]
    )


def stamps(clock, *rows):
    return clock.stamp_readings(batch(*rows)).readings.time.tolist()


def scan(time, arrival):
    return [(point, time, arrival) for point in range(4)]


@pytest.mark.parametrize("start", [0, 1_700_000_000])
def test_a_bare_number_among_old_times_is_judged_with_them(site, running, probe, start):
    values = site.values()
    probe.scan(values, start)
    probe.send("measurement/p4", values["p4"] + 20)
    assert probe.expect("alarm", state="raised")["points"] == ["p4"]
    assert site.error_pu(probe.scan(values, start + 1)) < 1e-7
    probe.expect("alarm", state="cleared")
    assert [alarm["kind"] for alarm in probe.heard("alarm")] == ["bad_data"] * 2


def test_an_old_timed_position_follows_a_bare_one(site, running, probe):
    probe.scan(site.values(), 0)
    probe.send("switch/branch-7", "open")
    probe.scan(site.values(opened=["branch-7"]), 1)
    probe.send("switch/branch-7", {"closed": True, "time": 2})
    estimate = probe.scan(site.values(), 2)
    assert site.error_pu(estimate) < 1e-7
    assert not estimate["inferred_positions"]


def test_the_clock_creeps_and_then_runs():
    clock = SourceClock(4, NOTHING)
    stamps(clock, *scan(THEN, NOW))
    soon, later = stamps(clock, (0, None, NOW + 5), (0, None, NOW + 100))
    assert THEN < soon < THEN + 0.01
    assert later == THEN + 90


@pytest.mark.parametrize(
    ("held", "before"),
    [
        (NOTHING, [(0, THEN, NOW), (0, THEN + 1, NOW)]),  # one dead clock
        (NOTHING, scan(NOW - 7200, NOW)),  # a delay, or a time zone
        (NOTHING, [(0, None, NOW), *scan(THEN, NOW)]),  # late, and skipped
        (NOTHING, scan(THEN, NOW) + scan(NOW - 1, NOW)),  # a backlog, then live data
        (Checkpoint({"a": (0, THEN, None, True)}, {}, []), []),  # a long stop
        (Checkpoint({"a": (0, NOW - 9, None, True)}, {}, []), scan(THEN, NOW)),
    ],
)
def test_otherwise_the_arrival_stands(held, before):
    assert stamps(SourceClock(4, held), *before, (1, None, NOW + 1))[-1] == NOW + 1


def test_positions_keep_their_order():
    clock = SourceClock(4, NOTHING)
    stamps(clock, *scan(THEN, NOW))
    sent = [NOW, THEN - 60, THEN + 2, THEN + 1, THEN + 3]
    events = [SwitchEvent("s", True, time, NOW + k) for k, time in enumerate(sent)]
    stamped = [clock.stamp_switch(event).time for event in events]
    assert stamped == [NOW, THEN - 60, NOW + 2, THEN + 1, NOW + 4]


def test_batching_changes_no_stamp():
    rng, restamped = random.Random(1), 0
    for _ in range(200):
        rows = scan(THEN, NOW)[: rng.randrange(5)]
        for k in range(20):
            (time,) = rng.choices([None, THEN + k // 3, THEN - 5, NOW - 1], [6, 12, 2, 1])
            rows.append((rng.randrange(4), time, NOW + k))
        one_by_one = SourceClock(4, NOTHING)
        together = stamps(SourceClock(4, NOTHING), *rows)
        assert together == [stamps(one_by_one, row)[0] for row in rows]
        restamped += together != batch(*rows).readings.time.tolist()
    assert restamped > 50
