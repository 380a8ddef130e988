"""Gross errors: which are named, which stay in, and how rarely clean scans alarm."""

import numpy as np
import pytest

import gridtrack
from tests.support.grids import feed, standard, thinned
from tests.support.reference import Reference, assert_same_state


def named(result):
    assert {alarm.kind for alarm in result.alarms} <= {"bad_data"}
    return sorted(alarm.points for alarm in result.alarms)


def test_clean_scans_keep_to_the_false_alarm_rate(rng):
    grid = standard("case14")
    tracker = grid.tracker(false_alarm_rate=0.2)
    raised = [feed(tracker, grid.noisy(rng), time).events for time in range(400)]
    assert 0.08 < np.mean([any(e.state == "raised" for e in events) for events in raised]) < 0.23


def test_every_point_of_case14_is_named_when_it_is_20_sigma_off(rng):
    grid = standard("case14")
    for point in grid.points.ids:
        alarms = grid.estimate(grid.scan(rng, **{point: 20})).alarms
        (alarm,) = (one for one in alarms if point in one.points)
        # 20 Mvar at q9 is just what that bus's shunt gives, so the alarm names both.
        assert alarm.kind == "bad_data" or point == "q9"


@pytest.mark.parametrize("remedy", ["remove", "recover"])
def test_several_errors_are_all_named_and_leave_no_trace(remedy, rng):
    grid, errors = standard("case118"), {"p20": 20, "q45": -25, "pf100": 30, "v80": 20, "pf25": -20}
    readings = grid.scan(rng, **errors)
    result = grid.estimate(readings, bad_data=remedy)
    assert named(result) == sorted([point] for point in errors)
    assert_same_state(
        result, Reference("case118").solve({k: v for k, v in readings.items() if k not in errors})
    )


def test_errors_that_agree_with_each_other_do_not_get_a_good_point_blamed():
    grid = standard("case14")
    readings, reference = grid.scan(p1=30, pf1=30), Reference("case14")
    reference.solve(readings)
    h = reference.jacobian.toarray()
    omega = 1 / reference.weight - (h @ np.linalg.inv(reference.gain.toarray()) @ h.T).diagonal()
    assert list(readings)[np.argmax(reference.residual**2 / omega)] not in ("p1", "pf1")
    assert named(grid.estimate(readings)) == [["p1"], ["pf1"]]


@pytest.mark.parametrize("name", ["case14", "case118", "case1354pegase"])
@pytest.mark.parametrize("warm", [False, True])
def test_wild_values_are_screened_out(name, warm, rng):
    grid = standard(name)
    tracker, clean = grid.tracker(false_alarm_rate=1e-6), grid.scan(rng)
    large = [point for point, value in clean.items() if point[0] == "v" or abs(value) > 15]
    faults = [
        lambda z: 1e6,
        lambda z: -z,
        lambda z: 1000 * z,
        lambda z: 30 * z,
        lambda z: 0.0,
        lambda z: 1e300,
    ]
    for time, fault in enumerate(faults * 3):
        if warm:
            tracker.update_many(clean, 2 * time)
            assert not tracker.settle().alarms
        else:
            tracker = grid.tracker(false_alarm_rate=1e-6)
        point = str(rng.choice(large))
        tracker.update_many(clean | {point: fault(clean[point])}, 2 * time + 1)
        result = tracker.settle()
        assert named(result) == [[point]]
        assert_same_state(
            result,
            grid.estimate({k: v for k, v in clean.items() if k != point}, false_alarm_rate=1e-6),
        )


def test_a_whole_substation_sending_kilowatts_is_named(rng):
    grid = standard("case118")
    wrong = ["p59", "q59", "pf88", "qf88", "pf89", "qf89"]
    readings = grid.scan(rng)
    result = grid.estimate(readings | {point: 1000 * readings[point] for point in wrong})
    assert named(result) == sorted([point] for point in wrong)


def test_critical_points_stay_in_and_a_critical_set_is_named_whole(rng):
    grid = standard("case14")

    def without(*points, **errors):
        return grid.estimate({k: v for k, v in grid.scan(rng, **errors).items() if k not in points})

    result = without("p7", "p8", pf14=20)
    assert result.critical_points == ["pf14"] and result.observable and not result.alarms
    result = without("p7", pf14=20)
    assert [sorted(group) for group in named(result)] == [["p8", "pf14"]]
    assert ["p8", "pf14"] in result.observability.critical_sets
    assert result.residuals.used.sum() == 81 and result.alarms[0].details["action"] == "kept"


def test_a_lasting_error_in_a_critical_set_is_one_alarm(rng):
    grid = standard("case14")
    tracker, events = grid.tracker(), []
    for time in range(12):
        readings = grid.scan(rng, pf14=20 * (time < 11))
        del readings["p7"]
        tracker.update_many(readings, time)
        events += tracker.settle().events
    assert [event.state for event in events] == ["raised", "cleared"]


def test_understated_sigmas_alarm_without_blaming_one_point(rng):
    grid = standard("case118")
    noise = 1.4 * grid.points.sigma * rng.choice([-1, 1], 726)
    result = grid.estimate(
        dict(zip(grid.points.ids, grid.truth + noise, strict=True)), false_alarm_rate=1e-6
    )
    assert named(result) == [[]] and result.objective > result.threshold


def test_readings_without_a_solution_diverge_visibly_and_recover(small_network):
    network, points = small_network(
        [(1, 2, 0.0, 0.5)], ["v1,v,1,,,0.004", "p2,p,2,,,1", "q2,q,2,,,1"], loads=(2,)
    )
    tracker = gridtrack.Tracker(network, points)
    tracker.update_many({"v1": 1.0, "p2": -300.0, "q2": -200.0}, 0.0)
    result = tracker.settle()
    assert [alarm.kind for alarm in result.alarms] == ["diverged"]
    assert not result.settled and not result.converged and np.isnan(result.vm_pu).all()
    tracker.update_many({"v1": 1.0, "p2": -30.0, "q2": -20.0}, 1.0)
    result = tracker.settle()
    assert result.settled and not result.alarms and 0.8 < result.vm_pu[1] < 0.9


@pytest.mark.parametrize("seed", range(3))
def test_no_good_member_of_a_critical_set_is_removed_and_the_bad_one_is_named(seed):
    rng = np.random.default_rng(seed)
    grid = thinned(standard("case30"), rng, 1.3)
    members = [
        name for group in grid.estimate(grid.scan()).observability.critical_sets for name in group
    ]
    named = set()
    for name in members:
        for alarm in grid.estimate(grid.scan(rng, **{name: 40}), false_alarm_rate=1e-4).alarms:
            assert name in alarm.points
            assert alarm.details["action"] == "kept" or alarm.points[0] == name
            named.add(name)
    assert len(named) > len(members) / 2
