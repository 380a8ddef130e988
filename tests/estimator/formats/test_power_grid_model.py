import json

import numpy as np
import pytest
from power_grid_model import PowerGridModel
from power_grid_model.utils import json_deserialize, json_serialize

import gridtrack
from gridtrack.formats import read_embedded
from gridtrack.network.power_flow import power_flow
from tests.support.cases import assert_same_network, refusal, saved
from tests.support.peer_grids import power_grid_model_data as grid


def document(data):
    head = {"version": "1.0", "type": "input", "is_batch": False, "attributes": {}}
    return json.dumps(head | {"data": data})


def peer(data):
    return PowerGridModel(json_deserialize(document(data)))


def phasors(nodes):
    return nodes["u_pu"] * np.exp(1j * nodes["u_angle"])


CHANGES = {
    "plain": ("line", {}),
    "open line end": ("line", {"to_status": 0}),
    "open line": ("line", {"from_status": 0, "to_status": 0}),
    "tap on the to side": ("transformer", {"tap_side": 1, "tap_size": 200}),
    "reversed taps": ("transformer", {"tap_min": 5, "tap_max": -5}),
    "tap past its range": ("transformer", {"tap_pos": -9, "uk_min": 0.1, "pk_min": 9e4}),
    "tap-dependent impedance": ("transformer", {"uk_max": 0.15, "pk_max": 2e5}),
    "open transformer end": ("transformer", {"from_status": 0}),
    "tap on winding 2": ("three_winding_transformer", {"tap_side": 1, "tap_size": 200}),
    "tap on winding 3": ("three_winding_transformer", {"tap_side": 2, "uk_13_max": 0.2}),
    "open winding": ("three_winding_transformer", {"status_3": 0}),
    "shunt off": ("shunt", {"status": 0}),
    "load off": ("sym_load", {"status": 0}),
}


@pytest.mark.parametrize("name", CHANGES)
def test_each_element_model_equals_the_peers(name, tmp_path):
    data, (component, fields) = grid(), CHANGES[name]
    data[component][0] |= fields
    expected = peer(data).calculate_power_flow(error_tolerance=1e-12)["node"]
    network = gridtrack.read_network(saved(tmp_path, document(data)))
    voltage = power_flow(network).voltage[network.buses.listed]
    np.testing.assert_allclose(voltage, phasors(expected), rtol=0, atol=1e-9)


def add_sensors(data, rng, angles):
    """Noisy sensors on every sort of terminal."""
    truth, ids = peer(data).calculate_power_flow(), iter(range(100, 200))
    for name in ("sym_voltage", "asym_voltage", "sym_power", "asym_power", "sym_current"):
        data[f"{name}_sensor"] = []

    def add(name, measured, **fields):
        data[f"{name}_sensor"].append({"id": next(ids), "measured_object": int(measured)} | fields)

    for node in truth["node"]:
        sigma = node["u"] / 200
        volts, angle = node["u"] + sigma * rng.normal(), node["u_angle"] + rng.normal() / 200
        if node["id"] == 4:
            by_phase = {"u_measured": (volts * np.array([0.99, 1, 1.01]) / 3**0.5).tolist()}
            if angles:
                by_phase["u_angle_measured"] = (angle - np.array([0, 2.1, 4.2])).tolist()
            add("asym_voltage", 4, u_sigma=sigma, **by_phase)
        else:
            phasor = {"u_angle_measured": angle} if angles else {}
            add("sym_voltage", node["id"], u_sigma=sigma, u_measured=volts, **phasor)
    terminals = [("line", 0, "_from"), ("transformer", 1, "_to"), ("source", 2, "")]
    terminals += [("shunt", 3, ""), ("sym_load", 4, ""), ("sym_gen", 5, ""), ("asym_load", 4, "")]
    terminals += [("three_winding_transformer", 5 + side, f"_{side}") for side in (1, 2, 3)]
    for component, terminal, suffix in [*terminals, ("node", 9, "")]:
        for row in truth[component][3:] if component == "node" else truth[component]:
            p, q = (row[name + suffix] + 5e4 * rng.normal() for name in "pq")
            fields = {"p_measured": p, "q_measured": q, "power_sigma": 1e5}
            if component == "asym_load":
                fields |= {"p_measured": [p / 2, p / 4, p / 4], "q_measured": [q / 3] * 3}
            elif terminal % 2:
                fields |= {"p_sigma": 6e4, "q_sigma": 9e4}
            name = "asym_power" if component == "asym_load" else "sym_power"
            add(name, row["id"], measured_terminal_type=terminal, **fields)
    line = truth["line"][0]
    current = {"i_measured": line["i_to"] + 2, "i_sigma": 2, "i_angle_sigma": 0.03}
    current["i_angle_measured"] = np.arctan2(line["q_to"], line["p_to"]) + 0.02
    add("sym_current", line["id"], measured_terminal_type=1, angle_measurement_type=0, **current)


@pytest.mark.parametrize("angles", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_noisy_sensors_give_the_peers_estimate(seed, angles, tmp_path):
    data = grid()
    add_sensors(data, np.random.default_rng(seed), angles)
    expected = peer(data).calculate_state_estimation(
        calculation_method="newton_raphson", error_tolerance=1e-10, max_iterations=500
    )["node"]
    result = gridtrack.estimate(*read_embedded(saved(tmp_path, document(data))))
    assert not result.alarms
    voltage = result.vm_pu * np.exp(1j * np.radians(result.va_deg))
    np.testing.assert_allclose(voltage, phasors(expected), rtol=0, atol=1e-7)
    np.testing.assert_allclose(result.p_mw, expected["p"] / 1e6, atol=1e-4)


def test_the_compact_layout_gives_the_same_network(tmp_path):
    compact = json_serialize(json_deserialize(document(grid())), use_compact_list=True)
    assert json.loads(compact)["attributes"]
    expected = gridtrack.read_network(saved(tmp_path, document(grid())))
    assert_same_network(gridtrack.read_network(saved(tmp_path, compact)), expected)


def test_a_link_is_a_switch_with_the_links_id(tmp_path):
    data = grid()
    data["link"] = [{"id": 70, "from_node": 3, "to_node": 4, "from_status": 1, "to_status": 0}]
    network = gridtrack.read_network(saved(tmp_path, document(data)))
    assert network.breakers.ids == ("70",)
    assert not network.initial_positions()[network.find_switch("70")]


SENSOR = {"id": 90, "measured_object": 10, "measured_terminal_type": 0}


@pytest.mark.parametrize(
    ("component", "row", "message"),
    [
        ("asym_line", {"id": 90}, "element asym_line 90: asym_line is not supported"),
        ("lines", {"id": 90}, "did you mean 'line'?"),
        ("node", {"id": 10, "u_rated": 1e4}, "a node has the same id"),
        ("shunt", {"id": 90, "node": 77}, "element shunt 90: node: there is no node 77"),
        ("sym_power_sensor", SENSOR, "no standard deviation is given for 90-p"),
        ("sym_power_sensor", SENSOR | {"measured_terminal_type": 4}, "terminal of the type load"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(component, row, message, tmp_path):
    data = grid()
    data.setdefault(component, []).append(row)
    assert message in refusal(read_embedded, saved(tmp_path, document(data)))
