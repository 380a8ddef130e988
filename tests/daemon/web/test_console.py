"""An operator's work, in a browser."""

import json
import time

from tests.support.broker import wait_until
from tests.support.harness import Daemon, Embedded, Probe, Site
from tests.support.paths import ROOT

TOKEN = "a-token-for-the-tests"
STATIONS = ROOT / "config" / "ieee14-substations"


def charted_scans(page):
    script = "return [...document.querySelectorAll('#detail .chart')].map((c) => +c.dataset.scans)"
    return min(page.driver.execute_script(script), key=lambda count: count or 0, default=0) or 0


def test_a_fault_is_found_acknowledged_and_suspended_and_all_outlasts_a_restart(page, site, broker):
    table = site.folder / "points.csv"
    header, *rows = table.read_text().splitlines()
    named = [f"{row},{'Harbour tie MW' if row.startswith('pf7,') else ''}" for row in rows]
    table.write_text("\n".join([f"{header},name", *named]))
    site.configure(
        broker.port, http={"token": TOKEN}, estimator={"fresh_for_s": 600, "stale_after_s": 900}
    )
    values, start = site.values(), int(time.time()) - 20
    faulty = values | {"pf7": values["pf7"] + 30, "p13": values["p13"] + 30}

    with Daemon(site) as daemon, Probe(broker.port) as probe:
        daemon.ready()
        for second in range(6):
            probe.scan(values if second < 3 else faulty, start + second)
        page.driver.get(f"http://127.0.0.1:{site.http_port}/")
        page.shows("active-alarms", "Harbour tie MW", "p13")
        page.type("find-text", "harbour\n")
        page.shows("detail", "Harbour tie MW", "Normalized residual")
        wait_until(lambda: charted_scans(page) == 6)

        assert page.visible(".command") == []
        page.driver.execute_script("document.getElementById('detail-suspend').click()")
        page.shows("toast", "the token is missing or wrong")
        page.click("#lock")
        page.type("token", "a-guess\n")
        page.shows("token-problem", "not the token")
        assert page.visible(".command") == []
        assert all("401" in line for line in page.errors())

        page.type("token", f"{TOKEN}\n")
        for left in (1, 0):
            page.click("#active-alarms .command")
            wait_until(lambda left=left: len(page.visible("#active-alarms .command")) == left)
        page.click("#detail-suspend")
        page.shows("suspended", "Harbour tie MW")
        probe.scan(faulty, start + 6)
        wait_until(lambda: len(page.visible("#active-alarms .card")) == 1)
        wait_until(lambda: charted_scans(page) >= 7)
        recent, scans = page.text("recent-alarms"), charted_scans(page)
        assert page.errors() == []

        daemon.kill()
        daemon.start().ready()
        page.driver.refresh()
        page.shows("active-alarms", "p13", "✓ acknowledged")
        page.shows("suspended", "Harbour tie MW")
        assert page.text("recent-alarms") == recent
        assert [recent.count(word) for word in ("raised", "acknowledged", "suspended")] == [2, 2, 1]
        page.type("find-text", "harbour\n")
        page.shows("detail-about", "suspended")
        wait_until(lambda: charted_scans(page) == scans)
        probe.scan(faulty, start + 7)
        page.shows("points", "80 / 82")
        (active,) = json.loads(site.get("/alarms")[1])
        assert active["points"] == ["p13"] and active["acknowledged"]

        page.click("#recent-alarms li:last-child button")
        page.shows("banner", "This is the past")
        page.shows("active-alarms", "Harbour tie MW")
        page.click("#tab-point")
        page.shows("sheet-table", "Harbour tie MW", "left out")
        page.click("#live")
        page.shows("sheet-table", "suspended")
        page.click("#suspended .command")
        wait_until(lambda: page.visible("#suspended li") == [])
        page.click("#lock")
        assert page.visible(".command") == []


def test_a_station_opens_and_a_large_network_shows_a_neighbourhood(page, site, broker):
    files = {key: str(STATIONS / f"{key}.csv") for key in ("points", "switches")}
    site.configure(broker.port, network={"case": str(STATIONS / "case.m"), **files})
    with Embedded(site) as daemon:
        page.driver.get(f"http://127.0.0.1:{site.http_port}/")
        wait_until(lambda: any(tip.startswith("Station 4") for tip in page.tooltips()))
        page.type("find-text", "cb-4-492\n")
        page.shows("scene-title", "Inside station 4")
        wait_until(lambda: "cb-4-492From bus 4 to bus 492Open" in page.tooltips())

        Site(site.folder, "case118").configure(broker.port)
        daemon.call(daemon.service.reload)
        page.shows("network-size", "118 buses")
        page.type("find-text", "sporn\n")
        page.shows("scene-title", "Around Sporn")
        wait_until(lambda: 5 < sum(tip.endswith(" kV") for tip in page.tooltips()) < 25)
        page.click("#whole")
        wait_until(lambda: sum(tip.endswith(" kV") for tip in page.tooltips()) > 80)


def test_on_a_phone_the_alarms_are_in_sight_and_nothing_is_clipped(page, site, broker):
    phone = {"width": 390, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    page.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    try:
        with Embedded(site.configure(broker.port)), Probe(broker.port) as probe:
            probe.send("switch/branch-2", {"closed": False, "time": 1})
            for second in (1, 2):
                probe.scan(site.values(), second)
            page.driver.get(f"http://127.0.0.1:{site.http_port}/")
            page.shows("notes", "branch-2")
            page.click("#active-alarms .card > button")
            page.shows("detail", "branch 2")
            card, notes, root = page.driver.execute_script("""
                return [".card", "#notes", "html"].map((name) => document.querySelector(name)).map(
                    (one) => [one.getBoundingClientRect().bottom + scrollY,
                        one.scrollWidth - one.clientWidth, one.scrollHeight - one.clientHeight]);
            """)
            assert card[0] < phone["height"] and notes[1:] == [0, 0] and root[1] == 0
    finally:
        page.driver.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
