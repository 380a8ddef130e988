"""`calibrate` on the simulator's faults, and the tables that it writes."""

import json
import shutil

import numpy as np
import pytest

import gridtrack
from gridtrackd.config.grid import load_grid
from gridtrackd.config.settings import load_settings
from gridtrackd.tools.demo.faults import BUTTONS
from gridtrackd.tools.simulator import Fault, Simulator
from tests.support.grids import CONFIG, standard


def copied(folder, example):
    return shutil.copytree(CONFIG / example, folder / example) / "gridtrack.toml"


def simulated(config, *faults):
    simulator = Simulator(*load_grid(load_settings(config, {}))[:2], seed=1)
    for fault in faults:
        simulator.add(fault)
    return simulator


def tabled(config, scans, *faults):
    simulator, path = simulated(config, *faults), config.parent / "scans.csv"
    rows = (
        f"{1.8e9 + t},{k},{v}\n" for t in range(scans) for k, v in simulator.scan(t).values.items()
    )
    path.write_text("time,id,value\n" + "".join(rows))
    return path


def test_it_names_what_to_repair_and_its_tables_leave_nothing_to_repair(cli, tmp_path):
    config = copied(tmp_path, "ieee14")
    table = tabled(config, 100, Fault("tap", ("10",)), Fault("bias", ("pf4",)))
    before = {path: path.read_bytes() for path in config.parent.iterdir()}
    found = json.loads(cli("calibrate", config, table, "--json", "--out", tmp_path / "new").out)
    tap, bias = found["findings"]
    assert (tap["branches"][0], bias["points"][0]) == ("10", "pf4")
    assert tap["estimated"] == pytest.approx(0.957, abs=0.003)
    assert before == {path: path.read_bytes() for path in config.parent.iterdir()}

    tables = 'points = "../new/points.csv"\nparameters = "../new/parameters.csv"'
    config.write_text(config.read_text().replace('points = "points.csv"', tables))
    assert "100 scans; 0 findings" in cli("calibrate", config, table).out
    again = cli("calibrate", config, table, "--out", tmp_path / "new")
    assert again.status == 2 and "left as it is" in " ".join(again.err.split())


@pytest.mark.parametrize(
    ("button", "kind"), [("tap", "model"), ("bias", "calibration"), ("parameter", "model")]
)
def test_the_demos_faults_are_named_while_they_last(button, kind):
    stunt, config = BUTTONS[button], CONFIG / "ieee14" / "gridtrack.toml"
    simulator = simulated(config, stunt.fault)
    tracker = gridtrack.Tracker(simulator.network, simulator.points, confirm_alarms=True)
    for time in range(int(stunt.lasts_s)):
        tracker.update_many(simulator.scan(time).values, time)
        alarms = tracker.settle().alarms
    assert [(one.kind, (one.branches or one.points)[0]) for one in alarms] == [
        (kind, *stunt.fault.targets)
    ]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("y,1,,0.1", "is not one of tap"),
        ("x,99,,0.1", "99"),
        ("shunt,1,,3", "belongs to a bus"),
        ("tap,8,,16", "not a possible tap"),
        ("x,8,,0", "no impedance"),
        ("r,1,,0.2", "line 2 already gives"),
    ],
)
def test_a_wrong_parameters_table_is_refused_by_line(tmp_path, row, message):
    (path := tmp_path / "parameters.csv").write_text(
        f"parameter,branch,bus,value\nr,1,,0.1\n{row}\n"
    )
    with pytest.raises(gridtrack.InputError, match=f"parameters.csv.*3.*{message}"):
        gridtrack.read_parameters(path, standard("case14").network)


def test_the_feeder_example_is_tracked_with_or_without_its_forecasts_being_sent(tmp_path):
    config = copied(tmp_path, "feeder")
    (config.parent / "profiles.csv").write_text("time,load2-p\n1800000000,-300\n1800000020,-320\n")
    config.write_text(config.read_text() + 'profiles = "profiles.csv"\n')
    settings, simulator = load_settings(config, {}), simulated(config)
    tracker = load_grid(settings).tracker()
    for time in range(20):
        scan = simulator.scan(time)
        sent = {k: v for k, v in scan.values.items() if time > 10 or not k.startswith("load")}
        tracker.update_many(sent, 1.8e9 + time)
        result = tracker.settle()
        assert result.observable and not result.alarms
        assert (abs(result.vm_pu - np.abs(scan.voltage)) < 4 * result.vm_std_pu).all()
        assert time != 10 or result.residuals.measured[tracker.points.index["load2-p"]] == -310


def test_a_snapshot_takes_its_profiles_at_its_own_time(cli, tmp_path):
    config = copied(tmp_path, "feeder")
    sent = {k: v for k, v in simulated(config).scan(0).values.items() if not k.startswith("load")}
    (config.parent / "profiles.csv").write_text("time,load2-p\n1800000000,-300\n1800000020,-600\n")
    config.write_text(config.read_text() + 'profiles = "profiles.csv"\n')
    injections = []
    for time in (1.8e9, 1.8e9 + 20):
        lines = ["id,value,time", *(f"{name},{value},{time}" for name, value in sent.items())]
        (table := tmp_path / "now.csv").write_text("\n".join(lines))
        result = json.loads(cli("estimate", config, "--readings", table, "--json").out)
        assert result["time"] == time
        injections.append(result["bus"]["p_mw"][result["bus"]["id"].index("2")])
    assert injections[1] < injections[0] - 0.05
