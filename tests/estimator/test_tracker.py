"""Streams of readings and switch events."""

import pickle

import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gridtrack
from gridtrack import Readings
from gridtrack.model.kinds import Kind
from gridtrack.model.points import point_bus, standard_plan
from gridtrack.model.truth import true_readings
from tests.support.grids import example, plan, standard
from tests.support.reference import Reference, assert_same_state


def settled(grid, rng, **options):
    tracker, readings = grid.tracker(**options), grid.scan(rng)
    tracker.update_many(readings, 0.0)
    assert not tracker.settle().alarms
    return tracker, readings


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32 - 1))
def test_any_sequence_of_events_leaves_the_state_and_objective_of_a_fresh_solve(seed):
    rng, grid = np.random.default_rng(seed), standard("case14")
    tracker, held = settled(grid, rng, false_alarm_rate=1e-9)
    sigma = {}
    for time in np.arange(1, 30) / 10:
        name, event = str(rng.choice(grid.points.ids)), rng.random()
        if event < 0.1:
            switch = str(rng.choice(["branch-4", "branch-7", "branch-19"]))
            grid = grid.but(opened=tuple(set(grid.opened) ^ {switch}))
            tracker.set_switch(switch, switch not in grid.opened, time)
            held, sigma = grid.scan(rng), {}
            step = tracker.update_many(held, time)
        elif event < 0.3 and len(held) > 76:
            held.pop(name, None)
            step = tracker.update(name, 0.0, time, good=False)
        else:
            held[name] = grid.scan(rng)[name]
            sigma[name] = grid.points.sigma[grid.points.index[name]] * rng.choice([1, 1, 0.8, 3])
            step = tracker.update(name, held[name], time, sigma=sigma[name])
        if event < 0.1 or rng.random() < 0.4:
            expected = Reference("case14", grid.opened).solve(held, sigma=sigma)
            if event >= 0.1:  # J is exact for the linear model, which a switching leaves behind
                assert step.objective == pytest.approx(expected[2], rel=0.02)
                tracking = tracker.peek()
                assert (abs(tracking.va_deg - expected[1]) <= tracking.va_std_deg / 2).all()
                assert (abs(tracking.vm_pu - expected[0]) <= tracking.vm_std_pu / 2).all()
            result = tracker.settle()
            assert step.dof == result.dof == len(held) - 27
            assert result.objective == pytest.approx(expected[2], rel=1e-7)
            assert_same_state(result, expected)


def test_single_readings_from_cold_settle_on_the_optimum(rng):
    grid = standard("case118")
    tracker, readings = grid.tracker(), grid.scan(rng)
    assert tracker.peek() is None
    steps = [tracker.update(name, readings[name], 0.0) for name in rng.permutation(grid.points.ids)]
    assert steps[0].dof == 0 and steps[-1].dof == 726 - 235
    assert_same_state(tracker.settle(), Reference("case118").solve(readings))


@pytest.mark.parametrize("remedy", ["remove", "recover"])
def test_an_alarm_is_raised_once_and_cleared_under_its_id(remedy, rng):
    grid = standard("case118")
    tracker, readings = settled(grid, rng, bad_data=remedy)
    assert tracker.update("pf30", readings["pf30"] + 20, 1.0).suspect
    (raised,) = tracker.settle().events
    assert (raised.kind, raised.state, raised.points) == ("bad_data", "raised", ["pf30"])
    assert raised.details["estimated"] == pytest.approx(grid.scan()["pf30"], abs=2.5)
    assert raised.details["error_sigma"] == pytest.approx(20, abs=4)
    for time in (2.0, 3.0):
        readings = grid.scan(rng, pf30=20)
        assert not tracker.update_many(readings, time).suspect
        result = tracker.settle()
        assert result.alarms == [raised] and not result.events
        del readings["pf30"]
        assert_same_state(result, expected := Reference("case118").solve(readings))
        assert (result.objective, result.dof) == (pytest.approx(expected[2]), 725 - 235)
    tracker.update_many(readings := grid.scan(rng), 4.0)
    result = tracker.settle()
    assert [(event.id, event.state) for event in result.events] == [(raised.id, "cleared")]
    assert_same_state(result, Reference("case118").solve(readings))


