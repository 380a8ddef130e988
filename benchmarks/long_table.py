"""`gridtrack replay` on a wide table of 1,000 points and a row a minute: time and memory.

python -m benchmarks.long_table [WEEKS ...]
"""

import re
import subprocess
import sys
import tempfile
from datetime import datetime, timedelta
from pathlib import Path
from time import perf_counter, sleep

import numpy as np

from benchmarks.tables import table
from gridtrack.formats.tables.writing import write_points
from gridtrack.model.kinds import Kind
from gridtrack.rehearsal import warm_up
from tests.support.grids import case_path, plan, standard

CASE, POINTS, MINUTES_A_DAY = "case118", 1000, 1440


def metered():
    """The standard plan, and flows at to ends until there are enough points."""
    grid = standard(CASE)
    to_ends = [
        (f"{quantity}t{name}", kind, 2 * branch + 1, 1.0)
        for branch, name in enumerate(grid.network.branches.ids)
        for quantity, kind in (("p", Kind.P_BRANCH), ("q", Kind.Q_BRANCH))
    ]
    more = plan(grid.network, to_ends[: POINTS - len(grid.points)])
    return grid.but(points=grid.points.joined(more))


def write_table(path, points, day, minutes):
    rng, start = np.random.default_rng(12), datetime(2026, 1, 5)
    row_format = ",".join(["%s", *["%.4f"] * len(points)]) + "\n"
    with path.open("w") as file:
        file.write(",".join(["time", *points.ids]) + "\n")
        for minute in range(minutes):
            values = day[minute % len(day)] + points.sigma * rng.standard_normal(len(points))
            file.write(row_format % (start + timedelta(minutes=minute), *values.tolist()))


def replay(folder):
    """Its summary, seconds and peak megabytes."""
    files = [case_path(CASE), folder / "readings.csv", "--points", folder / "points.csv"]
    started = perf_counter()
    command = [sys.executable, "-m", "gridtrackd", "replay", *files]
    with (folder / "out").open("w") as out, subprocess.Popen(command, stdout=out) as process:
        while process.poll() is None:
            # Not getrusage, whose peak for a child starts at that of its parent.
            status = Path(f"/proc/{process.pid}/status").read_text()
            if peak := re.search(r"VmHWM:\s*(\d+) kB", status):
                peak_mb = int(peak[1]) / 1e3
            sleep(0.1)
    assert process.returncode == 0
    return (folder / "out").read_text().splitlines()[-1], perf_counter() - started, peak_mb


def main(all_weeks):
    warm_up()
    grid, rows = metered(), []
    swing = 0.9 + 0.1 * np.cos(np.linspace(0, 2 * np.pi, MINUTES_A_DAY, endpoint=False))
    day = [grid.but(load_scale=level).truth for level in swing]
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        write_points(folder / "points.csv", grid.network, grid.points)
        for weeks in all_weeks:
            write_table(folder / "readings.csv", grid.points, day, round(weeks * 7 * MINUTES_A_DAY))
            size_mb = (folder / "readings.csv").stat().st_size / 1e6
            summary, seconds, peak_mb = replay(folder)
            sizes = f"{size_mb:.0f} MB", f"{seconds:.0f} s", f"{peak_mb:.0f} MB"
            rows.append([f"{weeks:g}", *sizes, summary])
    print(table(["weeks", "file", "time", "peak memory", "result"], rows))


if __name__ == "__main__":
    main([float(weeks) for weeks in sys.argv[1:]] or [1, 10])
