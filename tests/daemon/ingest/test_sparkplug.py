"""Sparkplug B, from payloads that Eclipse Tahu or the tests' own encoder made."""

import json
import random

import pytest

from gridtrack import InputError
from gridtrackd.ingest.decoder import Decoder
from gridtrackd.ingest.events import Batch, Expiry, Refusal, Request, SwitchEvent
from tests.support.broker import needs_mosquitto, wait_until
from tests.support.harness import Embedded, Probe
from tests.support.payloads import NOW
from tests.support.process import Command
from tests.support.wire import sparkplug
from tests.support.wire.memory_cap import needs_linux, output_under_cap
from tests.support.wire.sparkplug import EdgeNode, Tahu, quality

INPUT = '[[input]]\ntopic = "spBv1.0/plant/+/rtu/#"\nformat = "sparkplug"\n'
TABLES = 'points = { v1 = "U", p4 = "bay/P" }\nswitches = { branch-7 = "rtu/bay/Q0" }\n'
COMMANDS = "spBv1.0/plant/NCMD/rtu"


@pytest.fixture(params=["own", "tahu"])
def encode(request):
    if request.param == "own":
        yield sparkplug.encode
    else:
        with Tahu() as tahu:
            yield tahu.encode


class Rig:
    def __init__(self, site, config=INPUT + TABLES):
        self.site, self.now = site, NOW
        self.decoder = Decoder(site.configure(more=config).settings(), site.network, site.points)

    def hear(self, message, retained=False):
        """Values by id, None if flagged bad; and the expired, the causes and the nodes asked."""
        heard = {}
        for event in self.decoder.decode(*message, self.now, retained):
            if isinstance(event, Batch):
                self.times = event.readings.time.tolist()
                for point, value, _, _, good in zip(*event.readings.columns, strict=True):
                    heard[self.site.points.ids[point]] = value if good else None
            elif isinstance(event, SwitchEvent):
                heard[event.switch_id] = event.closed
            else:
                key = {Expiry: "expired", Refusal: "refused", Request: "asked"}[type(event)]
                heard[key] = event.cause if key == "refused" else event[0]
        return heard


def born(site, encode=sparkplug.encode, config=INPUT + TABLES):
    rig, node = Rig(site, config), EdgeNode(encode, clock=lambda: NOW)
    assert rig.hear(node.birth({"U": 1.06, "other": 5.0})) == {"v1": 1.06}
    assert rig.hear(node.birth({"P": -47.8, "Q0": True}, "bay")) == {"p4": -47.8, "branch-7": True}
    return rig, node


def test_every_type_of_value(site, encode):
    rig, node = Rig(site), EdgeNode(encode, clock=lambda: NOW)
    numbers = {"Int8": -128, "Int16": -300, "Int32": -70_000, "Int64": -(2**40), "Float": 1.5}
    for typed in (numbers | {"UInt32": 2**32 - 1, "UInt64": 2**40, "Double": 0.1}).items():
        assert rig.hear(node.birth({"U": typed})) == {"v1": typed[1]}
        assert rig.hear(node.data({"U": typed})) == {"v1": typed[1]}
    rig.hear(node.birth({"Q0": ("String", "closed")}, "bay"))
    assert rig.hear(node.data({"Q0": ("String", "open")}, "bay")) == {"branch-7": False}
    assert rig.hear(node.birth({"U": ("String", "high")})) == {"refused": "bad_value"}


def test_quality_null_and_history(site, encode):
    rig, node = born(site, encode)
    for code, value in {192: 1.0, 200: 1.0, 0: None, 500: None, -2147483132: None}.items():
        assert rig.hear(node.data({"U": 1.0}, **quality(code))) == {"v1": value}
    assert rig.hear(node.data({"U": None})) == {"v1": None}
    assert rig.hear(node.data({"Q0": False}, "bay", **quality(0))) == {"branch-7": None}
    assert rig.hear(node.data({"U": 0.5}, isHistorical=True)) == {}
    assert rig.hear(node.data({"U": 1.0})) == {"v1": 1.0}


def test_a_births_value_holds_at_the_birth_however_long_ago_it_changed(site):
    rig, node = Rig(site), EdgeNode(clock=lambda: NOW)
    rig.hear(node.birth({"U": 1.0}, timestamp=1000))
    assert rig.times == [NOW]
    rig.hear(node.data({"U": 1.1}, timestamp=int(NOW + 5) * 1000))
    assert rig.times == [NOW + 5]


