"""Tap changers, shunt banks and names from the JSON formats, against those tools' power flows."""

import json

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from power_grid_model import PowerGridModel
from power_grid_model.utils import json_deserialize

import gridtrack
from gridtrack.formats import read_embedded
from gridtrack.network.power_flow import power_flow
from tests.support.cases import saved
from tests.support.peer_grids import power_grid_model_data
from tests.support.scenarios.steps import at_step, bank_at_step

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower", "ignore::DeprecationWarning")


def read(tmp_path, text):
    return gridtrack.read_network(saved(tmp_path, text))


def substation(**tap):
    net = pp.create_empty_network()
    for name, kv, geodata in (("Top", 110, (3, 4)), ("Middle", 20, None), ("Low", 10, None)):
        pp.create_bus(net, kv, name, geodata=geodata)
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", name="T1", tap_pos=2)
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV", name="T2", tap_pos=-1)
    net.trafo.shift_degree = 0.0
    for key, value in tap.items():
        net.trafo[key] = value
    pp.create_loads(net, [1, 2], 9, 3)
    pp.create_shunt(net, 1, -1, 0.01, step=2, max_step=4)
    pp.create_shunt(net, 1, 0.5, max_step=0, step=0)
    pp.create_ward(net, 1, 0, 0, 0.1, 0.2)
    pp.create_switch(net, 1, 0, "t", name="T1 breaker")
    return net


def assert_equals_runpp(network, net, within_pu):
    pp.runpp(net, tolerance_mva=1e-10, numba=False)
    theirs = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    ours = power_flow(network).voltage[network.buses.listed]
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=within_pu)


@pytest.mark.parametrize(
    ("tap", "quantity"),
    [
        ({}, "tap"),
        ({"tap_side": "lv"}, "tap"),
        ({"tap_step_degree": 80.0}, "shift"),
        ({"tap_changer_type": "Ideal", "tap_step_percent": np.nan, "tap_step_degree": 1}, "shift"),
    ],
)
def test_pandapower_at_other_steps(tap, quantity, tmp_path):
    net = substation(**tap)
    network = read(tmp_path, pp.to_json(net))
    two, three = network.tap_changers
    (bank,) = network.shunt_banks
    assert (two.quantity, two.lowest_step, two.tap_factor[2 + 9]) == (quantity, -9, 1)
    assert network.branches.ids[three.branch] == "trafo3w-0-hv"
    net.trafo.tap_pos, net.trafo3w.tap_pos, net.shunt.step = -4, 5, [4, 0]
    moved = bank_at_step(at_step(at_step(network, two, -4), three, 5), bank, 4)
    assert_equals_runpp(moved, net, 1e-9)


@pytest.mark.parametrize("side", [0, 1])
def test_power_grid_model_at_other_steps(side, tmp_path):
    data = power_grid_model_data()
    two, three = data["transformer"][0], data["three_winding_transformer"][0]
    two |= {"tap_side": side, "tap_size": 200, "uk_min": 0.1, "tap_min": 5, "tap_max": -5}
    three |= {"tap_side": side, "tap_size": 200, "uk_13_min": 0.13}
    network = read(tmp_path, json.dumps({"data": data}))
    for changer in network.tap_changers:
        network = at_step(network, changer, -2)
    two["tap_pos"] = three["tap_pos"] = -2
    head = {"version": "1.0", "type": "input", "is_batch": False, "attributes": {}}
    peer = PowerGridModel(json_deserialize(json.dumps(head | {"data": data})))
    nodes = peer.calculate_power_flow(error_tolerance=1e-12)["node"]
    ours = power_flow(network).voltage[network.buses.listed]
    np.testing.assert_allclose(ours, nodes["u_pu"] * np.exp(1j * nodes["u_angle"]), 0, 1e-9)


def test_pandapower_keeps_names_and_places(tmp_path):
    network = read(tmp_path, pp.to_json(substation()))
    assert network.branches.names == ("T1", "T2 hv", "T2 mv", "T2 lv")
    assert network.switch_label(network.switch_index["0"]) == "T1 breaker"
    assert (network.buses.x[0], network.buses.y[0]) == (3, 4) and np.isnan(network.buses.x[1])
    # The transformer ends behind its switch, and is still known by the bus in front of it.
    assert network.find_terminal(network.find_bus("Middle"), network.find_bus("Top")) == 1
    assert network.bus_label(network.branches.to_bus[0]) == "Middle"


def test_a_net_without_loads_has_no_zero_injections(tmp_path):
    net = pn.simple_four_bus_system()
    pp.runpp(net, numba=False)
    pp.create_measurement(net, "v", "bus", net.res_bus.vm_pu[0], 0.004, 0)
    for table, side in (("line", "from"), ("trafo", "hv")):
        for index, row in net[f"res_{table}"].iterrows():
            pp.create_measurement(net, "p", table, row[f"p_{side}_mw"], 1e-4, index, side)
            pp.create_measurement(net, "q", table, row[f"q_{side}_mvar"], 1e-4, index, side)
    net.load, net.sgen, notes = net.load[:0], net.sgen[:0], []
    result = gridtrack.estimate(*read_embedded(saved(tmp_path, pp.to_json(net)), note=notes.append))
    assert result.vm_pu == pytest.approx(net.res_bus.vm_pu, abs=1e-7)
    assert not result.alarms and "has no loads" in notes[0]


def test_a_sensor_on_a_bare_node_leaves_it_a_junction(tmp_path):
    data = power_grid_model_data()
    sensor = {"measured_terminal_type": 9, "power_sigma": 1e3}
    data["sym_power_sensor"] = [sensor | {"id": 50 + n, "measured_object": n} for n in (2, 3)]
    assert np.flatnonzero(read(tmp_path, json.dumps({"data": data})).buses.is_junction) == [1]


def test_a_step_keeps_its_ratio_and_leaves_a_corrected_shift_alone(tmp_path):
    filed = read(tmp_path, pp.to_json(substation()))
    changer = filed.tap_changers[0]
    name = filed.branches.ids[changer.branch]
    (table := tmp_path / "own.csv").write_text(
        f"parameter,branch,value\ntap,{name},1.01\nshift,{name},3\n"
    )
    corrected = gridtrack.read_parameters(table, filed)
    was, now = (
        at_step(one, one.tap_changers[0], -4).branches.tap[changer.branch]
        for one in (filed, corrected)
    )
    assert (abs(now), np.angle(now, deg=True)) == pytest.approx((abs(was), 3))


def test_readings_may_state_that_they_are_steps(tmp_path):
    network = read(tmp_path, pp.to_json(substation()))
    name = network.branches.ids[network.tap_changers[0].branch]
    (table := tmp_path / "own.csv").write_text(
        f"id,quantity,branch,unit,sigma\nt,tap,{name},step,1\n"
    )
    points = gridtrack.read_points(table, network)
    table.write_text("id,value,unit\nt,-4,Steps\n")
    assert gridtrack.read_readings(table, points, network=network).value.tolist() == [-4]
    table.write_text("id,value,unit\nt,1,pu\n")
    with pytest.raises(gridtrack.InputError, match="in steps, not in pu"):
        gridtrack.read_readings(table, points, network=network)
