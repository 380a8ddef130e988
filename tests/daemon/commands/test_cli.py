"""Usage, exit statuses, what each command loads, and the commands that set a site up."""

import json
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import gridtrack
from gridtrackd import cli as command_line
from tests.support.broker import free_port, wait_until
from tests.support.harness import Embedded, Probe, Site
from tests.support.paths import ROOT
from tests.support.process import GRIDTRACK, Command


def modules_loaded_by(*command_lines):
    script = (
        "import sys; from gridtrackd.cli import main\n"
        f"for line in {command_lines!r}: assert main(line) == 0\n"
        "print(*{name.split('.')[0] for name in sys.modules}, file=sys.stderr)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stderr.split())


def test_help_loads_nothing_numerical():
    lines = [["--help"], ["--version"], *([name, "--help"] for name in command_line.COMMANDS)]
    loaded = modules_loaded_by(*lines)
    assert "cyclopts" in loaded
    assert not loaded & {"numba", "numpy", "scipy", "aiohttp"}


def test_estimate_loads_nothing_of_the_daemon(site):
    readings = site.folder / "readings.csv"
    readings.write_text("id,value\n" + "".join(f"{k},{v}\n" for k, v in site.values().items()))
    points = str(site.folder / "points.csv")
    line = ["estimate", str(site.case), "--points", points, "--readings", str(readings), "--json"]
    loaded = modules_loaded_by(line)
    assert "numba" in loaded
    assert not loaded & {"aiohttp", "aiomqtt", "paho", "prometheus_client", "amqtt", "pandas"}


def test_version_is_the_projects(cli):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert cli("--version") == (0, f"{project['version']}\n", "")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("estimat", "estimate"),
        ("estimate", "NETWORK"),
        ("estimate x.m --method fast", "decoupled"),
        ("estimate x.m --jsn", "--jsn"),
        ("estimate [bold]x.m", "[bold]x.m: cannot be read"),
        ("check [/red]x.toml", "[/red]x.toml"),
        ("check \x1b[2Jx.toml", r"\x1b[2Jx.toml"),
        ("simulate x.toml --rate 0", "--rate"),
        ("simulate x.toml --rate nan", "--rate"),
        ("simulate x.toml --scans 0", "--scans"),
        ("demo --duration -1", "--duration"),
        ("broker --port 70000", "--port"),
        ("record x.toml", "FILE"),
        ("run x.toml", "x.toml"),
    ],
)
def test_bad_usage_exits_2_with_its_cause(cli, line, cause):
    status, out, err = cli(*line.split(" "))
    assert (status, out) == (2, "")
    assert cause in err
    assert "Traceback" not in err


def test_an_internal_error_is_one_message(cli, site, monkeypatch):
    monkeypatch.delenv("PYTHONDEVMODE", raising=False)
    monkeypatch.setattr("gridtrackd.config.grid.load_grid", lambda *_: 1 / 0)
    status, _, err = cli("check", site.config)
    assert status == 1
    assert "internal error" in err and "ZeroDivisionError" in err


def test_a_closed_pipe_is_not_an_error(site):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*GRIDTRACK, "init", site.case, site.folder / "new"], **pipes) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 0


def pandapower_file(folder):
    import pandapower.networks

    pandapower.to_json(pandapower.networks.create_cigre_network_mv(), str(folder / "grid.json"))
    return folder / "grid.json"


def power_grid_model_file(folder):
    line = {"id": 3, "from_node": 1, "to_node": 2, "from_status": 1, "to_status": 1}
    load = {"id": 5, "node": 2, "status": 1, "type": 0, "p_specified": 2e7, "q_specified": 5e6}
    data = {
        "node": [{"id": 1, "u_rated": 110e3}, {"id": 2, "u_rated": 110e3}],
        "line": [line | {"r1": 1.0, "x1": 8.0, "c1": 1e-7, "tan1": 0.0, "i_n": 500.0}],
        "source": [{"id": 4, "node": 1, "status": 1, "u_ref": 1.02}],
        "sym_load": [load],
    }
    path = folder / 'my "grid" é.json'
    path.write_text(json.dumps({"version": "1.0", "type": "input", "data": data}))
    return path


def matpower_file(folder):
    return Path(shutil.copy(ROOT / "config" / "ieee14" / "case14.m", folder))


