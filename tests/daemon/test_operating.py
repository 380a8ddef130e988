"""Operators' commands by topic, command line and HTTP; limit alarms; metrics by bus."""

import http.client
import json
import time

import pytest

from gridtrack import InputError, Stream
from gridtrackd.config.grid import load_grid
from gridtrackd.config.settings import StateSettings
from gridtrackd.engine.desk import Desk
from gridtrackd.ingest.commands import parse_command
from gridtrackd.output.metrics import Metrics
from gridtrackd.state.store import Store
from tests.support.broker import wait_until
from tests.support.harness import Embedded, Probe, Site
from tests.support.process import Command
from tests.support.schemas import validate

TOKEN = "a-token-for-the-tests"
BEARER = {"Authorization": f"Bearer {TOKEN}"}


@pytest.fixture
def probe(broker):
    with Probe(broker.port, (*Probe.OUTPUTS, "command/result")) as client:
        yield client


@pytest.fixture
def site(tmp_path, broker):
    options = {"confirm_alarms": False, "fresh_for_s": 600, "stale_after_s": 900}
    return Site(tmp_path).configure(broker.port, http={"token": TOKEN}, estimator=options)


def order(probe, **command):
    request = str(time.monotonic_ns())
    probe.send("command", command | {"request": request})
    result = probe.expect("command/result", request=request)
    validate("command/result", result)
    assert result.items() >= command.items()
    return result


def post(site, body, **headers):
    connection = http.client.HTTPConnection("127.0.0.1", site.http_port, timeout=30)
    data = body if isinstance(body, bytes) else json.dumps(body)
    connection.request("POST", "/command", data, {"Content-Type": "application/json"} | headers)
    with connection.getresponse() as response:
        return response.status


def active(site):
    return json.loads(site.get("/alarms")[1])


def faulty(site, **more):
    values = site.values(**more)
    return values | {"pf7": values["pf7"] + 30}


def test_acknowledging_and_suspending_outlast_a_reload_and_a_restart(cli, site, probe):
    with Embedded(site) as daemon:
        whole = probe.scan(site.values(), 1)["dof"]
        probe.scan(faulty(site), 2)
        alarm = probe.expect("alarm", state="raised", acknowledged=False)
        assert cli("acknowledge", site.config, alarm["id"]).status == 0
        wait_until(lambda: probe.heard("alarms")[-1] == [alarm | {"acknowledged": True}])
        assert cli("suspend", site.config, "v3").status == 0
        daemon.call(daemon.service.reload)
        wait_until(lambda: site.metrics()["config_reloads_total"])
        assert probe.scan(faulty(site), 3)["dof"] == whole - 2
    assert f"[{alarm['id']}, acknowledged]" in cli("alarms", site.config, "--active").out
    with Embedded(site):
        assert probe.scan(faulty(site), 4)["dof"] == whole - 2
        assert active(site) == [alarm | {"acknowledged": True}]
        assert site.metrics()["points_suspended"] == 1
        assert cli("resume", site.config, "v3").status == 0
        assert probe.scan(site.values(), 5)["dof"] == whole
        probe.scan(faulty(site), 6)
        assert [one["acknowledged"] for one in active(site)] == [False]
        refused = cli("acknowledge", site.config, alarm["id"])
        assert refused.status == 2 and "no active alarm" in refused.err
        assert "did you mean" in cli("suspend", site.config, "pf77").err
    logged = json.loads(cli("alarms", site.config, "--commands", "--json").out)
    assert [one["action"] for one in logged] == ["acknowledge", "suspend", "resume"]
    assert "suspend v3 (over MQTT" in cli("alarms", site.config, "--commands").out
    stopped = cli("reset", site.config)
    assert stopped.status == 1 and "nothing was sent" in stopped.err


