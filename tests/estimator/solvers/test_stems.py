"""Leaves on branches that can carry only a few σ."""

from dataclasses import replace

import numpy as np
import pytest

import gridtrack
from gridtrack.solvers import descent, stems
from tests.support.grids import feed, standard
from tests.support.reference import Reference

GRID, REACTANCE_PU, SCANS = standard("case118"), 30.0, 20
POINTS, BRANCHES = GRID.points, GRID.network.branches
ENDS = np.array([BRANCHES.from_bus, BRANCHES.to_bus])
WEAK = np.flatnonzero((np.bincount(ENDS.ravel())[ENDS] == 1).any(axis=0))
REFERENCE = Reference("case118", reactances=dict.fromkeys(WEAK.tolist(), REACTANCE_PU))
ROWS = [REFERENCE.row[name] for name in POINTS.ids]


@pytest.fixture(autouse=True)
def on_any_network(monkeypatch):
    monkeypatch.setattr(stems, "_LEAST_NODES", 0)


def weakened():
    impedance = BRANCHES.impedance_pu.copy()
    impedance.imag[WEAK] = REACTANCE_PU
    network = replace(GRID.network, branches=replace(BRANCHES, impedance_pu=impedance))
    return gridtrack.Tracker(network, POINTS, zero_injection="none", false_alarm_rate=1e-9)


def noisy_pu(rng):
    truth = REFERENCE.model(GRID.flow.voltage)[0][ROWS]
    return truth + POINTS.sigma_pu * rng.standard_normal(len(POINTS))


def test_each_scan_ends_where_the_references_gradient_vanishes(rng):
    tracker = weakened()
    for time in range(SCANS):
        result = feed(tracker, (value := noisy_pu(rng)) / POINTS.to_pu, time)
        h, jacobian = REFERENCE.model(result.vm_pu * np.exp(1j * np.radians(result.va_deg)))
        scaled = jacobian[ROWS].toarray() / POINTS.sigma_pu[:, None]
        gradient = (value - h[ROWS]) / POINTS.sigma_pu @ scaled
        assert abs(gradient / np.linalg.norm(scaled, axis=0)).max() < 1e-4


def gaps_after_one_step(monkeypatch):
    """From near each scan's optimum, on the first scan's factor."""
    rng, tracker, gaps = np.random.default_rng(3), weakened(), []
    feed(tracker, noisy_pu(rng) / POINTS.to_pu, 0)
    solver, first = tracker._settler.solver, tracker._settler._current
    frame, h = first.frame, first.h.copy()
    rules = 1, False, frame.leaves, frame.stems(first.linear.factor), frame.factored_branches
    monkeypatch.setattr(descent, "_MOST_STEPS", 1)
    for _ in range(SCANS):
        value = first.scan.value.copy()
        value[: len(POINTS)] = noisy_pu(rng)
        best = solver.solve(replace(first.scan, value=value), first.warm)
        x = best.x + 1e-5 * rng.standard_normal(len(best.x)) * ~frame.coverage.pinned
        fit = x, h, h.copy(), first.shift, solver.pose(best.scan, frame).target
        descent.descend.py_func(*fit, first.linear.tables, x[:0], rules, frame.problem.room)
        gaps.append(np.linalg.norm(best.model.values(x, frame.closed) - best.h))
    return np.array(gaps)


def test_a_step_allows_for_how_the_leaves_have_turned_since_the_factor(monkeypatch):
    with_stems = gaps_after_one_step(monkeypatch)
    monkeypatch.setattr(stems, "_MOST_STEMS", 0)
    assert np.median(with_stems / gaps_after_one_step(monkeypatch)) < 0.4
