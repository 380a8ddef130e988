"""How often clean scans alarm and gross errors are named, and how true the deviations are."""

import numpy as np

from benchmarks.tables import percent, table
from gridtrack import Readings, Stream
from tests.support.grids import feed, standard, thinned


def clean_scans(name, rng, scans, **options):
    grid = standard(name)
    tracker, alarmed, inside, states = grid.tracker(**options), 0, 0, 0
    for time in range(scans):
        result = feed(tracker, grid.noisy(rng), time)
        alarmed += bool(result.alarms)
        errors = np.concatenate([result.vm_pu - grid.vm_pu, result.va_deg - grid.va_deg])
        deviations = np.concatenate([result.vm_std_pu, result.va_std_deg])
        inside += np.count_nonzero(abs(errors) < 1.96 * deviations)
        states += np.count_nonzero(deviations)
    return [f"{name}, {result.method}", scans, percent(alarmed, scans), percent(inside, states)]


def moving_load(step, rng, scans, *, share=1.0, spread_s=0.3):
    """Single readings in random order through the scan rules; `share` of the points report."""
    grid = standard("case118")
    levels = [grid.but(load_scale=(1 + step) ** level) for level in range(-3, 3)]
    stream, level, alarmed, closes = Stream(grid.tracker()), 3, 0, 0
    count = len(grid.points)
    for scan in range(scans):
        level += 1 if level == 0 else -1 if level == len(levels) - 1 else rng.choice([-1, 1])
        order = rng.permutation(count)[: count if scan == 0 else int(share * count)]
        times = 2.0 * scan + np.sort(rng.uniform(0, spread_s, len(order)))
        readings, results = Readings.of(order, levels[level].noisy(rng)[order], times), []
        for k in range(len(order)):
            results += stream.take(readings[k : k + 1], times[k])
        results += stream.tick(2.0 * scan + 1.9)
        closes += len(results)
        alarmed += any(
            alarm.kind in ("bad_data", "topology") for r in results for alarm in r.alarms
        )
    label = f"case118, {step:.0%} steps, {share:.0%} of the points singly over {spread_s} s"
    return [label, f"{scans} ({closes} closes)", percent(alarmed, scans), "–"]


def gross_errors(grid, rng, size, trials, at_once=1):
    """(all named, all named alone, an innocent point blamed), each trial after a clean scan."""
    tracker, named, alone, innocent = grid.tracker(zero_injection="none"), 0, 0, 0
    for trial in range(trials):
        feed(tracker, grid.truth, 2 * trial)
        rows, values = rng.choice(len(grid.points), at_once, replace=False), grid.noisy(rng)
        values[rows] += size * grid.points.sigma[rows] * rng.choice([-1, 1], at_once)
        groups = [set(alarm.points) for alarm in feed(tracker, values, 2 * trial + 1).alarms]
        bad = {grid.points.ids[row] for row in rows}
        named += bad <= set().union(*groups)
        alone += all({name} in groups for name in bad)
        innocent += any(not group & bad for group in groups)
    return [trials, *(percent(count, trials) for count in (named, alone, innocent))]


def remedies(name, rng, trials=50):
    """Only the trials in which the point is named count."""
    grid, gaps = standard(name), {"remove": [], "recover": []}
    for point in rng.choice(grid.points.ids, trials).tolist():
        readings = grid.scan(rng, **{point: 20})
        without = grid.estimate({key: value for key, value in readings.items() if key != point})
        for remedy, own in gaps.items():
            result = grid.estimate(readings, bad_data=remedy)
            if [(one.kind, one.points[:1]) for one in result.alarms[:1]] == [("bad_data", [point])]:
                gap = [result.vm_pu - without.vm_pu, np.radians(result.va_deg - without.va_deg)]
                own.append(np.abs(gap).max())
    return [name, min(map(len, gaps.values())), *(f"{np.max(own):.0e}" for own in gaps.values())]


def methods(scans=500):
    grid, rows = standard("case118"), []
    for method in ("full", "decoupled"):
        rng, errors, rotations, alarmed = np.random.default_rng(5), [], 0, 0
        for _ in range(scans):
            tracker = grid.tracker(method=method)
            result = feed(tracker, grid.noisy(rng), 0)
            errors.append([result.vm_pu - grid.vm_pu, result.va_deg - grid.va_deg])
            rotations += tracker.rotations
            alarmed += bool(result.alarms)
        vm, va = np.sqrt(np.mean(np.square(errors), axis=(0, 2)))
        rows.append([method, f"{vm:.3e}", f"{va:.3e}", rotations // scans, percent(alarmed, scans)])
    return table(
        ["method", "RMS error, pu", "RMS error, °", "rotations from cold", "clean scans alarming"],
        rows,
    )


def main():
    rng = np.random.default_rng(3)
    rows = [clean_scans(name, rng, 1000) for name in ("case14", "case118", "case2869pegase")]
    rows.append(clean_scans("case118", rng, 1000, method="decoupled"))
    rows += [moving_load(step, rng, 500) for step in (0.02, 0.05)]
    rows += [moving_load(0.05, rng, 500, share=0.5), moving_load(0.05, rng, 500, spread_s=1.5)]
    print(
        table(["clean scans", "scans", "alarming", "truth within ±1.96 deviations"], rows),
        flush=True,
    )

    trials = {"case14": 1000, "case_ieee30": 1000, "case118": 1000, "case2869pegase": 500}
    runs = [(name, standard(name), count) for name, count in trials.items()]
    runs += [
        (f"{name}, redundancy 1.7", thinned(standard(name), rng, 1.7), 500)
        for name in ("case14", "case118")
    ]
    rows = [
        [name, f"one of {size}σ", *gross_errors(grid, rng, size, count)]
        for name, grid, count in runs
        for size in (20, 10)
    ]
    rows.append(["case118", "three of 20σ", *gross_errors(standard("case118"), rng, 20, 500, 3)])
    print(
        table(
            ["network", "errors", "trials", "named", "named alone", "innocent point blamed too"],
            rows,
        )
    )
    rows = [remedies(name, rng) for name in ("case14", "case118")]
    print(table(["network", "trials", "worst gap after removal, pu", "after recovery, pu"], rows))
    print(methods())


if __name__ == "__main__":
    main()
