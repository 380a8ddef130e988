"""Time and memory from 14 to 70,000 buses, each network in a process of its own. Draws the plot."""

import json
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks.speed import CASES as RACED
from benchmarks.speed import duration, timed
from benchmarks.tables import table
from gridtrack.rehearsal import warm_up
from tests.support.grids import standard

CASES = [*RACED, "case_ACTIVSg25k", "case_ACTIVSg70k"]
TASKS = ["cold estimate", "new scan", "one update"]
PLOT = Path(__file__).parents[1] / "docs" / "scaling.png"


def measure(name):
    warm_up()
    grid, rng, colds, scans = standard(name), np.random.default_rng(9), [], []

    def feed(readings, time):
        tracker.update_many(readings, time)
        assert tracker.settle().converged

    for _ in range(3):
        readings, (made_s, tracker) = grid.scan(rng), timed(grid.tracker)
        colds.append(made_s + timed(feed, readings, 0)[0])
    for step in range(1, 8):
        scans.append(timed(feed, grid.but(load_scale=1 - 0.001 * step).scan(rng), step)[0])
    readings = grid.scan(rng)
    names = rng.permutation(grid.points.ids)[:3000].tolist()
    tracker.update(names.pop(), 0.0, 9, good=False)
    update_s = timed(lambda: [tracker.update(name, readings[name], 9) for name in names])[0]
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    times = [np.median(colds), np.median(scans), update_s / len(names)]
    return [len(grid.network.buses), len(grid.points), *times, peak_mb]


def plot(results):
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    buses, _, *times, peak_mb = np.array(results).T
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    for task, seconds in zip(TASKS, times, strict=True):
        left.loglog(buses, seconds, "o-", label=task)
    right.semilogx(buses, peak_mb, "o-", color="tab:purple")
    left.set(xlabel="buses", ylabel="seconds", title="Time")
    right.set(xlabel="buses", ylabel="MB", title="Peak memory of the process", ylim=0)
    left.legend()
    for axes in (left, right):
        axes.grid(alpha=0.3)
    figure.savefig(PLOT, dpi=100)


def main():
    command = [sys.executable, "-m", "benchmarks.scaling"]
    results = [json.loads(subprocess.check_output([*command, name])) for name in CASES]
    rows = [
        [name, f"{buses:,}", f"{points:,}", *map(duration, times), f"{peak_mb:.0f} MB"]
        for name, (buses, points, *times, peak_mb) in zip(CASES, results, strict=True)
    ]
    print(table(["network", "buses", "points", *TASKS, "peak memory"], rows))
    plot(results)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1]))) if sys.argv[1:] else main()
