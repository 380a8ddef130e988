"""What the tracker learns of a grid whose load moves, beside what it wrongly claims.

python -m benchmarks.learning [PART ...] [--trials 100] [--cases case118 case1354pegase]
"""

import argparse
import time
from collections import Counter

import numpy as np

from benchmarks.tables import percent, table
from gridtrack.rehearsal import warm_up
from tests.support.grids import feed, standard
from tests.support.scenarios.lessons import (
    CYCLE_SCANS,
    IDEAL_SIGMAS,
    Moving,
    Run,
    biased,
    scaled,
    stuck,
    transformers,
)

TAP_STEP, MATTERS = 0.0125, 100
LESSONS = ("model", "calibration")


def _started(moving, rng):
    """The fault begins anywhere in a block, and anywhere in the load's cycle."""
    run = Run(moving, rng)
    run.scan = int(rng.integers(CYCLE_SCANS))
    run.go(int(rng.integers(3, 13)))
    run.raised.clear()
    return run


def _miss(what, run):
    print(f"  missed {what}:", [alarm.message[:150] for alarm in run.raised[:3]], flush=True)


def _moves(moving, rng, trials, what, draw):
    network, tally = moving.grid.network, Counter()
    while tally["trials"] < trials:
        run, (element, by, step) = _started(moving, rng), draw()
        moved = moving.changed(what, element, by)
        if moved.plain_objective(run.scan) <= MATTERS:
            continue
        alarms = run.go(3, moved).alarms
        name = (network.buses if what == "shunt" else network.branches).ids[element]
        own = [a for a in alarms if a.kind == "model" and name in (a.buses + a.branches)]
        own += [a for a in alarms if what == "shunt" and f"q{name}" in a.points and name in a.buses]
        is_named = bool(own) and all(
            alarm.cause == own[0].cause for alarm in run.raised if alarm.kind == "bad_data"
        )
        tally.update(trials=1, named=is_named)
        if is_named and own[0].kind == "model" and name == (own[0].buses + own[0].branches)[0]:
            unit = network.base_mva if what == "shunt" else 1
            found = (own[0].details["estimated"] - own[0].details["modelled"]) / unit
            tally["close"] += abs(found - by) <= step
        elif is_named and own[0].kind == "bad_data":
            found = (own[0].details["measured"] - own[0].details["estimated"]) / -network.base_mva
            tally["close"] += abs(found - by) <= step
        if not is_named:
            _miss(f"{what} {name} {by:.3g}", run)
    return [
        (
            f"unreported {what} moves named in 3 scans, no meter blamed",
            percent(tally["named"], trials),
        ),
        ("… and placed within one step", percent(tally["close"], tally["named"])),
    ]


def taps(moving, rng, trials):
    def draw():
        steps = rng.choice([-4, -3, -2, -1, 1, 2, 3, 4])
        return int(rng.choice(transformers(moving.grid.network))), steps * TAP_STEP, TAP_STEP

    return _moves(moving, rng, trials, "tap", draw)


def shunts(moving, rng, trials):
    filed = moving.grid.network.buses.shunt_pu.imag

    def draw():
        """Switched off, or a second bank like it switched on. A step is a quarter of a bank."""
        bus = int(rng.choice(np.flatnonzero(abs(filed) > 0.1)))
        return bus, filed[bus] * rng.choice([-1, 1]), abs(filed[bus]) / 4

    return _moves(moving, rng, trials, "shunt", draw)


def reactances(moving, rng, trials):
    network, tally = moving.grid.network, Counter()
    while tally["trials"] < trials:
        branch = int(rng.integers(len(network.branches)))
        filed, name = network.branches.impedance_pu[branch].imag, network.branches.ids[branch]
        by = rng.choice([-0.3, 0.3]) * filed
        if moving.ideal_for_parameter("x", branch, by, 100) < IDEAL_SIGMAS:
            continue
        run = _started(moving, rng)
        learned = run.go(100, moving.changed("x", branch, by)).learned
        own = [one for one in learned if name in one.branches]
        sized = [one for one in own if (one.what, one.branches[0]) == ("x", name)]
        tally.update(trials=1, named=bool(own), sized=len(sized), alarms=len(run.raised))
        tally["covered"] += sum(abs(one.estimated - filed - by) <= 3 * one.std for one in sized)
        if not own:
            _miss(f"x {name} ({moving.ideal_for_parameter('x', branch, by, 100):.1f})", run)
    return [
        ("reactances off by 30% named in 100 scans", percent(tally["named"], trials)),
        ("… first in their group", percent(tally["sized"], trials)),
        ("… of those, truth within 3 deviations", percent(tally["covered"], tally["sized"])),
        ("… alarms for each", f"{tally['alarms'] / trials:.2f}"),
    ]


