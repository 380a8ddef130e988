"""The IEEE 14 external-system case: line 2–3 taken out of the estimate and of the truth."""

from dataclasses import replace

import numpy as np

import gridtrack
from gridtrack.model.kinds import Kind
from gridtrack.model.truth import true_readings
from gridtrack.network.contingency import Study
from gridtrackd.config.grid import load_grid
from gridtrackd.config.settings import load_settings
from gridtrackd.tools.operating_point import operating_point
from tests.support.grids import CONFIG, Grid

LINE_2_3, INTERNAL = "3", slice(5)
STALE_PRIORITY = 20
# Standard deviations: of the meters in multiples of their σ; of the fresh and the stale candidate
# powers as shares of their values. A candidate voltage gets a tenth of the share.
ASSUMPTIONS = {
    "none": (0.0, 0.0, 0.0),
    "meters only": (1.0, 0.0, 0.0),
    "meters; fresh 5%, stale 30%": (1.0, 0.05, 0.3),
    "meters; all 30%": (1.0, 0.3, 0.3),
}


def deviations(trials, meter_sigmas, fresh_share, stale_share):
    """By trial: the largest internal error after the outage, in MW, Mvar and pu of voltage."""
    settings = load_settings(CONFIG / "ieee14-external" / "gridtrack.toml", {})
    network, points, _, keywords = load_grid(settings)
    grid = Grid(network, points)
    pseudo, true = keywords.pop("pseudo"), grid.but(opened=(f"branch-{LINE_2_3}",)).flow
    exact = true_readings(network, pseudo.points, grid.flow.voltage, grid.closed)
    share = np.where(pseudo.priority == STALE_PRIORITY, stale_share, fresh_share)
    share = np.where(pseudo.points.kind == Kind.V, share / 10, share)
    worst = []
    for seed in range(trials):
        rng = np.random.default_rng(seed)
        values = grid.truth + meter_sigmas * (grid.noisy(rng) - grid.truth)
        guesses = replace(pseudo, value=exact * (1 + share * rng.standard_normal(len(share))))
        readings = dict(zip(grid.points.ids, values, strict=True))
        estimate = gridtrack.estimate(network, grid.points, readings, pseudo=guesses, **keywords)
        study = Study(network, operating_point(estimate))
        after = study.without(network.branch_index[LINE_2_3]).state
        power = after.injection_mva - true.injection_pu * network.base_mva
        errors = np.array([power.real, power.imag, abs(after.voltage) - abs(true.voltage)])
        worst.append(abs(errors[:, INTERNAL]).max(axis=1))
    return np.array(worst)
