"""Merging buses behind unmetered breakers changes no result."""

import numpy as np
import pytest

from gridtrack.model.kinds import Kind
from gridtrack.solvers import problem
from tests.support.grids import example, loaded_outages, standard
from tests.support.reference import Reference
from tests.support.scenarios.substations import bay_breaker, double_busbars
from tests.support.scenarios.switchings import judge


@pytest.mark.parametrize("method", ["full", "decoupled", "dc"])
@pytest.mark.parametrize("seed", range(8))
def test_the_estimate_is_that_with_a_flow_through_every_breaker(seed, method, monkeypatch):
    rng, grid = np.random.default_rng(seed), example("ieee30-substations")
    on_breaker = np.isin(grid.points.kind, [Kind.P_BREAKER, Kind.Q_BREAKER])
    kept = ~on_breaker | (rng.random(len(on_breaker)) < 0.1 * (seed % 2))
    grid = grid.but(points=grid.points.select(np.flatnonzero(kept)))
    while not (
        moved := grid.but(opened=tuple(rng.choice(grid.network.breakers.ids, 6)))
    ).flow.converged:
        pass
    readings, options = moved.scan(rng), {"method": method, "false_alarm_rate": 1e-9}
    merged = moved.estimate(readings, **options)
    monkeypatch.setattr(
        problem, "standing_of_buses", lambda network, *_: np.zeros(len(network.buses), int)
    )
    whole = moved.estimate(readings, **options)
    assert (merged.dof, merged.objective) == (whole.dof, pytest.approx(whole.objective, rel=1e-6))
    assert merged.observability == whole.observability
    for name, column in list(whole.bus_table().items())[1:]:
        # Deviations come from factors that were made a few steps apart.
        close = {"rtol": 0.03, "atol": 1e-3} if "std" in name else {"atol": 1e-5}
        np.testing.assert_allclose(merged.bus_table()[name], column, **close, err_msg=name)


def test_double_busbars_give_the_plain_networks_optimum_from_as_many_unknowns(rng):
    plain = standard("case118")
    tracker, readings = plain.but(network=double_busbars(plain.network)).tracker(), plain.scan(rng)
    tracker.update_many(readings, 0)
    result, (vm_pu, _, objective) = tracker.settle(), Reference("case118").solve(readings)
    np.testing.assert_allclose(result.vm_pu[:236], np.tile(vm_pu, 2), atol=1e-8)
    assert result.objective == pytest.approx(objective) and not result.p_mw[118:].any()
    assert len(tracker._settler.solver.problem.model.columns) == 2 * 118


def test_an_unreported_bay_breaker_is_named_with_the_switches_in_series(rng):
    plain = standard("case118")
    grid = plain.but(network=double_busbars(plain.network))
    for out in loaded_outages(plain, rng, 6):
        terminal = 2 * plain.network.switch_index[out.opened[0]]
        true = grid.but(opened=(bay_breaker(terminal),))
        result = grid.estimate(true.scan(rng))
        assert judge(true.opened, result) == (True, False)
        assert any(f"cb-t{terminal}b-t{terminal}c" in alarm.switches for alarm in result.alarms)
