"""Networks read through PowSyBl, against that library's own load flow."""

import gzip
import sys
import zipfile

import numpy as np
import pypowsybl as pw
import pytest

import gridtrack
from gridtrack import read_network
from gridtrack.formats.meters import Point, gather_points
from gridtrack.model.kinds import Kind
from gridtrack.network.power_flow import power_flow
from tests.support.cases import assert_same_network, refusal, saved
from tests.support.paths import SAMPLES
from tests.support.scenarios.steps import at_step, bank_at_step

PUBLIC = SAMPLES / "public-cases"
FILES = ["cgmes3-smallgrid.zip", "cgmes3-microgrid.zip", "IEEE_14_bus.raw", "simple-eu.uct"]
FILES += ["IEEE_14_bus_nodeBreaker_rev35.raw"]
BUILT = ["ieee14", "ieee57", "ieee118", "ieee300", "eurostag_tutorial_example1_network"]
BUILT += ["four_substations_node_breaker_network", "micro_grid_be_network", "micro_grid_nl_network"]
BUILT += ["metrix_tutorial_six_buses_network"]
EXACT = pw.loadflow.Parameters(
    use_reactive_limits=False,
    voltage_init_mode=pw.loadflow.VoltageInitMode.DC_VALUES,
    provider_parameters={"newtonRaphsonConvEpsPerEq": "1e-9", "slackBusPMaxMismatch": "1e-5"},
)


def public(name):
    if not (PUBLIC / name).exists():
        pytest.skip(f"the public cases are not in {PUBLIC}")
    return PUBLIC / name


def exported(grid, folder, form="XIIDM", name="grid.xiidm", **parameters):
    grid.save(folder / name, form, parameters)
    return folder / name


def source(name, folder):
    return (
        public(name) if "." in name else exported(getattr(pw.network, f"create_{name}")(), folder)
    )


def solve(grid):
    """By branch and end, the flows; and by busbar section or bus, the voltages in kV."""
    assert pw.loadflow.run_ac(grid, EXACT)[0].status == pw.loadflow.ComponentStatus.CONVERGED
    flows = {}
    for table in (grid.get_lines(), grid.get_2_windings_transformers()):
        for name, row in table.iterrows():
            flows |= {(name, 0): complex(row.p1, row.q1), (name, 1): complex(row.p2, row.q2)}
    for name, row in grid.get_3_windings_transformers().iterrows():
        flows |= {(f"{name}-{n}", 0): complex(row[f"p{n}"], row[f"q{n}"]) for n in "123"}
    for name, row in grid.get_boundary_lines().iterrows():
        flows[name, 0] = complex(row.p, row.q)
    voltages = {
        **grid.get_buses().v_mag,
        **grid.get_bus_breaker_view_buses().v_mag,
        **grid.get_busbar_sections().v,
    }
    return {key: flow for key, flow in flows.items() if np.isfinite(flow)}, voltages


def track(network, grid, reports=(), meter_both_ends=False):
    """The estimate from the voltages and the from ends' flows, and its worst flow's error."""
    flows, voltages = solve(grid)
    rows, values = [], {}
    for bus, name in enumerate(network.buses.ids):
        if np.isfinite(voltages.get(name, np.nan)):
            rows.append(Point(f"v{bus}", Kind.V, bus, 0.004, 1.0))
            values[f"v{bus}"] = voltages[name] / network.buses.base_kv[bus]
    for (name, end), flow in flows.items():
        terminal = 2 * network.branch_index[name] + end
        for kind, value in ((Kind.P_BRANCH, flow.real), (Kind.Q_BRANCH, flow.imag)):
            if meter_both_ends or not end:
                rows.append(Point(f"{kind.name}{terminal}", kind, terminal, 1.0, 0.01))
                values[rows[-1].id] = value
    tracker = gridtrack.Tracker(network, gather_points(rows))
    for switch, closed in reports:
        tracker.set_switch(switch, closed, 0.0)
    tracker.store(values)
    estimate = tracker.settle()
    ours = estimate.flows
    ends = ours.p_from_mw + 1j * ours.q_from_mvar, ours.p_to_mw + 1j * ours.q_to_mvar
    errors = [abs(ends[end][network.branch_index[name]] - s) for (name, end), s in flows.items()]
    return estimate, np.max(errors)


def assert_flows_agree(network, grid, reports=()):
    estimate, error_mva = track(network, grid, reports)
    print(f"worst flow: {error_mva:.1e} MVA")
    assert error_mva < 1e-3 and estimate.objective < 1e-4 and not estimate.alarms


