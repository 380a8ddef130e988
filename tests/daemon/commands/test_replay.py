"""`gridtrack record` and `gridtrack replay`."""

import csv
import io
import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridtrackd.ingest.events import Message
from gridtrackd.tools import recording
from tests.support.broker import wait_until
from tests.support.harness import PATIENT, Embedded, Probe
from tests.support.process import Command

HEADER = '{"format": "gridtrack-recording", "version": 1}\n'


def replayed(cli, site, path):
    status, out, err = cli("replay", site.config, path, "--json")
    assert status == 0, err
    return [json.loads(line) for line in out.splitlines()]


def scan_line(site, time):
    payload = json.dumps({"time": time, "values": site.values()})
    return json.dumps({"arrival": time, "topic": "gridtrack/measurement", "payload": payload})


@pytest.mark.parametrize("manner", [[], ["--singly"]])
def test_a_replay_gives_the_estimates_and_alarms_of_the_live_run(cli, site, broker, manner):
    site.configure(broker.port, estimator=PATIENT)
    path, scans = site.folder / "run.jsonl", 12
    faults = ["--gross-error", "pf3@0.2-0.4", "--gross-error", "v9@0.3", "--switch", "branch-7@0.6"]
    faults += ["--misreport", "branch-2@0.8-1"]
    record = ["record", site.config, path]
    with (
        Embedded(site),
        Probe(broker.port) as probe,
        Command(site.folder / "log", *record) as recorder,
    ):
        recorder.says("Recording")
        probe.send("measurement/v1", b"\xff junk").wait_for_publish()
        line = ["simulate", site.config, "--rate", 10, "--scans", scans, *faults, *manner]
        assert cli(*line).status == 0
        wait_until(lambda: sum(one["settled"] for one in probe.heard("estimate")) == scans)
        probe.send("measurement/v1", "the end")
        wait_until(lambda: b"the end" in path.read_bytes())
        assert recorder.interrupt() == 0
        live = [one for one in probe.heard("estimate") if one["settled"]]
        alarms = probe.heard("alarm")  # the last was cleared a scan before the end

    again = replayed(cli, site, path)
    events = [event for scan in again for event in scan["events"]]
    assert len(again) == scans
    for first, second in zip(live, again, strict=True):
        assert (first["time"], first["dof"]) == (second["time"], second["dof"])
        assert first["objective"] == pytest.approx(second["objective"], rel=1e-6)
        assert first["bus"]["vm_pu"] == pytest.approx(second["bus"]["vm_pu"], abs=1e-8)
        assert first["bus"]["va_deg"] == pytest.approx(second["bus"]["va_deg"], abs=1e-6)
    keys = ("id", "kind", "state", "time", "points", "switches", "message")
    assert [[a[key] for key in keys] for a in alarms] == [[e[key] for key in keys] for e in events]
    assert [event["points"] for event in events[:3]] == [["pf3"], ["v9"], ["pf3"]]


def test_record_keeps_the_retained_flag_and_never_overwrites(cli, site, broker):
    path = site.folder / "run.jsonl"
    site.configure(broker.port)
    with Probe(broker.port) as probe:
        probe.send("switch/branch-7", "open", retain=True).wait_for_publish()
        assert cli("record", site.config, path, "--messages", 1).status == 0
    header, message, end = map(json.loads, (saved := path.read_text()).splitlines())
    assert header == json.loads(HEADER)
    assert message.pop("arrival") <= end.pop("arrival") and not end
    assert message == {"topic": "gridtrack/switch/branch-7", "payload": "open", "retained": True}
    assert cli("record", site.config, path).status == 2
    assert path.read_text() == saved


@settings(max_examples=50, derandomize=True, deadline=None)
@given(
    st.lists(
        st.builds(Message, st.text(), st.binary(), st.floats(0, 4e9), st.booleans(), st.just(False))
    )
)
def test_any_messages_come_back_exactly(messages):
    data = recording.header_line() + b"".join(map(recording.message_line, messages))
    assert list(recording.read_recording(io.BytesIO(data), Path(), pytest.fail)) == messages


