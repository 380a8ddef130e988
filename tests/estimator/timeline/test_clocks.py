"""Clocks that disagree, jump, go back or are missing."""

from dataclasses import replace

import numpy as np
import pytest

import gridtrack
from gridtrack import Readings, Stream
from gridtrack.model.kinds import Kind
from tests.support.grids import plan, standard
from tests.support.reference import assert_same_state

GRID, NOW = standard("case14"), 1.8e9
OPEN = GRID.but(opened=("branch-7",))
ALL, FEW, MOST = (
    np.arange(82),
    np.arange(0, 82, 4),
    np.setdiff1d(np.arange(82), np.arange(0, 82, 4)),
)


class Run:
    def __init__(self, grid=GRID, now=None, **options):
        self.stream, self.scans = Stream(grid.tracker(**options), now), []

    def send(self, rows, stamp, arrival, grid=GRID, singly=False, **keywords):
        for part in np.split(rows, len(rows) if singly else 1):
            readings = Readings.of(part, grid.truth[part], stamp)
            self.scans += self.stream.take(readings, arrival, **keywords)

    def switch(self, closed, stamp, arrival):
        self.scans += self.stream.set_switch("branch-7", closed, stamp, arrival)

    def end(self):
        self.scans += self.stream.flush()
        return self.scans[-1]

    @property
    def raised(self):
        return [e for scan in self.scans for e in scan.events if e.state == "raised"]


@pytest.mark.parametrize("singly", [False, True])
def test_one_right_stamp_among_fast_sources_expires_nothing(singly):
    run = Run()
    for k in range(8):
        if k == 4:
            run.send(ALL[:41], NOW + 100 + k, NOW + k, singly=singly)
            run.send(ALL[41:42], NOW + k, NOW + k + 0.01)
            run.send(ALL[42:], NOW + 100 + k, NOW + k + 0.02, singly=singly)
        else:
            run.send(ALL, NOW + 100 + k, NOW + k, singly=singly)
    assert run.end().residuals.used.all() and not run.raised


@pytest.mark.parametrize("offset_s", [-90, 90, -4000])
@pytest.mark.parametrize("from_scan", [0, 5])
@pytest.mark.parametrize(("stray", "right"), [(FEW, MOST), (MOST, FEW)])
@pytest.mark.parametrize("stray_first", [False, True])
def test_a_stray_clock_is_used_and_raises_one_alarm(offset_s, from_scan, stray, right, stray_first):
    run = Run()
    for k in range(100):
        off = offset_s * (from_scan <= k < 90)
        parts = [(right, NOW + k), (stray, NOW + k + off)][:: -1 if stray_first else 1]
        for place, (rows, stamp) in enumerate(parts):
            run.send(rows, stamp, NOW + k + 0.01 * place)
        if k == 80:
            last = run.end()
            assert last.residuals.used.all() and last.time == pytest.approx(NOW + k, abs=0.1)
            assert abs(last.residuals.time - last.time).max() < 1.5
    (alarm,) = run.raised
    assert (alarm.kind, alarm.points) == ("clock", [GRID.points.ids[row] for row in stray])
    assert alarm.details["offset_s"] == pytest.approx(offset_s, abs=1.5)
    assert not run.end().alarms and run.scans[-1].time == NOW + 99


def test_a_source_label_carries_the_clock_to_its_rare_points_and_their_silence():
    labels = tuple("rtu" if row in FEW else "" for row in ALL)
    run = Run(GRID.but(points=replace(GRID.points, source=labels)), on_change=["v1"])
    for k in range(80):
        run.send(MOST, NOW + k, NOW + k)
        if k < 10:
            run.send(FEW[k > 0 :], NOW + k - 90, NOW + k + 0.01)
    clock, stale = run.raised
    assert "source rtu" in clock.message and "v1" in clock.points
    assert (stale.kind, len(stale.points)) == ("stale", len(FEW))


def test_a_gateway_that_catches_up_is_no_slow_clock():
    run = Run()
    for k in range(60):
        run.send(MOST, NOW + k, NOW + k)
        for late in range(5, 56) if k == 55 else [k] * (not 5 <= k < 55):
            run.send(FEW, NOW + late, NOW + k + 0.01 + late * 1e-3)
    assert not run.raised and run.end().residuals.used.all()


