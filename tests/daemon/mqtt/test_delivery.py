"""Nothing lost, doubled or left behind between the daemon and Mosquitto."""

import asyncio
import itertools
import json
import random
import signal
import socket
import threading
import time

import aiomqtt
import paho.mqtt.client as mqtt
import psutil
import pytest

import gridtrack
from gridtrack import InputError
from gridtrackd.config import filters
from gridtrackd.config.settings import MqttSettings
from gridtrackd.mqtt.client import connect
from gridtrackd.mqtt.pacing import Pacer
from gridtrackd.mqtt.socket_reads import Sieve
from gridtrackd.output.sizing import join_table
from gridtrackd.state.store import Store, read_checkpoint
from tests.support.broker import HOST, Broker, needs_mosquitto, wait_until
from tests.support.harness import Daemon, Embedded, Firehose, Probe, Site, publish_packet
from tests.support.wire.memory_cap import needs_linux

pytestmark = needs_mosquitto
both_protocols = pytest.mark.parametrize("protocol", ["3.1.1", "5"])


def retained(broker):
    with Probe(broker.port, ["#"]) as late:
        late.send("end", "1")
        wait_until(lambda: "end" in late.messages)
        return {
            topic: json.loads(m[0].payload) for topic, m in late.messages.items() if m[0].retain
        }


def reload(embedded):
    before = embedded.site.metrics()["config_reloads_total"]
    embedded.call(embedded.service.reload)
    wait_until(lambda: embedded.site.metrics()["config_reloads_total"] > before)


def test_a_kill_loses_no_switch_event_or_tap_behind_a_backlog(site, broker, probe):
    with (site.folder / "points.csv").open("a") as table:
        table.write("tap8,tap,,8,,0.001\ntap9,tap,,9,,0.001\n")
    site.configure(broker.port, limits={"backlog_s": 600}, state={"save_interval_s": 600})
    switches = [f"branch-{number}" for number in range(1, 11)]
    with Daemon(site) as daemon, Firehose(broker.port) as hose:
        daemon.ready()
        probe.scan(site.values() | {"tap9": 0.969}, 0)
        scans = ({"time": n, "values": site.values(1 + n % 2 / 50)} for n in range(1, 3000))
        messages = [("measurement", json.dumps(scan)) for scan in scans]
        messages += [("measurement/tap8", '{"value": 0.95, "time": 3000}')]
        messages += [(f"switch/{name}", "open") for name in switches]
        hose.send(b"".join(publish_packet(t, p.encode(), n) for n, (t, p) in enumerate(messages)))
        wait_until(lambda: site.metrics()["switch_events_total"] == len(switches))
    assert read_checkpoint(site.state).readings["tap9"][0] == 0.969
    with Embedded(site):
        pass
    saved = read_checkpoint(site.state)
    assert {name: closed for name, (closed, _) in saved.switches.items()} == dict.fromkeys(
        switches, False
    )
    assert (saved.readings["tap8"][0], saved.readings["tap9"][0]) == (0.95, 0.969)


def test_a_steady_trickle_is_read_in_ticks_and_outlasts_the_broker(site, broker, monkeypatch):
    ticks, resume = [], Pacer._resume
    monkeypatch.setattr(Pacer, "_resume", lambda self: ticks.append(1) or resume(self))
    monkeypatch.setattr("gridtrackd.mqtt.pacing._LEAST_PER_S", 1)  # however slow this machine is
    with Embedded(site.configure(broker.port)) as embedded:
        for total in (400, 800):
            with Firehose(broker.port) as hose:
                for number in range(400):
                    hose.send(
                        publish_packet("measurement/v1", b"1.06", number if total > 400 else None)
                    )
                    time.sleep(0.002)
                wait_until(lambda total=total: site.metrics()["messages_received_total"] == total)
            broker.stop()
            wait_until(lambda: site.get("/readyz")[0] != 200)
            broker.start()
            embedded.ready()
    assert 0 < len(ticks) < 400


@both_protocols
def test_a_stalled_worker_holds_back_no_acknowledgement(site, broker, probe, protocol, monkeypatch):
    released, take = threading.Event(), gridtrack.Stream.take
    with Embedded(site.configure(broker.port, mqtt={"protocol": protocol})):
        monkeypatch.setattr(
            gridtrack.Stream, "take", lambda *a, **k: released.wait() and take(*a, **k)
        )
        for number in range(1500):  # far more than the broker sends unacknowledged
            probe.send("switch/branch-7" if number % 100 == 1 else "measurement/v1", "1")
        try:
            wait_until(lambda: site.metrics()["messages_received_total"] == 1500)
        finally:
            released.set()