def test_a_reset_forgets_readings_and_alarms_but_not_positions_or_suspensions(site, probe):
    values = faulty(site, opened=["branch-4"])
    with Embedded(site):
        probe.send("switch/branch-4", {"closed": False, "time": 1})
        order(probe, action="suspend", point="v3")
        before = probe.scan(values, 1)
        assert order(probe, action="reset")["ok"]
        probe.expect("alarm", state="cleared", points=["pf7"])
        assert active(site) == []
    with Embedded(site):
        probe.send("measurement/v1", {"value": 1.06, "time": 2})
        assert not probe.expect("estimate", time=2)["observable"]
        assert site.metrics()["ready"] and 'total{kind="diverged"} 0.0' in site.get("/metrics")[1]
        after = probe.scan(values, 3)
        assert after["dof"] == before["dof"] and after["inferred_positions"] == {}
        assert site.error_pu(after, opened=["branch-4"]) < 1e-6


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b"reset", "JSON object"),
        (b"\xff", "JSON object"),
        (b'{"action": ["reset"]}', "JSON object"),
        (b"[" * 4000, "JSON object"),
        (b" " * 5000, "at most"),
        (b"{}", "must be one of"),
        (b'{"action": "supend"}', "did you mean"),
        (b'{"action": "suspend", "alarm": "a"}', 'needs "point"'),
        (b'{"action": "reset", "point": "v1"}', 'takes no "point"'),
    ],
)
def test_a_wrong_command_has_its_reason(payload, reason):
    assert reason in parse_command(payload, 0, "mqtt").problem


def test_wrong_and_retained_commands_are_answered_and_change_nothing(cli, site, probe):
    probe.send("command", {"action": "suspend", "point": "v3"}, retain=True).wait_for_publish()
    with Embedded(site):
        assert "retained" in probe.expect("command/result", ok=False)["reason"]
        assert not order(probe, action="explode")["ok"]
        assert site.metrics()["points_suspended"] == 0
    assert "No commands" in cli("alarms", site.config, "--commands").out


def test_a_command_that_was_stored_but_not_worked_off_is_obeyed_at_the_next_start(site, probe):
    store = Store(StateSettings(site.state), Metrics())
    store.load()
    store.keep([parse_command(b'{"action": "suspend", "point": "v3"}', time.time(), "mqtt")])
    store.close()
    with Embedded(site):
        probe.expect("command/result", point="v3", ok=True)
        assert site.metrics()["points_suspended"] == 1


def test_http_needs_the_token_and_the_same_site(site, broker, probe):
    suspend = {"action": "suspend", "point": "v3"}
    with Embedded(site):
        for status, headers in [
            (401, {}),
            (401, {"Authorization": "Bearer"}),
            (401, {"Authorization": f"Basic {TOKEN}"}),
            (401, {"Authorization": f"Bearer {TOKEN}é"}),
            (403, BEARER | {"Sec-Fetch-Site": "cross-site"}),
            (403, BEARER | {"Sec-Fetch-Site": "same-site"}),
            (415, BEARER | {"Content-Type": "text/plain"}),
        ]:
            assert post(site, suspend, **headers) == status, headers
        assert post(site, b" " * 5000, **BEARER) == 413
        assert post(site, b"reset", **BEARER) == 400
        assert post(site, suspend | {"point": "nowhere"}, **BEARER) == 409
        assert site.metrics()["points_suspended"] == 0
        assert TOKEN not in site.get("/dashboard/state")[1]
        broker.stop()
        assert post(site, suspend, **BEARER) == 200
        assert site.metrics()["points_suspended"] == 1
        broker.start()
    with Embedded(site.configure(broker.port)):
        assert post(site, suspend, **BEARER) == 404


def test_a_token_can_come_from_a_file_and_is_never_short(site, broker):
    (site.folder / "token").write_text(f"{TOKEN}\n")
    assert (
        Embedded(site.configure(broker.port, http={"token_file": "token"})).service.token == TOKEN
    )
    for token in ("short", f"{TOKEN} {TOKEN}"):
        (site.folder / "token").write_text(token)
        for http_keys in ({"token": token}, {"token_file": "token"}):
            with pytest.raises(InputError, match="at least 16") as raised:
                Embedded(site.configure(broker.port, http=http_keys))
            assert token not in str(raised.value).replace(str(site.folder), "")


