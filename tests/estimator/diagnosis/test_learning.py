"""Taps, shunts, line parameters and meter health, on a grid whose load moves."""

import json
from dataclasses import asdict, replace

import numpy as np
import pytest

import gridtrack
from gridtrack.model.kinds import Kind
from tests.support.grids import feed, plan, standard, thinned
from tests.support.reference import Reference, assert_same_state
from tests.support.scenarios.lessons import Moving, Run, biased, scaled, stuck

TRANSFORMER, SHUNT_BUS = 7, 4  # of case118: branch 8 and bus 5


@pytest.fixture(scope="module")
def moving():
    return Moving(standard("case118"))


@pytest.fixture(scope="module")
def reporting():
    grid = standard("case118")
    settings = [("tap", Kind.TAP, TRANSFORMER, 1e-3), ("bank", Kind.SHUNT, SHUNT_BUS, 1.0)]
    return Moving(grid.but(points=grid.points.joined(plan(grid.network, settings))))


def started(moving, rng, **options):
    run = Run(moving, rng, **options)
    run.go(5)
    return run


def test_reported_settings_give_the_reference_state_without_an_alarm(reporting, rng):
    run, moved = (
        started(reporting, rng),
        reporting.changed("tap", TRANSFORMER, 0.05).changed("shunt", SHUNT_BUS, 0.4),
    )
    result = run.go(2, moved)
    readings = dict(zip(standard("case118").points.ids, result.residuals.measured, strict=False))
    reference = Reference(
        "case118", ratios={TRANSFORMER: 0.985 + 0.05}, shunts_mvar={SHUNT_BUS: 0.0}
    )
    assert_same_state(result, reference.solve(readings), 1e-6)
    assert not run.raised and not result.learned


def test_the_running_test_follows_a_reported_move_at_once(reporting, rng):
    run, moved = started(reporting, rng), reporting.changed("tap", TRANSFORMER, 0.05)
    readings = dict(zip(reporting.grid.points.ids, moved.noisy(5, rng), strict=True))
    tap = readings.pop("tap")
    assert run.tracker.update_many(readings, 5).objective > 2000
    assert not run.tracker.update("tap", tap, 5).suspect


def test_a_position_that_the_equipment_cannot_have_is_alarmed_and_not_followed(reporting, rng):
    run = started(reporting, rng)
    (alarm,) = run.go(1, spoil=biased(reporting.grid.points.index["tap"], 16)).alarms
    assert alarm.points == ["tap"] and alarm.details["action"] == "impossible"
    assert not run.go(1).alarms


def test_an_unreported_tap_is_one_alarm_that_clears_when_the_grid_agrees_again(moving, rng):
    run = started(moving, rng)
    result = run.go(3, moving.changed("tap", TRANSFORMER, 0.025))
    (alarm,) = run.raised
    assert (alarm.kind, alarm.branches, alarm.details["parameter"]) == ("model", ["8"], "tap")
    assert alarm.details["estimated"] == pytest.approx(1.01, abs=0.002)
    assert result.objective < result.threshold and result.residuals.used.all()
    assert not run.go(1, moving).alarms and len(run.raised) == 1


def test_a_misreported_tap_clears_when_the_report_is_put_right(reporting, rng):
    run, row = started(reporting, rng), reporting.grid.points.index["tap"]
    (alarm,) = run.go(2, spoil=biased(row, 0.05)).alarms
    assert alarm.details["modelled"] == pytest.approx(1.035) and "reported" in alarm.message
    assert not run.go(1).alarms and len(run.raised) == 1


def test_a_switched_shunt_is_named_with_its_q_meter_and_leaves_that_meter_in(moving, rng):
    result = started(moving, rng).go(2, moving.changed("shunt", SHUNT_BUS, 0.4))
    (alarm,) = result.alarms
    assert (alarm.kind, alarm.buses, alarm.points) == ("model", ["5"], ["q5"])
    assert alarm.details["estimated"] == 0 and result.residuals.used.all()


@pytest.mark.parametrize(("learn", "kinds"), [("report", {"model"}), ("off", {"bad_data"})])
def test_learning_can_be_turned_down(moving, rng, learn, kinds):
    result = started(moving, rng, learn=learn).go(2, moving.changed("tap", TRANSFORMER, 0.025))
    assert {alarm.kind for alarm in result.alarms} == kinds
    assert not any(one.applied for one in result.learned)
    assert learn == "off" or result.objective > result.threshold


