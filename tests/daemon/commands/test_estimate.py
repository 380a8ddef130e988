"""`gridtrack estimate`."""

import json

import numpy as np
import pytest

# The three-bus example of Abur and Gómez Expósito.
CASE = """function mpc = three
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 1 1 1.1 0.9; 2 1 50 30 0 0 1 1 0 1 1 1.1 0.9;
           3 1 150 80 0 0 1 1 0 1 1 1.1 0.9];
mpc.gen = [1 0 0 999 -999 1 100 1 999 0];
mpc.branch = [1 2 0.01 0.03 0 0 0 0 0 0 1 -360 360; 1 3 0.02 0.05 0 0 0 0 0 0 1 -360 360;
              2 3 0.03 0.08 0 0 0 0 0 0 1 -360 360];
"""
POINTS = """id,quantity,bus,branch,end,sigma
[b]v1[/b],v,1,,,0.004
v2,v,2,,,0.004
p2,p,2,,,1
q2,q,2,,,1
p12,p,,1,from,0.8
p13,p,,2,from,0.8
q12,q,,1,from,0.8
q13,q,,2,from,0.8
"""
VALUES = {"[b]v1[/b]": 1.006, "v2": 0.968, "p2": -50.1, "q2": -28.6}
VALUES |= {"p12": 88.8, "p13": 117.3, "q12": 56.8, "q13": 66.3}


def table(values, header="id,value", rest=""):
    return f"{header}\n" + "".join(f"{name},{value}{rest}\n" for name, value in values.items())


@pytest.fixture
def estimate(cli, site):
    def run(readings, *options, textbook=False):
        case, points = site.case, site.folder / "points.csv"
        if textbook:
            (case := site.folder / "three.m").write_text(CASE)
            points.write_text(POINTS)
        (path := site.folder / "readings.csv").write_text(readings)
        return cli("estimate", case, "--points", points, "--readings", path, *options)

    return run


def test_the_textbook_example(estimate):
    status, out, err = estimate(table(VALUES), "--json", textbook=True)
    result = json.loads(out)
    assert (status, err, result["alarms"], result["dof"]) == (0, "", [], 3)
    assert result["bus"]["vm_pu"] == pytest.approx([0.9996, 0.9741, 0.9438], abs=1e-4)
    assert result["bus"]["va_deg"] == pytest.approx([0, -1.2475, -2.7457], abs=1e-3)


def test_the_table_and_trace_show_ids_as_typed(estimate):
    status, out, _ = estimate(table(VALUES), "--trace", textbook=True)
    assert status == 0
    assert [line.split()[0] for line in out.splitlines()[1:9]] == list(VALUES)
    assert "0.9996" in out and "No alarms" in out


def test_the_trace_trips_at_or_after_the_bad_row(estimate, site):
    values = site.values()
    values["pf7"] += 30
    status, out, _ = estimate(table(values), "--json", "--trace")
    result = json.loads(out)
    assert status == 0 and site.error_pu(result) < 1e-6
    assert [(alarm["kind"], alarm["points"]) for alarm in result["alarms"]] == [
        ("bad_data", ["pf7"])
    ]
    assert [row["id"] for row in result["trace"]] == list(values)
    assert next(row["id"] for row in result["trace"] if row["suspect"]) == "pf7"
    assert (np.diff([row["objective"] for row in result["trace"]]) >= 0).all()


@pytest.mark.parametrize("method", ["decoupled", "dc"])
def test_methods(estimate, site, method):
    status, out, _ = estimate(table(site.values()), "--json", "--method", method)
    assert (status, json.loads(out)["method"]) == (0, method)


def test_no_usable_estimate_exits_1_and_still_prints_json(estimate):
    status, out, err = estimate(table({"p3": -94.2}), "--json")
    assert status == 1 and "unobservable" in err
    assert json.loads(out)["bus"]["vm_pu"] == [None] * 14


def test_the_newest_reading_counts_and_rivals_are_refused(estimate, site):
    old = "pf7,999,1766200000\n"
    status, out, _ = estimate(table(site.values(), "id,value,time", ",1766200001") + old, "--json")
    result = json.loads(out)
    assert (status, result["time"], result["alarms"]) == (0, 1766200001, [])
    status, _, err = estimate(table(site.values()) + "pf7,999\n")
    assert status == 2 and "several values for pf7" in err


def test_a_tables_sigma_and_quality_count(estimate, site):
    values = site.values()
    rows = f"pf7,{values.pop('pf7') + 30},1000,good\np3,{values.pop('p3') + 30},,bad\n"
    result = json.loads(
        estimate(table(values, "id,value,sigma,quality", ",,") + rows, "--json").out
    )
    assert result["alarms"] == []
    assert result["objective"] == pytest.approx((30 / 1000) ** 2, rel=0.01)


def test_a_file_with_its_own_measurements_needs_nothing_else(cli, tmp_path):
    sensor = {"id": 3, "measured_object": 1, "u_measured": 10.3e3, "u_sigma": 10.0}
    data = {
        "node": [{"id": 1, "u_rated": 10e3}],
        "source": [{"id": 2, "node": 1, "status": 1, "u_ref": 1.0}],
        "sym_voltage_sensor": [sensor],
    }
    (path := tmp_path / "input.json").write_text(json.dumps({"type": "input", "data": data}))
    status, out, _ = cli("estimate", path, "--json")
    assert status == 0 and json.loads(out)["bus"]["vm_pu"] == pytest.approx([1.03])


def test_missing_tables_are_asked_for(cli, site):
    status, _, err = cli("estimate", site.case)
    assert status == 2 and "--points and --readings" in err
    status, _, err = cli("estimate", site.case, "--points", site.folder / "points.csv")
    assert status == 2 and "needs --readings" in err
