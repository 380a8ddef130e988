"""Outage studies against power flows of the true case, and the command's sources and reports."""

import json
import re
from dataclasses import replace

import numpy as np
import pandapower
import pandapower.networks
import pytest
from pypower.api import case14, ppoption, runpf

import gridtrack
from gridtrack.model.points import standard_plan
from gridtrack.network.contingency import Study, internal_ends
from gridtrack.network.power_flow import power_flow
from gridtrackd.tools.operating_point import operating_point
from tests.support.grids import Grid, example, standard
from tests.support.harness import Embedded, Probe, Site
from tests.support.peer_grids import power_grid_model_data
from tests.support.scenarios.external_case import ASSUMPTIONS, deviations
from tests.support.scenarios.substations import without_breaker_meters


def assert_outages_are_the_true_cases(grid):
    network, listed = grid.network, grid.network.buses.listed
    study = Study(network, operating_point(grid.estimate(grid.scan())))
    compared = 0
    for branch in np.flatnonzero(study.in_use)[:40]:
        outcome, closed = study.without(branch), grid.closed.copy()
        closed[branch] = False
        true = power_flow(network, closed, load_scale=grid.load_scale)
        if true.converged and not outcome.cut_off.any():
            np.testing.assert_allclose(
                np.nan_to_num(outcome.state.voltage), true.voltage[listed], atol=1e-6
            )
            compared += 1
    assert compared > 2


def test_outages_follow_the_estimates_load_and_switches():
    assert_outages_are_the_true_cases(standard("case118").but(load_scale=1.1, opened=("branch-5",)))


def test_outages_work_on_bus_sections():
    assert_outages_are_the_true_cases(without_breaker_meters(example("ieee14-substations")))


@pytest.mark.parametrize("kind", ["pandapower", "power-grid-model"])
def test_outages_work_with_hidden_buses(tmp_path, kind):
    path = tmp_path / "grid.json"
    if kind == "pandapower":
        net = pandapower.networks.case9()
        pandapower.create_switch(net, net.line.from_bus[1], 1, "l")
        pandapower.create_xward(net, 4, 5, 1, 0, 0, r_ohm=5, x_ohm=200, vm_pu=1.02)
        pandapower.to_json(net, str(path))
    else:
        path.write_text(json.dumps(power_grid_model_data()))
    network = gridtrack.read_network(path)
    assert network.buses.hidden
    assert_outages_are_the_true_cases(Grid(network, standard_plan(network)))
    everywhere = np.arange(len(network.buses)) < network.buses.listed.stop
    assert not internal_ends(network, everywhere).any()


def test_the_larger_part_goes_on_when_the_slack_is_cut_off():
    grid = standard("case9")
    outcome = Study(grid.network, operating_point(grid.estimate(grid.scan()))).without(0)
    assert outcome.converged and np.flatnonzero(outcome.cut_off).tolist() == [0]
    assert outcome.cut_off_mw == pytest.approx(grid.flow.injection_pu[0].real * 100, abs=1e-4)
    assert outcome.state.injection_mva[1].real > 163 + outcome.cut_off_mw - 10


def test_a_feeder_loses_what_lies_beyond_the_outage():
    grid = standard("case33bw")
    fine = grid.but(points=replace(grid.points, sigma=grid.points.sigma / 100))
    outcome = Study(grid.network, operating_point(fine.estimate(fine.scan()))).without(0)
    assert outcome.cut_off.sum() == 32
    assert outcome.cut_off_mw == pytest.approx(-3.715, abs=1e-4)


def test_the_published_case_is_within_a_hundredth_after_line_2_3_trips(cli, published):
    case = case14()
    case["branch"][2, 10] = 0
    true = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]
    status, out, err = cli("contingency", published, "--branch", "3", "--json")
    assert status == 0 and "readings.csv" in err
    (outage,) = json.loads(out)["outages"]
    assert outage["bus"]["vm_pu"][:5] == pytest.approx(true["bus"][:5, 7], abs=0.01)
    assert outage["bus"]["p_mw"][0] == pytest.approx(true["gen"][0, 1], abs=5)
    assert outage["flows"]["p_to_mw"][:7] == pytest.approx(true["branch"][:7, 15], abs=5)
    assert [one["branch"] for one in outage["overloads"]] == ["6"]


def test_the_published_case_holds_over_noise_and_is_exact_without():
    assert deviations(1, 0, 0, 0).max() < 1e-4
    assert deviations(20, *ASSUMPTIONS["meters; fresh 5%, stale 30%"])[:, 2].max() < 0.01


