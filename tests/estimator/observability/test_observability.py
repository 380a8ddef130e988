"""Islands, criticality, matroid intersection and pseudo-measurements against brute force."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import null_space

import gridtrack
from gridtrack import External
from gridtrack.model.kinds import Kind
from gridtrack.model.points import point_bus
from gridtrack.observability.matroid import intersect
from tests.support.grids import control_area, example, plan, standard
from tests.support.reference import assert_same_state
from tests.support.scenarios.substations import without_breaker_meters

seeds = st.integers(0, 2**32 - 1)


def seeded(count):
    return settings(max_examples=count, deadline=None, derandomize=True, database=None)


def is_forest(edges):
    label = list(range(8))
    for tail, head in edges:
        if label[tail] == label[head]:
            return False
        label = [label[tail] if own == label[head] else own for own in label]
    return True


def best_forest(vertices, offers, weights):
    order = np.argsort(-np.array(weights), kind="stable")
    edges = np.array([edge for k in order for edge in offers[k]])
    starts = np.cumsum([0, *(len(offers[k]) for k in order)])
    supplied = intersect(vertices, starts, edges[:, 0].copy(), edges[:, 1].copy())
    assert is_forest(edges[supplied[supplied >= 0]])
    assert all(edge < 0 or starts[k] <= edge < starts[k + 1] for k, edge in enumerate(supplied))
    return int((supplied >= 0).sum()), sum(weights[k] for k in order[supplied >= 0])


@seeded(150)
@given(seeds)
def test_the_intersection_is_as_heavy_as_brute_force_finds(seed):
    rng = np.random.default_rng(seed)
    vertices = int(rng.integers(2, 8))
    offers = [rng.integers(vertices, size=(rng.integers(1, 4), 2)).tolist() for _ in range(6)]
    weights = rng.integers(1, 9, len(offers)).tolist()
    choices = product(*([None, *edges] for edges in offers))
    best = max(
        (sum(map(bool, choice)), sum(w for w, edge in zip(weights, choice, strict=True) if edge))
        for choice in choices
        if is_forest(filter(None, choice))
    )
    assert best_forest(vertices, offers, weights) == best


def test_the_intersection_moves_an_edge_where_greedy_would_be_stuck():
    # Greedy gives 0–1 to the heaviest point, shuts out the second, and ends on 9 + 1.
    assert best_forest(3, [[(0, 1), (1, 2)], [(0, 1)], [(1, 2)]], [9, 8, 1]) == (2, 17)


def dense_rows(network, points, rng):
    """The decoupled model, with random susceptances."""
    incidence = np.eye(len(network.buses))
    incidence = incidence[network.branches.from_bus] - incidence[network.branches.to_bus]
    flows = incidence * rng.uniform(1, 2, (len(incidence), 1))
    blocks = {
        Kind.V: np.eye(len(network.buses)),
        Kind.P_BUS: incidence.T @ flows,
        Kind.P_BRANCH: np.repeat(flows, 2, 0),
    }
    pairs = zip(points.kind, points.element, strict=True)
    return np.array(
        [blocks[kind if kind == Kind.V else kind & ~1][element] for kind, element in pairs]
    )


def thin_plan(name, rng):
    """Paired P and Q, and a V at every bus, so that the islands are those of P–θ."""
    grid, share = standard(name), rng.uniform(0.2, 0.7)
    active = {point for point in grid.points.ids if point[0] == "p" and rng.random() < share}
    rows = [
        k for k, point in enumerate(grid.points.ids) if point[0] == "v" or "p" + point[1:] in active
    ]
    return grid.but(points=grid.points.select(np.array(rows)))


@seeded(40)
@given(seeds, st.sampled_from(["case14", "case_ieee30", "case57"]))
def test_islands_and_criticality_agree_with_dense_ranks(seed, name):
    rng = np.random.default_rng(seed)
    grid = thin_plan(name, rng)
    network, points = grid.network, grid.points
    rows, ends = dense_rows(network, points, rng), network.terminal_bus.reshape(-1, 2)
    bus, usable = point_bus(network, points.kind, points.element), np.ones(len(points), bool)
    while True:  # injections next to an unobservable branch say nothing
        null = null_space(np.vstack([rows[usable & (points.kind % 2 == 0)], 0 * rows[0]]))
        unknown = abs(null[ends[:, 0]] - null[ends[:, 1]]).max(axis=1) > 1e-9
        spoiled = np.isin(points.kind, [Kind.P_BUS, Kind.Q_BUS]) & np.isin(bus, ends[unknown])
        if not (usable & spoiled).any():
            break
        usable &= ~spoiled
    same = abs(null[:, None] - null[None]).max(axis=2) < 1e-9
    ids = np.array(network.buses.ids)
    survey = gridtrack.observe(network, points, zero_injection="none")
    seen = survey.observability
    assert set(map(frozenset, seen.islands)) == {frozenset(ids[line]) for line in same}

    def rank(*dropped):
        kept = usable & ~np.isin(points.ids, dropped)
        return sum(
            np.linalg.matrix_rank(rows * (kept & (points.kind % 2 == half))[:, None])
            for half in (0, 1)
        )

    whole = rank()
    assert seen.critical_points == [point for point in points.ids if rank(point) < whole]
    assert all(rank(*members[:2]) < whole for members in seen.critical_sets)

    result = grid.estimate(grid.scan(), zero_injection="none")
    assert np.isfinite(result.va_deg).sum() == len(seen.islands[0])
    np.testing.assert_allclose(result.vm_pu, grid.vm_pu, atol=1e-7)
    assert np.ptp((result.va_deg - grid.va_deg)[np.isfinite(result.va_deg)]) < 1e-5

    added = list(survey.meters_to_add)
    assert len(added) == null_space(rows[points.kind % 2 == 0]).shape[1] - 1
    if added:
        more = [
            (f"new{k}", Kind.P_BRANCH, 2 * network.branch_index[m.branch], 1.0)
            for k, m in enumerate(added)
        ]
        mended = gridtrack.observe(
            network, points.joined(plan(network, more)), zero_injection="none"
        )
        assert not mended.observability.unobservable_buses


def area_readings(grid, readings, silent):
    bus = point_bus(grid.network, grid.points.kind, grid.points.element)
    return {
        point: readings[point]
        for point, at in zip(grid.points.ids, bus, strict=True)
        if at not in silent
    }


@pytest.mark.parametrize("external", [None, External()])
def test_a_silent_area_is_reported_or_guessed_and_comes_back(external, rng):
    grid, silent = standard("case118"), np.arange(102, 112)
    tracker = grid.tracker(external=external)
    tracker.update_many(grid.scan(rng), 0.0)
    assert not tracker.settle().rests_on_pseudo.any()
    tracker.update_many(readings := area_readings(grid, grid.scan(rng), silent), 100.0)
    result, alone = tracker.settle(), grid.estimate(readings)
    lost = np.isnan(alone.vm_pu)
    assert lost.sum() > 0 and lost[silent].sum() == lost.sum()
    np.testing.assert_allclose(result.vm_pu[~lost], alone.vm_pu[~lost], atol=1e-8)
    np.testing.assert_allclose(result.va_deg[~lost], grid.va_deg[~lost], atol=0.5)
    alarms = {alarm.kind: alarm for alarm in result.alarms}
    if external:
        assert set(alarms) == {"stale"} and (result.rests_on_pseudo == lost).all()
        np.testing.assert_allclose(result.vm_pu, grid.vm_pu, atol=0.02)
    else:
        assert alarms["unobservable"].buses == np.array(result.bus_ids)[lost].tolist()
    tracker.update_many(grid.scan(rng), 101.0)
    result = tracker.settle()
    assert result.observable and not result.alarms and not result.pseudo_measurements


def guessed(grid, inside, readings, rng, error, **settings):
    tracker = grid.tracker(external=External(internal=inside, **settings))
    power = grid.flow.injection_pu * 100 * (1 + error * rng.choice([-1, 1], len(grid.vm_pu)))
    tracker.offer(grid.network.buses.ids, grid.vm_pu, power.real, power.imag, 0.0)
    tracker.update_many(readings, 0.0)
    return tracker.settle(), power


@pytest.mark.parametrize(
    ("name", "share"), [("case14", 0.4), ("case118", 0.4), ("case1354pegase", 0.1)]
)
def test_wrong_external_values_leave_the_internal_estimate_alone(name, share, rng):
    grid, inside = control_area(standard(name), share)
    readings, internal = grid.scan(rng), np.isin(grid.network.buses.ids, inside)
    result, _ = guessed(grid, inside, readings, rng, 0.3)
    alone = grid.estimate(readings, zero_injection="none")
    assert result.observable and not result.alarms and result.dof == alone.dof
    assert (result.rests_on_pseudo == np.isnan(alone.va_deg)).all()
    np.testing.assert_allclose(result.vm_pu[internal], alone.vm_pu[internal], rtol=0, atol=1e-8)
    np.testing.assert_allclose(result.va_deg[internal], alone.va_deg[internal], rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", ["case118", "case2869pegase"])
def test_the_case_file_alone_fills_in_a_large_external_system(name, rng):
    grid, inside = control_area(standard(name), 0.1)
    result = grid.estimate(grid.scan(rng), external=External(internal=inside))
    assert result.observable and abs(result.vm_pu - grid.vm_pu).max() < 0.05


def test_every_chosen_pseudo_measurement_is_met_exactly(rng):
    grid, inside = control_area(standard("case14"), 0.4)
    result, power = guessed(grid, inside, grid.scan(rng), rng, 0.3, enforce_limits=False)
    assert len(result.pseudo_measurements) == 12 and not result.notes
    offered = {
        "p": (power.real, result.p_mw),
        "q": (power.imag, result.q_mvar),
        "v": (grid.vm_pu, result.vm_pu),
    }
    for name in result.pseudo_measurements:
        value, estimated = (column[int(name[2:]) - 1] for column in offered[name[0]])
        assert estimated == pytest.approx(value, abs=1e-6)


def test_a_limit_that_is_passed_becomes_the_pseudo_measurement(rng):
    grid, inside = control_area(standard("case14"), 0.4)
    assert guessed(grid, inside, grid.scan(), rng, 0, enforce_limits=False)[0].vm_pu[
        7
    ] == pytest.approx(1.09)
    result, _ = guessed(grid, inside, grid.scan(), rng, 0)
    assert result.vm_pu[7] < 1.0601 and "v@8" in result.pseudo_measurements


def test_priorities_can_be_overridden():
    grid, inside = control_area(standard("case14"), 0.4)

    def chosen(**priorities):
        external = External(internal=inside, priorities=priorities)
        return gridtrack.observe(grid.network, grid.points, external=external).pseudo_measurements

    assert "v@8" in chosen() and "v@8" not in chosen(generator_stale=[50, 60, 0])
    with pytest.raises(gridtrack.InputError, match="did you mean 'generator'"):
        chosen(generater=[1, 2, 3])


def test_pseudo_measurements_reach_into_substations():
    grid = without_breaker_meters(example("ieee14-substations"))
    readings = {point: value for point, value in grid.scan().items() if point == "v1"}
    result = grid.estimate(readings, external=External(enforce_limits=False))
    assert result.observable and result.dof == 0
    assert_same_state(result, (grid.vm_pu, grid.va_deg), 5e-3)