def test_silence_before_the_end_raises_its_alarm(cli, site):
    (path := site.folder / "run.jsonl").write_text(
        f'{HEADER}{scan_line(site, 1)}\n{{"arrival": 100}}\n'
    )
    assert "stale" in [alarm["kind"] for alarm in replayed(cli, site, path)[-1]["alarms"]]


def test_a_cut_last_line_and_refused_messages_are_reported(cli, site):
    junk = '{"arrival": 1.5, "topic": "gridtrack/measurement/pf77", "payload": "1"}'
    lines = [scan_line(site, 1), junk, scan_line(site, 2)[:100]]
    (path := site.folder / "run.jsonl").write_text(HEADER + "\n".join(lines))
    status, out, err = cli("replay", site.config, path)
    assert status == 0
    assert "1 scan, 1 usable" in out and "1 unknown_id" in out
    assert "line 4: the recording breaks off" in err and "did you mean" in err and "100%" in err


@pytest.mark.parametrize(
    ("text", "status", "cause"),
    [
        (HEADER.replace("1", "2"), 2, "recording format 2"),
        ('{"arrival": 1}\n', 2, "line 1: a recording begins with"),
        (HEADER + "nonsense\n", 2, "line 2"),
        (HEADER + '{"arrival": "soon"}', 2, "line 2"),
        (HEADER + '{"arrival": 1, "payload": "1"}\n', 2, "needs its topic"),
        ("id,value\npf77,1\n", 2, "pf77"),
        (HEADER, 1, "no usable estimate"),
    ],
)
def test_bad_files_are_refused_with_their_cause(cli, site, text, status, cause):
    (path := site.folder / "input").write_text(text)
    outcome = cli("replay", site.config, path)
    assert outcome.status == status and cause in outcome.err


@pytest.mark.parametrize("timed", [True, False])
def test_a_readings_table_replays_scan_by_scan(cli, site, timed):
    loads = [1.0, 1.03, 1.06]
    rows = [
        [name, value + 30 * ((name, time) == ("pf7", 1)), *([1766200000 + time] if timed else [])]
        for time, load in enumerate(loads)
        for name, value in site.values(load).items()
    ]
    lines = [",".join(map(str, row)) for row in (sorted(rows) if timed else rows)]
    header = "id,value,time" if timed else "id,value"
    (path := site.folder / "readings.csv").write_text("\n".join([header, *lines]))
    scans = replayed(cli, site, path)
    assert all(site.error_pu(*pair) < 1e-6 for pair in zip(scans, loads, strict=True))
    events = [[(event["state"], event["points"]) for event in scan["events"]] for scan in scans]
    assert events == [[], [("raised", ["pf7"])], [("cleared", ["pf7"])]]


def test_a_recording_saved_by_a_windows_editor(cli, site):
    path, text = site.folder / "run.jsonl", HEADER + scan_line(site, 1) + "\n"
    path.write_text(text, encoding="utf-8-sig", newline="\r\n")
    assert [scan["time"] for scan in replayed(cli, site, path)] == [1]
    path.write_text(text, encoding="utf-16")
    status, _, err = cli("replay", site.config, path)
    assert status == 2 and "UTF-16" in err


def test_an_alarm_on_silence_has_its_own_time_in_the_spreadsheet(cli, site):
    (path := site.folder / "run.jsonl").write_text(
        f'{HEADER}{scan_line(site, 1)}\n{{"arrival": 100}}\n'
    )
    assert cli("replay", site.config, path, "--csv", site.folder / "out").status == 0
    rows = csv.DictReader((site.folder / "out" / "alarms.csv").read_text("utf-8-sig").splitlines())
    (stale,) = (row for row in rows if row["kind"] == "stale")
    assert float(stale["time"]) == pytest.approx(61, abs=1)
