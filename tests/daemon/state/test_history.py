"""The history: what it gives back, what it drops, and what it does when its file fails."""

import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

import gridtrack
from gridtrack import Alarm
from gridtrackd.config.settings import StateSettings
from gridtrackd.state.history import History, Layout, Unavailable, history_path, thinning

START = 1_790_000_000
DAY_S = 86_400
FAULT = Alarm("bad_data", "Wrong.", ["pf7"], id="a")


@pytest.fixture
def scan(site, rng):
    return gridtrack.estimate(site.network, site.points, site.values(noise=rng))


@pytest.fixture
def layout(site):
    return Layout.of(site.network, site.points)


def fill(history, layout, scan, seconds, faulty=()):
    """Each scan's first voltage tells its second. Returns the largest size of the files."""
    most_bytes, was_faulty = 0, False
    for count, second in enumerate(seconds):
        alarms = [replace(FAULT, id=str(second))] if second in faulty else []
        events = [FAULT] if alarms or was_faulty else []
        voltages, was_faulty = np.append(second, scan.vm_pu[1:]), bool(alarms)
        changed = {"time": START + second, "vm_pu": voltages, "alarms": alarms, "events": events}
        history.note(replace(scan, **changed), layout)
        if count % 40 == 0:
            with history.archive():
                files = history._path.parent.glob(f"{history._path.name}*") if history._path else ()
                most_bytes = max(most_bytes, sum(file.stat().st_size for file in files))
    return most_bytes


def kept(history, most=10**9):
    with history.archive() as archive:
        series = archive.series([("vm_pu", "1")], 0, 2e9, most)
    assert series.values[0] == pytest.approx(series.time - START)
    return series.values[0]


def test_a_scan_comes_back_whole_after_a_restart(site, scan, layout):
    with History(StateSettings(site.state)) as history:
        history.note(replace(scan, time=START, alarms=[FAULT]), layout)
        history.note(replace(scan, time=START + 5), layout)
    with History(StateSettings(site.state)).archive() as archive:
        frame, later = (archive.frame_at(START + second, layout) for second in (4, 5))
    assert (frame.time, frame.alarms, later.time, later.alarms) == (START, [FAULT], START + 5, [])
    assert (frame.summary.objective, frame.summary.dof) == (scan.objective, scan.dof)
    for name, column in frame.columns.items():
        (owner,) = (one for one in (scan, scan.flows, scan.residuals) if hasattr(one, name))
        np.testing.assert_allclose(column, getattr(owner, name), rtol=1e-6, atol=1e-30)


def test_old_scans_are_read_by_id_when_the_points_have_changed(site, scan, layout):
    history = History(StateSettings())
    history.note(replace(scan, time=START), layout)
    points = site.points.select(np.arange(len(site.points))[:0:-1])
    points = replace(points, ids=("new", *points.ids[1:]))
    values = dict(zip(points.ids, scan.residuals.measured[:0:-1] + 0.001, strict=True))
    changed = Layout.of(site.network, points)
    history.note(replace(gridtrack.estimate(site.network, points, values), time=START + 1), changed)
    with history.archive() as archive:
        measured = archive.frame_at(START, changed).columns["measured"]
        series = archive.series([("measured", "pf7"), ("measured", "new")], 0, 2e9, 10).values
    np.testing.assert_allclose(measured, [np.nan, *scan.residuals.measured[-2:0:-1]], rtol=1e-6)
    expected = [[values["pf7"] - 0.001, values["pf7"]], [np.nan, values["new"]]]
    np.testing.assert_allclose(series, expected, rtol=1e-6)


def test_under_the_cap_gaps_grow_with_age_and_a_brief_fault_stays(site, scan, layout):
    history = History(StateSettings(site.state, history_mb=3))
    seconds = sorted({*range(0, 30 * DAY_S, 600), *range(30 * DAY_S, 30 * DAY_S + 600), 999_001})
    most_bytes = fill(history, layout, scan, seconds, faulty={999_001})
    times = kept(history)
    assert 1.5e6 < most_bytes <= 3e6
    assert times[0] < DAY_S and 999_001 in times and list(times[-20:]) == seconds[-20:]
    age_s = seconds[-1] - times[:-1]
    assert (np.diff(times) <= np.maximum(600, age_s / 10)).all()
    assert 20 < len(kept(history, most=100)) <= 101 and kept(history, most=100)[-1] == seconds[-1]


def test_an_alarm_that_flaps_does_not_crowd_out_the_past(site, scan, layout):
    history = History(StateSettings(site.state, history_mb=3))
    flapping = range(DAY_S, DAY_S + 3000)
    seconds = [*range(0, DAY_S, 600), *flapping]
    assert fill(history, layout, scan, seconds, faulty=flapping[::2]) <= 3e6
    assert (kept(history) < DAY_S).sum() > 40


def test_age_alone_thins_and_ends_the_history(monkeypatch, scan, layout):
    monkeypatch.setattr(thinning, "MOST_STALENESS", 20)
    history = History(StateSettings(history_days=1000 / DAY_S))
    fill(history, layout, scan, range(2001))
    times = kept(history)
    assert 900 <= times[0] < 1100 and len(times) < 250 and times[-40] == 1961


def test_a_lower_cap_shrinks_the_file(site, scan, layout):
    with History(StateSettings(site.state, history_mb=6)) as history:
        fill(history, layout, scan, range(1800))
    assert history_path(site.state).stat().st_size > 3e6
    with History(StateSettings(site.state, history_mb=3)) as history:
        fill(history, layout, scan, [1800])
    assert history_path(site.state).stat().st_size < 2e6


def test_a_simulators_seconds_get_the_daemons_clock_and_zero_keeps_nothing(site, scan, layout):
    for megabytes, expected in ((3, 1), (0, 0)):
        history = History(StateSettings(history_mb=megabytes))
        history.note(replace(scan, time=3.0), layout)
        with history.archive() as archive:
            assert len(archive.series([], 1e9, 1e10, 10).time) == expected


def test_after_a_clock_is_set_back_the_last_scan_is_the_present(scan, layout):
    history = History(StateSettings())
    fill(history, layout, scan, [DAY_S, 1, 2])
    with history.archive() as archive:
        assert archive.present() == START + 2
    assert list(kept(history)) == [1, 2, DAY_S]


def test_a_damaged_or_deleted_file_is_begun_anew(site, scan, layout):
    (path := history_path(site.state)).write_bytes(b"not a database" * 100)
    history = History(StateSettings(site.state))
    with pytest.raises(Unavailable), history.archive():
        pass
    assert not history.ok and path.with_name(f"{path.name}.damaged").exists()
    fill(history, layout, scan, [1])
    assert history.ok and list(kept(history)) == [1]
    path.unlink()
    fill(history, layout, scan, [2])
    assert list(kept(history)) == [2] and path.exists()


def test_another_programs_database_is_left_alone(site, scan, layout):
    with closing(sqlite3.connect(path := history_path(site.state))) as database:
        database.execute("CREATE TABLE theirs (x)")
    before = path.read_bytes()
    with History(StateSettings(site.state)) as history:
        history.note(replace(scan, time=START), layout)
    assert not history.ok and path.read_bytes() == before
