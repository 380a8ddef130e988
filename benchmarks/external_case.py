"""The published IEEE 14 external-system case: line 2–3 taken out of the estimate and of the truth.

Run `python -m benchmarks.external_case [TRIALS]`.
"""

import sys

import numpy as np

from benchmarks.tables import table
from tests.support.scenarios.external_case import ASSUMPTIONS, deviations


def main(trials=500):
    rows = [["published", "3.81", "0.35", "under 0.01", "–"]]
    for name, assumption in ASSUMPTIONS.items():
        worst = deviations(trials if any(assumption) else 1, *assumption)
        mw, mvar, pu = np.median(worst, axis=0)
        within = f"{np.mean(worst[:, 2] < 0.01):.1%}"
        rows.append([name, f"{mw:.2f}", f"{mvar:.2f}", f"{pu:.4f}", within])
    print(table(["errors", "P, MW", "Q, Mvar", "V, pu", "trials within 0.01 pu"], rows))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
