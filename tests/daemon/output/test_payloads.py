import json
from dataclasses import replace

import numpy as np
import pytest

import gridtrack
from gridtrack import Alarm
from gridtrackd.config.settings import MqttSettings
from gridtrackd.mqtt.outbox import Outbox, Outgoing
from gridtrackd.output import payloads, sizing
from gridtrackd.output.metrics import Metrics
from tests.support.schemas import validate

LIMIT = 2_000_000 - 65_535  # room for the longest topic


@pytest.fixture
def estimate(site):
    return gridtrack.estimate(site.network, site.points, site.values())


def test_rounding_and_unknown_values(estimate):
    unknown = replace(estimate, objective=np.inf, va_deg=estimate.va_deg * np.nan)
    payload = json.loads(payloads.encode(payloads.estimate_payload(unknown)))
    assert payload["bus"]["vm_pu"] == pytest.approx(estimate.vm_pu, abs=1e-10)
    assert (payload["objective"], payload["bus"]["va_deg"]) == (None, [None] * 14)


def test_a_large_estimate_is_split_and_can_be_put_together(estimate):
    payload, count = payloads.estimate_payload(estimate, seq=7), 70_000
    payload["bus"] = {name: column * (count // 14) for name, column in payload["bus"].items()}
    payload["bus"]["id"] = [f"{n}{'ü' * 100 if n < 20_000 else ''}" for n in range(count)]
    payload["unverified_switches"] = [f"branch-{n}" for n in range(200_000)]
    messages = dict(sizing.encode_table("estimate", payload, "bus"))
    assert max(map(len, messages.values())) < LIMIT
    assert list(messages)[-1] == "estimate"
    first = json.loads(messages["estimate"])
    later = [json.loads(messages[f"estimate/part/{n}"]) for n in range(2, first["parts"] + 1)]
    assert {part["seq"] for part in later} == {7}
    for name, column in payload["bus"].items():
        assert [value for part in [first, *later] for value in part["bus"][name]] == column
    assert len(first["unverified_switches"]) + first["omitted"]["unverified_switches"] == 200_000


def test_huge_alarms_are_shortened_and_say_by_how_much():
    points = [f"point-{n}" for n in range(400_000)]
    huge = Alarm("stale", "Silent.", points, details={"id": "not the alarm's", "age_s": 3}, id="a")
    small = Alarm("bad_data", "Wrong." * 100, ["pf7"], id="b")
    event, listed = sizing.encode_alarm(huge), sizing.encode_alarms([huge, *[small] * 5000])
    assert max(len(event), len(listed)) < LIMIT
    event, listed = json.loads(event), json.loads(listed)
    assert len(event["points"]) + event["omitted"]["points"] == len(points)
    assert (event["id"], event["age_s"]) == ("a", 3)
    assert len(listed) + listed[-1]["more_alarms"] == 5001
    validate("alarms", [listed[0], listed[-1]])


def test_an_id_cannot_break_its_topic():
    assert payloads.topic_level("Süd 1/+#%\n") == "Süd 1/%2B%23%25%0A"


def test_the_backlog_is_bounded_while_the_broker_is_away():
    metrics = Metrics()
    outbox, value = Outbox(MqttSettings(), metrics), metrics.registry.get_sample_value
    for number in range(12_000):
        outbox.put(Outgoing(alarm_events=[(number, b"{}")], scan=[("estimate", b"{}")]))
    assert value("gridtrack_alarm_events_unsent") == 10_000
    assert value("gridtrack_outgoing_dropped_total", {"kind": "alarm"}) == 2000
    assert value("gridtrack_outgoing_dropped_total", {"kind": "estimate"}) == 11_999
