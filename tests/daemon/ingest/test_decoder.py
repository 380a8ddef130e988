import json
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridtrackd.ingest.decoder import Decoder
from gridtrackd.ingest.events import Batch, Reading, Refusal, SwitchEvent
from gridtrackd.ingest.fields import nests_deeper_than
from gridtrackd.output.payloads import encode
from tests.support.payloads import MALFORMED, NOW, Decoded

ONE, MANY, SWITCH = "gridtrack/measurement/p4", "gridtrack/measurement", "gridtrack/switch/branch-7"


def test_every_form_of_a_single_reading(site):
    for payload, expected in [
        (b"12.5", (12.5, None, None, True)),
        (b" +.5e1\r\n", (5.0, None, None, True)),
        (b'\xef\xbb\xbf{"value": 3, "unit": "MW"}', (3.0, None, None, True)),
        ({"value": 1, "time": 0, "sigma": 2}, (1.0, 0.0, 2.0, True)),
        ({"value": 1, "time": 1766199000250}, (1.0, 1766199000.25, None, True)),
        ({"value": 1, "time": "2025-12-20T04:06:40+01:00"}, (1.0, NOW, None, True)),
        ({"value": 1, "quality": "GOOD"}, (1.0, None, None, True)),
        ({"value": 1, "quality": "BadSensorFailure"}, (1.0, None, None, False)),
        ({"value": 1, "quality": "invalid"}, (1.0, None, None, False)),
        ({"value": None, "quality": False}, (0.0, None, None, False)),
    ]:
        assert Decoded(site, ONE, payload).readings == [("p4", *expected)], payload


def test_every_form_of_a_batch(site):
    expected = [("v1", 1.5, 7.0, None, True), ("p4", -3.0, 7.0, None, True)]
    for payload in [
        {"time": 7, "values": {"v1": 1.5, "p4": -3}},
        {"time": 7, "values": {"v1": {"value": 1.5}, "p4": -3}},
        [{"id": "v1", "value": 1.5, "time": 7}, {"id": "p4", "value": -3, "time": 7000 / 1000}],
    ]:
        decoded = Decoded(site, MANY, payload)
        assert (decoded.readings, decoded.refused) == (expected, {})


def test_each_bad_message_is_refused_for_its_cause(site):
    for topic, payload, cause in MALFORMED:
        decoded = Decoded(site, f"gridtrack/{topic}", payload)
        assert decoded.refused == {cause: 1}, payload
        assert not decoded.readings + decoded.switches, payload
        assert len(encode(decoded.reasons)) < 200


@pytest.mark.parametrize("bad", [None, float("nan"), "1", 1e200, [1]])
def test_bad_entries_are_counted_and_the_rest_is_taken(site, bad):
    values = {"v1": 1.0, "p2": bad, "pf77": 1.0, "p3": bad, "p4": 2.0}
    for payload in ({"values": values}, [{"id": k, "value": v} for k, v in values.items()]):
        decoded = Decoded(site, MANY, payload)
        assert [reading[:2] for reading in decoded.readings] == [("v1", 1.0), ("p4", 2.0)]
        assert decoded.refused == {"bad_value": 2, "unknown_id": 1}
        assert "'p2': value is" in decoded.reasons
        assert "did you mean 'pf7'" in decoded.reasons


def test_a_changed_key_order_is_not_read_with_the_cached_one(site):
    decoder = Decoder(site.settings(), site.network, site.points)
    every = list(site.points.ids)
    for ids in (every, every, every[::-1]):
        payload = json.dumps({"values": dict.fromkeys(ids, 1.0)}).encode()
        [batch] = decoder.decode(MANY, payload, NOW)
        assert [site.points.ids[point] for point in batch.readings.point] == ids


def test_switch_positions(site):
    for position, payloads in {
        True: [b"closed", b"1", b"true", b'"CLOSED"', b"True", {"closed": True}, {"closed": 1}],
        False: [b"open\n", b"0", b"false", {"closed": False}],
        None: [b"unknown", b"transit", {"closed": None}, {"closed": True, "quality": "bad"}],
    }.items():
        for payload in payloads:
            assert Decoded(site, SWITCH, payload).switches == [("branch-7", position, None)]


def test_a_retained_message_is_only_as_fresh_as_its_own_time(site):
    assert Decoded(site, ONE, b"1", retained=True).refused == {"retained": 1}
    batch = {"values": {"v1": 1, "v2": 1}}
    assert Decoded(site, MANY, batch, retained=True).refused == {"retained": 2}
    assert Decoded(site, ONE, {"value": 1, "time": 5}, retained=True).readings[0][2] == 5
    assert Decoded(site, SWITCH, b"open", retained=True).switches == [("branch-7", False, 0)]