def move_taps(network, grid):
    """Every changer by a step or two, in both models."""
    for kind, quantity in (("ratio", "tap"), ("phase", "shift")):
        for name, row in getattr(grid, f"get_{kind}_tap_changers")().iterrows():
            side = {"": "", "ONE": "-1", "TWO": "-2", "THREE": "-3"}[row.side]
            step = row.tap + 1 if row.tap < row.high_tap else row.tap - 1
            if row.high_tap > row.low_tap:
                where = network.branch_index[name + side], quantity
                (changer,) = (c for c in network.tap_changers if (c.branch, c.quantity) == where)
                network = at_step(network, changer, step)
                update = getattr(grid, f"update_{kind}_tap_changers")
                if side:
                    grid.update_3_windings_transformers(
                        id=name, **{f"{kind}_tap_position{side[1]}": step}
                    )
                else:
                    update(id=name, tap=step)
    return network


def open_a_branch(grid):
    """The least loaded one whose loss cuts nothing off, by its bays' breakers if it has any."""
    solve(grid)
    branches, islands = grid.get_branches(), grid.get_buses().synchronous_component.nunique()
    for name in branches[branches.type != "TIE_LINE"].p1.abs().sort_values().index:
        before = grid.get_switches().open
        grid.disconnect(name)
        after = grid.get_switches().open
        if grid.get_buses().synchronous_component.nunique() == islands:
            opened = list(after.index[after & ~before])
            if opened or not grid.get_branches().connected1[name]:
                return [(switch, False) for switch in opened or [f"branch-{name}"]]
        grid.connect(name)
    return []


@pytest.mark.parametrize("name", FILES + BUILT)
def test_readings_from_its_load_flow_give_its_flows(name, tmp_path):
    path = source(name, tmp_path)
    network, grid = read_network(path), pw.network.load(path)
    assert_flows_agree(network, grid)
    reports = open_a_branch(grid)
    if name == "four_substations_node_breaker_network":  # radial, so split a busbar instead
        grid.close_switch("S1VL2_BBS2_TWT_DISCONNECTOR")
        grid.open_switch("S1VL2_COUPLER")
        reports = [("S1VL2_BBS2_TWT_DISCONNECTOR", True), ("S1VL2_COUPLER", False)]
    assert reports or name == "micro_grid_nl_network"  # it is radial
    assert_flows_agree(move_taps(network, grid), grid, reports)


@pytest.mark.parametrize(
    ("form", "name", "parameters"),
    [
        ("CGMES", "grid.zip", {"iidm.export.cgmes.cim-version": "16"}),
        ("CGMES", "grid.zip", {"iidm.export.cgmes.cim-version": "100"}),
        ("XIIDM", "grid.xiidm.gz", {}),
        ("XIIDM", "grid.xiidm.bz2", {}),
        ("JIIDM", "grid.jiidm", {}),
        ("PSS/E", "grid.raw", {}),
        ("PSS/E", "grid.rawx", {"psse.export.raw-format": "false"}),
    ],
)
def test_every_format_under_any_name(form, name, parameters, tmp_path):
    path = exported(pw.network.create_ieee14(), tmp_path, form, name, **parameters)
    grid = pw.network.load(path)
    assert_flows_agree(read_network(path.rename(tmp_path / "model")), grid)


def test_cgmes_as_a_folder_and_as_a_zip_of_zips(tmp_path):
    path = exported(pw.network.create_ieee14(), tmp_path, "CGMES", "grid.zip")
    (folder := tmp_path / "profiles").mkdir()
    with zipfile.ZipFile(path) as archive, zipfile.ZipFile(tmp_path / "outer.zip", "w") as outer:
        archive.extractall(folder)
        for name in archive.namelist():
            with zipfile.ZipFile(tmp_path / "inner.zip", "w") as inner:
                inner.write(folder / name, name)
            outer.write(tmp_path / "inner.zip", f"day/{name}.zip")
    saved(folder, "not a profile", "README.txt")
    for other in (folder, tmp_path / "outer.zip"):
        network = read_network(other)
        assert sorted(network.branches.ids) == sorted(read_network(path).branches.ids)
        assert_flows_agree(network, pw.network.load(path))


def test_a_line_that_is_open_at_one_end_and_a_shunt_that_is_off(tmp_path):
    grid = pw.network.create_ieee14()
    grid.update_lines(id=["L1-5-1", "L2-4-1"], connected2=[False, False], connected1=[True, False])
    grid.update_shunt_compensators(id="B9-SH", connected=False)
    assert_flows_agree(read_network(exported(grid, tmp_path)), grid)


def test_a_bank_at_another_section(tmp_path):
    grid = pw.network.create_micro_grid_be_network()
    network = read_network(exported(grid, tmp_path))
    assert len(network.shunt_banks) == 2
    for bank, name in zip(network.shunt_banks, grid.get_shunt_compensators().index, strict=True):
        grid.update_shunt_compensators(id=name, section_count=0)
        network = bank_at_step(network, bank, 0)
    assert not network.buses.shunt_pu.any()
    assert_flows_agree(network, grid)