def test_a_replay_obeys_the_commands_of_both_ways(cli, site, probe):
    recording = site.folder / "run.jsonl"
    with Embedded(site), Command(site.folder / "log", "record", site.config, recording) as recorder:
        recorder.says("Recording")
        probe.scan(faulty(site), 1)
        assert (
            post(site, {"action": "acknowledge", "alarm": active(site)[0]["id"]}, **BEARER) == 200
        )
        probe.expect("command/result", via="http")
        probe.scan(faulty(site), 2)
        order(probe, action="reset")
        order(probe, action="suspend", point="v3")
        probe.scan(faulty(site), 3)
        wait_until(lambda: recording.read_text().count("\n") == 7)
        assert recorder.interrupt() == 0
    scans = [
        json.loads(line)
        for line in cli("replay", site.config, recording, "--json").out.splitlines()
    ]
    live = [one for one in probe.heard("estimate") if one["settled"]]
    assert [(s["time"], s["dof"], s["bus"]) for s in scans] == [
        (s["time"], s["dof"], s["bus"]) for s in live
    ]
    assert [scan["alarms"][0]["acknowledged"] for scan in scans] == [False, True, False]
    replayed = [(event["id"], event["state"]) for scan in scans for event in scan["events"]]
    assert replayed == [(event["id"], event["state"]) for event in probe.heard("alarm")]


def test_alarms_since(cli, site, probe):
    def listed(since):
        return [
            one["state"]
            for one in json.loads(cli("alarms", site.config, "--json", "--since", since).out)
        ]

    now = time.time()
    with Embedded(site):
        probe.scan(faulty(site), now - 800)
        probe.scan(site.values(), now - 100)
    assert listed("1h") == listed("2020-01-01") == ["raised", "cleared"]
    assert listed("5m") == listed(int(now - 200)) == ["cleared"] and listed("10s") == []
    assert "--since" in cli("alarms", site.config, "--since", "last night").err


def test_limit_alarms_and_metrics_by_bus_are_off_until_asked_for(tmp_path, broker, probe):
    site = Site(tmp_path, "case30").configure(broker.port)
    with Embedded(site):
        probe.scan(site.values(), 1)
        assert active(site) == [] and "gridtrack_bus_" not in site.get("/metrics")[1]
    site.configure(broker.port, alarms={"limits": True}, output={"bus_metrics": True})
    with Embedded(site):
        estimate = probe.scan(site.values(), 2)
        validate("alarm", alarm := probe.expect("alarm", kind="limit", branches=["10"]))
        assert order(probe, action="acknowledge", alarm=alarm["id"])["ok"]
        metrics = site.metrics()
        assert metrics["bus_voltage_pu"] == pytest.approx(sum(estimate["bus"]["vm_pu"]))
        assert f'percent{{branch="10",name="10"}} {alarm["value"]}' in site.get("/metrics")[1]
    with Embedded(site):
        probe.scan(site.values(), 3)
        assert active(site) == [alarm | {"acknowledged": True}]
        probe.scan(site.values(0.7), 4)
        probe.expect("alarm", id=alarm["id"], state="cleared")
    large = Site(tmp_path, "case1354pegase").configure(broker.port, output={"bus_metrics": True})
    with pytest.raises(InputError, match="bus_metrics"):
        Embedded(large)


def test_a_resume_outlasts_a_checkpoint_from_before_it(site):
    files = load_grid(settings := site.settings())
    before = files.tracker()
    before.suspend("v3")
    desk = Desk(settings, files, files.stream_tracker(), Stream)
    desk.restore(before.checkpoint(), ["v4"])
    assert desk.tracker.suspended == ["v4"]