def test_a_reactance_too_weak_for_one_scan_is_found_and_sized_over_many(moving, rng):
    filed = moving.grid.network.branches.impedance_pu.imag
    branch = next(
        b
        for b in range(40, 186)
        if 12 < moving.ideal_for_parameter("x", b, 0.3 * filed[b], 100) < 25
    )
    (lesson,) = (
        started(moving, rng).go(100, moving.changed("x", branch, 0.3 * filed[branch])).learned
    )
    assert (lesson.what, lesson.branches[0]) == ("x", str(branch + 1))
    assert abs(lesson.estimated - 1.3 * filed[branch]) < 3 * lesson.std


def test_parameters_off_all_over_are_one_cause_and_the_fit_is_restored(moving, rng):
    run = Run(moving.off_all_over(0.03, rng), rng)
    (alarm,) = run.go(100).alarms
    assert (alarm.kind, alarm.branches) == ("model", []) and len(run.raised) <= 6
    assert np.mean([(result := run.go(1)).objective / result.dof for _ in range(30)]) < 1.06
    assert any(
        "p20" in alarm.points
        for alarm in run.go(1, spoil=biased(moving.grid.points.index["p20"], 20)).alarms
    )


@pytest.mark.parametrize("factor", [1.5, 3.0])
def test_understated_noise_is_one_cause_and_ends_when_it_does(moving, rng, factor):
    run = Run(moving, rng)
    (alarm,) = run.go(30, noise=factor).alarms
    assert (alarm.kind, alarm.points, alarm.details["fault"]) == ("calibration", [], "noise")
    assert alarm.details["estimated"] == pytest.approx(factor, rel=0.1) and len(run.raised) <= 5
    assert not run.go(35).alarms


@pytest.mark.parametrize(
    ("name", "fault", "spoiler", "size"),
    [
        ("pf25", "bias", lambda row: biased(row, 2.0), 2.0),
        ("pf25", "sign", lambda row: scaled(row, -1), -1),
        ("pf97", "gain", lambda row: scaled(row, 1.3), 1.3),
        ("pf97", "frozen", stuck, None),
    ],
)
def test_a_sick_meter_is_named_and_released_once_it_is_mended(
    moving, rng, name, fault, spoiler, size
):
    run = started(moving, rng)
    result = run.go(100, spoil=spoiler(moving.grid.points.index[name]))
    (alarm,), (lesson,) = result.alarms, result.learned
    assert (alarm.kind, alarm.points[0], alarm.details["fault"]) == ("calibration", name, fault)
    assert size is None or abs(lesson.estimated - size) <= 4 * lesson.std
    assert not run.go(60).alarms


def test_one_noisy_meter_is_named(moving, rng):
    run, row = started(moving, rng), moving.grid.points.index["pf25"]
    (lesson,) = run.go(
        100, spoil=lambda values: biased(row, 3 * rng.standard_normal())(values)
    ).learned
    assert (lesson.what, lesson.points) == ("noise", ["pf25"]) and 2 < lesson.estimated < 5


def test_a_slow_drift_is_told_again_as_it_grows(moving, rng):
    run, row = Run(moving, rng), moving.grid.points.index["pf25"]
    run.go(500, spoil=lambda values: biased(row, 0.02 * run.scan)(values))
    told = [
        alarm.details["estimated"] for alarm in run.raised if alarm.details.get("fault") == "bias"
    ]
    assert len(told) > 1 and told[-1] > 5 and all(alarm.points[0] == "pf25" for alarm in run.raised)


def test_clean_scans_teach_nothing_and_stay_the_plain_solution(moving, rng):
    run = Run(moving, rng)
    result = run.go(300)
    assert not run.raised and not result.learned
    readings = dict(zip(moving.grid.points.ids, result.residuals.measured, strict=True))
    assert_same_state(result, Reference("case118").solve(readings), 1e-6)


def test_a_restart_goes_on_learning_and_a_mended_file_drops_the_lesson(moving, rng):
    moved, grid = moving.changed("tap", TRANSFORMER, 0.025), moving.grid
    run, spoil = Run(moved, rng), biased(grid.points.index["pf25"], 1.5)
    run.go(14, spoil=spoil)
    saved = run.tracker.checkpoint()
    saved = replace(saved, memory=json.loads(json.dumps(saved.memory)))
    restarted, mended = (
        grid.tracker(confirm_alarms=True),
        gridtrack.Tracker(moved.true, grid.points),
    )
    restarted.restore(saved)
    mended.restore(saved)
    for scan in range(14, 70):
        spoil(values := moved.noisy(scan, rng))
        ours, theirs = (feed(one, values, scan) for one in (run.tracker, restarted))
        assert [(e.id[:5], e.state, e.points) for e in ours.events] == [
            (e.id[:5], e.state, e.points) for e in theirs.events
        ]
    assert {one.what for one in theirs.learned} == {"tap", "bias"}
    assert not feed(mended, moved.noisy(70, rng), 70).learned
    sizes = [len(json.dumps(asdict(one)["memory"])) for one in (saved, run.tracker.checkpoint())]
    assert sizes[1] < 3 * sizes[0]


