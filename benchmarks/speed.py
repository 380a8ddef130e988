"""Speed beside power-grid-model, through the public API with default settings.

Both get the same readings and take turns, so the ratios hold whatever else the machine is doing.
"""

import sys
from time import perf_counter

import numpy as np

import gridtrack
from benchmarks.peers import PowerGridModelPeer
from benchmarks.tables import table
from gridtrack.rehearsal import warm_up
from tests.support.grids import case_path, control_area, loaded_outages, standard
from tests.support.scenarios.switchings import judge, phasors


def timed(action, *arguments):
    start = perf_counter()
    result = action(*arguments)
    return perf_counter() - start, result


class Race:
    def __init__(self, name, rng):
        self.name, self.grid, self.rng, self.time = name, standard(name), rng, 0.0
        values = self.grid.noisy(rng)
        self.peer = PowerGridModelPeer(self.grid.network, values)
        self.peer.build()
        self.tracker = self.grid.tracker()
        self.assert_agree(self.scan(self.readings(values)), self.peer.solve())

    def readings(self, values):
        return dict(zip(self.grid.points.ids, values.tolist(), strict=True))

    def assert_agree(self, result, theirs):
        assert result.converged
        if not result.alarms:  # the peer does not screen
            gap = abs(phasors(result) - theirs).max()
            assert gap < 1e-5, f"the answers differ by {gap:.1e} pu"

    def scan(self, readings):
        self.time += 1
        self.tracker.update_many(readings, self.time)
        return self.tracker.settle()

    def peer_solve(self, values):
        self.peer.load(values)
        return timed(self.peer.solve)

    def update(self, rounds=10, count=3000):
        ours, theirs = [], []
        for _ in range(rounds):
            values, self.time = self.grid.noisy(self.rng), self.time + 1
            rows = self.rng.permutation(len(values))[:count]
            pairs = [(self.grid.points.ids[row], values.item(row)) for row in rows]
            start = perf_counter()
            for name, value in pairs:
                self.tracker.update(name, value, self.time)
            ours.append((perf_counter() - start) / len(pairs))
            theirs.append(self.peer_solve(values)[0])
        return np.mean(ours), np.mean(theirs)

    def ramp(self, scans=80):
        """The load goes from 100% down to 80% and back, so the factor has to be renewed."""
        ours, theirs = [], []
        levels = {
            step: self.grid.but(load_scale=1 - 0.005 * step) for step in range(scans // 2 + 1)
        }
        for step in range(1, scans + 1):
            values = levels[min(step, scans - step)].noisy(self.rng)
            (our_s, result), (their_s, voltage) = (
                timed(self.scan, self.readings(values)),
                self.peer_solve(values),
            )
            self.assert_agree(result, voltage)
            ours.append(our_s), theirs.append(their_s)
        return np.mean(ours), np.mean(theirs)

    def cold(self, rounds=20):
        ours, theirs = [], []
        for _ in range(rounds):
            network, values = (
                gridtrack.read_network(case_path(self.name)),
                self.grid.noisy(self.rng),
            )
            points = self.grid.points.select(np.arange(len(values)))  # nothing cached on either
            peer = PowerGridModelPeer(network, values)
            our_s, result = timed(gridtrack.estimate, network, points, self.readings(values))
            build_s, (solve_s, voltage) = timed(peer.build)[0], timed(peer.solve)
            self.assert_agree(result, voltage)
            ours.append(our_s), theirs.append(build_s + solve_s)
        return np.median(ours), np.median(theirs)

    def replay(self, scans=200):
        """From memory, through the door and with the daemon's rules, as `gridtrack replay` does."""
        levels = [self.grid.but(load_scale=1 - 0.005 * step) for step in range(41)]
        values = [levels[abs((step + 40) % 80 - 40)].noisy(self.rng) for step in range(scans)]
        rows, batch = np.arange(len(self.grid.points)), self.peer.batch(values)

        def play():
            stream, results = gridtrack.Stream(self.grid.tracker(confirm_alarms=True)), []
            for time, one in enumerate(values):
                closed = stream.take(gridtrack.Readings.of(rows, one, time), float(time))
                results += [(one.vm_pu, one.va_deg, one.dof) for one in closed]
            return results

        (our_s, results), (their_s, voltages) = timed(play), timed(lambda: self.peer.solve(**batch))
        for (vm_pu, va_deg, dof), theirs in zip(results, voltages, strict=True):
            gap = abs(vm_pu * np.exp(1j * np.radians(va_deg)) - theirs).max()
            assert gap < 1e-5 or dof < len(rows) - 2 * len(vm_pu) + 1  # the peer does not screen
        return our_s, their_s

    def switching(self):
        """The event, the whole scan that follows it, and the settle."""
        ours, theirs = [], []
        for out in loaded_outages(self.grid, self.rng, 8):
            for true in (out, self.grid):
                readings = true.scan(self.rng)
                event_s, _ = timed(
                    self.tracker.set_switch, out.opened[0], true is self.grid, self.time + 1
                )
                scan_s, result = timed(self.scan, readings)
                assert abs(result.vm_pu - true.vm_pu).max() < 0.02 and not result.inferred_positions
                (
                    ours.append(event_s + scan_s),
                    theirs.append(self.peer_solve(self.grid.noisy(self.rng))[0]),
                )
        return np.mean(ours), np.mean(theirs)

    def own_cold_s(self):
        return timed(
            gridtrack.estimate, self.grid.network, self.grid.points, self.grid.scan(self.rng)
        )[0]

    def diagnosis(self):
        """A cold estimate that has to find a wrong switch, over one that does not."""
        ours, clean = [], []
        for out in loaded_outages(self.grid, self.rng, 6):
            for true, reported in ((out, self.grid), (self.grid, out)):
                readings, tracker = true.scan(self.rng), reported.tracker
                seconds, result = timed(lambda: _settle(tracker(), readings))  # noqa: B023
                assert judge(out.opened, result) == (True, False)
                ours.append(seconds), clean.append(self.own_cold_s())
        return np.mean(ours), np.median(clean)

    def selection(self):
        """With nine tenths external: the choice alone, and the whole estimate."""
        area, inside = control_area(self.grid, 0.1)
        options = {"external": gridtrack.External(internal=inside)}
        choice_s, _ = timed(lambda: gridtrack.observe(area.network, area.points, **options))
        readings = area.scan(self.rng)
        whole_s, result = timed(
            lambda: gridtrack.estimate(area.network, area.points, readings, **options)
        )
        assert result.observable
        cold_s = np.median([self.own_cold_s() for _ in range(3)])
        return (choice_s, cold_s), (whole_s, cold_s)


def _settle(tracker, readings):
    tracker.store(readings, 0.0)
    return tracker.settle()


def duration(seconds):
    scale, unit = next(
        (s, u) for s, u in ((1, "s"), (1e3, "ms"), (1e6, "µs")) if seconds * s >= 1 or s == 1e6
    )
    return f"{seconds * scale:.3g} {unit}"


def ratio(ours, theirs):
    return f"{ours / theirs:.2f}" if ours > theirs / 20 else f"1/{theirs / ours:,.0f}"


def row(name, task, against, times):
    print(name, task, ratio(*times), file=sys.stderr, flush=True)
    return [name, task, duration(times[0]), against, duration(times[1]), ratio(*times)]


HEADER = ["network", "task", "gridtrack", "against", "its time", "ratio"]
CASES = ["case14", "case118", "case300", "case1354pegase", "case2869pegase", "case9241pegase"]
LARGE_BUSES = 2000  # the rarer tasks are timed from here on


def main(names):
    warm_up()
    usual, rare = [], []
    for name in names:
        race = Race(name, np.random.default_rng(8))
        # One false alarm or hiccup weighs too much in a small network's few milliseconds.
        repeats = range(10 if len(race.grid.network.buses) < LARGE_BUSES else 1)
        times = [
            np.mean([task() for _ in repeats], axis=0)
            for task in (race.update, race.ramp, race.cold)
        ]
        usual.append([name, *(f"{duration(one[0])}, {ratio(*one)}" for one in times)])
        print(usual[-1], file=sys.stderr, flush=True)
        if len(race.grid.network.buses) >= LARGE_BUSES:
            choice, whole = race.selection()
            rare += [
                row(name, "replaying 200 scans", "peer's batch on two threads", race.replay()),
                row(name, "switch event, scan, `settle`", "peer's solve", race.switching()),
                row(
                    name, "cold estimate with a wrong switch", "own cold estimate", race.diagnosis()
                ),
                row(
                    name, "choosing pseudo-measurements, 90% external", "own cold estimate", choice
                ),
                row(name, "cold estimate, 90% external", "own cold estimate", whole),
            ]
    print(table(["network", "one `update`", "a new scan", "a cold `estimate`"], usual))
    print(table(HEADER, rare))


if __name__ == "__main__":
    main(sys.argv[1:] or CASES)
