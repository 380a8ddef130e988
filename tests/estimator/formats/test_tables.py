import codecs
import math
from dataclasses import replace

import numpy as np
import pytest

from gridtrack import read_network, read_points, read_readings
from gridtrack.formats.tables.sheet import as_text_cell
from gridtrack.formats.tables.writing import write_points
from gridtrack.formats.text import read_text
from gridtrack.model.kinds import Kind
from gridtrack.model.points import standard_plan
from gridtrack.timeline.stamps import parse_time
from tests.support.cases import EXAMPLE, THREE_BUSES, assert_same_columns, refusal, saved
from tests.support.paths import MATPOWER_DATA

POINTS = """id,quantity,bus,branch,end,sigma
Süd,v,1,,,0.004
4,p,2,,,1.5
pf2,p,,2,to,1.125
"""
SWITCHES = "id,from_bus,to_bus,closed\ncb,2,3,false\n"
SEMICOLONS = POINTS.replace(",", ";").replace(".", ",")


@pytest.fixture
def network(tmp_path):
    return read_network(saved(tmp_path, THREE_BUSES), saved(tmp_path, SWITCHES, "switches.csv"))


@pytest.fixture
def points_of(tmp_path, network):
    return lambda content: read_points(saved(tmp_path, content, "points.csv"), network)


@pytest.fixture
def readings_of(tmp_path, points_of):
    return lambda content: read_readings(saved(tmp_path, content, "r.csv"), points_of(POINTS))


def test_the_clean_table(points_of):
    points = points_of(POINTS)
    assert points.ids == ("Süd", "4", "pf2")
    assert points.kind.tolist() == [Kind.V, Kind.P_BUS, Kind.P_BRANCH]
    assert points.element.tolist() == [0, 1, 3]
    assert points.sigma.tolist() == [0.004, 1.5, 1.125]
    assert points.to_pu.tolist() == [1, 0.01, 0.01]