class StandIn:
    """An MQTT 5 broker of a few lines, for what Mosquitto does not show or cannot be made to do."""

    def __init__(self, connack_properties=b"", granted=1):
        self.listener, self.packets = socket.create_server((HOST, 0)), []
        self.port = self.listener.getsockname()[1]
        self.connack, self.granted = (
            b"\0\0" + bytes([len(connack_properties)]) + connack_properties,
            granted,
        )
        threading.Thread(target=self.serve, daemon=True).start()

    def send(self, first, body):
        self.connection.sendall(bytes([first, len(body)]) + body)

    def of_kind(self, first):
        return [body for kind, body in self.packets if kind & 0xF6 == first]

    def serve(self):
        with self.listener, self.listener.accept()[0] as self.connection:
            file = self.connection.makefile("rb")
            while (first := file.read(1)) not in (b"", b"\xe0"):
                length = 0
                for shift in itertools.count(0, 7):
                    length |= ((byte := file.read(1)[0]) & 127) << shift
                    if byte < 128:
                        break
                self.packets.append((first[0], body := file.read(length)))
                if first == b"\x10":
                    self.send(0x20, self.connack)
                elif first == b"\x82":
                    self.send(
                        0x90, body[:2] + b"\0" + bytes([self.granted]) * body.count(b"gridtrack/")
                    )
                elif first == b"\xa2":
                    self.send(0xB0, body[:2] + b"\0" + b"\0" * body.count(b"gridtrack/"))
                elif first == b"\x33":  # the status
                    self.send(0x40, body[2 + body[1] :][:2])

    def deliver(self, number, topic, payload):
        name = f"gridtrack/{topic}".encode()
        self.send(0x32, len(name).to_bytes(2) + name + number.to_bytes(2) + b"\0" + payload)


def test_acknowledgements_wait_for_the_disk_and_keep_their_order(site, monkeypatch, capsys):
    stand_in, written, keep = StandIn(granted=0), threading.Event(), Store.keep
    monkeypatch.setattr(Store, "keep", lambda *a: written.wait() and keep(*a))
    with Embedded(site.configure(stand_in.port, mqtt={"protocol": "5"})):
        for number, topic in enumerate(["measurement/v1", "switch/branch-7", "measurement/v2"], 1):
            stand_in.deliver(number, topic, b"0")
        wait_until(
            lambda: site.metrics()["messages_received_total"] == 3 and stand_in.of_kind(0x40)
        )
        before = stand_in.of_kind(0x40)
        written.set()
        wait_until(lambda: len(stand_in.of_kind(0x40)) == 3)
        monkeypatch.setattr("gridtrackd.mqtt.link._GOODBYE_S", 1.1)  # its alarms go unanswered
    assert (before, stand_in.of_kind(0x40)) == ([b"\0\1"], [b"\0\1", b"\0\2", b"\0\3"])
    assert "granted only QoS 0" in "".join(capsys.readouterr())


def test_a_dead_brokers_last_messages_are_read_although_a_write_fails():
    async def heard():
        stand_in, payloads = StandIn(), []
        settings = MqttSettings(HOST, stand_in.port, protocol="5")
        async with connect(settings, receiver=lambda _, data, __: payloads.append(data)) as client:
            stand_in.deliver(1, "switch/branch-7", b"open")
            stand_in.connection.shutdown(socket.SHUT_RDWR)
            for _ in range(3):  # before the event loop has had a turn to read
                time.sleep(0.05)  # noqa: ASYNC251
                client._client.publish("gridtrack/estimate", b"{}")
                client._client.loop_write()
            with pytest.raises(aiomqtt.MqttError):
                await anext(client.messages)
        return payloads

    assert asyncio.run(heard()) == [b"open"]