def test_limits(site):
    site.configure(limits={"payload_bytes": 200, "batch_readings": 3, "messages_per_s": 2})
    assert Decoded(site, ONE, b"1" + b" " * 200).refused == {"too_large": 1}
    four = dict.fromkeys(("v1", "v2", "v3", "v4"), 1)
    assert Decoded(site, MANY, {"values": four}).refused == {"too_long": 1}
    assert Decoded(site, MANY, [0, 0, 0, 0]).refused == {"too_long": 1}
    decoder = Decoder(site.settings(), site.network, site.points)
    sent = [(ONE, NOW)] * 3 + [(SWITCH, NOW), (ONE, NOW + 1)]
    kinds = [type(decoder.decode(topic, b"1", arrival)[0]) for topic, arrival in sent]
    assert kinds == [Reading, Reading, Refusal, SwitchEvent, Reading]


def depth(value):
    if not isinstance(value, list | dict):
        return 0
    return 1 + max(map(depth, value.values() if isinstance(value, dict) else value), default=0)


TRICKY = st.text('[]{}"\\a', max_size=6)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.recursive(TRICKY, lambda inner: st.lists(inner) | st.dictionaries(TRICKY, inner)))
def test_nesting_is_measured_exactly(document):
    payload, levels = json.dumps(document).encode(), depth(document)
    assert not nests_deeper_than(payload, levels)
    assert levels == 0 or nests_deeper_than(payload, levels - 1)


MAPPINGS = """
[[input]]
topic = "paths"
time = "meta.at"
points = { v1 = 'u["l.1"][1]', p4 = "p" }
switches = { branch-7 = "breaker.state" }
[[input]]
topic = "site/+/+"
name = "{3}{2}"
[[input]]
topic = "records"
each = "items"
name = "{tag}"
value = "v"
time = "t"
quality = "q"
[[input]]
topic = "flat"
time = "ts"
[[input]]
topic = "telegraf/#"
format = "telegraf"
name = "{field}{tags.bus}"
[[input]]
topic = "villas"
format = "villas"
points = { p4 = 0, v1 = "1.abs", q4 = "1.arg" }
switches = { branch-7 = 2 }
[[input]]
topic = "sogno"
format = "sogno"
points = { v1 = "BUS1.voltmagnitude" }
"""
METRIC = {"name": "bus", "tags": {"bus": "4"}, "fields": {"p": 2, "q": 3}, "timestamp": int(NOW)}
SOGNO = {"component": "BUS1", "measurand": "voltmagnitude", "phase": "A", "data": 123}
SOGNO_HEAD = {"device": "pmu", "timestamp": "2025-12-20T03:06:40.500000+00:00"}
MAPPED = [
    (
        "paths",
        {"meta": {"at": 9}, "u": {"l.1": [0, 1.5]}, "other": 1, "breaker": {"state": "OPEN"}},
        [("v1", 1.5, 9)],
        [("branch-7", False, 9)],
    ),
    ("site/4/p", 2.5, [("p4", 2.5, None)], []),
    ("site/7/branch-", "open", [], [("branch-7", False, None)]),
    (
        "records",
        {"t": 5, "items": [{"tag": "v1", "v": 1, "q": "ok"}, {"tag": "p4", "v": 2, "t": 6}]},
        [("v1", 1, 5), ("p4", 2, 6)],
        [],
    ),
    ("flat", {"ts": 3, "v1": 1, "p4": 2}, [("v1", 1, 3), ("p4", 2, 3)], []),
    ("telegraf/host/bus", METRIC, [("p4", 2, NOW), ("q4", 3, NOW)], []),
    (
        "telegraf/host",
        {"metrics": [METRIC | {"timestamp": int(NOW) * 10**9}]},
        [("p4", 2, NOW), ("q4", 3, NOW)],
        [],
    ),
    (
        "villas",
        [{"ts": {"origin": [8, 250_000_000]}, "data": [7, {"real": 0, "imag": 2}, True, 99]}],
        [("p4", 7, 8.25), ("v1", 2, 8.25), ("q4", 1.5707963267948966, 8.25)],
        [("branch-7", True, 8.25)],
    ),
    (
        "sogno",
        SOGNO_HEAD | {"readings": [SOGNO, SOGNO | {"phase": "B"}, SOGNO | {"measurand": "x"}]},
        [("v1", 123, NOW + 0.5)],
        [],
    ),
    ("sogno", SOGNO_HEAD | SOGNO, [("v1", 123, NOW + 0.5)], []),
]


def test_mapped_formats(site):
    site.configure(more=MAPPINGS)
    for topic, payload, readings, switches in MAPPED:
        decoded = Decoded(site, topic, payload)
        assert [reading[:3] for reading in decoded.readings] == readings, topic
        assert (decoded.switches, decoded.refused) == (switches, {}), topic


def test_a_payload_that_does_not_fit_its_mapping_says_so(site):
    site.configure(more=MAPPINGS)
    assert "no time at meta.at" in Decoded(site, "paths", {"p": 1}).reasons
    assert "nothing in the payload" in Decoded(site, "paths", {"meta": {"at": 1}}).reasons
    assert "unknown point 'x4'" in Decoded(site, "site/4/x", 1).reasons
    assert '"fields"' in Decoded(site, "telegraf/x", {"v1": 1}).reasons
    assert Decoded(site, "elsewhere", 1).refused == {"unknown_topic": 1}