SPELLINGS = {
    **{code: POINTS.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252": POINTS.encode("cp1252"),
    "two marks": codecs.BOM_UTF8 * 2 + POINTS.encode(),
    "decomposed": POINTS.replace("ü", "u\u0308"),
    "crlf": POINTS.replace("\n", "\r\n"),
    "cr": POINTS.replace("\n", "\r"),
    "semicolons": SEMICOLONS,
    "tabs": SEMICOLONS.replace(";", "\t"),
    "sep line": "sep=;\n" + SEMICOLONS,
    "title": "Meters, by id; May\n,,,\n" + POINTS,
    "header case": POINTS.replace("id,quantity", "ID, Quantity ").replace(",v,", ",V,"),
    "order": "\n".join(",".join(line.split(",")[::-1]) for line in POINTS.splitlines()),
    "padding": POINTS.replace(",", " ,\xa0"),
    "quoted": "\n".join('"' + line.replace(";", '","') + '"' for line in SEMICOLONS.splitlines()),
    "empty rows": POINTS.replace("\n", "\n\n,,,,,\n# a remark, too\n"),
    "empty columns": POINTS.replace("\n", ",,\n"),
    "remarks": POINTS.replace("sigma", "sigma,note").replace("1.5", '1.5,"two\nlines"'),
    "float ids": POINTS.replace("4,p,2", "4.0,p,2.0").replace("2,to", "2.00,to"),
    "exponent ids": POINTS.replace("p,2", "p,2.00E+00"),
    "joined files": POINTS.replace("pf2", POINTS.split()[0] + "\npf2"),
    "end by bus": POINTS.replace(",,2,to", ",3,2,"),
}


@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.filterwarnings("ignore:.*columns not used")
def test_as_people_save_it(name, points_of):
    assert_same_columns(points_of(SPELLINGS[name]), points_of(POINTS))


@pytest.mark.parametrize(
    ("row", "kind", "reading", "per_unit"),
    [
        ("v,1,,,,kV,", Kind.V, 121, 1.1),
        ("v,1,,,,V,", Kind.V, 99e3, 0.9),
        ("va,1,,,,,", Kind.VA, 90, math.pi / 2),
        ("va,1,,,,radians,", Kind.VA, 0.3, 0.3),
        ("p,1,,,,kW,-1", Kind.P_BUS, 5e3, -0.05),
        ("p,,,,cb,W,", Kind.P_BREAKER, 5e6, 0.05),
        ("q,,,,branch-2,kVAr,", Kind.Q_BRANCH, 5e3, 0.05),
        ("q,1,,,,pu,0.5", Kind.Q_BUS, 3, 1.5),
        ("i,,1,to,,,", Kind.I_MAGNITUDE, 524.864, 1),
        ("i_reactive,,1,to,,kA,", Kind.I_REACTIVE, 0.524864, 1),
    ],
)
def test_units_and_scale(row, kind, reading, per_unit, points_of, network, tmp_path):
    points = points_of(f"id,quantity,bus,branch,end,switch,unit,scale,sigma\n=x,{row},2\n")
    assert (points.kind[0], points.sigma[0]) == (kind, 2)
    assert reading * points.to_pu[0] == pytest.approx(per_unit)
    write_points(tmp_path / "out.csv", network, points)
    assert "\n'=x," in (tmp_path / "out.csv").read_text()
    assert_same_columns(read_points(tmp_path / "out.csv", network), points)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("pf2,", "4,", "line 4: id '4' is also on line 3"),
        ("pf2,", "a/#,", "line 4: id 'a/#' cannot be part of an MQTT topic"),
        ("pf2,", ",", "line 4: id is empty"),
        ("1.5", "0", "line 3: sigma 0 is not above zero"),
        ("1.5", "nan", "line 3: sigma 'nan' is not a finite number"),
        ("1.5", "1,5", "line 3: more cells than the header"),
        ("1.5", '"1,500"', "line 3: sigma '1,500' is ambiguous"),
        ("1.5", '"1.5', "line 3: a quote is not closed"),
        ("4,p,2", "4,p,22", "line 3: unknown bus '22'; did you mean '2'?"),
        ("4,p,2", "4,i,2", "line 3: i is measured at a branch, not at a bus"),
        ("2,to", "2,", "line 4: a point on a branch needs its end"),
        ("2,to", "2,too", "did you mean 'to'?"),
        (",,2,to", ",2,2,to", "line 4: bus 2 is not at the to end of branch 2"),
        ("sigma", "sigam", "line 1: unknown column 'sigam'; did you mean 'sigma'?"),
        ("sigma", "sigma,scael", "line 1: unknown column 'scael'; did you mean 'scale'?"),
        ("sigma", "sigma,Bus", "line 1: the column 'bus' appears twice"),
        (POINTS, "", "the file is empty"),
    ],
)
def test_wrong_points_are_refused(old, new, message, points_of):
    assert message in refusal(points_of, POINTS.replace(old, new))


def test_problems_are_listed_together_up_to_a_cap(points_of):
    assert len(refusal(points_of, POINTS + "a,v,9,,,1\nb,x,1,,,1\n").splitlines()) == 2
    many = refusal(points_of, POINTS + "".join(f"a{n},v,9,,,1\n" for n in range(500)))
    assert len(many.splitlines()) == 21


def test_an_unknown_code_page_is_refused_only_where_it_matters(points_of, tmp_path):
    russian = POINTS.replace("Süd", "Шина")
    assert "line 2: id" in refusal(points_of, russian.encode("cp1251"))
    assert len(points_of(("Точки\n" + POINTS.replace("ü", "u")).encode("cp1251"))) == 3
    assert "UTF-8" in refusal(read_text, saved(tmp_path, russian.encode("cp1251")))
    assert read_text(saved(tmp_path, "port = 1 # Порт".encode("cp1251"))).startswith("port = 1")
    assert "save the sheet as CSV" in refusal(points_of, b"PK\x03\x04")
    assert "cannot be read" in refusal(read_text, tmp_path / "absent")


@pytest.mark.parametrize(("cell", "message"), [("1.000", "1 or 1000"), ("1.0E+03", "unknown bus")])
def test_a_bus_number_is_not_guessed(cell, message, tmp_path):
    network = read_network(
        saved(tmp_path, THREE_BUSES.replace("  3 1", "  1000 1").replace("2 3 0", "2 1000 0"))
    )
    table = saved(tmp_path, f"id,quantity,bus,sigma\na,v,{cell},1\n")
    assert message in refusal(read_points, table, network)


