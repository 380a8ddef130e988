"""The two largest networks, taking turns, and then the peer in the same process."""

import numpy as np
from power_grid_model.errors import PowerGridError

from benchmarks.peers import PowerGridModelPeer
from benchmarks.speed import duration, ratio, timed
from benchmarks.tables import table
from gridtrack.rehearsal import warm_up
from tests.support.grids import standard

CASES = ["case_ACTIVSg25k", "case_ACTIVSg70k"]
SCANS, PEER_SOLVES = 16, 3


def scan_times(name, rng):
    """Each scan's, with the load falling by 0.1% each time."""
    grid = standard(name)
    tracker = grid.tracker()

    def scan(readings, time):
        tracker.update_many(readings, time)
        assert tracker.settle().converged

    scan(grid.scan(rng), 0)
    for step in range(1, SCANS + 1):
        yield timed(scan, grid.but(load_scale=1 - 0.001 * step).scan(rng), step)[0]


def peer_s(name, rng):
    """None if it does not converge."""
    grid, times = standard(name), []
    peer = PowerGridModelPeer(grid.network, grid.noisy(rng))
    peer.build()
    try:
        for _ in range(PEER_SOLVES + 1):
            peer.load(grid.noisy(rng))
            times.append(timed(peer.solve)[0])
    except PowerGridError:
        return None
    return np.mean(times[1:])


def main():
    warm_up()
    rng, rows = np.random.default_rng(11), []
    ours = np.mean(list(zip(*(scan_times(name, rng) for name in CASES), strict=True)), axis=0)
    for name, our_s in zip(CASES, ours, strict=True):
        their_s = peer_s(name, rng)
        beside = [duration(their_s), ratio(our_s, their_s)] if their_s else ["diverges", "–"]
        rows.append([name, duration(our_s), ratio(our_s, ours[0]), *beside])
    print(table(["network", "a new scan", "over the first", "peer's solve", "share of it"], rows))


if __name__ == "__main__":
    main()