@pytest.mark.parametrize("scans_before", [5, 500])
@pytest.mark.parametrize("singly", [False, True])
def test_a_simulator_run_again_is_followed_within_three_scans(scans_before, singly):
    run = Run(on_change=["p4"])
    run.send(ALL, scans_before - 2, NOW)
    run.switch(False, scans_before - 1, NOW + 1)
    run.send(ALL, scans_before - 1, NOW + 1, OPEN)
    loaded, periodic = GRID.but(load_scale=1.2), ALL[GRID.points.index["p4"] != ALL]
    run.switch(True, 0, NOW + 5)
    for k in range(3):
        run.send(periodic if k else ALL, k, NOW + 5 + k, loaded, singly)
    last = run.end()
    assert last.time == 2 and "new run" in last.notes[0] and last.closed.all()
    assert_same_state(last, (loaded.vm_pu, loaded.va_deg))
    run.switch(False, 3, NOW + 8)
    run.send(ALL, 3, NOW + 8, OPEN)
    assert run.end().time == 3 and not run.scans[-1].closed[6] and not run.raised


def test_a_burst_of_redelivered_scans_is_no_new_run():
    run = Run()
    for k in range(20):
        run.send(ALL, NOW + k, NOW + k)
    for k in range(10, 19):
        run.send(ALL, NOW + k, NOW + 19.5 + k * 1e-3)
    assert len(run.scans) == 20 and run.stream.tracker.skipped == 9 * 82


@pytest.mark.parametrize("start", [0.0, 1.7e9])
def test_a_reading_without_a_time_joins_simulated_or_historical_ones(start):
    run = Run()
    run.send(ALL, start, NOW)
    run.send(ALL[:1], np.nan, NOW + 5)
    assert start < run.end().time < start + 0.01
    run.send(ALL, start + 1, NOW + 6)
    assert run.end().time == start + 1 and not run.stream.tracker.skipped and not run.raised


def test_one_dead_clock_does_not_take_the_untimed_points_along():
    run = Run()
    for k in range(6):
        run.send(ALL[:1], 1.7e9 + k, NOW + k)
        run.send(ALL[1:], np.nan, NOW + k + 0.01)
    assert run.end().time == pytest.approx(NOW + 5, abs=0.1)
    assert [(alarm.kind, alarm.points) for alarm in run.raised] == [("clock", ["v1"])]


def test_untimed_readings_that_waited_are_not_current():
    run = Run()
    run.send(ALL, np.nan, NOW, waited=True)
    assert not run.stream.flush() and run.stream.tracker.skipped == 82
    run.send(ALL, np.nan, NOW + 1)
    run.send(ALL, np.nan, NOW + 40, GRID.but(load_scale=1.1), waited=True)
    assert run.end().time == NOW + 1


def test_a_retained_reading_keeps_its_age():
    run = Run()
    run.send(ALL[:1], NOW - 3600, NOW, waited=True)
    run.send(ALL[1:], NOW, NOW + 0.01)
    assert [(alarm.kind, alarm.points) for alarm in run.end().alarms] == [("stale", ["v1"])]


@pytest.mark.parametrize("with_memory", [False, True])
def test_a_switch_stamped_ahead_does_not_outrank_the_next_even_after_a_restart(with_memory):
    run = Run()
    run.send(ALL, NOW, NOW)
    run.switch(False, NOW + 121, NOW + 1)
    run.switch(True, NOW + 2, NOW + 2)
    checkpoint = run.stream.tracker.checkpoint()
    assert checkpoint.switches == {"branch-7": (True, NOW + 2)} and run.end().closed[6]
    tracker = GRID.tracker()
    tracker.restore(checkpoint if with_memory else replace(checkpoint, memory={}))
    assert tracker.settle().closed[6]


@pytest.mark.parametrize("time", [None, 1.0, 1000.0])
@pytest.mark.parametrize("restored", [False, True])
def test_readings_from_before_a_switching_never_contradict_it(time, restored, rng):
    tracker = GRID.tracker()
    tracker.update_many(GRID.scan(rng), 0.0)
    tracker.settle()
    tracker.set_switch("branch-7", False, time)
    if restored:
        checkpoint, tracker = tracker.checkpoint(), GRID.tracker()
        tracker.restore(checkpoint)
    result = tracker.settle()
    assert not result.alarms and not result.closed[6]


