import re

import numpy as np
import pytest

from gridtrack import read_network
from gridtrack.network.power_flow import power_flow
from tests.support.cases import (
    EXAMPLE,
    THREE_BUSES,
    assert_same_columns,
    assert_same_network,
    refusal,
    saved,
)
from tests.support.paths import MATPOWER_DATA


def written_rows(text, name):
    """A matrix as the file spells it, before any statement changes it."""
    body = re.search(rf"^mpc\.{name} = \[(.*?)^\];", text, re.S | re.M)[1]
    body = re.sub(r"%.*", "", body).replace(";", "")
    body = re.sub(r"(\d+)/sqrt\(3\)", lambda found: repr(int(found[1]) / 3**0.5), body)
    return np.loadtxt(body.splitlines(), ndmin=2, usecols=range(11))


@pytest.mark.parametrize("path", sorted(MATPOWER_DATA.glob("case*.m")), ids=lambda path: path.stem)
def test_every_shipped_case_has_the_numbers_in_its_file(path):
    network, text = read_network(path), path.read_text("latin-1")
    bus, branch = written_rows(text, "bus"), written_rows(text, "branch")
    load, impedance = bus[:, 2] + 1j * bus[:, 3], branch[:, 2] + 1j * branch[:, 3]
    if "[PD, QD]) / 1e3" in text:
        load /= 1000
    if "pf = 0.85" in text:
        load = load.real * complex(0.85, (1 - 0.85**2) ** 0.5)
    if "Vbase^2 / Sbase" in text:
        impedance /= bus[0, 9] ** 2 / network.base_mva
    buses, branches = network.buses, network.branches
    assert buses.ids == tuple(f"{number:.0f}" for number in bus[:, 0])
    np.testing.assert_allclose(buses.load_mw + 1j * buses.load_mvar, load, rtol=1e-12)
    np.testing.assert_allclose(buses.base_kv, bus[:, 9], rtol=1e-12)
    np.testing.assert_allclose(branches.impedance_pu, impedance, rtol=1e-12)
    np.testing.assert_array_equal(bus[branches.from_bus, 0], branch[:, 0])
    np.testing.assert_array_equal(bus[branches.to_bus, 0], branch[:, 1])
    np.testing.assert_array_equal(branches.closed, branch[:, 10] > 0)


@pytest.mark.parametrize(
    ("name", "loss_kw", "lowest_pu"), [("case33bw", 202.7, 0.9131), ("case69", 225.0, 0.9092)]
)
def test_feeders_in_ohms_give_their_well_known_losses(name, loss_kw, lowest_pu):
    network = read_network(MATPOWER_DATA / f"{name}.m")
    flow = power_flow(network)
    assert flow.injection_pu.sum().real * network.base_mva * 1000 == pytest.approx(loss_kw, abs=0.1)
    assert abs(flow.voltage).min() == pytest.approx(lowest_pu, abs=1e-4)


@pytest.mark.parametrize("name", ["contab_ACTIVSg200", "scenarios_ACTIVSg200"])
def test_other_data_files_are_refused(name):
    assert "line 1: this is not a MATPOWER case" in refusal(
        read_network, MATPOWER_DATA / f"{name}.m"
    )


def test_the_example_is_the_ieee_case_with_base_voltages():
    ours, theirs = read_network(EXAMPLE / "case14.m"), read_network(MATPOWER_DATA / "case14.m")
    assert_same_columns(ours.branches, theirs.branches)
    np.testing.assert_allclose(power_flow(ours).voltage, power_flow(theirs).voltage)
    assert ours.buses.base_kv.all()