def test_late_and_repeated_readings_change_nothing(rng):
    tracker, _ = settled(standard("case14"), rng)
    step = tracker.update("p4", -47.0, 5.0)
    assert tracker.update("p4", 99.0, 4.0) == tracker.update("p4", -47.0, 5.0) == step
    assert tracker.skipped == 2
    assert tracker.set_switch("branch-7", False, 5.0) and not tracker.set_switch(
        "branch-7", True, 4.0
    )


def test_a_sudden_real_change_is_followed(rng):
    grid = standard("case118")
    tracker, _ = settled(grid, rng)
    readings = grid.but(load_scale=1.4).scan(rng)
    assert tracker.update_many(dict(list(readings.items())[:200]), 1.0).suspect
    tracker.update_many(readings, 1.0)
    result = tracker.settle()
    assert not result.alarms
    assert_same_state(result, Reference("case118").solve(readings))


@pytest.mark.parametrize("share", [0.05, 0.5, 0.98])
def test_leftovers_from_another_load_level_raise_no_alarm(share, rng):
    grid = standard("case118")
    tracker, _ = settled(grid, rng)
    fast = rng.choice(grid.points.ids, int(share * 726), replace=False)
    for time in range(1, 5):
        readings = grid.but(load_scale=1 + 0.03 * time).scan(rng)
        tracker.update_many({name: readings[name] for name in fast}, time)
        assert not tracker.settle().alarms


def test_a_bad_meter_is_still_named_among_leftovers_on_a_moving_grid(rng):
    grid = standard("case118")
    tracker, _ = settled(grid, rng)
    readings = grid.but(load_scale=1.03).scan(rng, pf30=30)
    tracker.update_many({name: value for name, value in readings.items() if name[-1] != "7"}, 1.0)
    assert [alarm.points for alarm in tracker.settle().alarms] == [["pf30"]]


def test_silent_points_lose_weight_expire_and_return_unless_they_report_on_change(rng):
    grid = standard("case14")
    tracker, _ = settled(grid, rng, on_change=["v1*"])
    deviations = []
    for time in (5.0, 50.0, 70.0):
        tracker.update_many(
            {k: v for k, v in grid.scan(rng).items() if k not in ("p14", "v14")}, time
        )
        result = tracker.settle()
        deviations.append(result.va_std_deg[-1])
    assert deviations[1] > 1.05 * deviations[0]
    assert [(alarm.kind, alarm.points) for alarm in result.alarms] == [("stale", ["p14"])]
    tracker.update_many(grid.scan(rng), 71.0)
    assert [(event.kind, event.state) for event in tracker.settle().events] == [
        ("stale", "cleared")
    ]


def test_a_point_that_stays_silent_hides_no_later_outage(rng):
    grid = standard("case14")
    tracker, _ = settled(grid, rng)
    assert len(tracker.settle(100.0).alarms[-1].points) == 82
    for time, silent in ((101.0, ["p14"]), (200.0, ["p14", "q3"])):
        tracker.update_many({k: v for k, v in grid.scan().items() if k not in silent}, time)
        assert [alarm.points for alarm in tracker.settle().alarms] == [[name] for name in silent]


def test_switching_with_old_readings_raises_no_alarm(rng):
    grid = standard("case118")
    tracker, _ = settled(grid, rng)
    tracker.set_switch("branch-8", False, 1.0)
    assert not tracker.settle().alarms
    tracker.update_many(readings := grid.but(opened=("branch-8",)).scan(rng), 1.1)
    result = tracker.settle()
    assert not result.alarms and result.flows.p_from_mw[7] == 0
    assert_same_state(result, Reference("case118", ["branch-8"]).solve(readings))


def test_each_island_has_its_own_reference_and_dead_buses_are_unknown(rng):
    grid = standard("case118")
    tracker, _ = settled(grid, rng)
    split = grid.but(
        opened=("branch-133", "branch-184")
    )  # 86 and 87 have a generator; 117 has none
    for switch in split.opened:
        tracker.set_switch(switch, False, 1.0)
    tracker.update_many(split.scan(), 1.0)
    result = tracker.settle()
    assert result.observable and not result.alarms
    assert (
        np.flatnonzero(np.isnan(result.vm_pu)).tolist()
        == [116]
        == np.flatnonzero(~result.energised).tolist()
    )
    assert result.va_deg[86] == result.va_deg[68] == 0
    np.testing.assert_allclose(np.delete(result.vm_pu, 116), np.delete(split.vm_pu, 116), atol=1e-8)
    for switch in split.opened:
        tracker.set_switch(switch, True, 2.0)
    tracker.update_many(grid.scan(), 2.0)
    assert_same_state(tracker.settle(), (grid.vm_pu, grid.va_deg))