@pytest.mark.parametrize("write", [matpower_file, pandapower_file, power_grid_model_file])
def test_what_init_writes_works_at_once(cli, tmp_path, site, broker, write):
    case, config = write(tmp_path), tmp_path / "a" / "b" / "gridtrack.toml"
    assert cli("init", case, config.parent).status == 0
    case.unlink()  # the folder stands alone
    status, out, _ = cli("check", config)
    assert status == 0 and "Observable" in out

    text = config.read_text().replace("= 1883", f"= {broker.port}")
    config.write_text(text.replace("= 9750", f"= {site.http_port}"))
    site.config = config
    with Probe(broker.port) as probe, Embedded(site):
        assert cli("simulate", config, "--scans", 1, "--noise", 0).status == 0
        assert probe.expect("estimate", settled=True, observable=True)["objective"] < 1e-6


def test_init_broker_run_and_simulate_reach_a_live_dashboard_on_case118(cli, tmp_path, monkeypatch):
    site, config = Site(tmp_path, "case118"), tmp_path / "lab" / "gridtrack.toml"
    assert cli("init", site.case, config.parent).status == 0
    monkeypatch.setenv("GRIDTRACK_MQTT__PORT", str(port := free_port()))
    monkeypatch.setenv("GRIDTRACK_HTTP__PORT", str(site.http_port))
    with (
        Command(tmp_path / "broker.log", "broker", "--port", port),
        Command(tmp_path / "run.log", "run", config) as daemon,
    ):
        daemon.says('"connected"')
        assert cli("simulate", config, "--scans", 1, "--load-swing", 0).status == 0
        shown = wait_until(lambda: json.loads(site.get("/dashboard/state")[1])["estimate"])
        assert shown["bus"]["vm_pu"] == pytest.approx(abs(site.truth()[0]), abs=0.005)
        assert daemon.interrupt() == 0


