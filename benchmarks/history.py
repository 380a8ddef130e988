"""The history: what it adds to a scan, and its size and speed after a month at a scan a second.

python -m benchmarks.history [DAYS]
"""

import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import gridtrack
from gridtrack.alarms import Alarm
from gridtrackd.config.grid import load_grid
from gridtrackd.config.settings import StateSettings
from gridtrackd.engine.dispatch import dispatch
from gridtrackd.ingest.decoder import Decoder
from gridtrackd.output import payloads
from gridtrackd.state.history import Frame, History, Layout
from gridtrackd.tools.simulator import Simulator
from gridtrackd.web.dashboard import questions
from gridtrackd.web.dashboard.grid import Grid
from tests.support.harness import Site

START = 1_790_000_000
FAULT_EVERY_S, FAULT_LASTS_S = 3600, 20
SCANS_A_WRITE = 10  # the default save_interval_s, at a scan a second
SPANS_S = {"hour": 3600, "day": 86_400, "month": 31 * 86_400}


def cost(folder, case, scans):
    """Processor time, the kernel's included, from message to estimates, with a full history."""
    site = Site(folder, case).configure()
    settings, grid = site.settings(), (site.network, site.points)
    stream, decoder = (
        gridtrack.Stream(load_grid(settings).stream_tracker()),
        Decoder(settings, *grid),
    )
    history, layout = History(StateSettings(folder / f"{case}.db")), Layout.of(*grid)
    simulator = Simulator(*grid)
    first = gridtrack.estimate(*grid, simulator.scan(0).values)
    filling = int(1.2 * 256e6 / len(layout.pack(Frame.of(first, 0).columns)))
    for count in range(-filling, 0):
        history.note(replace(first, time=START + 200.0 * count), layout)
        if count % SCANS_A_WRITE == 0:
            with history.archive():
                pass
    spent = np.zeros(3)
    for second in range(1, scans + 1):
        message = payloads.encode({"time": START + second, "values": simulator.scan(second).values})
        marks = [time.process_time()]
        (batch,) = decoder.decode("gridtrack/measurement", message, START + second)
        (scan,) = dispatch(stream, batch)
        marks.append(time.process_time())
        payloads.encode(payload := payloads.estimate_payload(scan))
        if settings.output.has_bus_topics(len(scan.bus_ids)):
            for bus in payloads.bus_payloads(payload):
                payloads.topic_level(bus["id"]), payloads.encode(bus)
        payloads.encode(payloads.branches_payload(scan, site.network))
        marks.append(time.process_time())
        history.note(scan, layout)
        if second % SCANS_A_WRITE == 0:
            with history.archive():
                pass
        spent += np.diff([*marks, time.process_time()])
    settle_ms, encode_ms, history_ms = 1000 * spent / scans
    print(
        f"{case}: decoding and solving {settle_ms:.2f} ms, encoding {encode_ms:.2f} ms, "
        f"history {history_ms:.3f} ms, which adds {history_ms / (settle_ms + encode_ms):.1%}"
    )


def month(folder, days):
    site = Site(folder, "case118")
    simulator, grid = Simulator(site.network, site.points), Grid(site.network, site.points)
    pool = [
        gridtrack.estimate(site.network, site.points, simulator.scan(s).values) for s in range(120)
    ]
    history, most_bytes = History(StateSettings(folder / "month.db")), 0
    for second in range(int(days * 86_400)):
        began, since = divmod(second, FAULT_EVERY_S)
        alarm = [Alarm("bad_data", "", ["pf7"], id=str(began))] if since <= FAULT_LASTS_S else []
        events = alarm if since in (0, FAULT_LASTS_S) else []
        active = alarm if since < FAULT_LASTS_S else []
        scan = replace(pool[second % 120], time=START + second, alarms=active, events=events)
        history.note(scan, grid.layout)
        if second % 250 == 0:
            with history.archive():
                most_bytes = max(most_bytes, sum(f.stat().st_size for f in folder.glob("month*")))
    print(f"{days:g} days of case118: at most {most_bytes / 1e6:.0f} MB on disk")
    for name, span_s in SPANS_S.items():
        slowest_s = 0
        for element in (
            {},
            *({"kind": k, "id": i} for k, i in (("bus", "69"), ("branch", "7"), ("point", "pf7"))),
        ):
            ask = questions.Question(
                element | {"span_s": span_s}, grid, None, history, None, None, ()
            )
            started = time.perf_counter()
            questions.trend(ask)
            slowest_s = max(slowest_s, time.perf_counter() - started)
        with history.archive() as archive:
            kept = archive.series([], scan.time - span_s, scan.time, sys.maxsize).time
        print(
            f"  last {name}: {len(kept):,} scans kept, at most {np.diff(kept).max():.0f} s apart; "
            f"the slowest chart takes {1000 * slowest_s:.0f} ms"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        cost(Path(temporary), "case118", 2000)
        cost(Path(temporary), "case2869pegase", 200)
        month(Path(temporary), float(sys.argv[1]) if sys.argv[1:] else 30)