def test_an_island_that_reads_zero_is_dead_despite_its_generator():
    split = standard("case14").but(opened=("branch-14",))
    result = split.estimate(split.scan() | {"v8": 0.001, "p8": 0.0, "q8": 0.0})
    assert result.observable and not result.alarms and np.isnan(result.vm_pu[7])


def test_breaker_events_reconfigure_the_substations():
    grid = example("ieee14-substations")
    tracker = grid.tracker()
    for time, opened in enumerate([(), ("cb-491-492",), ("cb-2-201", "cb-202-203"), ()]):
        for switch in ("cb-491-492", "cb-2-201", "cb-202-203"):
            tracker.set_switch(switch, switch not in opened, time)
        true = grid.but(opened=opened)
        tracker.update_many(true.scan(), time)
        result = tracker.settle()
        assert not result.alarms
        assert_same_state(result, (true.vm_pu, true.va_deg))
        np.testing.assert_allclose(result.p_mw, 100 * true.flow.injection_pu.real, atol=1e-5)


def test_a_restored_tracker_carries_on_with_the_same_alarms(rng):
    grid = standard("case118")
    true, tracker = grid.but(opened=("branch-8", "branch-50")), grid.tracker()
    tracker.set_switch("branch-8", False, 0.0)
    tracker.update_many(true.scan(rng, pf100=20), 0.0)
    alarms = tracker.settle().alarms
    assert sorted(alarm.kind for alarm in alarms) == ["bad_data", "topology"]
    resumed = grid.tracker()
    resumed.restore(tracker.checkpoint())
    assert resumed.checkpoint().switches == {"branch-8": (False, 0.0)}
    resumed.update_many(true.scan(rng, pf100=20), 1.0)
    result = resumed.settle()
    assert result.alarms == alarms and not result.events


def test_the_public_names_all_load():
    assert all(getattr(gridtrack, name) for name in gridtrack.__all__)


def reporting_in_turn(rng, first, later):
    """Eight stations, 0.6 s apart; `later` gives their values from the third round on."""
    grid = standard("case14")
    station = point_bus(grid.network, grid.points.kind, grid.points.element) % 8
    tracker = grid.tracker(false_alarm_rate=1e-4)
    for turn in range(40):
        rows = np.flatnonzero(station == (first + turn) % 8)
        values = grid.noisy(rng) if turn < 16 else later()
        tracker.take(Readings.of(rows, values[rows], 0.6 * turn))
        if turn >= 7:
            yield tracker.settle()


@pytest.mark.parametrize("bus", [3, 13])
@pytest.mark.parametrize("first", range(8))
def test_a_local_load_step_is_followed_when_stations_report_in_turn(bus, first, rng):
    doubled = standard("case14").but(load_scale=1.0 + (np.arange(14) == bus))
    results = list(reporting_in_turn(rng, first, lambda: doubled.noisy(rng)))
    assert not any(result.alarms for result in results)
    assert results[-1].p_mw[bus] == pytest.approx(100 * doubled.flow.injection_pu[bus].real, abs=2)


@pytest.mark.parametrize("point", ["p4", "pf6", "q14", "pf17", "v9"])
def test_a_bad_meter_is_named_once_when_stations_report_in_turn(point, rng):
    grid = standard("case14")
    results = reporting_in_turn(rng, 0, lambda: np.array([*grid.scan(rng, **{point: 20}).values()]))
    (event,) = (event for result in results for event in result.events)
    assert point in event.points


def test_times_and_readings_come_in_their_usual_forms(rng):
    grid = standard("case14")
    tracker = grid.tracker(stale_after_s=np.int64(60), zero_injection=[np.int64(7)])
    tracker.update_many(pandas.Series(grid.scan()), "2025-12-20T03:06:40Z")
    tracker.update("v1", np.float32(1.06), 1766200001000)
    tracker.set_switch("branch-7", False, 1766200002)
    assert tracker.set_switch("branch-7", True)
    result = pickle.loads(pickle.dumps(tracker.settle()))
    assert result.time == 1766200001 and not result.alarms and not result.critical_points
    with pytest.raises(gridtrack.InputError, match="another network"):
        gridtrack.Tracker(standard("case9").network, grid.points)