def test_a_short_recording_played_in_a_loop_teaches_nothing(moving, rng):
    scans, tracker = [moving.noisy(0, rng) for _ in range(4)], moving.grid.tracker()
    assert not any(feed(tracker, scans[time % 4], time).learned for time in range(150))


def test_a_reactance_that_looks_like_one_bad_meter_is_told_by_the_moving_load(moving, rng):
    run, by = started(moving, rng), 0.3 * moving.grid.network.branches.impedance_pu[8].imag
    (alarm,) = run.go(100, moving.changed("x", 8, by)).alarms
    assert run.kinds()[0] == "bad_data" and (alarm.kind, alarm.branches) == ("model", ["9"])


@pytest.mark.parametrize("point, sigmas", [("q58", 1e4), ("pf54", -500)])
def test_a_lasting_gross_error_stays_bad_data_and_blames_no_line(moving, rng, point, sigmas):
    run, points = started(moving, rng), moving.grid.points
    row = points.index[point]
    result = run.go(90, spoil=biased(row, sigmas * points.sigma[row]))
    assert run.kinds() == ["bad_data"] and not result.learned


def test_a_spurs_reactance_is_not_taken_for_two_faults_of_its_meters():
    moving = Moving(standard("case1354pegase"))
    network, run = moving.grid.network, Run(moving, np.random.default_rng(1))
    spur = network.branch_index["227"]
    run.go(15)
    spoilt = moving.changed("x", spur, -0.3 * network.branches.impedance_pu[spur].imag)
    (lesson,) = run.go(60, spoilt).learned
    assert (lesson.what, lesson.branches) == ("x", ["227"])


@pytest.mark.parametrize("redundancy", [1.7, 3.0])
def test_a_gross_error_in_every_scan_is_neither_noise_nor_bias(rng, redundancy):
    grid = thinned(standard("case14"), rng, redundancy)
    tracker = grid.tracker(zero_injection="none")
    for time in range(150):
        wrong = {str(rng.choice(grid.points.ids)): rng.choice([-20, 20])}
        tracker.update_many(grid.scan(rng, **wrong), time)
        assert not any(one.kind == "calibration" for one in tracker.settle().learned)


def test_an_error_that_lasts_six_scans_leaves_no_lesson_behind(moving, rng):
    run = started(moving, rng)
    for row in rng.choice(len(moving.grid.points), 20):
        run.go(6, spoil=biased(row, 10 * moving.grid.points.sigma[row]))
        run.go(1)
        run.raised.clear()
        run.go(12)
        assert not run.raised


def test_a_shunt_is_named_with_its_q_meter_beside_other_errors_too(rng):
    grid = standard("case118")
    alarms = grid.estimate(grid.scan(rng, q79=20, pf37=20)).alarms
    assert sorted(alarm.points for alarm in alarms) == [["pf37"], ["q79"]]


def test_a_reversed_meter_stays_out_where_corrections_are_only_reported(moving, rng):
    row = moving.grid.points.index["pf25"]
    result = started(moving, rng, learn="report").go(100, spoil=scaled(row, -1))
    assert [lesson.what for lesson in result.learned] == ["sign"]
    residuals = result.residuals
    assert result.objective < result.threshold and not residuals.used[row]
    assert residuals.estimated[row] == pytest.approx(-residuals.measured[row], abs=5)


def test_a_corrected_meter_is_quoted_as_it_reads(moving, rng):
    run, row = started(moving, rng), moving.grid.points.index["pf25"]
    before = run.go(100, spoil=scaled(row, -1)).residuals.measured[row]
    result = run.go(1, spoil=lambda values: (scaled(row, -1)(values), biased(row, 20)(values)))
    (alarm,), residuals = [one for one in result.alarms if one.kind == "bad_data"], result.residuals
    assert alarm.details["measured"] == pytest.approx(residuals.measured[row])
    assert alarm.details["estimated"] == pytest.approx(residuals.estimated[row])
    assert residuals.estimated[row] == pytest.approx(before, abs=5)
    assert alarm.details["error_sigma"] > 15 and residuals.normalized[row] > 10
