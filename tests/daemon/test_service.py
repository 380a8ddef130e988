"""Through a real broker, with a plain client, against power-flow solutions."""

import asyncio
import json
import random
import shutil
import subprocess
import threading
import time

import numpy as np
import pytest

import gridtrack
from gridtrackd.service import Service
from tests.support.broker import HOST, MOSQUITTO, wait_until
from tests.support.harness import (
    PATIENT,
    Daemon,
    Embedded,
    Firehose,
    Probe,
    publish_packet,
    unaccounted_readings,
)
from tests.support.payloads import malformed
from tests.support.schemas import validate


def spoiled(values):
    return values | {"pf7": values["pf7"] + 20}


@pytest.mark.skipif(not shutil.which("mosquitto_pub"), reason="needs mosquitto_pub")
def test_estimate_gross_error_and_switching_with_mosquitto_pub(site, broker, running, probe):
    def pub(topic, text):
        command = ["mosquitto_pub", "-h", HOST, "-p", str(broker.port), "-q", "1"]
        subprocess.run([*command, "-t", f"gridtrack/{topic}", "-m", text], check=True)

    def scan(values, stamp):
        pub("measurement", json.dumps({"time": stamp, "values": values}))
        return probe.expect("estimate", time=stamp, settled=True)

    assert site.error_pu(scan(site.values(), 0)) < 1e-7
    assert site.error_pu(scan(spoiled(site.values()), 1)) < 1e-7
    raised = probe.expect("alarm", state="raised")
    assert (raised["kind"], raised["points"]) == ("bad_data", ["pf7"])
    assert probe.heard("alarms")[-1] == [raised] == json.loads(site.get("/alarms")[1])
    scan(site.values(), 2)
    assert probe.expect("alarm", state="cleared")["id"] == raised["id"]

    with_switch = {"opened": ["branch-7"]}
    probe.send("switch/branch-7", "open")
    assert site.error_pu(probe.scan(site.values(**with_switch), 3), **with_switch) < 1e-7
    assert [a["id"] for a in probe.heard("alarm") if a["kind"] == "bad_data"] == [raised["id"]] * 2
    assert probe.heard("alarms")[-1] == []


def test_every_payload_fits_its_schema_and_the_retained_ones_are_kept(site, broker, running, probe):
    probe.send("measurement/pf77", "1")
    estimate = probe.scan(spoiled(site.values()), 1)
    bus = probe.expect("bus/14", seq=estimate["seq"])
    assert bus["vm_pu"] == estimate["bus"]["vm_pu"][13]
    flows = probe.expect("estimate/branches", seq=estimate["seq"])["branch"]
    assert flows["p_from_mw"][6] == pytest.approx(site.values()["pf7"], abs=1e-4)
    assert "did you mean 'pf7'" in probe.expect("rejected", cause="unknown_id")["reason"]
    assert probe.messages["alarm"][0].qos == 1
    for topic in list(probe.messages):
        for payload in probe.heard(topic):
            validate(topic, payload)
    expected = {"estimate", "estimate/branches", "alarms", "status"}
    expected |= {f"bus/{bus}" for bus in range(1, 15)}
    with Probe(broker.port) as late:
        wait_until(lambda: late.messages.keys() >= expected)
        assert late.messages.keys() == expected


def test_a_dead_bus_is_null(site, running, probe):
    probe.send("switch/branch-17", {"closed": False, "time": 2})
    probe.send("switch/branch-20", {"closed": False, "time": 2})
    bus = probe.scan(site.values(opened=["branch-17", "branch-20"]), 2)["bus"]
    assert (bus["vm_pu"][13], bus["energised"][13]) == (None, False)


def test_single_readings_give_tracking_estimates_that_are_not_retained(site, broker, probe):
    with Embedded(site.configure(broker.port, estimator=PATIENT)):
        probe.scan(site.values(), 0)
        *first, last = site.values(1.01).items()
        for name, value in first:
            probe.send(f"measurement/{name}", {"value": value, "time": 1})
        assert site.error_pu(probe.expect("estimate", time=1, settled=False), 1.01) < 0.01
        with Probe(broker.port) as late:
            assert late.expect("estimate")["settled"]
        probe.send(f"measurement/{last[0]}", {"value": last[1], "time": 1})
        assert site.error_pu(probe.expect("estimate", time=1, settled=True), 1.01) < 1e-7


