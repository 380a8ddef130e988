"""What release c0e4fb4 stored opens whole.

Its daemon wrote data/state-v1.db, and published data/published-v1.json, on the messages in
data/recording-v1.jsonl: IEEE 14 with the standard plan.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.support.harness import Embedded

DATA = Path(__file__).parent / "data"
PUBLISHED = json.loads((DATA / "published-v1.json").read_text())
LAST = PUBLISHED["last_estimate"]


def assert_as_released(estimate):
    for column in ("vm_pu", "va_deg", "p_mw", "q_mvar"):
        np.testing.assert_allclose(estimate["bus"][column], LAST["bus"][column], atol=1e-5)
    for key in ("time", "dof", "inferred_positions", "unverified_switches"):
        assert estimate[key] == LAST[key]
    assert estimate["objective"] == pytest.approx(LAST["objective"])


def causes(alarms):
    return sorted((a["time"], a["kind"], a["state"], a["points"], a["switches"]) for a in alarms)


def test_the_recording_replays_to_what_was_published(cli, site):
    outcome = cli("replay", site.config, DATA / "recording-v1.jsonl", "--json")
    scans = [json.loads(line) for line in outcome.out.splitlines()]
    assert [scan["time"] for scan in scans] == PUBLISHED["scan_times"]
    events = [event for scan in scans for event in scan["events"]]
    assert causes(events) == causes(PUBLISHED["alarm_events"])
    assert_as_released(scans[-1])
    assert "1 unknown_id, 1 malformed" in outcome.err


def test_the_state_file_gives_its_history_readings_positions_and_alarms(cli, site, broker, probe):
    shutil.copy(DATA / "state-v1.db", site.state)
    site.configure(broker.port, state={"history_days": 1e6})

    def history():
        return json.loads(cli("alarms", site.config, "--json").out)

    def as_released(alarms):
        pairs = zip(alarms, PUBLISHED["alarm_events"], strict=True)
        return all(alarm.items() >= released.items() for alarm, released in pairs)

    assert as_released(history())
    with Embedded(site):
        active = json.loads(site.get("/alarms")[1])
        assert [a["id"] for a in active] == [a["id"] for a in PUBLISHED["alarm_events"][2:]]
        # One reading, as the file holds it, closes a scan of the stored ones.
        last_message = json.loads((DATA / "recording-v1.jsonl").read_text().splitlines()[-2])
        reading = json.loads(last_message["payload"])[0]
        probe.send("measurement", [reading | {"value": reading["value"] + 1e-12}])
        assert_as_released(probe.expect("estimate", settled=True))
    assert as_released(history())