def test_the_sequence_wraps_and_a_gap_asks_for_a_birth_until_one_comes(site):
    rig, node = born(site)
    for _ in range(300):
        assert rig.hear(last := node.data({"U": 1.0})) == {"v1": 1.0}
    assert rig.hear(last) == {}, "a message that came twice is no gap"
    node.data({"U": 1.1})
    assert rig.hear(node.data({"U": 1.2})) == {"v1": 1.2, "refused": "sequence", "asked": COMMANDS}
    assert rig.hear(node.data({"U": 1.3})) == {"v1": 1.3}
    rig.now += 6
    assert rig.hear(node.data({"U": 1.4})) == {"v1": 1.4, "asked": COMMANDS}
    rig.hear(node.birth({"U": 1.0}))
    assert rig.hear(node.data({"U": 1.5})) == {"v1": 1.5}


def test_deaths(site, encode):
    rig, node = born(site, encode)
    assert rig.hear(node.death("bay")) == {"expired": ("p4",)}
    rig.hear(node.birth({"P": 1.0}, "bay"))
    late_will = node.death()
    assert rig.hear(node.birth({"U": 1.0})) == {"expired": ("p4", "v1"), "v1": 1.0}
    assert rig.hear(late_will) == {}
    assert rig.hear(node.death()) == {"expired": ("v1",)}
    assert rig.hear(node.data({"U": 1.0})) == {"refused": "sequence", "asked": COMMANDS}


def test_aliases_are_not_trusted_across_an_outage(site):
    rig, node = born(site)
    assert [request.topic for request in rig.decoder.sparkplug.call_roll(NOW)] == [COMMANDS]
    node.birth({"other": 5.0, "U": 1.0})  # unheard, and the two have changed places
    assert rig.hear(node.data({"other": 6.0})) == {"refused": "sequence", "expired": ("p4", "v1")}


def test_a_node_that_does_not_answer_the_roll_call_goes_stale(site):
    rig, node = born(site, config=INPUT + "rebirth = false\n" + TABLES)
    host = rig.decoder.sparkplug
    assert host.call_roll(NOW) == []
    rig.hear(node.data({"U": 1.0}))
    assert host.absent(NOW) == []
    host.call_roll(NOW)
    assert [expiry.point_ids for expiry in host.absent(NOW)] == [("v1", "p4")]


def test_two_nodes_cannot_feed_one_point_and_a_retained_birth_is_no_sign_of_life(site):
    rig, node = born(site, config=INPUT.replace("plant/+/rtu/", "") + TABLES)
    other = EdgeNode(name="spare", clock=lambda: NOW)
    assert rig.hear(other.birth({"U": 0.9})) == {"refused": "malformed"}
    rig.hear(node.death())
    assert rig.hear(node.birth({"U": 1.0}), retained=True) == {"asked": COMMANDS}
    assert rig.hear(other.birth({"U": 0.9})) == {"v1": 0.9}


def test_a_topic_that_would_miss_part_of_a_node_is_refused(site):
    with pytest.raises(InputError, match=r"GROUP/\+/NODE/#"):
        site.configure(more=INPUT.replace("+", "DDATA")).settings()


def test_fuzzed_payloads_give_only_usable_events(site):
    rig, node = born(site)
    chance, seen = random.Random(1), set()
    makers = [
        lambda: node.birth({"U": 1.0, "other": ("Int16", -5)}, **quality(192)),
        lambda: node.birth({"P": ("Float", 2.0), "Q0": ("String", "open")}, "bay"),
        lambda: node.data({"U": 1.0}, **quality(500)),
        lambda: node.death(chance.choice(["", "bay"])),
    ]
    for _ in range(20_000):
        topic, payload = chance.choice(makers)()
        data = bytearray(payload)
        for _ in range(chance.randrange(4)):
            at = chance.randrange(len(data) + 1)
            data[at : at + chance.randrange(3)] = chance.randbytes(chance.randrange(3))
        for event in rig.decoder.decode(topic, bytes(data), NOW + 100):
            seen.add(type(event))
            if isinstance(event, Batch):
                assert (abs(event.readings.value) <= 1e15).all()
                assert not (event.readings.time > NOW + 400).any()
            elif isinstance(event, Refusal):
                assert event.reason.encode()
    assert seen == {Batch, SwitchEvent, Expiry, Refusal, Request}


