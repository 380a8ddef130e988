"""The simulator as a class, and as `gridtrack simulate`."""

import json

import numpy as np
import pytest
from pypower.api import case14, ppoption, runpf

from gridtrackd.output.sizing import MAX_PAYLOAD_BYTES, batches
from gridtrackd.tools.simulator import Fault, Simulator
from tests.support.broker import wait_until
from tests.support.harness import PATIENT, Embedded, Probe
from tests.support.process import Command


def simulator(site, *faults, **options):
    made = Simulator(site.network, site.points, **options)
    for fault in faults:
        made.add(fault)
    return made


def column(scan):
    return np.array(list(scan.values.values()))


def test_real_switching_equals_pypower(site):
    case = case14()
    case["branch"][6, 10] = 0
    solved, _ = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    scan = simulator(site, Fault("switch", ("branch-7",)), noise=0, load_swing=0).scan(0)
    assert [scan.values[f"v{n}"] for n in range(1, 15)] == pytest.approx(solved["bus"][:, 7])
    flows = [scan.values[f"pf{n}"] for n in range(1, 21)]
    assert flows == pytest.approx(solved["branch"][:, 13], abs=1e-5)
    assert [name for name, closed in scan.positions.items() if not closed] == ["branch-7"]


def test_noise_is_seeded_and_has_each_points_sigma(site):
    truth = column(simulator(site, noise=0, load_swing=0).scan(0))
    noisy = simulator(site, seed=1, load_swing=0)
    errors = np.array([column(noisy.scan(time)) - truth for time in range(40)]) / site.points.sigma
    assert abs(errors.mean()) < 0.06 and errors.std() == pytest.approx(1, abs=0.05)
    again, other = (simulator(site, seed=seed, load_swing=0).scan(0) for seed in (1, 2))
    assert (column(again) - truth) / site.points.sigma == pytest.approx(errors[0])
    assert other.values != again.values


def test_the_load_swings_as_far_as_asked(site):
    moving = simulator(site, noise=0, load_swing=0.1)
    load = [-moving.scan(time).values["p4"] for time in range(0, 120, 5)]
    assert (min(load), max(load)) == pytest.approx((0.9 * 47.8, 1.1 * 47.8), rel=0.002)


def test_faults_touch_only_their_targets_and_only_in_their_time(site):
    faulty = simulator(
        site,
        Fault("gross_error", ("v3",), 1, 2, sigmas=-10),
        Fault("misreport", ("branch-2",), 1, 3),
        Fault("silence", ("12",), 2, 3),
    )
    clean = simulator(site)
    scans, right = ([one.scan(time) for time in range(5)] for one in (faulty, clean))
    wrong = [
        {name for name, value in good.values.items() if scan.values.get(name) != value}
        for scan, good in zip(scans, right, strict=True)
    ]
    assert wrong == [set(), {"v3"}, {"v12", "p12", "q12", "pf19", "qf19"}, set(), set()]
    assert scans[1].values["v3"] - right[1].values["v3"] == pytest.approx(-0.04)
    assert len(scans[0].positions) == 20
    opened, closed = {"branch-2": False}, {"branch-2": True}
    assert [scan.positions for scan in scans[1:]] == [opened, opened, closed, {}]


def test_a_huge_scan_is_split_under_the_packet_limit():
    values = {f"point-{number}": number / 7 for number in range(150_000)}
    parts = list(batches(values, 5.0))
    assert len(parts) > 1 and max(map(len, parts)) <= MAX_PAYLOAD_BYTES
    assert {k: v for part in parts for k, v in json.loads(part)["values"].items()} == values


@pytest.mark.parametrize(
    ("option", "text", "cause"),
    [
        ("--gross-error", "pf77", "did you mean 'pf7'"),
        ("--switch", "branch-7@soon", "START-END"),
        ("--misreport", "branch-7@5-2", "after the start"),
        ("--silence", "3,99@1", "unknown bus '99'"),
    ],
)
def test_a_bad_fault_is_refused(cli, site, option, text, cause):
    status, _, err = cli("simulate", site.config, option, text)
    assert status == 2 and option in err and cause in err


def test_a_collapsed_power_flow_is_reported(cli, site, broker):
    case = site.folder / "heavy.m"
    case.write_text(site.case.read_text().replace("14.9\t5", "1490\t500"))
    site.configure(broker.port, network={"case": str(case)})
    status, _, err = cli("simulate", site.config)
    assert status == 1 and "does not converge" in err


@pytest.mark.parametrize("manner", [[], ["--singly"]])
def test_the_daemon_catches_the_error_and_follows_the_switching(cli, site, broker, manner):
    faults = ["--gross-error", "p3@0.2-0.4", "--switch", "branch-7@0.6"]
    options = ["--rate", 5, "--scans", 5, "--noise", 0, "--load-swing", 0, *faults, *manner]
    site.configure(broker.port, estimator=PATIENT)
    with Embedded(site), Probe(broker.port) as probe:
        assert cli("simulate", site.config, *options).status == 0
        wait_until(lambda: sum(one["settled"] for one in probe.heard("estimate")) == 5)
        probe.expect("alarm", state="cleared")
        events = [(alarm["state"], alarm["points"]) for alarm in probe.heard("alarm")]
        assert events == [("raised", ["p3"]), ("cleared", ["p3"])]
        assert site.error_pu(probe.heard("estimate")[-1], opened=["branch-7"]) < 1e-6


def test_it_rides_out_a_broker_restart_and_stops_cleanly(site, broker):
    line = ["simulate", site.configure(broker.port).config, "--rate", 20]
    with Probe(broker.port, ["measurement"]) as probe, Command(site.folder / "log", *line) as sim:
        sim.says("Sending")
        wait_until(lambda: len(probe.messages["measurement"]) > 15, 600)
        broker.restart(kill=True)
        sim.says("reconnecting")
        heard = len(probe.messages["measurement"])
        wait_until(lambda: len(probe.messages["measurement"]) > heard + 2)
        assert sim.interrupt() == 0
        assert "Traceback" not in sim.output
