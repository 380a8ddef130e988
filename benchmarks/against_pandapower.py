"""Beside pandapower, on its own files and the same readings: a gross error, and a one-off job."""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandapower
from pandapower.estimation import remove_bad_data

import gridtrack
from benchmarks.peers import pandapower_case
from benchmarks.speed import HEADER, row, timed
from benchmarks.tables import table
from gridtrack.formats import read_embedded
from gridtrack.rehearsal import warm_up

ONE_OFF = """
import sys, pandapower
from pandapower.estimation import estimate
net = pandapower.from_json(sys.argv[1])
estimate(net)
print(net.res_bus_est)
"""


def gross_error(folder, rng):
    net, path = pandapower_case("case1354pegase", rng), folder / "case1354.json"
    bad = net.measurement.index[net.measurement.element_type == "line"][100]
    net.measurement.loc[bad, "value"] += 20
    pandapower.to_json(net, path)
    network, points, readings = read_embedded(path)
    runs = [timed(gridtrack.estimate, network, points, readings) for _ in range(7)]
    result, before = runs[0][1], set(net.measurement.index)
    # Its default threshold of 3 would go on to remove some twenty good points.
    their_s, _ = timed(lambda: remove_bad_data(net, rn_max_threshold=5.0))
    assert before - set(net.measurement.index) == {bad}
    assert [alarm.points for alarm in result.alarms] == [[points.ids[bad]]]
    assert abs(result.vm_pu - net.res_bus_est.vm_pu).max() < 1e-4
    return np.median([seconds for seconds, _ in runs]), their_s


def one_off(folder, rng):
    path = folder / "case14.json"
    pandapower.to_json(pandapower_case("case14", rng), path)
    ours = [sys.executable, "-m", "gridtrackd", "estimate", path]
    theirs = [sys.executable, "-W", "ignore", "-c", ONE_OFF, path]
    rounds = [[timed(subprocess.check_output, job)[0] for job in (ours, theirs)] for _ in range(6)]
    return np.median(rounds[1:], axis=0)


def main():
    warnings.simplefilter("ignore")
    warm_up()
    rng = np.random.default_rng(7)
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            row(
                "case14",
                "`gridtrack estimate`, whole process",
                "pandapower script",
                one_off(Path(folder), rng),
            ),
            row(
                "case1354pegase",
                "find and remove a 20σ error, from cold",
                "`remove_bad_data`",
                gross_error(Path(folder), rng),
            ),
        ]
    print(table(HEADER, rows))


if __name__ == "__main__":
    main()