@needs_linux
def test_huge_payloads_are_refused_under_a_memory_cap(site):
    prepare = f"""
from gridtrackd.config.grid import load_grid
from gridtrackd.config.settings import load_settings
from gridtrackd.ingest.decoder import Decoder
settings = load_settings({str(site.configure(more=INPUT + TABLES).config)!r}, {{}})
decoder = Decoder(settings, *load_grid(settings)[:2])
decoder.decode("spBv1.0/plant/NBIRTH/rtu", b"", 0.0)
"""
    then = r"""
metrics = (b"\x12\0", 7_900_000), (b"\x92\0\0", 5_000_000), (b"\x12\0", 590_000)
for item, count in (*metrics, (b"\x7b", 15_000_000), (b"\0", 17_000_000)):
    print(decoder.decode("spBv1.0/plant/NBIRTH/rtu", item * count, 0.0)[0].cause)
"""
    assert output_under_cap(prepare, then, 200) == [*["too_long"] * 3, "malformed", "too_large"]


@needs_mosquitto
def test_a_node_is_tracked_through_birth_data_a_gap_death_and_rebirth(site, broker, encode, cli):
    site.configure(broker.port, INPUT, estimator={"quiet_s": 0.05})
    node, recording = EdgeNode(encode), site.folder / "run.jsonl"
    with Probe(broker.port) as probe:

        def send(message):
            probe.client.publish(*message)

        def error_after(message, load, opened=()):
            send(message)
            estimate = probe.expect("estimate", time=node.time_ms / 1000, settled=True)
            return site.error_pu(estimate, load, opened)

        def wait_for_request(count):
            wait_until(lambda: len(probe.messages[COMMANDS]) >= count)

        probe.client.subscribe(COMMANDS)
        with (
            Embedded(site),
            Command(
                site.folder / "log", "record", site.config, recording, "--messages", 100
            ) as recorder,
        ):
            wait_for_request(2)  # the daemon's and the recorder's
            assert error_after(node.birth(site.values() | {"branch-7": True}), 1) < 1e-7
            assert error_after(node.data(site.values(1.02)), 1.02) < 1e-7
            assert error_after(node.data({"v1": site.values()["v1"]}), 1.02) < 1e-7, "the rest hold"
            node.data({"v1": 1.0})
            send(node.data({"v1": site.values()["v1"]}))
            assert "not 3" in probe.expect("rejected", cause="sequence")["reason"]
            wait_for_request(4)
            opened = ["branch-7"]
            rebirth = node.birth({"branch-7": False} | site.values(1, opened))
            assert error_after(rebirth, 1, opened) < 1e-7
            send(node.death())
            stale = probe.expect("alarm", kind="stale", state="raised")
            assert set(stale["points"]) == set(site.points.ids)
            assert error_after(node.birth(site.values(1, opened)), 1, opened) < 1e-7
            probe.expect("alarm", id=stale["id"], state="cleared")
            wait_until(lambda: recording.read_text().count("NBIRTH") == 3)
            assert recorder.interrupt() == 0
    scans = [
        json.loads(line)
        for line in cli("replay", site.config, recording, "--json").out.splitlines()
    ]
    assert site.error_pu(scans[-1], 1, opened) < 1e-7
    events = [(event["kind"], event["state"]) for scan in scans for event in scan["events"]]
    assert [state for kind, state in events if kind == "stale"] == ["raised", "cleared"]


@needs_mosquitto
def test_check_lists_the_metrics_of_a_node_that_obeys_the_request(site, broker, cli):
    with Tahu() as tahu, Probe(broker.port) as probe:
        node = EdgeNode(tahu.encode)

        def obey(client, _data, message):
            [command] = tahu.decode(message.payload)["metrics"]
            if (command["name"], command["value"]) == ("Node Control/Rebirth", True):
                client.publish(*node.birth({"U": 1.06}))
                client.publish(*node.birth({"Spare": ("Int16", -3)}, "bay"))

        probe.client.message_callback_add(COMMANDS, obey)
        probe.client.subscribe(COMMANDS)
        outcome = cli("check", site.configure(broker.port, INPUT + TABLES).config, "--sparkplug", 2)
    assert [line.split() for line in outcome.out.splitlines()[1:]] == [
        ["plant/rtu/U", "Double", "1.06", "v1"],
        ["plant/rtu/bay/Spare", "Int16", "-3"],
    ]