def test_a_sweep_takes_the_internal_branches(cli, published):
    study = json.loads(cli("contingency", published, "--json").out)
    assert [outage["branch"] for outage in study["outages"]] == list("1234567")
    status, out, err = cli("contingency", published)
    assert status == 0 and "100%" in err
    assert re.search(r"Without branch 3 \(2–3\):\n  overload on branch 6 \(3–4\)", out)


def test_islanding_voltages_and_divergence_are_listed(cli, examples):
    site = Site(examples, "case57").configure()
    values = "".join(f"{point},{value}\n" for point, value in site.values().items())
    (examples / "now.csv").write_text(f"id,value\n{values}")
    arguments = "contingency", site.config, "--readings", examples / "now.csv"
    study = json.loads(cli(*arguments, "--json").out)
    assert [one["bus"] for one in study["before"]["voltage_violations"]] == ["31"]
    outages = {outage["branch"]: outage for outage in study["outages"]}
    assert outages["45"]["cut_off_buses"] == ["33"]
    assert not outages["48"]["converged"]
    assert not outages["1"]["voltage_violations"]
    assert outages["42"]["voltage_violations"][0]["vm_pu"] < 0.8
    out = cli(*arguments, "--branch", "45", "--branch", "branch-48", "--branch", "1").out
    assert "cuts off 1 bus (net injection -3.8 MW): 33" in out and "does not converge" in out
    assert out.count("low voltage at bus 31") >= 2


def test_a_case_with_its_own_measurements_is_enough(cli, examples):
    net = pandapower.networks.case9()
    pandapower.runpp(net, numba=False)
    for bus, solved in net.res_bus.iterrows():
        for kind, value in zip("vpq", solved[["vm_pu", "p_mw", "q_mvar"]], strict=True):
            pandapower.create_measurement(net, kind, "bus", value, 0.01, bus)
    pandapower.to_json(net, str(examples / "net.json"))
    (examples / "net.toml").write_text('[network]\ncase = "net.json"\n')
    study = json.loads(cli("contingency", examples / "net.toml", "--json").out)
    assert study["source"].startswith("the measurements in") and study["time"] is None
    assert sum(bool(outage["cut_off_buses"]) for outage in study["outages"]) == 3
    (examples / "readings.csv").write_text("id,value\nof another grid,1\n")
    assert json.loads(cli("contingency", examples / "net.json", "--json").out) == study


def test_what_cannot_be_studied_is_said(cli, published):
    assert "unknown branch '99'" in cli("contingency", published, "--branch", "99").err
    published.write_text(published.read_text().partition("[external]")[0])
    status, _, err = cli("contingency", published)
    assert status == 1 and "does not cover bus 6, 7" in err
    (published.parent / "readings.csv").unlink()
    status, out, err = cli("contingency", published, "--json")
    assert (status, out) == (1, "") and "give --readings" in err and "[state] path" in err


@pytest.mark.parametrize("most_bytes", [1_900_000, 1200])
def test_the_daemons_estimate_is_used_and_then_its_state(
    cli, tmp_path, broker, monkeypatch, most_bytes
):
    monkeypatch.setattr("gridtrackd.output.sizing.MAX_PAYLOAD_BYTES", most_bytes)
    site = Site(tmp_path)
    (tmp_path / "switches.csv").write_text("id,from_bus,to_bus,closed\ncb,12,14,true\n")
    site.configure(broker.port, network={"switches": "switches.csv"})
    assert "no whole estimate is retained" in cli("contingency", site.config).err
    with Embedded(site), Probe(broker.port) as probe:
        for switch in ("cb", "branch-7"):
            probe.send(f"switch/{switch}", {"closed": False, "time": 5.0})
        probe.scan(site.values(1.2, ["branch-7"]), 5.0)
        assert ("estimate/part/2" in probe.messages) == (most_bytes == 1200)
        studies = {"gridtrack/estimate": cli("contingency", site.config, "--branch", "3", "--json")}
        assert "out of service already" in cli("contingency", site.config, "--branch", "7").err
    broker.stop()
    studies["state.db"] = cli("contingency", site.config, "--branch", "3", "--json")
    true = site.truth(1.2, ["branch-7", "branch-3"])[0]
    for source, outcome in studies.items():
        study = json.loads(outcome.out)
        assert source in study["source"] and study["time"] == 5.0
        assert study["outages"][0]["bus"]["vm_pu"] == pytest.approx(abs(true), abs=1e-6)
