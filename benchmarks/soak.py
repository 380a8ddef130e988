"""Ten million single updates with moving load, bad data and switching: drift and memory."""

import sys

import numpy as np
import psutil

from benchmarks.tables import table
from tests.support.grids import standard
from tests.support.scenarios.switchings import phasors


def main(updates):
    rng, base = np.random.default_rng(6), standard("case118")
    outages = [(), ("branch-8",), ("branch-50",), ("branch-141",)]
    grids = [[base.but(opened=o, load_scale=0.9 + 0.01 * k) for k in range(21)] for o in outages]
    ids = np.array(base.points.ids)
    tracker, scans = base.tracker(), -(-updates // len(ids))
    outage, level, errors, raised, worst, warm_mb = 0, 10, {}, 0, 0.0, None
    for scan in range(scans):
        level = int(np.clip(level + rng.integers(-1, 2), 0, 20))
        if rng.random() < 0.02:
            outage = int(rng.integers(len(outages)))
        if rng.random() < 0.7:  # so that reports often come a scan or two late
            for (switch,) in outages[1:]:
                tracker.set_switch(switch, switch not in outages[outage], scan)
        if rng.random() < 0.05:
            errors = {name: rng.choice([20, -50, 1e4]) for name in rng.choice(ids, rng.integers(3))}
        grid = grids[outage][level]
        readings = grid.scan(rng, **errors)
        for name in rng.permutation(ids).tolist():
            tracker.update(name, readings[name], scan)
        result = tracker.settle()
        raised += sum(event.state == "raised" for event in result.events)
        if scan % 100 == 0 or scan == scans - 1:
            used = {name: readings[name] for name in ids[result.residuals.used].tolist()}
            fresh = grid.estimate(used, false_alarm_rate=1e-12)
            worst = np.maximum(worst, abs(phasors(result) - phasors(fresh)).max())
        if scan == scans // 10:
            warm_mb = psutil.Process().memory_info().rss / 1e6
    end_mb = psutil.Process().memory_info().rss / 1e6
    header = [
        "updates",
        "scans",
        "alarms raised",
        "worst gap to a fresh solve, pu",
        "memory after a tenth",
        "at the end",
    ]
    print(
        table(
            header,
            [
                [
                    f"{scans * len(ids):,}",
                    f"{scans:,}",
                    raised,
                    f"{worst:.1e}",
                    f"{warm_mb:.1f} MB",
                    f"{end_mb:.1f} MB",
                ]
            ],
        )
    )
    return worst < 1e-8 and end_mb < 1.05 * warm_mb


if __name__ == "__main__":
    sys.exit(0 if main(int(sys.argv[1]) if sys.argv[1:] else 10_000_000) else 1)
