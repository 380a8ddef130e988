"""Feeders, phasors, scale and the external system, against power flows and dense references."""

from dataclasses import replace

import numpy as np
import pytest

import gridtrack
from gridtrack.model.kinds import Kind
from gridtrack.model.points import standard_to_pu
from tests.support.grids import Grid, feed, plan, standard, thinned
from tests.support.scenarios.feeders import PLANS, Feeder, live_a_day
from tests.support.scenarios.outside import errors_outside
from tests.support.scenarios.phasors import FRAMES_A_SECOND, Phasors


@pytest.fixture(scope="module")
def feeder():
    return Feeder(standard("case33bw").network)


@pytest.mark.parametrize("name", PLANS)
def test_a_day_with_solar_has_honest_deviations_and_no_alarms(feeder, name, rng):
    tally = live_a_day(feeder, name, rng, scans=48)
    assert tally["diverged"] == 0 and tally["alarmed"] <= 2
    assert tally["v"] / 48 > 0.85 and 0.92 < tally["p"] / 48 < 0.98 and tally["q"] / 48 > 0.92


def test_ammeters_follow_the_flow_when_the_sun_reverses_it_against_the_forecasts(feeder, rng):
    points = feeder.points("ammeters, forecasts")
    points.sigma[points.forecast] *= 15
    tracker = gridtrack.Tracker(feeder.network, points)
    for scan, hour in enumerate([6, 12, 12]):
        grid = Grid(feeder.at(feeder.expected_mva(hour)), points)
        meters = zip(points.ids, grid.truth, points.forecast, strict=True)
        tracker.update_many({name: value for name, value, guessed in meters if not guessed}, scan)
        result = tracker.settle()
        assert not result.alarms
        assert (abs(result.vm_pu - grid.vm_pu) < 4 * result.vm_std_pu).all()
    assert result.p_mw[0] < 0


def test_two_directions_that_both_fit_are_said_and_widen_the_deviation(small_network):
    network, _ = small_network([(1, 2, 0.01, 0.02)], ["v1,v,1,,,0.004"], loads=(2,))
    entries = [("v", Kind.V, 0, 0.004), ("p", Kind.P_BUS, 1, 10), ("q", Kind.Q_BUS, 1, 0.1)]
    points = plan(network, [*entries, ("i", Kind.I_MAGNITUDE, 0, 1.0)])
    points.to_pu[3], points.sigma[3] = 1.0, 0.001
    both, one = (
        gridtrack.estimate(network, points, {"v": 1.0, "p": p_mw, "q": 0.0, "i": 0.2})
        for p_mw in (-1.0, -20.0)
    )
    assert any("other way at i" in note for note in both.notes) and both.p_std_mw[1] > 15
    assert both.p_mw[1] == pytest.approx(-20, abs=0.5) and not both.alarms
    assert one.p_std_mw[1] < 2


def test_forecasts_come_from_the_case_then_a_profile_then_a_reading_and_never_go_stale(feeder):
    points, grid = (
        feeder.points("head, forecasts"),
        Grid(feeder.network, feeder.points("head, forecasts")),
    )
    row, head = points.index["P_BUS5"], {name: grid.scan()[name] for name in "vpq"}
    profiles = gridtrack.Readings.of([row, row], [-0.04, -0.08], [0.0, 1000.0])
    tracker = gridtrack.Tracker(feeder.network, points, profiles=profiles)
    tracker.update_many(head, 500.0)
    result = tracker.settle()
    assert result.residuals.measured[[row, row + 1]] == pytest.approx([-0.06, -0.02])
    assert abs(result.vm_pu - grid.vm_pu).max() < 1e-6
    tracker.update("P_BUS5", -5.0, 501.0)
    tracker.update_many(head, 5000.0)
    result = tracker.settle()
    assert result.residuals.measured[row] == -5.0 and not result.alarms
    assert any("P_BUS5" in note or "forecasts" in note for note in result.notes)


def test_injection_deviations_are_the_scatter_of_the_estimates(rng):
    grid = thinned(standard("case14"), rng, 1.6)
    tracker = grid.tracker(learn="off", false_alarm_rate=1e-9)
    results = [feed(tracker, grid.noisy(rng), time) for time in range(300)]
    for value, std in (("p_mw", "p_std_mw"), ("q_mvar", "q_std_mvar")):
        scatter = np.std([getattr(result, value) for result in results], axis=0)
        assert scatter == pytest.approx(getattr(results[0], std), rel=0.15, abs=1e-6)


