"""The tutorial and the README's steps run as written, and end in the alarm that they promise."""

import csv
import os
import shlex
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.support.broker import wait_until
from tests.support.grids import case_path
from tests.support.manual import blocks
from tests.support.paths import ROOT
from tests.support.process import GRIDTRACK, Command

TUTORIAL = (ROOT / "docs" / "tutorial.md").read_text("utf-8")


def rows(path):
    return list(csv.DictReader(Path(path).read_text("utf-8-sig").splitlines()))


def test_the_tutorial(examples):
    folder = examples / "tutorial"
    assert blocks(TUTORIAL, "toml") == [(folder / "gridtrack.toml").read_text()]
    assert set(blocks(TUTORIAL, "csv")[0].splitlines()) < set(
        (folder / "meters.csv").read_text().splitlines()
    )
    for line, shown in zip(blocks(TUTORIAL, "sh"), blocks(TUTORIAL, "output"), strict=True):
        environment = os.environ | {"TZ": "CET-1", "PYTHONUTF8": "1"}
        done = subprocess.run(
            [*GRIDTRACK, *shlex.split(line)[1:]], capture_output=True, check=True, env=environment
        )
        for expected in shown.splitlines():
            assert expected.removesuffix(" …") in done.stdout.decode()

    assert {row["points"] for row in rows("results/alarms.csv")} == {"QUA.U", "NOR.HAR.P"}
    faulty = [row for row in rows("results/branches.csv") if "T08:" in row["time"]]
    flows = [float(row["p_from_mw"]) for row in faulty if row["branch"] == "6"]
    assert flows == pytest.approx([38.5] * 4, abs=0.7)


def test_the_readmes_own_grid_ends_in_an_alarm(cli, tmp_path, broker, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GRIDTRACK_MQTT__PORT", str(broker.port))
    monkeypatch.setenv("GRIDTRACK_HTTP__PORT", "0")
    shutil.copy(case_path("case118"), tmp_path)
    script = blocks((ROOT / "README.md").read_text("utf-8"), "sh")[1]
    with ExitStack() as running:
        for program, command, *rest in (
            shlex.split(one, comments=True) for one in script.splitlines()
        ):
            if command == "run":
                running.enter_context(Command(tmp_path / "log", command, rest[0])).says(
                    '"connected"'
                )
            elif program == "gridtrack" and command != "broker":
                outcome = cli(command, *rest)
                assert outcome.status == 0, outcome.err
        promised = script.splitlines()[-1].partition("# ")[2].removesuffix(" …")
        wait_until(lambda: promised in cli(command, *rest).out)