def test_no_more_alarms_are_in_flight_than_the_receive_maximum(site, monkeypatch):
    stand_in = StandIn(b"\x21\0\1")
    with Embedded(
        site.configure(stand_in.port, mqtt={"protocol": "5"}, estimator={"stale_after_s": 0.2})
    ):
        wait_until(lambda: site.metrics()["alarm_events_unsent"] >= 2)
        stand_in.deliver(1, "measurement/nobody", b"1")
        wait_until(lambda: any(b"rejected" in body for body in stand_in.of_kind(0x30)))

        def alarms():
            return [body for first, body in stand_in.packets if first == 0x32]

        for count in (1, 2):
            wait_until(lambda count=count: len(alarms()) >= count)
            assert len(alarms()) == count
            stand_in.send(0x40, alarms()[-1][len("..gridtrack/alarm") :][:2])
        monkeypatch.setattr("gridtrackd.mqtt.link._GOODBYE_S", 1.1)


def test_an_alarm_that_the_broker_refuses_is_logged_and_sent_again(site, capsys):
    rules = site.folder / "acl"
    rules.write_text("topic readwrite #\ntopic deny gridtrack/alarm\n")
    with Broker(site.folder, f"allow_anonymous true\nacl_file {rules}") as broker:
        site.configure(broker.port, mqtt={"protocol": "5"})
        with Embedded(site), Probe(broker.port) as probe:
            probe.scan(site.values() | {"pf7": 0.0}, 1)
            wait_until(lambda: site.metrics()["outgoing_refused_total"])
            assert site.metrics()["alarm_events_unsent"] == 1
            rules.write_text("topic readwrite #\n")
            broker.process.send_signal(signal.SIGHUP)
            probe.expect("alarm", points=["pf7"])
    assert "gridtrack/alarm was refused (Not authorized)" in "".join(capsys.readouterr())


@pytest.mark.parametrize(
    ("keys", "failures"),
    [({"protocol": "5"}, False), ({"max_packet_bytes": 6000}, False), ({}, True)],
)
def test_an_estimate_is_split_to_fit_the_brokers_packet_limit(tmp_path, keys, failures, capsys):
    site = Site(tmp_path, "case118")
    with Broker(tmp_path, "allow_anonymous true\nmax_packet_size 6000") as broker:
        with Embedded(site.configure(broker.port, mqtt=keys)), Probe(broker.port) as probe:
            for name, value in site.values().items():
                probe.send(f"measurement/{name}", {"value": value, "time": 1})
            probe.expect("estimate", settled=True, observable=True, part=1)
            assert bool(site.metrics()["broker_failures_total"]) == failures
        held = retained(broker)
    assert site.error_pu(join_table("estimate", held, "bus")) < 1e-7
    assert len(join_table("estimate/branches", held, "branch")["branch"]["id"]) == 186
    log = "".join(capsys.readouterr())
    assert ("max_packet_bytes" in log, "client_id" in log) == (failures, False)


@needs_linux
@both_protocols
def test_huge_messages_are_refused_without_being_held(site, broker, probe, protocol):
    site.configure(
        broker.port, '[[input]]\ntopic = "gridtrack/lab"\neach = "$"', mqtt={"protocol": protocol}
    )
    with Daemon(site) as daemon, Firehose(broker.port) as hose:
        process = psutil.Process(daemon.ready().process.pid)
        probe.scan(site.values(), 0)
        process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 110_000_000,) * 2)
        hose.send(publish_packet("measurement", b" " * 120_000_000, 1))
        assert "120000000 bytes" in probe.expect("rejected", cause="too_large")["reason"]
        for topic in ("lab", "measurement/v1", "switch/branch-7", "measurement"):
            hose.send(publish_packet(topic, b"[" + b"[1]," * 3_970_000 + b"1]", 2))
            probe.expect("rejected", topic=f"gridtrack/{topic}", cause="too_long")
        assert site.error_pu(probe.scan(site.values(1.01), 1), 1.01) < 1e-7
        assert site.metrics()["broker_failures_total"] == 0


def test_the_sieve_cuts_the_same_however_the_bytes_are_divided():
    chance = random.Random(1)
    sent = [
        (f"t{n}", b"x" * chance.choice((0, 130, 20_000, 140_000)), chance.choice((None, n)))
        for n in range(40)
    ]
    data = b"".join(publish_packet(*one) + b"\xd0\0" for one in sent)
    expected = b"".join(
        publish_packet(t, p * (len(p) < 140_000), n) + b"\xd0\0" for t, p, n in sent
    )
    for sizes in ((1, 2, 3, 200), (1, 5000), (200_000,), (len(data),)):
        sieve, at, passed = Sieve(100, has_properties=False), 0, []
        while at < len(data):
            passed.append(sieve.feed(data[at : (at := at + chance.choice(sizes))]))
        assert b"".join(passed) == expected
        assert sieve.cut == {n: 140_000 for n, one in enumerate(sent, 1) if len(one[1]) == 140_000}