def spread(moving, rng, trials):
    points, early, ratios, named, errors = moving.grid.points, [], [], 0, 0
    for _ in range(max(2, trials // 25)):
        run = Run(moving.off_all_over(0.03, rng), rng)
        run.go(30)
        early.append(len(run.raised))
        run.go(170)
        estimates = [run.go(1) for _ in range(CYCLE_SCANS)]
        ratios.append(np.mean([estimate.objective / estimate.dof for estimate in estimates]))
        print("  alarms", early[-1], Counter(run.kinds()), f"J/dof {ratios[-1]:.3f}", flush=True)
        for row in rng.integers(len(points), size=25):
            alarms = run.go(1, spoil=biased(row, 20 * points.sigma[row])).alarms
            named, errors = named + any(points.ids[row] in a.points for a in alarms), errors + 1
            run.go(1)
    return [
        ("all off by 3%: most alarms in the first 30 scans", max(early)),
        ("… worst mean J over its degrees of freedom after 200", f"{max(ratios):.3f}"),
        ("… 20σ errors then named", percent(named, errors)),
    ]


def noise(moving, rng, trials):
    rows = []
    for factor in (1.5, 3.0):
        counts, errors = [], []
        for _ in range(max(2, trials // 10)):
            run = Run(moving, rng)
            run.go(30, noise=factor)
            told = [
                a.details["estimated"]
                for a in run.raised
                if a.kind == "calibration" and not a.points
            ]
            counts.append(len(run.raised))
            errors.append(min((abs(one / factor - 1) for one in told), default=np.inf))
        rows.append(
            (
                f"noise of {factor}σ: most alarms in 30 scans; worst error of the factor",
                f"{max(counts)}; {max(errors):.1%}",
            )
        )
    return rows


def meters(moving, rng, trials):
    points, rows = moving.grid.points, []
    for fault in ("2σ bias", "3% gain error", "frozen value"):
        tally = Counter()
        while tally["trials"] < trials:
            row, sign = int(rng.integers(len(points))), rng.choice([-1, 1])
            values = np.array([moving.truth(scan)[row] for scan in range(CYCLE_SCANS)])
            error = 0.03 * values if "gain" in fault else values - values.mean()

            def effect(evidence, scan, row=row, error=error):
                return evidence.direction(("bias", row)) * error[scan] * points.to_pu[row]

            if "bias" not in fault and moving.ideal_sigmas(effect, 100) < IDEAL_SIGMAS:
                continue
            spoil = {
                "2": biased(row, 2 * sign * points.sigma[row]),
                "3": scaled(row, 1 + 0.03 * sign),
                "f": stuck(row),
            }[fault[0]]

            def own(estimate, name=points.ids[row]):
                return [a for a in estimate.alarms if a.kind in LESSONS and name in a.points]

            run = _started(moving, rng)
            found = own(run.go(100, spoil=spoil))
            tally.update(trials=1, named=bool(found))
            tally["right"] += any(one.details.get("fault", "?") in fault for one in found)
            if not found:
                _miss(f"{fault} {points.ids[row]}", run)
        rows.append(
            (
                f"{fault} named in 100 scans; and that kind put first",
                f"{percent(tally['named'], trials)}; {percent(tally['right'], trials)}",
            )
        )
    return rows


def clean(moving, rng, trials):
    scans = trials * (1000 if len(moving.grid.points) < 1000 else 50)
    run, corrected = Run(moving, rng), 0
    for _ in range(scans):
        corrected += bool(run.go(1).learned)
    lessons = sum(kind in LESSONS for kind in run.kinds())
    print("  ", [alarm.message for alarm in run.raised])
    return [
        (
            "clean scans: model or calibration alarms; scans corrected",
            f"{lessons} in {scans:,}; {corrected}",
        )
    ]


def confusion(moving, rng, trials):
    grid, tally = moving.grid, Counter()
    for _ in range(5 * trials):
        row, run = int(rng.integers(len(grid.points))), Run(moving, rng)
        run.go(1)
        run.go(3, spoil=biased(row, rng.choice([-20, 20]) * grid.points.sigma[row]))
        tally.update(meters=1, meter_as_model="model" in run.kinds())
        if "model" in run.kinds():
            _miss(grid.points.ids[row], run)
    while tally["switches"] < 2 * trials:
        opened = grid.but(opened=(str(rng.choice(grid.network.switch_ids)),))
        if opened.is_connected() and opened.flow.converged:
            run = Run(moving, rng)
            run.go(1)
            for scan in (1, 2, 3):
                run.raised += feed(run.tracker, opened.noisy(rng), scan).events
            tally.update(switches=1, switch_as_model="model" in run.kinds())
            if "model" in run.kinds():
                _miss(opened.opened, run)
    return [
        ("20σ errors called a model error", percent(tally["meter_as_model"], tally["meters"])),
        (
            "wrong switches called a model error",
            percent(tally["switch_as_model"], tally["switches"]),
        ),
    ]


def cost(moving, rng, trials):
    """The runs take turns in a random order, and the two clean ones get the same readings."""
    warm_up()  # or loading the kernels would count against whichever run comes first
    off = moving.off_all_over(0.03, rng)
    trackers = [Run(moving, rng, learn=learn).tracker for learn in ("off", "apply", "apply")]
    seconds = np.zeros(len(trackers))
    for scan in range(max(3 * trials, 200)):
        values = [moving.noisy(scan, rng)] * 2 + [off.noisy(scan, rng)]
        for k in rng.permutation(len(trackers)):
            began = time.perf_counter()
            feed(trackers[k], values[k], scan)
            seconds[k] += (time.perf_counter() - began) * (scan > 0)
    return [
        ("a clean scan's time, over that without learning", f"{seconds[1] / seconds[0]:.2f}"),
        ("… while all parameters are being learned", f"{seconds[2] / seconds[0]:.2f}"),
    ]


PARTS = {
    f.__name__: f for f in (taps, shunts, reactances, spread, noise, meters, clean, confusion, cost)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--cases", nargs="+", default=["case118", "case1354pegase"])
    asked, figures = parser.parse_args(), {}
    for case in asked.cases:
        moving = Moving(standard(case))
        for part in asked.parts:
            began = time.perf_counter()
            for label, figure in PARTS[part](moving, np.random.default_rng(12), asked.trials):
                figures.setdefault((part, label), []).append(figure)
                print(case, label, figure, f"({time.perf_counter() - began:.0f} s)", flush=True)
    print(table(["", *asked.cases], [[label, *row] for (_, label), row in figures.items()]))
