"""The daemon's rules on case118's stations polled out of step, and on long runs of clean scans.

python -m benchmarks.streams [polled] [clean] [--hours 1] [--scans 50000]
"""

import argparse

import numpy as np

from benchmarks.tables import percent, table
from tests.support.grids import feed, standard
from tests.support.scenarios.polling import Polling, score, walking_truth

PERIODS = {"4 s": [4.0], "1–10 s": np.arange(1.0, 11.0)}


def polled(hours):
    grid, rng, rows = standard("case118"), np.random.default_rng(11), []
    for walk in (0.002, 0.01):
        truth = walking_truth(grid, rng, 3600 * hours, walk)
        runs = [(name, periods, {"sizes": (10, 20)}) for name, periods in PERIODS.items()]
        for name, periods, keywords in [*runs, ("4 s, 3σ deadband", [4.0], {"deadband_sigmas": 3})]:
            tally, false_alarms = score(Polling(grid, truth, rng, periods, **keywords))
            row = [
                f"{walk:.1%}, {name}",
                f"{tally['errors', 10]} + {tally['errors', 20]}",
                percent(tally["named", 10, 5], tally["errors", 10]),
                percent(tally["named", 20, 2], tally["errors", 20]),
                f"{len(false_alarms) / hours:.3g}",
                percent(tally["suspected", 20], tally["errors", 20]),
                f"{1000 * tally['false_suspicions'] / tally['readings']:.2g}",
            ]
            print(row, [alarm.message[:90] for alarm in false_alarms[:3]], flush=True)
            rows.append(row)
    header = ["walk per √s, polling", "errors of 10σ + 20σ", "10σ named in 5 reports"]
    header += ["20σ named in 2", "false alarms an hour", "20σ suspected at once"]
    print(table([*header, "false suspicions in 1,000 readings"], rows))


def clean(scans, errors=400):
    rng, rows = np.random.default_rng(12), []
    for name in ("case14", "case118", "case2869pegase"):
        grid = standard(name)
        tracker, raised, at_once = grid.tracker(confirm_alarms=True), 0, 0
        for time in range(scans):
            raised += sum(e.state == "raised" for e in feed(tracker, grid.noisy(rng), time).events)
        for time in range(scans, scans + 2 * errors, 2):
            row, values = rng.integers(len(grid.points)), grid.noisy(rng)
            values[row] += rng.choice([-20, 20]) * grid.points.sigma[row]
            alarms = feed(tracker, values, time).alarms
            at_once += any(grid.points.ids[row] in alarm.points for alarm in alarms)
            feed(tracker, grid.truth, time + 1)
        rows.append([name, f"{scans:,}", raised, percent(at_once, errors)])
        print(rows[-1], flush=True)
    print(table(["network", "clean scans", "false alarms", "20σ raised in its own scan"], rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["polled", "clean"])
    parser.add_argument("--hours", type=float, default=1)
    parser.add_argument("--scans", type=int, default=15_000)
    asked = parser.parse_args()
    if "polled" in asked.parts:
        polled(asked.hours)
    if "clean" in asked.parts:
        clean(asked.scans)