def test_amperes_need_a_base_voltage(tmp_path):
    table = saved(tmp_path, "id,quantity,branch,end,sigma\ni1,i,1,from,5\n")
    assert "0 kV" in refusal(read_points, table, read_network(MATPOWER_DATA / "case14.m"))


def test_the_example_has_the_standard_plan():
    network = read_network(EXAMPLE / "case14.m")
    assert_same_columns(read_points(EXAMPLE / "points.csv", network), standard_plan(network))


def test_switches(network, tmp_path):
    assert network.switch_ids == ("branch-1", "branch-2", "cb")
    assert network.initial_positions().tolist() == [True, True, False]

    def read(table, case=THREE_BUSES):
        return read_network(saved(tmp_path, case), saved(tmp_path, table, "switches.csv"))

    sheet = read("Closed;To Bus;From Bus;ID\nCLOSED;3,0;2;cb\n").breakers
    assert_same_columns(sheet, replace(network.breakers, closed=np.array([True])))
    assert "already has a switch" in refusal(read, SWITCHES.replace("cb", "branch-1"))
    assert "both ends" in refusal(read, SWITCHES.replace("2", "3"))
    assert "closed is empty" in refusal(read, SWITCHES.replace("false", ""))
    assert "110 kV bus to a 20 kV" in refusal(read, SWITCHES, THREE_BUSES + "mpc.bus(3, 10) = 20")


def test_readings(readings_of):
    plain = readings_of("id,value\n4.0,-3\nSüd,1.020\n")
    assert (plain.point.tolist(), plain.value.tolist()) == ([1, 0], [-3, 1.02])
    assert np.isnan(plain.time).all() and np.isnan(plain.sigma).all() and plain.good.all()
    full = readings_of(
        "id;value;time;sigma;quality\n"
        "4;−1.234,5;1766200000,5;0,5;\n4;1,020;2025-12-20T03:06:41Z;;good\n4;;1766200002000;;bad"
    )
    assert full.value[:2].tolist() == [-1234.5, 1.02]
    assert (full.time - 1766200000).tolist() == [0.5, 1, 2]
    assert (full.sigma[0], full.good.tolist()) == (0.5, [True, True, False])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("id,value\n4,NaN\n", "missing readings left out: 1 (1 × NaN)"),
        ("id,value\n4,12 kW\n", "line 2: value '12 kW' is not a finite number"),
        ("id,value\n4,1_0\n", "not a finite number"),
        ("id,value\n4,1e999\n", "not a finite number"),
        ("id,value\npf3,1\n", "no point is called so: 'pf3'; did you mean 'pf2'?"),
        ("id;value\n4;1.234\npf2;0,5\n", "line 2: value '1.234' is ambiguous"),
        ("id\tvalue\n4\t1,234\n", "line 2: value '1,234' is ambiguous"),
        ("id,value,time\n4,1,5\n4,1,\n", "line 3: time is empty"),
        ("id,value,time\n4,1,01/02/2025\n", "give --dates day-first or --dates month-first"),
        ("id,value,quality\n4,1,0\n", "line 2: quality '0' is not one of"),
        ("id,value\n", "no readings"),
    ],
)
def test_wrong_readings_are_refused(table, message, readings_of):
    assert message in refusal(readings_of, table)


@pytest.mark.parametrize(
    "written",
    [
        *(1766200000, 1766200000000, "1766200000.0", "2025-12-20T03:06:40Z"),
        *("2025-12-20 03:06:40", "2025-12-20T04:06:40.000000000+01:00", "2025-12-20 03:06:40 UTC"),
    ],
)
def test_times(written):
    assert parse_time(written) == 1766200000


@pytest.mark.parametrize("written", [math.nan, math.inf, -1, 1e18, True, None, "", "soon", 10**400])
def test_wrong_times_are_refused(written):
    assert "is not Unix seconds" in refusal(parse_time, written)


@pytest.mark.parametrize("padding", ["", " ", "\t", "\r", "\n", "\xa0", " \n "])
def test_no_white_space_hides_a_formula(padding):
    for start in "=+-@":
        assert as_text_cell(f"{padding}{start}1") == f"'{padding}{start}1"
    assert as_text_cell(f"a{padding}=1") == f"a{padding}=1"
