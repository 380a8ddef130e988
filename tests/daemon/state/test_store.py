import contextlib
import random
import shutil
import sqlite3
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest

from gridtrack import Alarm, InputError
from gridtrack.results import Checkpoint
from gridtrackd.config.settings import StateSettings
from gridtrackd.ingest.events import Expiry, Setting, SwitchEvent
from gridtrackd.output.metrics import Metrics
from gridtrackd.state.logs import read_alarms
from gridtrackd.state.store import Store, read_checkpoint
from tests.support.harness import Daemon
from tests.support.wire.memory_cap import needs_linux

RAISED = Alarm("bad_data", "Wrong.", ["pf7"], details={"error": np.float64(2)}, id="a", time=1.0)
CLEARED = replace(RAISED, state="cleared", time=2.0)
READINGS = {f"p{number}": (1.5, 10.0, None, True) for number in range(500)}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "new folder" / "state?.db"


def opened(path, **settings):
    store = Store(StateSettings(path, **settings), Metrics())
    return store, *store.load()


def filled(path):
    store, *_ = opened(path)
    store.save_positions({"cb": (False, 5)})
    store.save_positions({"moving": (None, 7)})
    store.save_alarms([RAISED], [RAISED])
    store.save_checkpoint(Checkpoint(READINGS, {}, []))
    return store


def as_after_a_kill(path):
    return shutil.copytree(path.parent, path.parent.with_name("copy")) / path.name


def test_everything_is_on_disk_without_a_clean_close(path):
    first = filled(path)
    second, checkpoint, unsent = opened(as_after_a_kill(path))
    assert checkpoint.switches == {"cb": (False, 5), "moving": (None, 7)}
    assert (checkpoint.readings, checkpoint.alarms) == (READINGS, [RAISED])
    assert [alarm for _, alarm in unsent] == [RAISED] == read_alarms(path, active_only=True)
    first.close()
    second.close()


def test_only_unconfirmed_events_are_sent_again(path):
    store, *_ = opened(path)
    [(number, _), _] = store.save_alarms([RAISED, CLEARED], [])
    store.mark_published(number)
    store.close()
    assert [alarm for _, alarm in opened(path)[2]] == [CLEARED]


def test_the_history_is_bounded_by_count_and_age(path):
    store, *_ = opened(path, history_events=3)
    store.save_alarms([replace(RAISED, id="old")], [])
    store.save_alarms([replace(RAISED, id=name) for name in "abc"], [])
    store.save_checkpoint(None)
    assert [alarm.id for alarm in read_alarms(path)] == ["a", "b", "c"]
    assert [alarm.id for alarm in read_alarms(path, limit=2)] == ["b", "c"]
    store.close()
    opened(path, history_days=1e-12)[0].save_checkpoint(None)
    assert read_alarms(path) == []