def test_init_beside_the_case_and_never_again(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = matpower_file(tmp_path)
    assert cli("init", case.name).status == 0
    assert len(gridtrack.read_points("points.csv", gridtrack.read_network(case))) == 3 * 14 + 2 * 20
    (tmp_path / "points.csv").write_text("mine")
    (tmp_path / "gridtrack.toml").unlink()
    status, _, err = cli("init", case.name)
    assert status == 2 and "points.csv: exists already" in err
    assert (tmp_path / "points.csv").read_text() == "mine"
    assert not (tmp_path / "gridtrack.toml").exists()


def test_init_keeps_another_case_of_the_same_name(cli, site):
    other = site.folder / "new" / "case14.m"
    other.parent.mkdir()
    other.write_text("another")
    assert cli("init", site.case, other.parent).status == 2
    assert [path.read_text() for path in other.parent.iterdir()] == ["another"]
    assert cli("init", site.case, other).status == 2  # a file is no folder


def keep_points(site, wanted):
    table = site.folder / "points.csv"
    header, *rows = table.read_text().splitlines()
    table.write_text("\n".join([header, *(row for row in rows if wanted(row.split(",")[0]))]))


def test_check_names_unobservable_buses_and_critical_points(cli, site):
    # Flows only. Bus 8 hangs on branch 14; bus 14 on branches 17 and 20.
    keep_points(
        site, lambda name: name == "v1" or (name[1] == "f" and name[2:] not in ("17", "20"))
    )
    status, out, _ = cli("check", site.configure(estimator={"zero_injection": "none"}).config)
    assert status == 0
    assert "Unobservable (1 bus): 14." in out
    critical = re.search(r"Critical.*: (.*)\.", out)[1]
    assert {"pf14", "qf14"} <= set(re.findall(r"\w+", critical)) and "pf1," not in critical


def test_check_fails_where_nothing_is_observable(cli, site):
    keep_points(site, lambda name: name == "p3")
    status, _, err = cli("check", site.config)
    assert status == 1 and "no bus can be estimated" in err


def test_check_lists_every_error(cli, site):
    status, _, err = cli("check", site.configure(mqtt={"prot": 1}, http={"port": -1}).config)
    assert status == 2
    assert "prot" in err and "[http] port" in err


def test_alarms_lists_the_history(cli, site, broker):
    assert cli("alarms", site.config).status == 2  # no state file yet
    with Embedded(site.configure(broker.port)), Probe(broker.port) as probe:
        for time, wrong in enumerate(["pf7", "p3"], 1):
            probe.scan(site.values() | {wrong: site.values()[wrong] + 30}, float(time))
        published = [probe.expect("alarm", state="raised", points=[p]) for p in ("pf7", "p3")]
    history = json.loads(cli("alarms", site.config, "--json").out)
    assert [alarm["state"] for alarm in history] == ["raised", "cleared", "raised"]
    assert history[::2] == published
    assert json.loads(cli("alarms", site.config, "--json", "--active").out) == published[1:]
    status, out, _ = cli("alarms", site.config, "--limit", 1)
    assert status == 0 and out.count("\n") == 1 and "p3" in out


def test_broker_serves_until_interrupted_and_says_when_its_port_is_busy(cli, tmp_path):
    with Command(tmp_path / "log", "broker", "--port", 0) as served:
        port = int(served.says(r"127\.0\.0\.1:(\d+)\.")[1])
        with Probe(port) as probe:
            probe.send("status", {"state": "test"})
            probe.expect("status", state="test")
            status, _, err = cli("broker", "--port", port)
            assert status == 2 and "in use" in err
            assert served.interrupt() == 0
        assert served.output.count("\n") == 1


@pytest.mark.parametrize("command", [["simulate"], ["record", "out.jsonl"]])
def test_a_missing_broker_is_explained(cli, site, monkeypatch, command):
    monkeypatch.chdir(site.folder)
    monkeypatch.setattr("gridtrackd.tools.foreground.FIRST_PATIENCE_S", 0)
    status, _, err = cli(command[0], site.configure(free_port()).config, *command[1:])
    assert status == 1 and "gridtrack broker" in err
    assert not (site.folder / "out.jsonl").exists()


def test_the_manual_lists_every_option(cli):
    manual = (ROOT / "docs" / "commands.md").read_text()
    for name in command_line.COMMANDS:
        assert f"`gridtrack {name}" in manual
        for option in re.findall(r"--[a-z-]+(?= )", cli(name, "--help").out):
            assert option in manual, f"{name} {option}"


def test_the_manuals_examples_run(cli, tmp_path, broker, monkeypatch):
    """Lines that end in & run beside the rest, as in a shell."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GRIDTRACK_MQTT__PORT", str(broker.port))
    monkeypatch.setenv("GRIDTRACK_HTTP__PORT", "0")
    (tmp_path / "config").symlink_to(ROOT / "config")
    manual = (ROOT / "docs" / "commands.md").read_text()
    script = "".join(re.findall(r"```sh\n(.*?)```", manual, re.DOTALL)).replace("\\\n", "")
    lines = [shlex.split(line, comments=True) for line in script.splitlines()]
    assert len(lines) > 5
    beside = []
    for _, *arguments in lines:
        if arguments[-1] == "&":
            beside.append(Command(tmp_path / "log", *arguments[:-1]))
            beside[-1].says("Recording")
            continue
        while arguments[0] != "simulate" and beside:
            assert beside.pop().status() == 0
        outcome = cli(*arguments)
        assert outcome.status == 0, (arguments, outcome.err)


def test_one_voltmeter_is_not_a_usable_estimate(cli, site):
    keep_points(site, lambda name: name in ("v1", "v2"))
    assert cli("check", site.config).status == 1


def test_check_blames_the_dc_model_for_its_own_error(cli, site):
    out = cli("check", site.configure(estimator={"method": "dc"}).config).out
    assert "ignores losses" in out and "zero_injection" not in out


def test_check_points_out_an_override_with_one_underscore(cli, site, monkeypatch):
    monkeypatch.setenv("GRIDTRACK_MQTT_PORT", "1884")
    monkeypatch.setenv("GRIDTRACK_SERVICE_HOST", "set by Kubernetes")
    status, _, err = cli("check", site.config)
    assert status == 0
    assert "GRIDTRACK_MQTT__PORT?" in err and "SERVICE" not in err


def test_check_names_a_no_break_space(cli, site):
    site.config.write_text('[network]\ncase =\xa0"grid.m"\n', encoding="utf-8")
    assert "no-break space" in cli("check", site.config).err
