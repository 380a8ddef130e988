"""Stations polled out of step every 4 s, through a broker: the delay of `suspect`, and the load.

python -m benchmarks.polled_live [CASE ...] [--seconds 120]
"""

import argparse
import json
import tempfile
import time

import numpy as np
import psutil

from benchmarks.tables import percent, table
from gridtrack.model.points import point_bus
from tests.support.broker import Broker
from tests.support.grids import standard
from tests.support.harness import Daemon, Firehose, Probe, Site, publish_packet
from tests.support.scenarios.polling import STEP_S, walking_truth

PERIOD_S, SETTLING_S, PROMPT_S = 4.0, 12.0, 0.05
ERROR_EVERY_S = 1.5


def run(case, seconds, with_errors):
    grid, rng = standard(case), np.random.default_rng(14)
    points, ids, truth = (
        grid.points,
        np.array(grid.points.ids),
        walking_truth(grid, rng, seconds, 0.002),
    )
    station = point_bus(grid.network, points.kind, points.element)
    rows = [np.flatnonzero(station == bus) for bus in range(len(grid.network.buses))]
    phases = rng.uniform(0, PERIOD_S, len(rows))
    polls = sorted(
        (at, bus) for bus, phase in enumerate(phases) for at in np.arange(phase, seconds, PERIOD_S)
    )
    with tempfile.TemporaryDirectory() as folder, Broker(folder) as broker:
        site, errors, error_at = Site(folder, case), [], SETTLING_S if with_errors else np.inf
        with (
            Daemon(site.configure(broker.port)) as daemon,
            Firehose(broker.port) as hose,
            Probe(broker.port, ["suspect"]) as probe,
        ):
            daemon.ready()
            process, began, spent_s = psutil.Process(daemon.process.pid), time.monotonic(), None
            for at, bus in polls:
                own = rows[bus]
                values = truth[int(at / STEP_S), own] + points.sigma[own] * rng.standard_normal(
                    len(own)
                )
                time.sleep(max(0, began + at - time.monotonic()))
                if at > error_at:
                    wrong, error_at = rng.integers(len(own)), at + ERROR_EVERY_S
                    values[wrong] += 20 * points.sigma[own[wrong]]
                    errors.append((ids[own[wrong]], time.monotonic()))
                message = {"time": time.time(), "values": dict(zip(ids[own], values, strict=True))}
                hose.send(publish_packet("measurement", json.dumps(message).encode()))
                if spent_s is None and at > SETTLING_S:
                    spent_s = sum(process.cpu_times()[:2])
            share = (sum(process.cpu_times()[:2]) - spent_s) / (seconds - SETTLING_S)
            time.sleep(1)
            heard = [
                (json.loads(one.payload)["points"], one.timestamp)
                for one in probe.messages["suspect"]
            ]
    delays = [
        min((at - sent for names, at in heard if name in names and at > sent), default=np.inf)
        for name, sent in errors
    ]
    return share, np.array(delays)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["case118", "case2869pegase"])
    parser.add_argument("--seconds", type=float, default=90)
    asked, lines = parser.parse_args(), []
    for case in asked.cases:
        share, delays = run(case, asked.seconds / 3, False)[0], run(case, asked.seconds, True)[1]
        prompt = percent(np.count_nonzero(delays < PROMPT_S), len(delays))
        lines.append(
            [case, f"{share:.0%}", len(delays), prompt, f"{1e3 * np.median(delays):.1f} ms"]
        )
        print(lines[-1], flush=True)
    header = ["network", "of one core, without errors", "20σ errors", "on `suspect` within 50 ms"]
    print(table([*header, "median delay"], lines))
