"""Where the first iteration starts, and how near the optimum it ends."""

import numpy as np
import pytest

from gridtrack.model.kinds import Kind
from gridtrack.solvers import solver as solver_module
from gridtrack.solvers.sweep import swept_state
from tests.support.grids import example, standard


def settled(grid, readings):
    (tracker := grid.tracker()).store(readings)
    tracker.settle()
    return tracker._settler.solver, tracker._settler._current


@pytest.mark.parametrize("name", ["case14", "case33bw", "case300", "case1354pegase"])
def test_exact_flow_meters_give_the_power_flow_without_any_factor(name):
    grid = standard(name)
    _, solution = settled(grid, grid.scan())
    angle, magnitude = swept_state(solution.frame, solution.scan).reshape(-1, 2).T
    np.testing.assert_allclose(magnitude, grid.vm_pu, atol=5e-4)
    np.testing.assert_allclose(np.degrees(angle), grid.va_deg, atol=0.1)


@pytest.mark.parametrize("name", ["case118", "case300", "case1354pegase"])
def test_the_estimate_is_that_from_a_flat_start_but_a_factor_sooner(name, rng, monkeypatch):
    grid, readings = standard(name), standard(name).scan(rng)
    solver, swept = settled(grid, readings)
    monkeypatch.setattr(solver_module, "swept_state", lambda *_: None)
    _, flat = settled(grid, readings)
    np.testing.assert_allclose(swept.x, flat.x, rtol=0, atol=2e-8)
    renewed = solver.solve_exactly(swept)  # one factor more
    assert renewed.linear.factor.rotations == pytest.approx(flat.linear.factor.rotations, rel=0.02)
    exact = renewed.variances.of_column
    np.testing.assert_allclose(np.sqrt(swept.variances.of_column), np.sqrt(exact), rtol=0.015)


def test_meters_that_do_not_span_or_read_nonsense_leave_the_start_flat(rng):
    grid = standard("case14")
    no_q = grid.but(points=grid.points.select(np.flatnonzero(grid.points.kind != Kind.Q_BRANCH)))
    _, solution = settled(no_q, no_q.scan(rng))
    assert solution.converged and swept_state(solution.frame, solution.scan) is None
    _, solution = settled(grid, grid.scan(rng))
    solution.scan.value[grid.points.index["qf1"]] = 30.0
    assert swept_state(solution.frame, solution.scan) is None


@pytest.mark.parametrize("opened", [(), ("cb-491-492",)])
def test_with_constraints_the_iteration_ends_within_its_tolerance(opened):
    grid = example("ieee14-substations").but(opened=opened)
    for seed in range(12):
        solver, first = settled(grid, grid.scan(np.random.default_rng(seed)))
        polished = solver.solve_exactly(solver.solve_exactly(first))
        assert abs(first.model.columns.voltages(first.x - polished.x)).max() < 1e-8


def test_the_residuals_follow_the_weak_leaves(rng):
    _, solution = settled(standard("case300"), standard("case300").scan(rng))
    h = solution.model.values(solution.x, solution.frame.closed)
    assert len(solution.frame.leaves[0]) > 5
    np.testing.assert_allclose(solution.h, h, rtol=0, atol=1e-11)
    squares = solution.weight * (solution.scan.value - h) ** 2
    assert solution.objective == pytest.approx(squares[solution.problem.meters].sum(), rel=1e-9)
