"""A network drawn out to its switches, beside the plain one. They take turns."""

import resource
import subprocess
import sys

import numpy as np

from benchmarks.speed import duration, timed
from benchmarks.tables import table
from gridtrack.rehearsal import warm_up
from tests.support.grids import loaded_outages, standard
from tests.support.scenarios.substations import bay_breaker, double_busbars
from tests.support.scenarios.switchings import judge

TASKS = ["a scan", "a reported switching, with its scan", "naming an unreported one"]


def measure(name, is_detailed, seed=10):
    """Each timed step's task and seconds."""
    plain, rng = standard(name), np.random.default_rng(seed)
    grid = plain.but(network=double_busbars(plain.network)) if is_detailed else plain
    tracker, clock = grid.tracker(), iter(range(10**6))

    def scan(readings, *reports):
        time = next(clock)
        for switch, closed in reports:
            tracker.set_switch(switch, closed, time)
        tracker.update_many(readings, time)
        return tracker.settle()

    scan(plain.scan(rng))
    levels = [plain.but(load_scale=1 - 0.001 * step).scan(rng) for step in range(20)]
    yield from [(TASKS[0], timed(scan, readings)[0]) for readings in levels]
    for out in loaded_outages(plain, rng, 8):
        if is_detailed:  # the breaker at the line's from end
            branch = plain.network.switch_index[out.opened[0]]
            out = grid.but(opened=(bay_breaker(2 * branch),))
        (switch,) = out.opened
        for true in (out, plain):
            seconds, result = timed(scan, true.scan(rng), (switch, true is plain))
            assert result.converged and not result.inferred_positions
            yield TASKS[1], seconds
        seconds, result = timed(scan, out.scan(rng))
        assert judge(out.opened, result) == (True, False), result.alarms
        yield TASKS[2], seconds
        scan(out.scan(rng), (switch, False))
        scan(plain.scan(rng), (switch, True))


def peak_mb(name, kind):
    """In a process of its own."""
    return subprocess.check_output([sys.executable, "-m", "benchmarks.node_breaker", name, kind])


def main(name="case2869pegase", rounds=3):
    peaks = [f"{float(peak_mb(name, kind)):.0f} MB" for kind in ("plain", "detailed")]
    warm_up()
    seconds, rows = {task: [] for task in TASKS}, []
    for seed in range(10, 10 + rounds):
        steps = zip(measure(name, False, seed), measure(name, True, seed), strict=True)
        for (task, plain_s), (_, detailed_s) in steps:
            seconds[task].append((plain_s, detailed_s))
    for task, pairs in seconds.items():
        plain_s, detailed_s = np.median(pairs, axis=0)
        rows.append([task, duration(plain_s), duration(detailed_s), f"{detailed_s / plain_s:.2f}"])
    switches = len(double_busbars(standard(name).network).breakers)
    header = [name, "plain", f"{switches:,} switches", "ratio"]
    print(table(header, [*rows, ["peak memory", *peaks, "–"]]))


if __name__ == "__main__":
    if len(sys.argv) > 2:
        warm_up()
        list(measure(sys.argv[1], sys.argv[2] == "detailed"))
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)
    else:
        main(*sys.argv[1:])
