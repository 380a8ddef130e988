"""Seeded damage to good files. A reader either refuses the file by name or gives sound numbers."""

import copy
import json
import os
import random

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

from gridtrack import InputError, read_network, read_points, read_readings
from gridtrack.formats import read_embedded
from tests.support.cases import EXAMPLE, THREE_BUSES, saved
from tests.support.peer_grids import power_grid_model_data

pytestmark = pytest.mark.filterwarnings("ignore::gridtrack.formats.InputNote")

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "600"))
FRAGMENTS = [
    *(bytes([byte]) for byte in b"\0\xff\xfe\n\r\t \"'%#,;.:-+*/^()[]{}=~e09"),
    *(b"...", b"1e999", b"1e-320", b"NaN", b"Inf", b"end", b"if ", b"%{\n", b"9" * 5000),
    *(b"[" * 2000, b"\xef\xbb\xbf", b"mpc.bus", "٣²".encode()),
]
VALUES = [None, True, 0, 1, -1, 2.5, 1e300, -1e300, 1e-320, 10**400, "", "inf", "hv", "\ud800"]
VALUES += [float("nan"), float("inf"), [], [1, 2, 3], [[]], {}, {"_object": 1}]


def damage_bytes(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at, source = rng.randrange(len(data) + 1), rng.randrange(len(data) + 1)
        insert = rng.choice([rng.choice(FRAGMENTS), data[source : source + 30], b""])
        data[at : at + rng.choice([0, 0, 1, 1, 5, 40, 10**6])] = insert
    return bytes(data)


def slots(tree):
    for key in list(tree) if isinstance(tree, dict) else range(len(tree)):
        yield tree, key
        if isinstance(tree[key], dict | list):
            yield from slots(tree[key])


def damage_tree(text, rng):
    tree = json.loads(text)
    for parent, key in rng.sample(list(slots(tree)), rng.randint(1, 2)):
        parent[key] = copy.deepcopy(rng.choice(VALUES))
    return json.dumps(tree).encode()


def assert_sound(network, points, values):
    buses, branches = network.buses, network.branches
    with np.errstate(all="ignore"):
        admittances = network.parameters.terminal_admittances_pu
    numbers = [buses.shunt_pu, buses.load_mw, buses.base_kv, network.generators.p_mw, *admittances]
    assert all(np.isfinite(array).all() for array in [*numbers, list(values.values())])
    assert (branches.from_bus != branches.to_bus).all()
    for ids in (buses.ids, network.switch_ids, points.ids):
        assert len(set(ids)) == len(ids)
    assert (points.sigma > 0).all() and np.isfinite(points.sigma).all()
    assert points.to_pu.all() and np.isfinite(points.to_pu).all()


def fuzz(directory, seed_file, damages, check):
    rng, accepted = random.Random(1), 0
    for _ in range(ROUNDS):
        path = saved(directory, rng.choice(damages)(seed_file.encode(), rng), "damaged")
        try:
            check(path)
            accepted += 1
        except InputError as error:
            assert all(str(path) in problem for problem in error.problems)
            str(error).encode()  # it can be printed
    assert 0 < accepted < ROUNDS


def check_network(path):
    assert_sound(*read_embedded(path))


def test_matpower(tmp_path):
    script = "define_constants;\nif 1\n mpc.bus(2:end, [PD QD]) = mpc.bus(2:3, 3:4) / 2^2;\nend\n"
    fuzz(tmp_path, THREE_BUSES + script + "mpc.bus_name = {'a'};", [damage_bytes], check_network)


def test_power_grid_model(tmp_path):
    sensor = {"measured_object": 10, "measured_terminal_type": 0}
    current = {"angle_measurement_type": 0, "i_sigma": 1, "i_angle_sigma": 0.1, "i_measured": 9}
    phases = {"u_sigma": 9, "u_measured": [1, 2, 3], "u_angle_measured": [0, 4, 2]}
    data = power_grid_model_data() | {
        "asym_voltage_sensor": [{"id": 50, "measured_object": 1} | phases],
        "sym_current_sensor": [sensor | current | {"id": 51, "i_angle_measured": 0.2}],
        "sym_power_sensor": [
            {"id": 52, "measured_object": 23, "measured_terminal_type": 4, "power_sigma": 9}
        ],
    }
    fuzz(tmp_path, json.dumps({"data": data}), [damage_bytes, damage_tree], check_network)


@pytest.mark.filterwarnings("ignore:::pandapower")
def test_pandapower(tmp_path):
    net = pn.example_simple()
    pp.create_transformer3w(net, 1, 4, 6, "63/25/38 MVA 110/20/10 kV", tap_pos=1)
    pp.create_xward(net, 5, 1, 1, 1, 1, 1, 1, 1.0)
    pp.create_measurement(net, "i", "line", 0.1, 0.01, 1, "to")
    pp.create_measurement(net, "p", "sgen", 1, 0.1, 0)
    document = json.loads(pp.to_json(net))
    document["_object"] = entries = {
        name: entry
        for name, entry in document["_object"].items()
        if name != "std_types" and '"data":[]' not in str(entry)
    }
    for entry in entries.values():
        if isinstance(entry, dict) and "dtype" in entry:
            entry |= {"_object": json.loads(entry["_object"]), "dtype": {}}
    fuzz(tmp_path, json.dumps(document), [damage_bytes, damage_tree, damage_tree], check_network)


def test_tables(tmp_path):
    case = EXAMPLE / "case14.m"
    network = read_network(case)
    points = read_points(EXAMPLE / "points.csv", network)

    def check_readings(path):
        readings = read_readings(path, points)
        assert np.isfinite(readings.value).all() and not (readings.sigma <= 0).any()

    for table, check in {
        "id,quantity,bus,branch,end,unit,scale,sigma\na,v,1,,,kV,1,0.4\nb,i,,2,to,A,-1,5\n": (
            lambda path: assert_sound(network, read_points(path, network), {})
        ),
        "id;value;time;sigma\nv1;1,06;2025-12-20T03:06:40Z;\np2;18;1766200000;1\n": check_readings,
        "id,from_bus,to_bus,closed\na,1,2,true\nb,4,5,0\n": (
            lambda path: assert_sound(read_network(case, path), points, {})
        ),
    }.items():
        fuzz(tmp_path, table, [damage_bytes], check)