def test_a_quiet_time_closes_a_scan_of_bare_numbers(site, running, probe):
    for name, value in list(site.values().items())[:-1]:
        probe.send(f"measurement/{name}", repr(value))
    estimate = probe.expect("estimate", settled=True, observable=True)
    assert site.error_pu(estimate) < 1e-7
    assert abs(estimate["time"] - time.time()) < 60


def test_http_routes(site, running, probe):
    assert site.get("/residuals")[0] == 503
    values = spoiled(site.values())
    probe.scan(values, 1)
    probe.send("measurement", {"time": 0, "values": {"v1": 1.0, "v2": None}})
    wait_until(lambda: site.metrics()["readings_skipped_total"] == 1)
    metrics = site.metrics()
    assert unaccounted_readings(metrics) == 0
    assert (metrics["readings_taken_total"], metrics["readings_refused_total"]) == (82, 1)
    assert metrics["alarms_active"] == metrics["broker_connected"] == metrics["ready"] == 1
    assert metrics["settle_seconds_count"] == 1 <= metrics["update_seconds_count"]
    assert metrics["objective"] < 1e-6 < metrics["objective_threshold"]
    assert "pf7" not in site.get("/metrics")[1]
    [row] = json.loads(site.get("/residuals?id=pf7")[1])["residuals"]
    assert (row["measured"] - row["estimated"], row["used"]) == (pytest.approx(20, abs=1e-4), False)
    assert len(json.loads(site.get("/residuals?worst=3")[1])["residuals"]) == 3
    statuses = [site.get(f"/residuals?{query}")[0] for query in ("id=x", "worst=-1", "wrst=1")]
    assert statuses == [404, 400, 400]
    assert {route.method for route in running.service.app.router.routes()} <= {"GET", "HEAD"}


@pytest.mark.skipif(not MOSQUITTO, reason="the embedded broker would take minutes")
def test_100_000_malformed_messages_change_no_estimate(site, broker, probe):
    noise, chance = np.random.default_rng(1), random.Random(1)
    scans = [site.values(1 + number / 100, noise=noise) for number in range(10)]
    good = [
        (f"measurement/{name}", json.dumps({"value": value, "time": stamp}).encode())
        for stamp, values in enumerate(scans)
        for name, value in values.items()
    ]
    mixed = [m for one in good for m in [*(malformed(chance) for _ in range(122)), one]]
    site.configure(broker.port, estimator=PATIENT, limits={"backlog_s": 60})
    with Daemon(site) as daemon, Firehose(broker.port) as hose:
        daemon.ready()
        hose.send(b"".join(publish_packet(*message) for message in mixed))
        wait_until(lambda: len(probe.messages["estimate/branches"]) == len(scans), 300)
        probe.expect("estimate", time=9, settled=True)
        assert site.metrics()["readings_refused_total"] == len(mixed) - len(good) > 100_000
    settled = [estimate for estimate in probe.heard("estimate") if estimate["settled"]]
    for estimate, values in zip(settled, scans, strict=True):
        alone = gridtrack.estimate(site.network, site.points, values)
        assert estimate["bus"]["vm_pu"] == pytest.approx(alone.vm_pu, abs=1e-7)
        assert estimate["bus"]["va_deg"] == pytest.approx(alone.va_deg, abs=1e-5)
    assert len(probe.messages["rejected"]) < 5000


def test_a_restart_resumes_positions_and_alarms_and_treats_readings_as_old(site, broker, probe):
    opened = {"opened": ["branch-7"]}
    site.configure(broker.port, estimator={"use_inferred_positions": False})
    with Embedded(site):
        probe.send("switch/branch-7", {"closed": False, "time": 0})
        values = site.values(**opened)
        probe.scan(values | {"pf1": values["pf1"] + 30}, 1)
        raised = probe.expect("alarm", points=["pf1"])
    with Embedded(site):
        assert json.loads(site.get("/alarms")[1]) == [raised]
        assert site.error_pu(probe.scan(site.values(1.02, **opened), 2), 1.02, **opened) < 1e-7
        probe.expect("alarm", id=raised["id"], state="cleared")
    assert [alarm["state"] for alarm in probe.heard("alarm")] == ["raised", "cleared"]
    with Embedded(site):
        probe.send("measurement/v1", {"value": 1.06, "time": 5000})
        assert not probe.expect("estimate", time=5000)["observable"]
        assert "pf1" in probe.expect("alarm", kind="stale")["points"]


