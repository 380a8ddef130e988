from dataclasses import replace

import numpy as np
import pytest
from pypower.api import ppoption, runpf

from gridtrack import read_network
from gridtrack.formats.matpower.statements import run_case
from gridtrack.network.power_flow import power_flow
from tests.support.cases import EXAMPLE, THREE_BUSES, saved
from tests.support.paths import MATPOWER_DATA


def pypower_solution(path):
    fields = run_case(path.read_text("latin-1"), path).fields
    case = {name: fields[name].values for name in ("bus", "gen", "branch")}
    case |= {"version": "2", "baseMVA": fields["baseMVA"].values.item()}
    with np.errstate(all="ignore"):
        result, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10))
    assert converged
    bus = result["bus"]
    return bus[:, 7] * np.exp(1j * np.radians(bus[:, 8] - bus[bus[:, 1] == 3, 8][0]))


@pytest.mark.parametrize(
    "name", ["case14", "case118", "case300", "case2746wp", "case2869pegase", "case9241pegase"]
)
def test_voltages_equal_those_of_pypower(name):
    path = MATPOWER_DATA / f"{name}.m"
    flow = power_flow(read_network(path))
    assert flow.converged
    np.testing.assert_allclose(flow.voltage, pypower_solution(path), rtol=0, atol=1e-8)


def test_a_cold_start_follows_150_degree_shifts(tmp_path):
    plain = power_flow(read_network(saved(tmp_path, THREE_BUSES)))
    shifted = power_flow(read_network(saved(tmp_path, THREE_BUSES + "mpc.branch(:, 10) = 150;")))
    lag = np.exp(-1j * np.radians([0, 150, 300]))
    np.testing.assert_allclose(shifted.voltage, plain.voltage * lag, rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", ["case2848rte", "case3012wp", "case9241pegase"])
def test_a_cold_start_finds_the_high_voltage_solution(name):
    network = read_network(MATPOWER_DATA / f"{name}.m")
    count = len(network.buses)
    flat = replace(network.buses, vm_pu=np.ones(count), va_deg=np.zeros(count))
    cold = power_flow(replace(network, buses=flat))
    np.testing.assert_allclose(cold.voltage, power_flow(network).voltage, rtol=0, atol=1e-8)


def test_an_island_takes_its_largest_generator_as_slack_or_is_dead(tmp_path):
    closed = np.array([False, True])
    dead = power_flow(read_network(saved(tmp_path, THREE_BUSES)), closed)
    np.testing.assert_allclose(dead.voltage, [1.02, 0, 0])
    assert not dead.injection_pu.any()

    more = "mpc.gen = [mpc.gen; 2 5 0 9 -9 1 100 1 9 0; 3 8 0 9 -9 1.01 100 1 9 0];"
    network = read_network(saved(tmp_path, THREE_BUSES + more + "mpc.bus(2:3, 2) = 2;"))
    flow = power_flow(network, closed, start=dead.voltage)
    assert flow.voltage[2] == pytest.approx(1.01)
    assert flow.injection_pu[1].real == pytest.approx(-0.15)
    assert 0.15 < flow.injection_pu[2].real < 0.151


def test_sections_share_a_voltage_and_keep_their_own_injections(tmp_path):
    whole = power_flow(read_network(saved(tmp_path, THREE_BUSES)))
    section = "mpc.bus = [mpc.bus; 4 1 6 2 0 0 1 1 0 110 1 1.1 0.9]; mpc.branch(1, 1) = 4;"
    switches = saved(tmp_path, "id,from_bus,to_bus,closed\ncb,1,4,true\n", "switches.csv")
    split = power_flow(read_network(saved(tmp_path, THREE_BUSES + section), switches))
    np.testing.assert_allclose(split.voltage, whole.voltage[[0, 1, 2, 0]], rtol=0, atol=1e-9)
    assert split.injection_pu[3] == pytest.approx(-0.06 - 0.02j)
    assert split.injection_pu[0] == pytest.approx(whole.injection_pu[0] + 0.06 + 0.02j)


def test_load_scale_moves_loads_and_generation():
    network = read_network(EXAMPLE / "case14.m")
    scale = np.ones(14)
    scale[2] = 1.5
    flow = power_flow(network, load_scale=scale, start=power_flow(network).voltage)
    assert flow.injection_pu[2].real == pytest.approx(-0.942 * 1.5)
    assert flow.injection_pu[1].real == pytest.approx(0.4 * (259 + 47.1) / 259 - 0.217)


def test_an_impossible_load_does_not_converge():
    flow = power_flow(read_network(EXAMPLE / "case14.m"), load_scale=20.0)
    assert not flow.converged
    assert np.isnan(flow.voltage).all()
