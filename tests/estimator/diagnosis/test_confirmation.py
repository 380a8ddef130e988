"""Weak findings wait for the next report, and stations that report in turn are judged fairly."""

import ast
from pathlib import Path

import pytest

from gridtrack.diagnosis import prices
from tests.support.grids import feed, standard
from tests.support.scenarios.polling import Polling, score, walking_truth


def with_normalized_error(grid, point, size):
    """Noise-free values in which this point's normalized residual has this size."""
    row, values = grid.points.index[point], grid.truth.copy()
    values[row] += size / grid.estimate(grid.scan(**{point: 1})).residuals.normalized[row]
    return values


@pytest.mark.parametrize(
    ("sizes", "raised_in"),
    [
        ([4.3, 0, 0], None),
        ([4.3, 4.3], 1),
        ([7], 0),
        ([3.2, 3.2, 3.2, 3.2], 2),
        ([4.3, -4.3, 0], None),
    ],
)
def test_evidence_carries_over_from_report_to_report(sizes, raised_in):
    grid = standard("case14")
    tracker = grid.tracker(confirm_alarms=True)
    feed(tracker, grid.truth, 0)
    results = [
        feed(tracker, with_normalized_error(grid, "pf7", size), 1 + k)
        for k, size in enumerate(sizes)
    ]
    raised = [(k, e.points) for k, r in enumerate(results) for e in r.events if e.state == "raised"]
    assert raised == ([] if raised_in is None else [(raised_in, ["pf7"])])
    assert ("In doubt" in "".join(results[0].notes)) == (sizes[0] == 4.3)


def test_the_library_raises_at_once_by_default():
    grid = standard("case14")
    (alarm,) = feed(grid.tracker(), with_normalized_error(grid, "pf7", 4.3), 0).alarms
    assert alarm.points == ["pf7"]


def test_waiting_cuts_false_alarms_by_far_more_than_a_hundred(rng):
    grid = standard("case14")
    tracker = grid.tracker(false_alarm_rate=0.3, confirm_alarms=True)
    results = [feed(tracker, grid.noisy(rng), time) for time in range(600)]
    assert sum(bool(result.notes) for result in results) > 60
    assert sum(len(result.events) for result in results) <= 2


@pytest.mark.parametrize(("periods", "deadband"), [([2.0], 0), ([1.0, 2.0, 3.0], 0), ([2.0], 3)])
def test_stations_polled_out_of_step(periods, deadband, rng):
    grid = standard("case14")
    truth = walking_truth(grid, rng, 240, 0.005)
    sizes = () if deadband else (20,)
    tally, false_alarms = score(
        Polling(grid, truth, rng, periods, sizes=sizes, deadband_sigmas=deadband)
    )
    assert not false_alarms and tally["false_suspicions"] < tally["readings"] / 1000
    assert tally["named", 20, 2] == tally["suspected", 20] == tally["errors", 20] >= 6 * len(sizes)


@pytest.mark.parametrize("value", [1e9, 60.0])
@pytest.mark.parametrize("settled", [False, True])
def test_update_many_keeps_the_running_verdict(value, settled):
    grid = standard("case118")
    tracker = grid.tracker()
    if settled:
        feed(tracker, grid.truth, 0)
        assert not tracker.update_many(grid.scan(), 1).suspect
        tracker.settle()
    assert tracker.update_many(grid.scan() | {"q20": value}, 2).suspect


def test_a_voltage_read_at_a_dead_bus_raises_an_alarm():
    cut = standard("case118").but(opened=("branch-184",))
    (alarm,) = cut.estimate(cut.scan() | {"v117": 0.98}).alarms
    assert (alarm.kind, alarm.points, alarm.buses) == ("bad_data", ["v117"], ["117"])
    assert not cut.estimate(cut.scan()).alarms


def test_voltages_all_over_a_dead_feeder_name_the_switch_that_feeds_it():
    grid = standard("case33bw")  # all its flows are within the standard plan's noise
    (alarm,) = grid.but(opened=("branch-18",)).estimate(grid.scan()).alarms
    assert alarm.kind == "topology" and "branch-18" in alarm.switches


def test_the_tuning_numbers_are_few_and_stand_in_one_file():
    def numbers(path):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        return [n.value for n in nodes if type(getattr(n, "value", None)) in (int, float)]

    home = Path(prices.__file__)
    elsewhere = {n for path in home.parent.rglob("*.py") if path != home for n in numbers(path)}
    assert elsewhere <= {0, 1, 2}
    assert len([name for name in vars(prices) if name.isupper()]) <= 44
