"""Commands on a network file or a config, and their results as CSV."""

import csv
import json
import shutil
import tomllib

import pandapower as pp
import pandapower.networks as pn
import pytest

import gridtrack
from tests.support.cases import EXAMPLE, saved
from tests.support.paths import MATPOWER_DATA, SAMPLES

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower", "ignore::DeprecationWarning")
TABLES = SAMPLES / "failing" / "tables"


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def feeder():
    """Three buses, metered only on the first of the two lines."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20, name=["=Süd", "Mid", "End"])
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1], [1, 2], 2, "NA2XS2Y 1x95 RM/25 12/20 kV", name=["@first", "last"])
    pp.create_loads(net, [1, 2], 0.25)
    pp.runpp(net, numba=False)
    pp.create_measurement(net, "v", "bus", 1.0, 0.004, 0)
    pp.create_measurement(net, "p", "line", net.res_line.p_from_mw[0], 0.01, 0, "from")
    pp.create_measurement(net, "q", "line", net.res_line.q_from_mvar[0], 0.01, 0, "from")
    return net


def test_every_command_uses_the_files_own_meters(cli, tmp_path, feeder):
    case = saved(tmp_path, pp.to_json(feeder), "net.json")
    assert cli("init", case, tmp_path / "lab").status == 0
    results = []
    for grid in (case, tmp_path / "lab" / "gridtrack.toml"):
        survey = json.loads(cli("observe", grid, "--json").out)
        assert survey["unobservable_buses"] == ["2"]
        assert [meter["branch"] for meter in survey["meters_to_add"]] == ["line-1"] * 2
        assert "Unobservable (1 bus): 2." in cli("check", grid).out
        results.append(json.loads(cli("estimate", grid, "--json").out)["bus"]["vm_pu"][:2])
    assert results[0] == results[1] == pytest.approx(feeder.res_bus.vm_pu[:2], abs=1e-7)


def test_the_readings_can_give_the_sigmas(cli, tmp_path, feeder):
    values = feeder.measurement.value
    feeder.measurement.std_dev = None
    case = saved(tmp_path, pp.to_json(feeder), "net.json")
    table = saved(
        tmp_path, "id,value,sigma\n" + "".join(f"{n},{v},0.02\n" for n, v in values.items())
    )
    for line in (["estimate", case, "--readings", table], ["replay", case, table]):
        assert json.loads(cli(*line, "--json").out)["bus"]["vm_std_pu"][0] == pytest.approx(0.02)
    assert "no standard deviation is given for 0, 1 and 2" in cli("estimate", case).err
    assert cli("observe", case).status == 0


def test_csv_has_the_flows_and_keeps_text_as_text(cli, tmp_path, feeder):
    case = saved(tmp_path, pp.to_json(feeder), "net.json")
    assert cli("estimate", case, "--csv", tmp_path / "out").status == 0
    buses, branches = (rows_of(tmp_path / "out" / f"{name}.csv") for name in ("buses", "branches"))
    assert [bus["name"] for bus in buses] == ["'=Süd", "Mid", "End"] and buses[2]["vm_pu"] == ""
    assert (branches[0]["name"], branches[0]["from_bus"]) == ("'@first", "'=Süd")
    assert float(branches[0]["p_to_mw"]) == pytest.approx(feeder.res_line.p_to_mw[0], abs=1e-7)
    assert rows_of(tmp_path / "out" / "alarms.csv")[0]["kind"] == "unobservable"
    assert "exists already" in cli("estimate", case, "--csv", tmp_path / "out").err


def test_a_wide_table_of_quarter_hours_in_local_time(cli, site, tmp_path):
    scans = [site.values(load) for load in (1.0, 1.02, 1.04)]
    lines = [["Time", *scans[0], "hz"]]
    lines += [[f"01/07/2025 12:{15 * n:02}", *scan.values(), 50] for n, scan in enumerate(scans)]
    table = saved(tmp_path, "\n".join(",".join(map(str, line)) for line in lines))
    line = ["replay", site.case, table, "--points", site.folder / "points.csv"]
    line += ["--time-zone", "Europe/Paris", "--csv", tmp_path / "out"]
    assert "--dates day-first" in cli(*line).err
    status, out, err = cli(*line, "--dates", "day-first")
    assert status == 0 and "3 scans, 3 usable; 0 alarms" in out and "not used: 'hz'" in err
    buses = [row for row in rows_of(tmp_path / "out" / "buses.csv") if row["bus"] == "4"]
    assert [float(row["p_mw"]) for row in buses] == pytest.approx([s["p4"] for s in scans])
    assert all(0 < float(row["vm_std_pu"]) < 0.004 for row in buses)
    flows = [row for row in rows_of(tmp_path / "out" / "branches.csv") if row["branch"] == "7"]
    assert [row["time"] for row in flows] == [f"2025-07-01T10:{m}:00Z" for m in ("00", "15", "30")]
    assert [float(row["p_from_mw"]) for row in flows] == pytest.approx([s["pf7"] for s in scans])


def test_contingency_takes_a_network_file_and_a_branch_by_its_buses(cli):
    tables = ["--points", EXAMPLE / "points.csv", "--readings", EXAMPLE / "readings.csv"]
    outcome = cli("contingency", EXAMPLE / "case14.m", *tables, "--branch", "5-4", "--json")
    assert [outage["branch"] for outage in json.loads(outcome.out)["outages"]] == ["7"]


@pytest.mark.parametrize(
    ("case", "least", "most"), [("14", 1, 1), ("118", 1, 1), ("33bw", 2e-3, 0.02)]
)
def test_init_fits_sigma_to_the_network(cli, tmp_path, case, least, most):
    assert cli("init", MATPOWER_DATA / f"case{case}.m", tmp_path).status == 0
    sigmas = [
        float(row["sigma"]) for row in rows_of(tmp_path / "points.csv") if row["quantity"] != "v"
    ]
    assert least <= min(sigmas) <= max(sigmas) <= most
    assert tomllib.loads((tmp_path / "gridtrack.toml").read_text())["state"] == {"path": "state.db"}
    assert "σ is" not in cli("check", tmp_path / "gridtrack.toml").out


def test_check_doubts_a_sigma_out_of_all_proportion(cli, tmp_path):
    case = saved(tmp_path, pp.to_json(pn.simple_four_bus_system()), "net.json")
    table = saved(tmp_path, "id,quantity,bus,sigma\nv,v,0,1e-9\np,p,3,1\nq,q,3,1e-3\np2,p,2,2%\n")
    _, out, err = cli("check", case, "--points", table)
    assert "go unseen: p. " in out and "false alarms: v. " in out and "compiles" in err


def test_config_errors_give_their_line(cli, tmp_path):
    shutil.copy(EXAMPLE / "case14.m", tmp_path)
    start = '[network]\ncase = "case14.m"\nstandard_plan = true\n'
    inputs = '[[input]]\ntopic = "a"\n[[input]]\ntopic = "b"\n'
    for more, line in {
        'time_zone = "Mars"\n': 4,
        "[MQTT]\n\nPort = -1\n": 6,
        "[mqt]\n": 4,
        inputs + "forma = 1\n": 8,
        inputs + 'points = {p99 = "x"}\n': 8,
        '[external]\n# far away\nexternal = ["99"]\n': 6,
    }.items():
        outcome = cli("check", saved(tmp_path, start + more, "a.toml"))
        assert outcome.status == 2 and f"a.toml, line {line}: " in outcome.err


def test_init_from_a_cgmes_folder(cli, tmp_path):
    import pypowsybl

    (folder := tmp_path / "model").mkdir()
    pypowsybl.network.create_four_substations_node_breaker_network().save(folder / "g", "CGMES")
    assert cli("init", folder, tmp_path / "lab").status == 0
    shutil.rmtree(folder)
    assert "Observable" in cli("check", tmp_path / "lab" / "gridtrack.toml").out
    assert "S1VL2_COUPLER" in gridtrack.read_network(tmp_path / "lab" / "model").breakers.names


@pytest.mark.skipif(not TABLES.is_dir(), reason="the sample tables are absent")
def test_a_historians_export_sorted_by_tag(cli):
    tables = ["--points", TABLES / "points.xlsx", "--switches", TABLES / "switches.csv", "--json"]
    out = cli("replay", TABLES / "case.m", TABLES / "readings-by-tag-datetime.csv", *tables).out
    scans = [json.loads(line) for line in out.splitlines()]
    assert [any("p3" in a["points"] for a in s["alarms"]) for s in scans] == [0, 0, 0, 1, 0, 0]
    assert scans[0]["bus"]["vm_pu"] == pytest.approx([1.0189, 1.0117, 1.0067, 1.0067], abs=1e-4)
