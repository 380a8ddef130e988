"""The state file of release c0e4fb4 survives a kill at every step of its migration."""

import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from gridtrackd.config.settings import StateSettings
from gridtrackd.ingest.commands import Outcome
from gridtrackd.output.metrics import Metrics
from gridtrackd.state.file import FORMAT_VERSION
from gridtrackd.state.logs import read_commands
from gridtrackd.state.store import Store

RELEASED = Path(__file__).parent / "data" / "state-v1.db"
# Copy n is opened by a process that is killed as its nth statement begins, until one gets through.
KILLER = """
import itertools, os, shutil, sqlite3, sys
from pathlib import Path
from gridtrackd.config.settings import StateSettings
from gridtrackd.output.metrics import Metrics
from gridtrackd.state.store import Store

for fatal in itertools.count():
    path = Path(shutil.copy(sys.argv[1], f"{sys.argv[2]}/{fatal}.db"))
    if os.fork() == 0:
        statements, connect = itertools.count(), sqlite3.connect
        def watched(*arguments, **keywords):
            database = connect(*arguments, **keywords)
            kill = lambda _: next(statements) == fatal and os.kill(os.getpid(), 9)
            database.set_trace_callback(kill)
            return database
        sqlite3.connect = watched
        Store(StateSettings(path), Metrics()).load()
        os._exit(0)
    if not os.WIFSIGNALED(status := os.wait()[1]):
        sys.exit(status != 0)
"""


def contents(path):
    with closing(sqlite3.connect(path)) as database:
        tables = ("switches", "active_alarms", "alarm_events", "latest")
        rows = [database.execute(f"SELECT * FROM {table}").fetchall() for table in tables]
        has_commands = database.execute(
            "SELECT 1 FROM sqlite_master WHERE name = 'commands'"
        ).fetchone()
        return rows, database.execute("PRAGMA user_version").fetchone()[0], bool(has_commands)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_kill_at_any_statement_leaves_one_version_or_the_other(tmp_path):
    original = shutil.copy(RELEASED, tmp_path / "original")
    assert read_commands(original) == []
    rows = contents(original)[0]
    assert all(rows)
    subprocess.run([sys.executable, "-c", KILLER, RELEASED, tmp_path], check=True)
    found = set()
    for path in tmp_path.glob("*.db"):
        left, *version = contents(path)
        found.add(tuple(version))
        assert left == rows
        store = Store(StateSettings(path, history_days=1e6), Metrics())
        assert store.load()[0].readings
        assert contents(path) == (rows, FORMAT_VERSION, True)
        store.save_command(outcome := Outcome({"action": "reset"}, 1.0, "mqtt"), [], [], [])
        store.close()
        assert read_commands(path) == [outcome]
    assert found == {(1, False), (FORMAT_VERSION, True)}
