"""Where meters are few: feeders through a day with solar, phasors alone, and the external system.

python -m benchmarks.thin [feeders] [phasors] [external] [--scans 288] [--frames 3000]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandapower
import pandapower.networks

import gridtrack
from benchmarks.tables import percent, table
from tests.support.grids import case_path, feed, standard
from tests.support.scenarios.feeders import PLANS, Feeder, live_a_day
from tests.support.scenarios.outside import errors_outside
from tests.support.scenarios.phasors import FRAMES_A_SECOND, Phasors


def _feeder_networks():
    import simbench

    yield "case33bw", gridtrack.read_network(case_path("case33bw"))
    for name, make in {
        "CIGRE MV": pandapower.networks.create_cigre_network_mv,
        "CIGRE LV": pandapower.networks.create_cigre_network_lv,
        "SimBench MV": lambda: simbench.get_simbench_net("1-MV-rural--0-no_sw"),
        "SimBench LV": lambda: simbench.get_simbench_net("1-LV-semiurb4--0-no_sw"),
    }.items():
        with tempfile.TemporaryDirectory() as folder:
            net = make()
            net.measurement = net.measurement[:0]
            net.pop("profiles", None)
            pandapower.to_json(net, str(path := Path(folder) / "net.json"))
            yield name, gridtrack.read_network(path)


def feeders(asked):
    rows = []
    for name, network in _feeder_networks():
        for kind in PLANS:
            tally = live_a_day(Feeder(network), kind, np.random.default_rng(13), asked.scans, 48)
            shares = [percent(tally[key], tally["scans"]) for key in ("alarmed", "v", "p", "q")]
            rows.append(
                [
                    name,
                    kind,
                    tally["diverged"],
                    *shares,
                    *(percent(tally[key], tally["errors"]) for key in ("named", "noted")),
                ]
            )
            print(rows[-1], tally["two directions"], flush=True)
    header = ["feeder", "plan", "diverged", "scans with an alarm", "V within 1.96 σ", "P", "Q"]
    print(table([*header, "20σ errors named", "taken for a wrong forecast"], rows))


def phasors(asked):
    units, rng = Phasors(standard("case118")), np.random.default_rng(13)
    points, alarmed, worst, named = units.points, 0, 0.0, np.zeros((2, 2))
    tracker = gridtrack.Tracker(
        units.grid.network, points, scan_window_s=0.01, zero_injection="none"
    )
    for frame in range(asked.frames):
        result = feed(tracker, values := units.noisy(frame, rng), frame / FRAMES_A_SECOND)
        alarmed += any(event.state == "raised" for event in result.events)
        if frame % 50 == 0 and not result.alarms:
            voltage = result.vm_pu * np.exp(1j * np.radians(result.va_deg))
            worst = np.maximum(worst, abs(voltage - units.linear_estimate(values)).max())
    for frame in range(asked.frames, asked.frames + 800, 2):
        values, row = units.noisy(frame, rng), rng.integers(len(points))
        values[row] += 20 * points.sigma[row]
        alarms = feed(tracker, values, frame / FRAMES_A_SECOND).alarms
        named[row % 2] += any(points.ids[row] in alarm.points for alarm in alarms), 1
        feed(tracker, units.noisy(frame + 1, rng), (frame + 1) / FRAMES_A_SECOND)
    header = [
        "from the dense reference, pu",
        "frames that raise an alarm",
        "20σ named: magnitudes",
        "angles",
    ]
    print(
        table(
            header,
            [[f"{worst:.1e}", percent(alarmed, asked.frames), *(percent(*one) for one in named)]],
        )
    )


def external(_):
    rows = []
    for name in ("case118", "case300", "case2869pegase"):
        for inside in (30, 60):
            (exact, _), _ = errors_outside(standard(name), inside, 1.0)
            rows.append([name, inside, f"{exact:.0e}"])
            for scale in (0.95, 1.05):
                if not standard(name).but(load_scale=scale).flow.converged:
                    rows[-1] += ["no power flow", "–"]
                    continue
                voltages, flows = errors_outside(standard(name), inside, scale, outages=4)
                rows[-1] += ["{:.4f} / {:.4f}".format(*voltages), "{:.1f} / {:.1f}".format(*flows)]
            print(rows[-1], flush=True)
    header = ["network", "buses metered", "V at the file's load, pu"]
    header += [
        f"{what} at {level}" for level in ("95%", "105%") for what in ("V", "MW after an outage")
    ]
    print(table(header, rows))


PARTS = {part.__name__: part for part in (feeders, phasors, external)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--scans", type=int, default=288)
    parser.add_argument("--frames", type=int, default=3000)
    for part in (arguments := parser.parse_args()).parts:
        PARTS[part](arguments)