def test_angles_do_not_wind_up_off_nominal_frequency():
    grid = standard("case14")
    grid = grid.but(points=grid.points.joined(plan(grid.network, [("a2", Kind.VA, 1, 0.02)])))
    tracker = grid.tracker()
    for time in range(25):
        angle = (36.0 * time + 185) % 360 - 180
        tracker.update_many(grid.scan() | {"a2": angle}, time)
        assert tracker.settle().va_deg[1] == pytest.approx(angle)


def test_an_island_lives_on_a_source_that_only_its_meters_show(small_network):
    lines = [(1, 2, 0.01, 0.1), (2, 3, 0.01, 0.1), (3, 4, 0.01, 0.1)]
    network, _ = small_network(lines, ["v1,v,1,,,0.004"], loads=(2, 3, 4))
    points, closed = standard_plan(network), np.array([True, False, True])
    voltage = np.array([1.0, 0.99 - 0.01j, 1.02, 1.01 - 0.02j])
    readings = dict(zip(points.ids, true_readings(network, points, voltage, closed), strict=True))
    tracker = gridtrack.Tracker(network, points)
    tracker.set_switch("branch-2", False)
    tracker.update_many(readings)
    result = tracker.settle()
    assert not result.alarms
    assert_same_state(result, (abs(voltage), np.degrees(np.angle(voltage))))


def test_the_first_good_scan_after_a_dead_station_clears_everything(rng):
    grid = standard("case14")
    tracker, _ = settled(grid, rng)
    for time in (1, 2, 3):
        zeros = dict.fromkeys(["v1", "p1", "q1", "pf1", "qf1", "pf2", "qf2"], 0.0)
        tracker.update_many(grid.scan(rng) | zeros, time)
        assert tracker.settle().alarms
    tracker.update_many(grid.scan(), 4)
    assert not tracker.settle().alarms


def test_a_suspended_point_is_not_used_awaited_or_alarmed_even_after_a_restart(rng):
    grid = standard("case14")
    first, readings = settled(grid, rng)
    first.update("pf7", 1e9, 1.0)
    assert first.settle().alarms
    first.suspend("pf7")
    tracker = grid.tracker()
    tracker.restore(first.checkpoint())
    del readings["pf7"]
    assert tracker.suspended == ["pf7"]
    tracker.update_many(readings, 100.0)
    result = tracker.settle()
    assert not result.alarms
    assert_same_state(result, Reference("case14").solve(readings))
    tracker.resume("pf7")
    assert [(alarm.kind, alarm.points) for alarm in tracker.settle().alarms] == [("stale", ["pf7"])]


def test_currents_and_loading_are_those_of_the_admittances():
    grid = standard("case30")
    flows, (_, at_from, at_to) = grid.estimate(grid.scan()).flows, Reference("case30").y
    mva = 100 * abs(np.array([at_from @ grid.flow.voltage, at_to @ grid.flow.voltage]))
    np.testing.assert_allclose([flows.i_from_a, flows.i_to_a], mva / 0.135 / 3**0.5, atol=1e-4)
    rating = Reference("case30").branch[:, 5]
    np.testing.assert_allclose(flows.loading_percent, 100 * mva.max(axis=0) / rating, atol=1e-5)


def test_writing_to_an_estimate_changes_no_later_one(rng):
    grid = standard("case14")
    tracker = grid.tracker()
    for time in range(4):
        tracker.update_many(grid.scan(rng), time)
        result = tracker.settle()
        flags = [result.energised, result.residuals.used, result.closed]
        assert all(map(np.all, flags)) and not result.rests_on_pseudo.any() and not result.alarms
        for column in (*flags, result.rests_on_pseudo):
            column ^= True


def test_a_diagnosis_that_fails_clears_no_alarm(rng, monkeypatch):
    def singular(*_):
        raise np.linalg.LinAlgError

    grid = standard("case14")
    tracker = grid.tracker()
    tracker.update_many(grid.scan(rng, pf7=30), 0)
    (alarm,) = tracker.settle().alarms
    monkeypatch.setattr("gridtrack.settling.settler.best_minimum", singular)
    tracker.update_many(grid.scan(rng, pf7=30), 1)
    result = tracker.settle()
    assert [event.kind for event in result.events] == ["diverged"] and alarm in result.alarms


def test_one_text_is_no_list_of_buses():
    with pytest.raises(gridtrack.InputError, match="external: '14' is not a list"):
        gridtrack.External(external="14")