def test_overlapping_inputs_bring_each_message_once(site, broker, probe):
    tables = {"gridtrack/lab/+/p": "p4", "gridtrack/lab/4/+": "q4", "+/lab/4/p": "p5"}
    more = "".join(
        f'[[input]]\ntopic = "{t}"\npoints = {{ {p} = "$" }}\n' for t, p in tables.items()
    )
    with Embedded(site.configure(broker.port, more, mqtt={"protocol": "5"})):
        for topic in ("lab/4/p", "lab/5/q", "measurement/nobody"):
            probe.send(topic, "1")
        probe.expect("rejected", cause="unknown_id")
        metrics = site.metrics()
    assert (metrics["messages_received_total"], metrics["readings_received_total"]) == (3, 4)


def test_joined_filters_match_every_wanted_topic_exactly_once():
    chance = random.Random(1)
    topics = [
        "/".join(t) for n in (1, 2, 3, 4) for t in itertools.product(["a", "b", "$c"], repeat=n)
    ]
    for _ in range(200):
        heads = (chance.choices(["a", "b", "$c", "+"], k=chance.randint(1, 3)) for _ in range(4))
        wanted = ["/".join(head) + chance.choice(("", "", "/#")) for head in heads]
        joined = filters.without_overlap(wanted)
        for topic in topics:
            hits = [one for one in wanted if mqtt.topic_matches_sub(one, topic)]
            assert hits == [one for one in wanted if filters.covers(one, topic)]
            assert set(hits) <= filters.matching(topic)
            assert bool(hits) <= sum(mqtt.topic_matches_sub(one, topic) for one in joined) <= 1


@pytest.mark.parametrize("remembered", [True, False])
def test_a_removed_input_is_unsubscribed_after_a_restart(site, broker, probe, remembered):
    with Embedded(site.configure(broker.port, '[[input]]\ntopic = "gridtrack/lab/+/#"')):
        pass
    if not remembered:
        site.state.unlink()
    with Embedded(site.configure(broker.port)):

        def strays():
            before = site.metrics()["messages_received_total"]
            probe.send("lab/4/p", "1")
            probe.scan(site.values(), before)
            return site.metrics()["messages_received_total"] - before - 1

        assert strays() == (not remembered)
        wait_until(lambda: not strays())


@pytest.mark.parametrize("by", ["restart", "reload"])
def test_outputs_that_are_turned_off_are_no_longer_retained(site, broker, by):
    off, left = {"branches": False, "bus_topics": False}, {"estimate", "alarms", "status"}
    with Embedded(site.configure(broker.port)) as embedded:
        with Probe(broker.port) as probe:
            probe.scan(site.values(), 1)
            probe.expect("bus/14")
        site.configure(broker.port, output=off)
        if by == "reload":
            reload(embedded)
            wait_until(lambda: retained(broker).keys() == left)
            broker.restart()
            wait_until(lambda: retained(broker).keys() >= left)
    if by == "restart":
        with Embedded(site):
            pass
    assert retained(broker).keys() == left


@pytest.mark.parametrize("topic", ["gridtrack/measurement/x", "gridtrack/bus/+", "$share/g/x"])
def test_an_input_that_can_never_work_is_refused_with_its_line(site, topic):
    with pytest.raises(InputError, match=r"line \d+: \[\[input\]\] 1 topic"):
        site.configure(more=f'[[input]]\ntopic = "{topic}"').settings()


def test_daemons_whose_prefixes_differ_in_a_dash_do_not_displace_each_other(tmp_path, broker):
    assert MqttSettings(prefix="a/b").daemon_id == "gridtrack-a-b"
    sites = []
    for number, prefix in enumerate(("a/b", "a-b")):
        (tmp_path / str(number)).mkdir()
        sites.append(Site(tmp_path / str(number)).configure(broker.port, mqtt={"prefix": prefix}))
    with Embedded(sites[0]), Embedded(sites[1]):
        assert [site.metrics()["broker_failures_total"] for site in sites] == [0, 0]