@pytest.mark.parametrize(
    ("statements", "load_mw"),
    [
        ("mpc.bus(2, 3) = 7;", [0, 7, 30]),
        ("define_constants; mpc.bus(:, PD) = mpc.bus(:, PD) * 2", [0, 40, 60]),
        ("mpc.bus(end, 3) = -2^2 + 2^-1;", [0, 20, -3.5]),
        ("mpc.bus(2, 3) = 2^-1^2 + 2^3^2;", [0, 64.25, 30]),
        ("mpc.bus(2:3, 3) = [1 -2];", [0, 1, -2]),
        ("mpc.bus(2:3, 3) = [1 - 2];", [0, -1, -1]),
        ("mpc.bus(1:2:3, 3) = [1-2, 8./2]';", [-1, 20, 4]),
        ("a = 4; mpc.bus(:, 3) = [a (1) ...\n a/2];", [4, 1, 2]),
        ("mpc.bus(mpc.bus(:, 3) > 25, 3) = 1;", [0, 20, 1]),
        ("k = find(mpc.bus(:, 2) == 1 & mpc.bus(:, 4) < 6); mpc.bus(k, 3) = 9;", [0, 9, 30]),
        ("x = 0;\nif x\n mpc.bus(2, 3) = f(1);\nelse\n mpc.bus(2, 3) = 2;\nend", [0, 2, 30]),
        ("if 1, mpc.bus(2, 3) = 1; elseif 1, mpc.bus(2, 3) = 2; end", [0, 1, 30]),
        ("if 0\n for k = 1:3\n mpc.bus(k, 3) = 1;\n end\nend\nmpc.bus(1, 3) = 5;", [5, 20, 30]),
        ("%{\nmpc.bus(2, 3) = 1;\n%}\n% mpc.bus(3, 3) = 1;", [0, 20, 30]),
        ("mpc.bus_name = {'a%]'; 'it''s }'}; mpc.bus(2, 3) = 1;", [0, 1, 30]),
        ("mpc.gencost = [1 2]'; mpc.bus(2, 3) = 1; % it's", [0, 1, 30]),
        ("old = mpc.bus; mpc.bus(2, 3) = 1; mpc.bus(3, 3) = old(2, 3);", [0, 1, 20]),
        ("return;\nmpc.bus(2, 3) = 1;", [0, 20, 30]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*bus_name is not used")
def test_statements_mean_what_they_do_in_matlab(tmp_path, statements, load_mw):
    network = read_network(saved(tmp_path, THREE_BUSES + statements))
    assert network.buses.load_mw.tolist() == load_mw


@pytest.mark.parametrize(
    "statement",
    [
        "mpc = scale_load(2, mpc);",
        "for k = 1:3, mpc.bus(k, 3) = 0; end",
        "eval('mpc.baseMVA = 1');",
        "mpc.branch(2, :) = [];",
        "mpc.bus(4, 3) = 1;",
        "mpc.bus(2, 3) = sqrt(-1);",
        "mpc.bus(2, 3) = 3i;",
        "mpc.bus(2, 3) *= 2;",
        "mpc.bus(:, 3:4) = mpc.bus(:, 3:4) * [1 2; 3 4];",
        "mpc.bus(2, PD) = 1;",
        "mpc.baseMVA = '100';",
        "mpc.bus3p = [1 2 3];",
        "mpc.gencost = [1 2",
        "if 1",
        "x = 1:1e12;",
        pytest.param("x = " + "(" * 5000, id="deep"),
    ],
)
def test_a_statement_that_is_not_understood_is_refused_with_its_line(tmp_path, statement):
    assert "file.txt, line 16: " in refusal(read_network, saved(tmp_path, THREE_BUSES + statement))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2 3 0.02 0.2", "2 3 0 0", "line 14: branch row 2: r and x are both zero"),
        ("2 3 0.02", "2 9 0.02", "line 14: branch row 2: there is no bus 9"),
        ("2 3 0.02", "2 2 0.02", "line 14: branch row 2: both ends are on bus 2"),
        ("3 1 30", "2 1 30", "line 7: bus row 3: bus 2 is already defined"),
        ("3 1 30", "3 1 NaN", "line 7: bus row 3: Pd is not a finite number"),
        ("3 1 30", "3 7 30", "line 7: bus row 3: type 7"),
        ("3 1 30", "3 1 30,5", "line 7: this row has 14 columns and those above have 13"),
        ("1 50 0 99 -99 1.02 100 1 99 0", "1 50", "line 9: gen has 2 columns and needs 8"),
        ("= 100", "= 0", "line 3: baseMVA is not a positive number"),
        ("mpc.gen", "mpc.gens", "without setting mpc.gen"),
    ],
)
def test_wrong_data_is_refused_with_its_line(tmp_path, old, new, message):
    assert message in refusal(read_network, saved(tmp_path, THREE_BUSES.replace(old, new)))


@pytest.mark.parametrize(
    "content",
    [
        THREE_BUSES.replace("mpc", "grid"),
        THREE_BUSES.replace("mpc =", "[baseMVA, bus, gen, branch] =").replace("mpc.", ""),
        THREE_BUSES.split("\n", 1)[1],
        THREE_BUSES.replace("0.9;", "0.9").replace(" 110 ", ", 110, ") + "end\n",
        THREE_BUSES.replace("0.9;\n", "0.9; "),
        THREE_BUSES.replace("\n", "\r\n").encode("utf-16"),
        ("% Сеть\n" + THREE_BUSES).encode("cp1251"),
    ],
    ids=range(7),
)
def test_other_spellings_give_the_same_network(tmp_path, content):
    clean = read_network(saved(tmp_path, THREE_BUSES))
    assert_same_network(read_network(saved(tmp_path, content)), clean)


def test_injections_isolated_buses_and_dc_lines(tmp_path):
    empty = THREE_BUSES + "mpc.bus(:, 3:4) = 0;\n"

    def read(statement):
        return read_network(saved(tmp_path, empty + statement))

    assert read("").buses.has_injection.tolist() == [True, False, False]
    stopped = read("mpc.gen = [mpc.gen; 2 5 0 9 -9 1 100 0 9 0];")
    assert stopped.buses.has_injection.tolist() == [True, True, False]
    assert stopped.generators.bus.tolist() == [0]
    isolated = read("mpc.bus(3, 2) = 4;")
    assert isolated.buses.in_service.tolist() == [True, True, False]
    assert isolated.branches.closed.tolist() == [True, False]
    linked = read("mpc.dcline = [2 3 1 10 0 0 0 1.01 1 0 20 -9 9 -9 9 1 0.01];")
    assert linked.buses.has_injection.all()
    np.testing.assert_allclose(power_flow(linked).injection_pu.real[1:], [-0.1, 0.089])
