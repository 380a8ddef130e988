"""Clocks that disagree, go back or are missing, through a real broker."""

import json
import time

import pytest

from tests.support.broker import needs_mosquitto, wait_until
from tests.support.harness import Embedded
from tests.support.schemas import validate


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


def test_a_simulator_run_again_is_followed_though_an_old_scan_was_queued(site, running, probe):
    probe.scan(site.values(), 500)
    for stamp in range(3):
        probe.send("measurement", {"time": stamp, "values": site.values(1.1)})
    estimate = probe.expect("estimate", time=2, settled=True)
    assert site.error_pu(estimate, 1.1) < 1e-7 and "new run" in estimate["notes"][0]


def test_a_position_stamped_ahead_is_overruled_after_a_restart_too(site, broker, probe):
    site.configure(broker.port, estimator={"use_inferred_positions": False})
    with Embedded(site):
        probe.scan(site.values(), time.time())
        probe.send("switch/branch-7", {"closed": False, "time": time.time() + 120})
        probe.send("switch/branch-7", {"closed": True, "time": time.time()})
        probe.scan(site.values(), time.time())
    with Embedded(site):
        assert site.error_pu(probe.scan(site.values(), time.time())) < 1e-7
    assert not probe.heard("alarm")


def test_a_telegraf_batch_that_spans_a_switching_raises_no_alarm(site, broker, probe):
    more = '[[input]]\ntopic = "gridtrack/telegraf"\nformat = "telegraf"'
    metrics = [
        {"name": "grid", "timestamp": stamp, "fields": site.values(opened=opened) | position}
        for stamp, opened, position in [
            (1, [], {}),
            (2, [], {}),
            (3, ["branch-7"], {"branch-7": 0}),
            (4, ["branch-7"], {}),
        ]
    ]
    with Embedded(site.configure(broker.port, more=more)):
        probe.send("telegraf", {"metrics": metrics})
        probe.expect("estimate", time=4, settled=True)
    assert [estimate["objective"] < 1e-6 for estimate in probe.heard("estimate")] == [True] * 4
    assert not probe.heard("alarm")


@needs_mosquitto
def test_untimed_readings_that_waited_in_the_session_are_not_published_as_current(
    site, broker, probe
):
    with Embedded(site.configure(broker.port)):
        probe.send("measurement", {"values": site.values()})
        before = probe.expect("estimate", settled=True)["time"]
    for name, value in site.values(1.1).items():  # several of the broker's windows
        probe.send(f"measurement/{name}", repr(value)).wait_for_publish()
    restarted_at = time.time()
    with Embedded(site):
        wait_until(lambda: site.error_pu(probe.heard("estimate")[-1], 1.1) < 1e-7)
        assert {estimate["time"] for estimate in probe.heard("estimate")} == {before}
        probe.send("measurement", {"values": site.values()})
        wait_until(lambda: probe.heard("estimate")[-1]["time"] > restarted_at)


@pytest.mark.parametrize("whole_scan", [False, True])
def test_the_running_test_is_published_counted_and_shown(site, running, probe, whole_scan):
    values = site.values()
    probe.scan(values, 0)
    wrong = {"pf7": values["pf7"] + 20}
    probe.send("measurement", {"time": 1, "values": values | wrong if whole_scan else wrong})
    suspicion = probe.expect("suspect", time=1, points=["pf7"])
    validate("suspect", suspicion)
    assert suspicion["objective"] > suspicion["threshold"]
    assert site.metrics()["suspicions_total"] == 1
    assert json.loads(site.get("/dashboard/state")[1])["suspicion"]["points"] == ["pf7"]
