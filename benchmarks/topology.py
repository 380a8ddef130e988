"""How often a wrongly reported switch is named, and how often a meter error is mistaken for one."""

import sys
from collections import Counter
from unittest import mock

import numpy as np

from benchmarks.tables import percent, table
from gridtrack.diagnosis.switches.search import Search
from tests.support.grids import example, standard
from tests.support.scenarios.substations import EXAMPLES, splits, without_breaker_meters
from tests.support.scenarios.switchings import (
    MATTERS_FROM_J,
    judge,
    noise_free_objective,
    outages,
    phasors,
    solvable,
)


def sweep(label, cases, rng):
    tally, worst_pu = Counter(), [0.0, 0.0]
    for wrong, true, reported in cases:
        readings = true.scan(rng)
        result = reported.estimate(readings)
        named, misnamed = judge(wrong, result)
        matters = noise_free_objective(true, reported) > MATTERS_FROM_J
        tally.update({(matters, "all"): 1, (matters, "named"): named, (matters, "wrong"): misnamed})
        tally[matters, "silent"] += not result.alarms
        if matters and named:
            right = true.estimate(readings)
            gap = np.nanmax(abs(phasors(result) - phasors(right))[true.network.buses.has_injection])
            in_group = any(alarm.details.get("alternatives") for alarm in result.alarms)
            tally.update(exact=gap < 1e-5, group=in_group)
            worst_pu[in_group] = max(worst_pu[in_group], gap)
        elif matters and "-v" in sys.argv:
            print(label, wrong, [(a.kind, a.points, a.switches) for a in result.alarms])
    count = tally[True, "all"]
    return [
        label,
        count,
        percent(tally[True, "named"], count),
        percent(tally["group"], count),
        percent(tally[True, "wrong"], count),
        percent(tally["exact"], count),
        *(f"{gap:.0e}" if gap else "–" for gap in worst_pu),
        f"{tally[False, 'all']} ({tally[False, 'named']} named, "
        f"{tally[False, 'wrong']} misnamed, {tally[False, 'silent']} silent)",
    ]


def both_ways(label, grid, opened, words, rng):
    return [
        sweep(f"{label}, {words[0]}", [(cut, out, grid) for cut, out in opened], rng),
        sweep(f"{label}, {words[1]}", [(cut, grid, out) for cut, out in opened], rng),
    ]


def meter_errors(name, grid, rng, trials=300):
    def gross(points):
        return {str(rng.choice(points)): rng.choice([-20, 20])}

    mistaken = sum(
        any(
            a.kind == "topology"
            for a in grid.estimate(grid.scan(rng, **gross(grid.points.ids))).alarms
        )
        for _ in range(trials)
    )
    cases = [(cut, *pair) for cut, out in outages(grid) for pair in ((out, grid), (grid, out))]
    cases = [case for case in cases if noise_free_objective(*case[1:]) > MATTERS_FROM_J]
    both = 0
    for choice in rng.integers(len(cases), size=trials):
        wrong, true, reported = cases[choice]
        error = gross(elsewhere(grid, wrong[0]))
        result = reported.estimate(true.scan(rng, **error))
        both += judge(wrong, result)[0] and any(set(error) <= set(a.points) for a in result.alarms)
    return [name, trials, percent(mistaken, trials), percent(both, trials)]


def elsewhere(grid, switch):
    """The points that are neither on the branch nor at its buses."""
    network = grid.network
    branch = network.switch_index[switch]
    ends = [network.buses.ids[end[branch]] for end in network.switch_ends]
    own = {q + bus for q in "vpq" for bus in ends} | {
        q + network.branches.ids[branch] for q in ("pf", "qf")
    }
    return [name for name in grid.points.ids if name not in own]


def main():
    rng, rows = np.random.default_rng(4), []
    names = ("case14", "case_ieee30", "case118")
    for name in names:
        rows += both_ways(
            name, standard(name), outages(standard(name)), ("inclusion", "exclusion"), rng
        )
    for folder in EXAMPLES:
        full = example(folder)
        for label, grid in (
            (folder, full),
            (f"{folder} without breaker meters", without_breaker_meters(full)),
        ):
            rows += both_ways(
                label, grid, solvable(grid, splits(grid)), ("split", "false split"), rng
            )
    with mock.patch.object(Search, "_best_flips", lambda *_: []):
        for folder in EXAMPLES:
            grid, label = example(folder), f"{folder}, multipliers alone"
            rows += both_ways(
                label, grid, solvable(grid, splits(grid)), ("split", "false split"), rng
            )
    header = ["errors", "that matter", "named", "named in a group", "wrong switch blamed"]
    print(
        table(
            [
                *header,
                "named and within 1e-5 pu",
                "worst gap alone, pu",
                "in a group",
                "too small to matter",
            ],
            rows,
        )
    )
    header = [
        "network",
        "trials",
        "20σ error called topology",
        "wrong switch and bad meter both named",
    ]
    print(table(header, [meter_errors(name, standard(name), rng) for name in names]))


if __name__ == "__main__":
    main()
