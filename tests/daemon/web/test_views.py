"""What the dashboard's routes answer, without a browser."""

import csv
import io
import json
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

import gridtrack
from gridtrack.model.points import standard_plan
from gridtrackd.web.dashboard import elements, scenes, station
from gridtrackd.web.dashboard.grid import Grid
from tests.support.harness import Embedded, Probe, Site
from tests.support.paths import ROOT

CONFIG = ROOT / "config"
START = 1_790_000_000


def grid_of(network):
    return Grid(network, standard_plan(network))


@pytest.fixture
def stations():
    folder = CONFIG / "ieee14-substations"
    return grid_of(gridtrack.read_network(folder / "case.m", folder / "switches.csv"))


def test_stations_are_nodes_that_open_to_every_breaker_and_branch(stations):
    network, whole = stations.network, scenes.overview(stations, as_map=True)
    assert whole["node"]["label"] == [str(bus) for bus in range(1, 15)]
    assert len(whole["link"]["switch"]) == 20
    drawn = []
    for node in np.flatnonzero(stations.is_station):
        inside = station.opened(stations, node)
        nodes, links = inside["node"], inside["link"]
        for switch, tail, head in zip(links["switch"], links["from"], links["to"], strict=True):
            assert network.switch_ends[0][switch] in nodes["buses"][tail]
            assert network.switch_ends[1][switch] in nodes["buses"][head]
        places = combinations(np.array(nodes["x"]) + 1j * np.array(nodes["y"]), 2)
        assert min(abs(one - other) for one, other in places) > 0.4
        drawn += [switch for switch in links["switch"] if switch >= 20]
    assert sorted(drawn) == list(range(20, len(network.switch_ids)))
    nodes = station.opened(stations, stations.node[network.bus_index["4"]])["node"]
    assert [n for n, s in zip(nodes["label"], nodes["shape"], strict=True) if s == "bar"] == [
        "491",
        "492",
    ]


def test_a_neighbourhood_is_small_and_counts_what_leads_on(tmp_path):
    grid = grid_of(Site(tmp_path, "case118").network)
    tail, head = grid.network.switch_ends
    scene = scenes.neighbourhood(grid, np.array([tail[20], head[20]]))
    buses = np.concatenate(scene["node"]["buses"])
    assert 8 < len(buses) <= scenes.NEIGHBOURHOOD_NODES and 20 in scene["link"]["switch"]
    assert scene["node"]["beyond"].sum() == (np.isin(tail, buses) ^ np.isin(head, buses)).sum()