def test_the_power_flow_has_its_loads_and_set_points(tmp_path):
    grid = pw.network.create_ieee118()
    network = read_network(exported(grid, tmp_path))
    plain = pw.loadflow.Parameters(use_reactive_limits=False, distributed_slack=False)
    pw.loadflow.run_ac(grid, plain)
    theirs = grid.get_bus_breaker_view_buses().v_mag[list(network.buses.ids)]
    assert abs(power_flow(network).voltage) * network.buses.base_kv == pytest.approx(theirs, 1e-5)


def test_ids_names_limits_and_injections_of_a_node_breaker_network(tmp_path):
    grid = pw.network.create_four_substations_node_breaker_network()
    grid.create_extensions("substationPosition", id="S2", latitude=48.5, longitude=2.25)
    network = read_network(exported(grid, tmp_path))
    buses, switches = network.buses, grid.get_switches()
    assert dict(zip(network.breakers.ids, ~network.breakers.closed, strict=True)) == dict(
        switches.open
    )
    assert set(grid.get_busbar_sections().index) <= set(buses.ids[buses.listed])
    at = network.find_bus("S2VL1_BBS")
    assert (buses.substations[at], buses.voltage_levels[at]) == ("S2", "S2VL1")
    assert (buses.x[at], buses.y[at], buses.vm_max_pu[at]) == (2.25, 48.5, 1.1)
    assert all(buses.has_injection[network.find_bus(one)] for one in ("SVC", "VSC1", "LCC2"))
    line = network.find_branch("S4VL1_BBS to S3VL1_BBS")
    assert network.branches.ids[line] == "LINE_S3S4"
    assert network.branches.rating_mva[line] == pytest.approx(3**0.5 * 400 * 0.931)


def test_the_converters_of_a_detailed_dc_grid_are_injections(tmp_path):
    grid = pw.network.create_ac_dc_monopolar_network()
    network = read_network(exported(grid, tmp_path))
    at_converters = grid.get_voltage_source_converters(all_attributes=True).bus_breaker_bus1_id
    assert len(at_converters) and all(
        network.buses.has_injection[network.bus_index[bus]] for bus in at_converters
    )


def test_smallgrid_has_its_positions_and_names_a_wrong_breaker():
    path = public("cgmes3-smallgrid.zip")
    network, grid = read_network(path), pw.network.load(path)
    buses = network.buses
    assert (buses.listed.stop, len(network.breakers), len(network.tap_changers)) == (115, 1107, 10)
    placed = ~np.isnan(buses.x)
    assert placed.all() and ((buses.y > 49) & (buses.y < 60) & (abs(buses.x) < 8)).all()  # Britain
    assert len(set(zip(buses.x, buses.y, strict=True))) == len(set(buses.substations)) == 105
    ((breaker, _), *_) = open_a_branch(grid)
    grid = pw.network.load(path)
    grid.open_switch(breaker)
    estimate, error_mva = track(network, grid, meter_both_ends=True)
    (alarm,) = estimate.alarms
    print(alarm, error_mva)
    assert alarm.kind == "topology" and breaker in alarm.switches
    assert network.switch_label(network.find_switch(breaker)) == grid.get_switches().name[breaker]


def test_text_formats_as_editors_save_them(tmp_path):
    path = exported(pw.network.create_ieee14(), tmp_path, "PSS/E", "grid.raw")
    text = path.read_text().replace("\n", "\r\n")
    for content in (text.encode("utf-8-sig"), text.encode("utf-16"), gzip.compress(text.encode())):
        assert_same_network(read_network(saved(tmp_path, content)), read_network(path))


def test_what_cannot_be_read_is_refused_with_its_cause(tmp_path, monkeypatch):
    grid = pw.network.create_ieee14()
    raw = exported(grid, tmp_path, "PSS/E", "grid.raw").read_text()
    assert "breaks off" in refusal(read_network, saved(tmp_path, raw[:900]))
    cut = exported(grid, tmp_path).read_text()[:900]
    assert "PowSyBl cannot read it" in refusal(read_network, saved(tmp_path, cut))
    title = "BEGIN INDUCTION MACHINE DATA\n"
    motor = raw.replace(title, title + "4,'1',1,1,2,1,1,1,1,1,100,0,1,5\n")
    assert "induction machine" in refusal(read_network, saved(tmp_path, motor))
    grid.create_grounds(id="earth", voltage_level_id="VL4", bus_id="B4")
    assert "ground earth" in refusal(read_network, path := exported(grid, tmp_path))
    (empty := tmp_path / "empty").mkdir()
    assert "holds no CGMES" in refusal(read_network, empty)
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    assert "pip install 'gridtrack[powsybl]'" in refusal(read_network, path)