def test_a_retained_position_does_not_undo_a_newer_one(site, broker, probe):
    probe.send("switch/branch-7", "open", retain=True).wait_for_publish()
    site.configure(broker.port, estimator={"use_inferred_positions": False})
    with Embedded(site):
        wait_until(lambda: site.metrics()["switch_events_total"])
        opened = {"opened": ["branch-7"]}
        assert site.error_pu(probe.scan(site.values(**opened), 1), **opened) < 1e-7
        probe.send("switch/branch-7", "closed")
        probe.scan(site.values(), 2)
    with Embedded(site):
        wait_until(lambda: site.metrics()["switch_events_total"])
        assert site.error_pu(probe.scan(site.values(), 3)) < 1e-7


def test_a_reload_takes_a_good_config_and_refuses_a_bad_one(site, broker, running, probe):
    def reload():
        before = site.metrics()["config_reloads_total"]
        running.call(running.service.reload)
        wait_until(lambda: site.metrics()["config_reloads_total"] > before)

    opened = {"opened": ["branch-7"]}
    probe.send("switch/branch-7", {"closed": False, "time": 0})
    before = probe.scan(site.values(**opened), 1)
    site.configure(broker.port, estimator={"zero_injection": ["no such bus"]})
    reload()
    assert probe.scan(site.values(**opened), 2)["dof"] == before["dof"]

    header, dropped, *rows = (site.folder / "points.csv").read_text().splitlines()
    (site.folder / "points.csv").write_text("\n".join([header, *reversed(rows)]))
    more = '[[input]]\ntopic = "gridtrack/lab"\ntime = "t"'
    site.configure(broker.port, more, estimator={"use_inferred_positions": False})
    reload()
    values = site.values(1.01, **opened)
    del values[dropped.partition(",")[0]]
    wait_until(lambda: probe.send("lab", values | {"t": 3}) and running.service.last_scan)
    after = probe.expect("estimate", time=3, settled=True)
    assert site.error_pu(after, 1.01, **opened) < 1e-7
    assert (after["dof"], after["seq"] > before["seq"]) == (before["dof"] - 1, True)


def test_an_internal_fault_raises_diverged_and_heals(site, running, probe, monkeypatch):
    probe.send("switch/branch-7", {"closed": False, "time": 0})
    with monkeypatch.context() as patch:
        patch.setattr(gridtrack.Stream, "take", lambda *_: 1 / 0)
        probe.send("measurement", {"time": 1, "values": site.values()})
        raised = probe.expect("alarm", kind="diverged", state="raised")
    assert not probe.messages["estimate"]
    estimate = probe.scan(site.values(opened=["branch-7"]), 2)
    assert site.error_pu(estimate, opened=["branch-7"]) < 1e-7
    assert not estimate["inferred_positions"]
    probe.expect("alarm", id=raised["id"], state="cleared")


def test_health_answers_and_status_waits_while_kernels_compile(site, broker, probe, monkeypatch):
    compiled = threading.Event()
    monkeypatch.setattr("gridtrack.rehearsal.warm_up", compiled.wait)
    with Embedded(site.configure(broker.port), ready=False):
        wait_until(lambda: site.get("/healthz")[0] == 200)
        status, body = site.get("/readyz")
        assert (status, "kernels" in body, probe.heard("status")) == (503, True, [])
        compiled.set()
        probe.expect("status", state="online")
    probe.expect("status", state="offline")


def test_a_busy_http_port_is_named(site, broker):
    site.configure(http={"port": broker.port})
    with pytest.raises(gridtrack.InputError, match=f"{broker.port}: Address already in use"):
        asyncio.run(Service(site.settings()).run())


def test_restored_readings_expire_when_no_source_returns(site, broker):
    site.configure(broker.port, estimator={"stale_after_s": 2, "fresh_for_s": 1})
    with Embedded(site), Probe(broker.port) as probe:
        probe.scan(site.values(), 1.0)
    with Probe(broker.port) as probe, Embedded(site):
        assert wait_until(lambda: any("stale" in str(active) for active in probe.heard("alarms")))