def test_a_map_follows_the_file_and_finds_room_for_the_rest(site):
    x, y = np.arange(14.0) * 1000, np.arange(14.0) % 4 * 1000
    x[13], y[13], x[5] = x[12], y[12], np.nan
    grid = grid_of(replace(site.network, buses=replace(site.network.buses, x=x, y=y)))
    node = scenes.overview(grid, as_map=True)["node"]
    place, known = np.array(node["x"]) + 1j * np.array(node["y"]), np.r_[:5, 6:13]
    assert np.corrcoef(place.real[known], x[known])[0, 1] > 0.9999
    assert np.corrcoef(place.imag[known], y[known])[0, 1] < -0.9999
    assert np.isfinite(place).all() and abs(place[13] - place[12]) > 0.3


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_line_is_cut_where_its_own_switch_is_open(tmp_path):
    pandapower = pytest.importorskip("pandapower")
    from pandapower.networks import mv_oberrhein

    pandapower.to_json(net := mv_oberrhein(), tmp_path / "net.json")
    grid = grid_of(network := gridtrack.read_network(tmp_path / "net.json"))
    cut = {
        network.branches.ids[end // 2] for end in grid.cut_terminals(network.initial_positions())
    }
    assert cut == {f"line-{line}" for line in net.switch.element[~net.switch.closed]}
    assert len(grid.members) == len(net.bus) and not grid.is_station.any() and scenes.has_map(grid)


def test_search_puts_the_exact_name_first_and_finds_every_kind(stations):
    def found(text):
        return [(one["kind"], one["id"]) for one in elements.search(stations, text)]

    assert found("4")[:2] == [("bus", "4"), ("branch", "4")]
    assert found(" CB-4-49") == [("switch", "cb-4-491"), ("switch", "cb-4-492")]
    assert found("branch-7") == [("switch", "branch-7")] and found("pf7") == [("point", "pf7")]
    assert found("") == found("%") == []


def test_machine_ids_give_way_to_names(site):
    own = "044cd003-c766-11e1-8775-005056c00008"
    branches = site.network.branches
    branches = replace(branches, ids=(own, *branches.ids[1:]), names=("Tie", *branches.names[1:]))
    grid = grid_of(replace(site.network, branches=branches))
    assert (
        grid.in_words(f"Point pf{own}, on {own} ({own}); not x{own}.")
        == f"Point P Tie, on Tie; not x{own}."
    )


def test_tables_charts_and_the_past(tmp_path, broker):
    site = Site(tmp_path, "case30").configure(broker.port, estimator={"confirm_alarms": False})
    table = site.folder / "points.csv"
    rows = list(csv.DictReader(table.read_text().replace("\nqf1,", "\n=1*1,").splitlines()))
    rows.append({"id": "load7", "quantity": "p", "bus": 7, "unit": "kW", "scale": -1, "sigma": 900})
    with table.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0] | rows[-1]))
        writer.writeheader()
        writer.writerows(rows)

    def ask(path):
        status, body = site.get(f"/dashboard/{path}")
        assert status == 200, body
        return list(csv.DictReader(io.StringIO(body[1:]))) if "csv" in path else json.loads(body)

    with Embedded(site), Probe(broker.port) as probe:
        assert site.get("/dashboard/table?kind=bus")[0] == 400
        for second, (load, error) in enumerate([(0.9, 0), (1.0, 30), (1.1, 0)]):
            values = site.values(load)
            values |= {"=1*1": values.pop("qf1"), "load7": -1000 * values["p7"]}
            probe.scan(values | {"pf7": values["pf7"] + error}, START + 10 * second)
        flows = probe.expect("estimate/branches", time=START + 20)["branch"]

        loading = ask("table?kind=branch&sort=-loading_percent")["columns"]
        assert loading["loading_percent"] == pytest.approx(
            sorted(flows["loading_percent"])[::-1], abs=1e-6
        )
        assert loading["status"][0] == "overloaded" and loading["status"][-1] == ""
        assert ask("table?kind=bus&sort=id")["columns"]["id"][8:11] == ["9", "10", "11"]
        worst = ask(f"table?kind=point&sort=-normalized&at={START + 19}&format=csv")[0]
        assert (worst["id"], worst["status"]) == ("pf7", "left out")
        (formula,) = ask("table?kind=point&text=%3D1&format=csv")
        assert formula["id"] == "'=1*1" and float(formula["measured"]) < 0

        past = ask(f"past?at={START + 20}&step=earlier")
        assert past["estimate"]["time"] == START + 10
        assert past["alarms"][0]["named"][0]["id"] == "pf7"
        assert ask(f"past?at={START + 10}&step=later")["alarms"] == []
        assert ask("trend?kind=branch&id=7")["alarms"] == [[START + 10, START + 20]]
        assert ask("trend?kind=branch&id=17")["alarms"] == []
        rows = ask("trend?kind=bus&id=7&format=csv")
        for column in ("estimated", "p7", "load7"):  # each in the chart's unit and sign
            charted = [float(row[f"Injection, MW: {column}"]) for row in rows]
            assert charted == pytest.approx([-22.8 * load for load in (0.9, 1.0, 1.1)], abs=1e-3)
        assert rows[0]["time"] == "2026-09-21T14:13:20.000+00:00"

        for wrong in (
            "trend?kind=bus&id=99", "trend?kind=line&id=1", "trend?span_s=nan", "past", "past?at=x",
            "table?kind=switch", "table?kind=bus&sort=x", "scene?around=30", "scene?station=-1",
            "scene?around=", "element?kind=point",
        ):  # fmt: skip
            status, body = site.get(f"/dashboard/{wrong}")
            assert status == 400 and json.loads(body)["reason"], wrong