def test_a_villas_sample_that_lost_a_nan_feeds_no_point(site):
    def taken(decoder, *samples):
        payload = json.dumps([{"data": data} for data in samples]).encode()
        events = decoder.decode("villas", payload, NOW)
        return [
            one.cause if isinstance(one, Refusal) else list(one.readings.value) for one in events
        ]

    more = '[[input]]\ntopic = "villas"\nformat = "villas"\npoints = { p4 = 0, q4 = 1 }\n'
    learning = Decoder(site.configure(more=more).settings(), site.network, site.points)
    assert taken(learning, [2]) == ["malformed"]
    assert taken(learning, [2, 3], [1, 2, 3]) == ["malformed", [1, 2]]
    assert taken(learning, [2, 3]) == ["malformed"]
    told = Decoder(site.configure(more=f"{more}signals = 3").settings(), site.network, site.points)
    assert taken(told, [2, 3]) + taken(told, [1, 2, 3]) == ["malformed", [1, 2]]


def test_telegrafs_opc_ua_quality_and_pyvolts_component(site):
    site.configure(more='[[input]]\ntopic = "ua"\nformat = "telegraf"\nquality = "fields.Quality"')
    for text, good in {
        "The operation succeeded. StatusGood (0x0)": True,
        "No such node. StatusBadNodeIDUnknown (0x80340000)": False,
    }.items():
        decoded = Decoded(site, "ua", {"fields": {"p4": 0, "Quality": text}})
        assert decoded.readings == [("p4", 0, None, None, good)]
    message = SOGNO_HEAD | {
        "component": "BUS1",
        "readings": [{"measurand": "voltmagnitude", "data": 5}],
    }
    assert Decoded(site.configure(more=MAPPINGS), "sogno", message).readings[0][:2] == ("v1", 5)


def test_a_wide_filter_does_not_feed_on_the_daemons_own_output(site):
    site.configure(more='[[input]]\ntopic = "#"')
    assert not Decoded(site, "gridtrack/rejected", {"reason": "x"}).refused


JUNK = [None, True, -1, 10**400, 1e308, float("nan"), "", "v1", "\ud800", [], {}, [[]], [1, 2]]


def mutated(value, chance):
    if chance.random() < 0.12:
        return chance.choice(JUNK)
    if isinstance(value, dict):
        return {k: mutated(v, chance) for k, v in value.items() if chance.random() > 0.05}
    return [mutated(item, chance) for item in value] if isinstance(value, list) else value


def test_fuzzed_payloads_give_only_usable_readings_or_refusals(site):
    decoder = Decoder(site.configure(more=MAPPINGS).settings(), site.network, site.points)
    reading = {"id": "v1", "value": 1.0, "time": 5, "sigma": 0.1, "quality": "good"}
    seeds = [entry[:2] for entry in MAPPED] + [
        (ONE, reading),
        (MANY, [reading, reading]),
        (MANY, reading | {"values": {"v1": 1, "p4": 2}}),
        (SWITCH, {"closed": True, "time": 1}),
    ]
    chance, seen = random.Random(1), set()
    for _ in range(30_000):
        topic, document = chance.choice(seeds)
        payload = bytearray(json.dumps(mutated(document, chance)).encode())
        if chance.random() < 0.3:
            payload[chance.randrange(len(payload))] = chance.randrange(256)
        for event in decoder.decode(topic, bytes(payload), NOW, chance.random() < 0.1):
            seen.add(type(event))
            if isinstance(event, Refusal):
                assert encode(event.reason)
            elif isinstance(event, SwitchEvent):
                assert not (event.time < 0 or event.time > NOW + 300)
            else:
                taken = (Batch.of([event]) if isinstance(event, Reading) else event).readings
                assert (abs(taken.value) <= 1e15).all()
                assert not ((taken.time < 0) | (taken.time > NOW + 300)).any()
                assert not (taken.sigma <= 0).any()
    assert seen == {Reading, Batch, SwitchEvent, Refusal}


@pytest.mark.parametrize(
    ("topic", "payload", "advice"),
    [
        ("switch/7", b"open", "did you mean 'branch-7'?"),
        ("switch/branch7", b"open", "did you mean 'branch-7'?"),
        ("switch/p4", b"open", "that is a point"),
        ("measurement/branch-7", b"0", "that is a switch"),
        ("measurement/p4", b'{"value": "1.5"}', "text and not a number"),
        ("measurement/p4", b"-47,8", "decimal point"),
    ],
)
def test_a_plain_slip_is_told_what_to_change(site, topic, payload, advice):
    assert advice in Decoded(site, f"gridtrack/{topic}", payload).reasons