def test_a_switching_on_a_slow_clock_outdates_the_readings_too():
    run = Run()
    run.send(ALL, NOW, NOW)
    run.switch(False, NOW - 89, NOW + 1)
    assert not run.end().closed[6] and not run.raised


def test_readings_take_milliseconds_and_iso_times():
    for time in (1766200000000, [1766200000000.0] * 2, "2025-12-20T03:06:40Z"):
        assert Readings.of([0, 1], 1.0, time).time.tolist() == [1766200000.0] * 2
    with pytest.raises(gridtrack.InputError, match="not Unix seconds"):
        Readings.of([0], 1.0, 1.7662e18)


def test_points_that_never_report_raise_an_alarm():
    run = Run(on_change=["q9"])
    for k in range(70):
        run.send(np.setdiff1d(ALL, [GRID.points.index[name] for name in ("p4", "q9")]), k, NOW + k)
    (alarm,) = run.raised
    assert (alarm.kind, alarm.points, alarm.time) == ("stale", ["p4", "q9"], 60.5)
    assert "never reported" in alarm.message


def test_a_stream_that_hears_nothing_at_all_says_so_and_then_takes_any_clock():
    run = Run(now=NOW)
    (scan,) = run.stream.tick(NOW + 1000)
    assert [len(alarm.points) for alarm in scan.alarms if alarm.kind == "stale"] == [82]
    run.send(ALL, 0, NOW + 1001)
    assert run.end().time == 0 and not run.scans[-1].alarms


@pytest.mark.parametrize("all_come", [False, True])
def test_the_grid_is_not_called_unobservable_while_stations_are_still_joining(all_come):
    run, stations = Run(), np.array_split(ALL, 8)[: 8 if all_come else 2]
    for k in range(len(stations)):
        run.send(np.concatenate([stations[0], *stations[1:][k - 1 : k]]), NOW + k / 5, NOW + k / 5)
    run.scans += run.stream.tick(NOW + 20)
    assert [alarm.kind for alarm in run.raised] == ([] if all_come else ["unobservable"])


def test_a_tap_without_a_time_that_waited_at_the_broker_is_not_lost():
    grid = standard("case14")
    points = grid.points.joined(plan(grid.network, [("tap", Kind.TAP, 9, 1e-3)]))
    stream = gridtrack.Stream(gridtrack.Tracker(grid.network, points))
    stream.take(gridtrack.Readings.of([82], 0.95, np.nan), 1.8e9, waited=True)
    stream.tick(1.8e9 + 1)
    (*_, result) = stream.take(
        gridtrack.Readings.of(np.arange(82), grid.truth, 1.8e9 + 2), 1.8e9 + 2
    )
    assert [alarm.details["modelled"] for alarm in result.alarms] == pytest.approx([0.95])


def test_a_pseudo_table_is_aged_by_the_clock_that_the_sources_now_have(tmp_path):
    (table := tmp_path / "pseudo.csv").write_text(
        f"id,quantity,bus,value,time\nown,v,8,1.09,{NOW - 4000}\n"
        f"p,p,8,0,{NOW - 4000}\nq,q,8,17.6,{NOW - 4000}\n"
    )
    near = {"v8", "p8", "q8", "p7", "q7", "pf14", "qf14"}
    rows = np.flatnonzero([name not in near for name in GRID.points.ids])
    deviations, unlimited = [], gridtrack.External(from_case=False, enforce_limits=False)
    for first_stamp in (NOW - 4000, NOW):  # the second clock is set back after five scans
        run = Run(pseudo=gridtrack.read_pseudo(table, GRID.network), external=unlimited)
        for k in range(10):
            run.send(rows, (first_stamp if k < 5 else NOW - 4000) + k, NOW + k)
        assert run.end().pseudo_measurements
        deviations.append(run.end().vm_std_pu[7])
    assert deviations[1] == pytest.approx(deviations[0], rel=1e-3)
