"""The daemon as a process: signals, logs, systemd, a full disk, kills and a flood."""

import json
import re
import resource
import signal
import socket
import tempfile
import threading

import psutil
import pytest

import gridtrack
from gridtrackd.state.logs import read_alarms
from tests.support.broker import needs_mosquitto, wait_until
from tests.support.harness import PATIENT, Daemon, Embedded
from tests.support.wire import fault_run, flood_run


@pytest.fixture
def notifications(monkeypatch):
    """Stands in for systemd, and returns a function that gives all it has been told."""
    with (
        tempfile.TemporaryDirectory() as short_path,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener,
    ):
        listener.bind(f"{short_path}/notify")
        monkeypatch.setenv("NOTIFY_SOCKET", f"{short_path}/notify")
        monkeypatch.setenv("WATCHDOG_USEC", "150000")
        monkeypatch.delenv("WATCHDOG_PID", raising=False)
        heard = []

        def listen():
            while data := listener.recv(1000):
                heard.extend(data.decode().split("\n"))

        thread = threading.Thread(target=listen)
        thread.start()
        yield heard
        listener.sendto(b"", f"{short_path}/notify")
        thread.join()


def test_signals_logs_and_systemd(site, broker, probe, notifications):
    site.configure(broker.port, estimator=PATIENT)
    with Daemon(site) as daemon:
        daemon.ready()
        site.config.write_text("[network]\ncase = 1\n")
        daemon.process.send_signal(signal.SIGHUP)
        wait_until(lambda: "keeping the old config" in daemon.log())
        for _ in range(500):
            probe.send("measurement/\u202enobody", "1")
        values = site.values() | {"pf7": 0.0}
        del values["v14"]  # leaves the scan open
        probe.send("measurement", {"time": 1, "values": values})
        wait_until(lambda: site.metrics()["readings_taken_total"])
        daemon.process.terminate()
        assert daemon.process.wait(60) == 0
    assert site.error_pu(probe.expect("estimate", settled=True)) < 1e-7
    probe.expect("status", state="offline")
    assert [alarm.id for alarm in read_alarms(site.state)] == [probe.expect("alarm")["id"]]
    events = [json.loads(line)["event"] for line in daemon.log().splitlines()]
    assert 1 <= events.count("message refused") < 50
    assert events[-1] == "stopped"
    states = [n for n in notifications if n.startswith(("READY", "RELOADING", "STOPPING"))]
    assert states == ["READY=1", "RELOADING=1", "READY=1", "STOPPING=1"]


def test_a_bad_config_exits_2_with_all_its_errors(site):
    with Daemon(site.configure(mqtt={"prot": 1}, estimator={"method": "x"})) as daemon:
        assert daemon.process.wait(60) == 2
    assert "did you mean 'port'" in daemon.log()
    assert "method" in daemon.log()
    assert "Traceback" not in daemon.log()


def test_an_unknown_switch_in_an_input_stops_the_start_with_its_line(site, broker):
    site.configure(broker.port, '[[input]]\ntopic = "lab"\nswitches = { branch-77 = "q" }')
    with Daemon(site) as daemon:
        assert daemon.process.wait(60) == 2
    assert "line 12: [[input]] 1 switches: unknown id 'branch-77'" in daemon.log()


def test_the_watchdog_starves_while_the_worker_is_stuck(
    site, broker, probe, notifications, monkeypatch
):
    released, take = threading.Event(), gridtrack.Stream.take

    def stuck_s():
        return int(re.search(r"stuck for (\d+) s|$", site.get("/healthz")[1])[1] or 0)

    with Embedded(site.configure(broker.port, limits={"stuck_after_s": 1})):
        wait_until(lambda: "WATCHDOG=1" in notifications)
        monkeypatch.setattr(
            gridtrack.Stream, "take", lambda *a, **k: released.wait() and take(*a, **k)
        )
        probe.send("measurement/v1", "1")
        try:
            wait_until(lambda: stuck_s() >= 2)
            notifications.clear()
            cleared_at_s = stuck_s()
            wait_until(lambda: stuck_s() > cleared_at_s)
            assert "WATCHDOG=1" not in notifications
        finally:
            released.set()
        wait_until(lambda: "WATCHDOG=1" in notifications)


@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="needs Linux")
def test_estimation_goes_on_while_nothing_can_be_written_and_a_kill_says_offline(
    site, broker, probe
):
    with Daemon(site.configure(broker.port, state={"save_interval_s": 0.1})) as daemon:
        limit = psutil.Process(daemon.ready().process.pid).rlimit
        usual = limit(resource.RLIMIT_FSIZE)
        limit(resource.RLIMIT_FSIZE, (8000, usual[1]))  # room for the log, none for the state
        assert site.error_pu(probe.scan(site.values() | {"pf7": 0.0}, 1)) < 1e-7
        raised = probe.expect("alarm", points=["pf7"])
        assert site.metrics()["state_ok"] == 0
        assert daemon.log().count("cannot save state") == 1
        limit(resource.RLIMIT_FSIZE, (0, usual[1]))  # none for the log either
        probe.send("measurement/nobody", "1")
        probe.expect("rejected", cause="unknown_id")
        limit(resource.RLIMIT_FSIZE, usual)
        wait_until(lambda: site.metrics()["state_ok"])
    assert [alarm.id for alarm in read_alarms(site.state, active_only=True)] == [raised["id"]]
    probe.expect("status", state="offline")


@needs_mosquitto
def test_broker_restarts_and_kills_lose_nothing(tmp_path):
    result = fault_run.run(tmp_path, restarts=2, kills=2, seed=1)
    assert fault_run.passed(result), result


@needs_mosquitto
def test_a_flood_is_shed_and_counted(tmp_path):
    result = flood_run.run(
        tmp_path, "case14", seconds=1.5, factor=10, limits={"backlog_readings": 20_000}
    )
    assert flood_run.passed(result), result
    assert result["readings_shed"] > 0