@pytest.mark.parametrize("damage", ["garbage", "truncated", "zeroed"])
def test_a_damaged_file_is_set_aside_untouched(path, damage):
    filled(path).close()
    whole = path.read_bytes()
    damaged = {
        "garbage": b"not a database" * 100,
        "truncated": whole[: len(whole) // 2],
        "zeroed": whole[:4096] + bytes(len(whole) - 4096),
    }[damage]
    for number in (1, 2):
        path.write_bytes(damaged)
        store, checkpoint, _ = opened(path)
        assert not checkpoint.switches
        assert path.with_name(f"{path.name}.damaged-{number}").read_bytes() == damaged
        store.save_alarms([RAISED], [RAISED])
        store.close()
        assert read_alarms(path) == [RAISED]


def test_fuzzed_state_files_load_or_are_refused(path):
    filled(path).close()
    whole, chance, set_aside = path.read_bytes(), random.Random(1), 0
    used = [place for place, byte in enumerate(whole) if byte and place < 7 * 4096]
    for trial in range(60):
        data, target = bytearray(whole), path.with_name(f"{trial}.db")
        for place in chance.sample(used, 3):
            data[place] = chance.randrange(256)
        target.write_bytes(data)
        with contextlib.suppress(InputError):
            opened(target)[0].close()
        set_aside += target.with_name(f"{trial}.db.damaged-1").exists()
    assert set_aside > 10


@pytest.mark.parametrize(
    ("pragma", "message"),
    [("user_version = 99", "state format 99"), ("application_id = 1", "not a")],
)
def test_another_versions_or_programs_database_is_left_alone(path, pragma, message):
    filled(path).close()
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.execute(f"PRAGMA {pragma}")
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        opened(path)
    assert path.read_bytes() == before


def test_an_unusable_path_is_bad_config(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"\[state\] path"):
        opened(tmp_path / "file" / "state.db")
    with pytest.raises(InputError, match="no state file"):
        read_alarms(tmp_path / "absent.db")


def test_what_a_full_disk_refused_is_written_once_there_is_room(path):
    store = filled(path)
    store._file.open().execute("PRAGMA max_page_count = 1")  # SQLite's own "disk is full"
    large = replace(RAISED, id="b", points=[str(number) for number in range(20_000)])
    assert store.save_alarms([large], [large])
    store.save_positions({"cb": (True, 9)})
    assert not store.ok
    assert read_alarms(path) == [RAISED]
    store._file.open().execute("PRAGMA max_page_count = 100000")
    store.save_checkpoint(None)
    assert store.ok
    assert read_alarms(path) == [RAISED, large]
    store.close()
    checkpoint = opened(path)[1]
    assert (checkpoint.switches["cb"], checkpoint.alarms) == ((True, 9), [large])


def test_an_event_stays_in_the_inbox_until_its_effect_is_stored(path):
    store = filled(path)
    events = [
        SwitchEvent("cb", True, 8.0, 101.0),
        Setting("tap", 1.05, 9.0, 0.1, True, 102.0),
        Expiry(("p1", "p2"), 103.0, time=0.0),
    ]
    store.keep(events)
    store.save_positions({"cb": (True, 8)}, {"p0": (2.5, 11.0, None, True)}, until=102)
    store.keep([SwitchEvent("cb", False, 7.0, 100.0)])  # the worker was quicker
    later, checkpoint, _ = opened(as_after_a_kill(path))
    assert later.reopen_inbox(200) == [one._replace(arrival=200, waited=True) for one in events[1:]]
    assert checkpoint.readings == READINGS | {"p0": (2.5, 11.0, None, True)}


@needs_linux
@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_a_start_on_a_full_disk_reads_the_file_and_later_adds_to_it(path, ending):
    store = filled(path)
    if ending == "kill":
        path = as_after_a_kill(path)
    store.close()
    script = f"""
import resource
from pathlib import Path
from gridtrackd.state.store import *
usual = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (0, usual[1]))
store = Store(StateSettings(Path({str(path)!r})), Metrics())
checkpoint, unsent = store.load()
assert not store.ok and checkpoint.switches["cb"] == (False, 5) and unsent
store.save_positions({{"new": (True, 9)}})
resource.setrlimit(resource.RLIMIT_FSIZE, usual)
store.save_checkpoint(None)
"""
    subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.PIPE)
    saved = read_checkpoint(path)
    assert (saved.switches.keys(), saved.alarms) == ({"cb", "moving", "new"}, [RAISED])
    assert saved.readings == READINGS


@pytest.mark.skipif(sys.platform == "win32", reason="an open file cannot be deleted there")
@pytest.mark.parametrize("pattern", ["*", "*.db", "*-wal"])
def test_a_file_that_is_deleted_under_the_daemon_is_written_anew(path, pattern):
    store = filled(path)
    for file in path.parent.glob(pattern):
        file.unlink()
    store.save_checkpoint(None)
    saved = read_checkpoint(as_after_a_kill(path))
    assert (saved.switches["cb"], saved.alarms, saved.readings) == ((False, 5), [RAISED], READINGS)
    assert store._metrics.registry.get_sample_value("gridtrack_state_errors_total") == 1


@pytest.mark.parametrize(("holder", "told"), [("daemon", "another daemon"), ("tool", "is locked")])
def test_a_file_in_use_ends_the_start_with_a_status_that_is_retried(site, broker, holder, told):
    held = filled(site.configure(broker.port).state)
    if holder == "tool":
        held.close()
        held = sqlite3.connect(site.state)
        held.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE")
    with contextlib.closing(held), Daemon(site) as daemon:
        assert daemon.process.wait(60) == 1
    assert told in daemon.log() and "Traceback" not in daemon.log()


def test_recent_events_of_a_simulated_time_are_where_history_has_them(path):
    store, began = opened(path)[0], time.time()
    store.save_alarms([replace(RAISED, time=12.0), replace(CLEARED, time=1.8e9)], [])
    store.close()
    simulated, dated = opened(path)[0].recent[0]
    assert began - 1 < simulated.time < time.time() + 1 and dated.time == 1.8e9
