import copy
import functools
import json
import subprocess
import sys

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import gridtrack
from gridtrack.formats import read_embedded
from gridtrack.network.power_flow import power_flow
from tests.support.cases import EXAMPLE, assert_same_columns, refusal, saved

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower", "ignore::DeprecationWarning")

SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
EXAMPLES = {
    "multivoltage": pn.example_multivoltage,
    "cigre_mv": lambda: pn.create_cigre_network_mv(with_der="all"),
    "oberrhein": pn.mv_oberrhein,
    "case118": pn.case118,
}


@functools.cache
def _substation():
    net = pp.create_empty_network(sn_mva=7, f_hz=60)
    for index, kv in zip(
        (10, 11, 12, 20, 21, 22, 30), (110, 110, 110, 20, 20, 20, 10), strict=True
    ):
        pp.create_bus(net, kv, index=index)
    pp.create_ext_grid(net, 10, 1.02)
    for a, b in ((10, 11), (11, 12), (10, 12), (20, 21), (21, 22), (20, 22)):
        pp.create_line_from_parameters(net, a, b, 4, 0.2, 0.3, 150, 0.4, g_us_per_km=2, parallel=2)
    tap = {"tap_side": "hv", "tap_neutral": 1, "tap_pos": 4, "tap_step_percent": 1.5}
    tap |= {"tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, 11, 20, 40, 115, 21, 0.4, 12, 90, 2, 150, **tap)
    windings = (112, 20.5, 10.4, 60, 40, 25, 10, 11, 13, 0.3, 0.35, 0.4, 80, 1.5, 150, -30)
    pp.create_transformer3w_from_parameters(net, 12, 22, 30, *windings, **tap)
    for bus, mw in ((21, 12), (21, 3), (30, 6)):
        pp.create_load(net, bus, mw, mw / 3, scaling=0.9)
    pp.create_sgen(net, 21, 2, 0.5)
    pp.create_shunt(net, 21, -1, 0.01, vn_kv=21, step=2, max_step=3)
    pp.create_switch(net, 21, 3, "l", index=7)
    return net


def substation():
    return copy.deepcopy(_substation())


def solve(net):
    pp.runpp(net, numba=False, tolerance_mva=1e-9, max_iteration=30)
    return (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()


def meter_everything(net):
    """Noise-free readings. As in pandapower's estimator, a bus's power leaves out its shunts."""
    bus = net.res_bus.copy()
    for column in ("p_mw", "q_mvar"):
        shunts = net.res_shunt[column].groupby(net.shunt.bus).sum()
        bus[column] = bus[column].sub(shunts, fill_value=0)
    rows = [
        (kind, "bus", index, value, sigma, None)
        for kind, column, sigma in (("v", "vm_pu", 0.004), ("p", "p_mw", 0.1), ("q", "q_mvar", 0.1))
        for index, value in bus[column].items()
    ]
    rows += [
        (kind, table, index, value, 0.1, side)
        for table, sides in SIDES.items()
        for side in sides
        for kind, unit in (("p", "mw"), ("q", "mvar"))
        for index, value in net[f"res_{table}"][f"{kind}_{side}_{unit}"].items()
    ]
    columns = ["measurement_type", "element_type", "element", "value", "std_dev", "side"]
    net.measurement = pd.DataFrame(rows, columns=columns)


def save(net, directory):
    return saved(directory, pp.to_json(net), "net.json")


def assert_same_power_flow(net, directory):
    network = gridtrack.read_network(save(net, directory))
    expected = np.nan_to_num(solve(net))
    expected *= np.exp(-1j * np.radians(net.ext_grid.va_degree.iloc[0]))
    assert network.buses.ids[network.buses.listed] == tuple(map(str, net.bus.index))
    voltage = power_flow(network).voltage[network.buses.listed]
    np.testing.assert_allclose(voltage, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_give_pandapowers_voltages(name, tmp_path):
    net = EXAMPLES[name]()
    pp.reset_results(net)
    assert_same_power_flow(net, tmp_path)
    meter_everything(net)
    result = gridtrack.estimate(*read_embedded(save(net, tmp_path)))
    assert result.converged and result.observable and not result.alarms
    np.testing.assert_allclose(result.vm_pu, net.res_bus.vm_pu, rtol=0, atol=1e-8)
    turned = result.va_deg - net.res_bus.va_degree + net.ext_grid.va_degree.iloc[0]
    np.testing.assert_allclose((turned + 180) % 360, 180, rtol=0, atol=1e-6)


def setting(table, **columns):
    def change(net):
        for column, value in columns.items():
            net[table][column] = value

    return change


def tabulated(net):
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": [0, 0], "step": [3, 4], "voltage_ratio": [1.01, 1.03]}
        | {"angle_deg": [1.0, 2.0], "vk_percent": [11.0, 14.0], "vkr_percent": [0.3, 0.5]}
        | {f"vk_{side}_percent": [9.0, 12.0] for side in SIDES["trafo3w"]}
        | {f"vkr_{side}_percent": [0.2, 0.6] for side in SIDES["trafo3w"]}
    )
    for table in ("trafo", "trafo3w"):
        setting(table, tap_dependency_table=True, id_characteristic_table=0)(net)


def dead_bus(net):
    net.bus.loc[21, "in_service"] = False


CHANGES = {
    "plain": lambda net: None,
    "lv tap": setting("trafo", tap_side="lv", tap_step_degree=40.0, parallel=2),
    "no changer": setting("trafo", tap_changer_type=None),
    "ideal percent": setting("trafo", tap_changer_type="Ideal", tap_side="lv"),
    "ideal degrees": setting(
        "trafo", tap_changer_type="Ideal", tap_step_percent=np.nan, tap_step_degree=2.0
    ),
    "second changer": setting(
        "trafo",
        tap2_side="lv",
        tap2_pos=2,
        tap2_neutral=0,
        tap2_step_percent=1.0,
        tap2_changer_type="Ratio",
    ),
    "leakage": setting("trafo", leakage_resistance_ratio_hv=0.2, leakage_reactance_ratio_hv=0.9),
    "tabulated": tabulated,
    **{f"{side} tap of three": setting("trafo3w", tap_side=side) for side in ("mv", "lv")},
    **{
        f"{side} star tap {degrees}": setting(
            "trafo3w", tap_side=side, tap_at_star_point=True, tap_step_degree=degrees
        )
        for side in ("hv", "mv")
        for degrees in (0.0, 20.0, np.nan)
    },
    "loss side": setting("trafo3w", loss_side="lv"),
    "options": lambda net: pp.set_user_pf_options(net, trafo_model="pi", trafo3w_losses="star"),
    "open line end": setting("switch", closed=False),
    "two switches at an end": lambda net: pp.create_switch(net, 21, 3, "l", closed=False),
    "open trafo end": lambda net: pp.create_switch(net, 20, 0, "t", closed=False),
    "open winding": lambda net: pp.create_switch(net, 30, 0, "t3", closed=False),
    "coupler": lambda net: pp.create_switch(net, 20, 22, "b"),
    "coupler with impedance": lambda net: pp.create_switch(net, 20, 22, "b", z_ohm=0.3),
    "trafo3w out": setting("trafo3w", in_service=False),
    "bus out": dead_bus,
    "impedance": lambda net: pp.create_impedance(net, 20, 22, 0.1, 0.2, 30, gf_pu=0.01, bt_pu=0.02),
    "ward": lambda net: pp.create_ward(net, 20, 1, 0.5, 0.7, -0.3),
    "xward": lambda net: pp.create_xward(net, 20, 1, 0.5, 0.7, -0.3, 1, 9, 1.01),
    "motor": lambda net: pp.create_motor(net, 20, 2, 0.8, 90, 70),
    "storage": lambda net: pp.create_storage(net, 20, 2, 10, q_mvar=1),
    "unbalanced": lambda net: pp.create_asymmetric_sgen(net, 20, 1, 2, 0.5, 0.1),
    "generator": lambda net: pp.create_gen(net, 30, 4, 1.0, scaling=0.5),
    "second grid": lambda net: pp.create_ext_grid(net, 12, 1.01, -0.2),
    "dc line": lambda net: pp.create_dcline(net, 30, 21, -3, 2, 0.1, 1.0, 1.0),
}


@pytest.mark.parametrize("name", CHANGES)
def test_each_element_model_equals_pandapowers(name, tmp_path):
    net = substation()
    CHANGES[name](net)
    assert_same_power_flow(net, tmp_path)


def test_every_sort_of_measurement_has_pandapowers_sign_and_unit(tmp_path):
    net = substation()
    solve(net)
    meter_everything(net)
    for table in ("load", "sgen", "ext_grid", "shunt"):
        for index, flow in net[f"res_{table}"].iterrows():
            pp.create_measurement(net, "p", table, flow.p_mw, 0.1, index)
            pp.create_measurement(net, "q", table, flow.q_mvar, 0.1, index)
    pp.create_measurement(net, "va", "bus", net.res_bus.va_degree[21], 0.1, 21)
    pp.create_measurement(net, "i", "line", net.res_line.i_to_ka[3], 0.01, 3, 21)
    pp.create_measurement(net, "i", "trafo3w", net.res_trafo3w.i_lv_ka[0], 0.01, 0, "lv")
    path = save(net, tmp_path)
    network, points, values = read_embedded(path)
    assert points.ids == tuple(map(str, net.measurement.index))
    result = gridtrack.estimate(network, points, values)
    assert result.objective < 1e-8 and not result.alarms
    assert result.p_mw[network.bus_index["21"]] == pytest.approx(2 - 0.9 * 15)
    assert_same_columns(gridtrack.read_points(path, network), points)
    other = gridtrack.read_network(EXAMPLE / "case14.m")
    assert "another network" in refusal(gridtrack.read_points, path, other)


def test_a_line_switch_opens_by_its_own_id(tmp_path):
    net = substation()
    solve(net)
    meter_everything(net)
    network, points, before = read_embedded(save(net, tmp_path))
    tracker = gridtrack.Tracker(network, points)
    tracker.update_many(before, time=0.0)
    tracker.settle()
    net.switch.loc[7, "closed"] = False
    expected = abs(solve(net))
    meter_everything(net)
    tracker.set_switch("7", closed=False, time=1.0)
    tracker.update_many(dict(zip(points.ids, net.measurement.value, strict=True)), time=1.0)
    result = tracker.settle()
    assert not result.alarms
    np.testing.assert_allclose(result.vm_pu, expected, rtol=0, atol=1e-7)


def test_a_table_names_a_switched_line_end_by_its_bus(tmp_path):
    network = gridtrack.read_network(save(substation(), tmp_path))
    table = saved(tmp_path, "id,quantity,bus,branch,sigma\na,p,21,line-3,1\n")
    assert gridtrack.read_points(table, network).element == 2 * network.branch_index["line-3"] + 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: pp.create_svc(net, 20, 1, -10, 1, 90), "element svc 0: svc is not supported"),
        (lambda net: pp.create_bus_dc(net, 50), "element bus_dc 0"),
        (
            lambda net: pp.create_impedance(net, 20, 22, 0.1, 0.2, 30, rtf_pu=0.3),
            "element impedance 0: an impedance that differs by direction",
        ),
        (setting("line", length_km=0.0), "element line 5: it has no impedance"),
        (setting("load", bus=99), "element load 2: bus: there is no bus 99"),
        (setting("switch", element=0), "element switch 7: there is no line 0 at bus 21"),
        (setting("trafo", vk_percent=np.nan), "element trafo 0: vk_percent is missing"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(change, message, tmp_path):
    net = substation()
    change(net)
    assert message in refusal(read_embedded, save(net, tmp_path))


def test_reading_imports_nothing_heavy_and_nothing_that_the_file_names(tmp_path):
    document = json.loads(pp.to_json(substation()))
    document["_object"]["note"] = {"_module": "colorsys", "_class": "x", "_object": "{}"}
    program = (
        "import sys, gridtrack; gridtrack.read_network(sys.argv[1]); "
        "print({'colorsys', 'numba', 'pandapower', 'pandas', 'scipy'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", program, saved(tmp_path, json.dumps(document))]
    assert subprocess.check_output(command, text=True).strip() == "set()"