def _rebased(network, ratio):
    branches, buses = network.branches, network.buses
    shunts = {name: getattr(branches, name) / ratio for name in ("shunt_from_pu", "shunt_to_pu")}
    return replace(
        network,
        base_mva=network.base_mva * ratio,
        buses=replace(buses, shunt_pu=buses.shunt_pu / ratio),
        branches=replace(branches, impedance_pu=branches.impedance_pu * ratio, **shunts),
    )


def _reordered(network, order):
    """Bus `order[k]` comes k-th."""
    place, buses = np.argsort(order), network.buses
    columns = {
        name: tuple(np.array(column)[order]) if isinstance(column, tuple) else column[order]
        for name in buses.__dataclass_fields__
        if hasattr(column := getattr(buses, name), "__len__") and len(column) == len(order)
    }
    ends = {name: place[getattr(network.branches, name)] for name in ("from_bus", "to_bus")}
    generators = replace(network.generators, bus=place[network.generators.bus])
    return replace(
        network,
        buses=replace(buses, **columns),
        branches=replace(network.branches, **ends),
        generators=generators,
    )


@pytest.mark.parametrize("seed", range(12))
def test_the_base_the_units_and_the_order_change_no_result(seed):
    rng = np.random.default_rng(seed)
    grid = thinned(standard("case30"), rng, 2.0)
    points, values = grid.points, grid.noisy(rng)
    wrong = rng.integers(len(points))
    values[wrong] += 25 * points.sigma[wrong]
    plain = gridtrack.estimate(grid.network, points, dict(zip(points.ids, values, strict=True)))

    order, unit = rng.permutation(len(grid.network.buses)), 10.0 ** rng.integers(-3, 7, len(points))
    network = _reordered(_rebased(grid.network, 10.0 ** rng.integers(-5, 4)), order)
    element = np.where(
        points.traits.at_bus, np.argsort(order)[points.element % len(order)], points.element
    )
    to_pu = standard_to_pu(network, points.kind, element) / unit
    other = replace(points, element=element, sigma=points.sigma * unit, to_pu=to_pu)
    other = other.select(rng.permutation(len(points)))
    result = gridtrack.estimate(network, other, dict(zip(points.ids, values * unit, strict=True)))
    for name in ("vm_pu", "va_deg", "p_mw", "q_mvar"):
        assert getattr(result, name) == pytest.approx(getattr(plain, name)[order], abs=1e-4)
    assert result.vm_std_pu == pytest.approx(plain.vm_std_pu[order], rel=0.03)
    assert [set(a.points) for a in result.alarms] == [set(a.points) for a in plain.alarms]


def test_phasors_alone_equal_the_linear_estimate_while_the_clock_turns_past_180_degrees(rng):
    units = Phasors(standard("case30"))
    tracker = gridtrack.Tracker(
        units.grid.network, units.points, zero_injection="none", false_alarm_rate=1e-5
    )
    for frame in range(400, 1100, 35):
        result = feed(tracker, values := units.noisy(frame, rng), frame / FRAMES_A_SECOND)
        voltage = result.vm_pu * np.exp(1j * np.radians(result.va_deg))
        assert abs(voltage - units.linear_estimate(values)).max() < 1e-4 and not result.alarms
    for time, name in enumerate(["i10", "ia10", "v3", "va3"], 100):
        values = units.noisy(0, rng)
        row = units.points.index[name]
        values[row] += 20 * units.points.sigma[row]
        assert [name in alarm.points for alarm in feed(tracker, values, time).alarms] == [True]


@pytest.mark.parametrize("name", ["case118", "case300"])
def test_the_external_system_is_the_files_power_flow_or_closer_to_the_truth(name):
    assert errors_outside(standard(name), 30, 1.0)[0][0] < 1e-4
    (ours, filed), (ours_mw, filed_mw) = errors_outside(standard(name), 30, 0.95, outages=2)
    assert ours < filed and ours_mw < filed_mw


def test_many_meters_that_share_one_check_are_not_taken_for_common_noise(rng):
    grid = standard("case141")
    points = Feeder(grid.network).points("V and P, no Q")
    points = points.select(
        np.flatnonzero((points.kind != Kind.V) | (np.arange(len(points)) % 8 == 0))
    )
    grid = Grid(grid.network, points)
    tracker = grid.tracker()
    assert not any(feed(tracker, grid.noisy(rng), time).learned for time in range(300))
