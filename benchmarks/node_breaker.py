"""A network drawn out to its switches, beside the plain one. Each has a process of its own."""

import json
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


def measure(name, is_detailed):
    warm_up()
    plain, rng = standard(name), np.random.default_rng(10)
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
    scans, reported, unreported = [timed(scan, readings)[0] for readings in levels], [], []
    for out in loaded_outages(plain, rng, 8):
        if is_detailed:  # the breaker at the line's from end
            branch = plain.network.switch_index[out.opened[0]]
            out = grid.but(opened=(bay_breaker(2 * branch),))
        (switch,) = out.opened
        for true in (out, plain):
            seconds, result = timed(scan, true.scan(rng), (switch, true is plain))
            assert result.converged and not result.inferred_positions
            reported.append(seconds)
        seconds, result = timed(scan, out.scan(rng))
        assert judge(out.opened, result) == (True, False), result.alarms
        unreported.append(seconds)
        scan(out.scan(rng), (switch, False))
        scan(plain.scan(rng), (switch, True))
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return len(grid.network.breakers), [*map(np.median, (scans, reported, unreported))], peak_mb


def main(name="case2869pegase", rounds=3):
    command = [sys.executable, "-m", "benchmarks.node_breaker", name]
    runs = [
        [json.loads(subprocess.check_output([*command, kind])) for kind in ("plain", "detailed")]
        for _ in range(rounds)
    ]
    plain, detailed = np.median([[seconds for _, seconds, _ in run] for run in runs], axis=0)
    rows = [
        [task, duration(one), duration(other), f"{other / one:.2f}"]
        for task, one, other in zip(TASKS, plain, detailed, strict=True)
    ]
    rows.append(["peak memory", *(f"{peak_mb:.0f} MB" for *_, peak_mb in runs[0]), "–"])
    print(table([name, "plain", f"{runs[0][1][0]:,} switches", "ratio"], rows))


if __name__ == "__main__":
    if len(sys.argv) > 2:
        print(json.dumps(measure(sys.argv[1], sys.argv[2] == "detailed")))
    else:
        main(*sys.argv[1:])
