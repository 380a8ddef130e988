"""The dashboard: its layout, its routes, and the page in a browser."""

import http.client
import json

import numpy as np
import pytest
from scipy.spatial import KDTree

import gridtrack
from gridtrack.model.points import standard_plan
from gridtrackd.web.dashboard.grid import Grid
from gridtrackd.web.dashboard.layout import lay_out
from gridtrackd.web.dashboard.scenes import overview
from tests.support.broker import wait_until
from tests.support.harness import Embedded, Probe, Site
from tests.support.paths import MATPOWER_DATA
from tests.support.process import Command

HTML = "<img src=x onerror=alert(1)>"


@pytest.mark.parametrize("case", ["case14", "case118", "case2869pegase"])
def test_the_layout_keeps_neighbours_near_and_buses_apart(case):
    network = gridtrack.read_network(MATPOWER_DATA / f"{case}.m")
    bus = overview(Grid(network, standard_plan(network)), as_map=True)["node"]
    place = np.column_stack([bus["x"], bus["y"]])
    tail, head = network.switch_ends
    branch = np.linalg.norm(place[tail] - place[head], axis=1)
    nearest = KDTree(place).query(place, 2)[0][:, 1]
    assert np.quantile(branch, 0.95) < 3 * np.median(branch)
    assert np.median(nearest) > 0.2 * np.median(branch)
    if len(place) < 200:
        assert nearest.min() > 0.1 * np.median(branch)


def test_a_lattice_is_drawn_as_one():
    index = np.arange(60).reshape(6, 10)
    tail = np.concatenate([index[:, :-1].ravel(), index[:-1].ravel()])
    head = np.concatenate([index[:, 1:].ravel(), index[1:].ravel()])
    place = lay_out(60, tail, head, np.ones(len(tail))).reshape(6, 10)
    assert abs(np.corrcoef(place.real.ravel(), (index % 10).ravel())[0, 1]) > 0.99
    assert abs(np.corrcoef(place.imag.ravel(), (index // 10).ravel())[0, 1]) > 0.99


@pytest.mark.parametrize("seed", range(30))
def test_any_graph_gets_distinct_finite_places(seed):
    """Loose vertices, loops, parallel edges and separate parts included."""
    random = np.random.default_rng(seed)
    count = 1 + seed
    tail, head = random.integers(0, count, (2, random.integers(0, 2 * count) if seed % 5 else 0))
    place = lay_out(count, tail, head, np.ones(len(tail)))
    assert np.isfinite(place).all() and len(np.unique(place.round(2))) == count


def ask(port, method, path, **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    connection.request(method, path, headers=headers)
    with connection.getresponse() as response:
        return response.status, response.headers


def test_the_daemon_is_read_only_and_follows_a_reload(site, broker):
    def state(seen=""):
        return json.loads(site.get(f"/dashboard/state?seen={seen}")[1])

    with Embedded(site.configure(broker.port)) as daemon, Probe(broker.port) as probe:
        status, headers = ask(site.http_port, "GET", "/")
        assert status == 200 and "default-src 'none'" in headers["Content-Security-Policy"]
        assert ask(site.http_port, "POST", "/demo/faults/meter")[0] == 404
        assert ask(site.http_port, "GET", "/static/../routes.py")[0] == 404
        assert {route.method for route in daemon.service.app.router.routes()} == {"GET", "HEAD"}
        assert state()["estimate"] is None and state()["faults"] == []

        published = probe.scan(site.values(), 1.0)
        first = state()
        assert first["estimate"]["bus"]["vm_pu"] == pytest.approx(published["bus"]["vm_pu"], 1e-4)
        assert "estimate" not in state(first["revision"])

        Site(site.folder, "case30").configure(broker.port)
        daemon.call(daemon.service.reload)
        wait_until(lambda: state()["network"] != first["network"])
        assert json.loads(site.get("/dashboard/network")[1])["listed"] == 30


def test_each_button_of_the_demo_is_caught_and_clears(page, tmp_path):
    with Command(tmp_path / "log", "demo", "--http-port", 0) as demo:
        url, port = demo.says(r"(http://127\.0\.0\.1:(\d+)/)").groups()
        assert ask(int(port), "POST", "/demo/faults/meter")[0] == 415  # as another site would send
        page.driver.get(url)
        page.shows("recent-alarms", "cleared", "pf3")
        for name, words in {
            "meter": ["Bad data", "pf7"],
            "breaker": ["Wrong switch status", "branch-2"],
            "area": ["Stale readings", "Unobservable", "12"],
        }.items():
            wait_until(lambda: page.red_pixels() == 0)
            page.driver.find_element("id", f"fault-{name}").click()
            page.shows("active-alarms", *words)
            if name == "area":
                page.shows("verdict", "Partial")
            else:
                wait_until(lambda: page.red_pixels() > 500)
            page.driver.find_element("id", f"fault-{name}").click()
            page.shows("active-alarms", "None.")
            page.shows("verdict", "Settled")

        page.type("find-text", "8\n")
        page.shows("detail", "bus 8", "Voltage, pu")
        tooltips = page.tooltips()
        assert any(text.startswith("Bus 8 · 11 kV1.0") for text in tooltips)
        assert any(text.startswith("Branch 7From bus 4 to bus 5") for text in tooltips)
        assert page.errors() == []


def test_html_in_ids_is_text_and_outages_are_plain(page, site, broker):
    lines = [(4, 1, 2), (5, 2, 3), (6, 1, 3)]
    data = {
        "node": [{"id": node, "u_rated": 110e3} for node in (1, 2, 3)],
        "line": [
            {"id": line, "from_node": tail, "to_node": head, "from_status": 1, "to_status": 1}
            | {"r1": 1.0, "x1": 8.0, "c1": 0.0, "tan1": 0.0}
            for line, tail, head in lines
        ],
        "source": [{"id": 7, "node": 1, "status": 1, "u_ref": 1.0}],
    }
    (case := site.folder / f"{HTML}.json").write_text(json.dumps({"type": "input", "data": data}))
    rows = [f"{name},v,{bus},0.004" for name, bus in [(HTML, 1), ("b", 2), ("c", 3), ("d", 1)]]
    (site.folder / "points.csv").write_text("\n".join(["id,quantity,bus,sigma", *rows]))
    site.configure(
        broker.port,
        network={"case": str(case)},
        estimator={"fresh_for_s": 600, "stale_after_s": 900},
    )

    with Embedded(site), Probe(broker.port) as probe:
        page.driver.get(f"http://127.0.0.1:{site.http_port}/")
        page.shows("banner", "waiting for the first readings")
        probe.scan({HTML: 1.1, "b": 1.0, "c": 1.0, "d": 1.0}, 1.0)
        for name in ("active-alarms", "recent-alarms", "residual-rows", "network-name"):
            page.shows(name, HTML)
        page.type("find-text", "onerror")
        page.shows("found", HTML)
        page.click("#found button")
        page.shows("detail", HTML)
        page.click("#tab-point")
        page.shows("sheet-table", HTML)
        assert page.visible("#operator") == []
        assert page.driver.find_elements("css selector", "img[src=x]") == []
        assert not page.driver.find_element("id", "faults").is_displayed()
        assert page.errors() == []

        broker.stop()
        page.shows("banner", "broker is gone")
        broker.start()
        page.shows("broker", "Connected")
    page.shows("banner", "daemon is not answering")
    page.shows("verdict", "Not live")
