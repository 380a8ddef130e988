"""power-grid-model's own validation cases, which are not ours to ship."""

import json

import numpy as np
import pytest

import gridtrack
from gridtrack.formats import read_embedded
from gridtrack.model.kinds import Kind
from tests.support.cases import saved
from tests.support.paths import SAMPLES

CASES = SAMPLES / "peer-cases"
pytestmark = pytest.mark.skipif(not CASES.is_dir(), reason="the peers' cases are absent")


def load(path):
    return json.loads(path.read_text())


def estimate(path):
    network, points, values = read_embedded(path)
    return network, gridtrack.estimate(network, points, values)


def compare(path, expected_nodes):
    """Assert what the case states of each node, and return how many figures that was."""
    network, points, values = read_embedded(path)
    result = gridtrack.estimate(network, points, values)
    assert result.converged and result.observable
    compared, va_rad = 0, np.radians(result.va_deg)
    reference = np.flatnonzero(network.buses.is_reference)[0]
    if not (points.kind == Kind.VA).any():
        # Some expected outputs come from a power flow, which has 0° behind the source's impedance.
        stated = {str(node["id"]): node.get("u_angle", 0) for node in expected_nodes}
        va_rad += stated.get(network.buses.ids[reference], 0)
    for node in expected_nodes:
        bus = network.bus_index[str(node["id"])]
        differences = {
            "u_pu": result.vm_pu[bus] - node.get("u_pu", 0),
            "u": result.vm_pu[bus] - node.get("u", 0) / 1000 / network.buses.base_kv[bus],
            "u_angle": np.sin((va_rad[bus] - node.get("u_angle", 0)) / 2) * 2,
            "p": result.p_mw[bus] - node.get("p", 0) / 1e6,
        }
        for key in differences.keys() & node.keys():
            assert abs(differences[key]) < (1e-3 if key == "p" else 1e-6), (node, key)
            compared += 1
    return compared


def solved_cases():
    names = [path.parent.name for path in CASES.glob("*/sym_output.json")]
    return sorted(
        name
        for name in names
        if "raises" not in load(CASES / name / "params.json")
        and "node" in load(CASES / name / "sym_output.json")["data"]
    )


@pytest.mark.parametrize("name", solved_cases())
def test_expected_voltages(name):
    expected = load(CASES / name / "sym_output.json")["data"]["node"]
    assert compare(CASES / name / "input.json", expected)


def test_each_scenario_of_the_batch_case(tmp_path):
    case = CASES / "distribution-case"
    updates, outputs = (load(case / f"{name}_batch.json") for name in ("update", "sym_output"))
    for update, expected in zip(updates["data"], outputs["data"], strict=True):
        document = load(case / "input.json")
        for component, changes in update.items():
            rows = {row["id"]: row for row in document["data"][component]}
            for change in changes:
                rows[change["id"]] |= change
        assert compare(saved(tmp_path, json.dumps(document)), expected["node"])


def test_a_flat_case_without_branch_sensors_is_observable():
    _, result = estimate(CASES / "03-observable-without-branch-measurement" / "input.json")
    assert result.observable
    np.testing.assert_allclose(result.vm_pu, 1, atol=1e-6)


def test_dependent_sensors_are_unobservable():
    _, result = estimate(CASES / "not-independent-sensor" / "input.json")
    assert not result.observable
    assert np.isnan(result.vm_pu[2])


@pytest.mark.parametrize("joint", ["line", "link"])
def test_ill_conditioned_meshes_solve(joint):
    network, result = estimate(CASES / f"ill-conditioned-by-{joint}-meshed" / "input.json")
    assert result.converged and result.observable
    assert result.vm_pu[network.bus_index["1"]] == pytest.approx(1, abs=1e-6)
    assert result.p_mw[network.bus_index["4"]] == pytest.approx(-0.752, abs=1e-6)
    assert 0.999 < result.vm_pu[network.bus_index["4"]] < 1
