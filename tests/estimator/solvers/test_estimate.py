"""Snapshots against an independent estimator and published figures."""

import copy

import numpy as np
import pytest
from scipy.optimize import least_squares

import gridtrack
from gridtrack.model.kinds import Kind
from gridtrack.model.points import standard_plan
from gridtrack.model.rows import Model
from gridtrack.model.truth import true_readings
from tests.support.grids import Grid, feed, plan, standard, thinned
from tests.support.reference import Reference, assert_same_state, read_case


@pytest.mark.parametrize(
    "name", ["case14", "case118", "case300", "case1354pegase", "case2869pegase"]
)
def test_the_estimate_is_the_independent_optimum(name, rng):
    grid = standard(name)
    readings = grid.scan(rng)
    result, expected = (
        gridtrack.estimate(grid.network, grid.points, readings),
        Reference(name).solve(readings),
    )
    assert result.converged and result.observable and not result.alarms
    assert_same_state(result, expected)
    assert result.objective == pytest.approx(expected[2], rel=1e-7)
    assert result.dof == len(readings) - 2 * len(result.vm_pu) + 1


def test_the_three_bus_example_of_abur_and_gomez_exposito(small_network):
    network, points = small_network(
        [(1, 2, 0.01, 0.03), (1, 3, 0.02, 0.05), (2, 3, 0.03, 0.08)],
        [
            "v1,v,1,,,0.004",
            "v2,v,2,,,0.004",
            "p2,p,2,,,1",
            "q2,q,2,,,1",
            "p12,p,,1,from,0.8",
            "p13,p,,2,from,0.8",
            "q12,q,,1,from,0.8",
            "q13,q,,2,from,0.8",
        ],
        loads=(2, 3),
    )
    values = [1.006, 0.968, -50.1, -28.6, 88.8, 117.3, 56.8, 66.3]
    result = gridtrack.estimate(network, points, dict(zip(points.ids, values, strict=True)))
    np.testing.assert_allclose(result.vm_pu, [0.9996, 0.9741, 0.9438], atol=1e-4)
    np.testing.assert_allclose(result.va_deg, [0, -1.2475, -2.7457], atol=1e-4)
    assert not result.alarms


@pytest.mark.parametrize("name", ["case14", "case300", "case1354pegase"])
@pytest.mark.parametrize("method", ["full", "decoupled"])
def test_zero_injections_hold_exactly(name, method, rng):
    grid = standard(name)
    buses = grid.network.buses
    bare = [buses.ids[bus] for bus in np.flatnonzero(~buses.has_injection)]
    unmetered = {quantity + bus for bus in bare for quantity in "pq"}
    kept = [row for row, point in enumerate(grid.points.ids) if point not in unmetered]
    grid = grid.but(points=grid.points.select(np.array(kept)))
    tracker = grid.tracker(method=method)
    for time, scale in enumerate([1.0, 1.01]):  # the second scan runs on the first one's factor
        readings = grid.but(load_scale=scale).scan(rng)
        tracker.update_many(readings, time)
        result, expected = tracker.settle(), Reference(name).solve(readings, bare)
        assert_same_state(result, expected, 1e-7)
        assert result.objective == pytest.approx(expected[2], rel=1e-6)
        assert abs(result.p_mw[~buses.has_injection]).max() < 1e-5
    assert grid.estimate(readings, zero_injection="none").dof == result.dof - len(unmetered)


def test_a_load_on_a_supposed_zero_injection_bus_is_named(rng):
    grid = standard("case14")
    readings = {name: value for name, value in grid.scan(rng).items() if name not in ("p4", "q4")}
    (alarm,) = grid.estimate(readings, zero_injection=[4]).alarms[:1]
    assert (alarm.kind, alarm.buses, alarm.points) == ("bad_data", ["4"], [])


def test_deviations_and_normalized_residuals_are_the_dense_ones(rng):
    grid, reference = standard("case_ieee30"), Reference("case_ieee30")
    readings = grid.scan(rng)
    result = grid.estimate(readings)
    reference.solve(readings)
    covariance, h = np.linalg.inv(reference.gain.toarray()), reference.jacobian.toarray()
    deviations = np.concatenate([np.radians(result.va_std_deg[1:]), result.vm_std_pu])
    np.testing.assert_allclose(deviations, np.sqrt(covariance.diagonal()), rtol=0.03)
    omega = 1 / reference.weight - (h @ covariance @ h.T).diagonal()
    np.testing.assert_allclose(
        result.residuals.normalized, reference.residual / np.sqrt(omega), rtol=0.03
    )


def test_a_shift_of_150_degrees_converges_from_cold(small_network):
    lines = [
        (1, 2, 0.01, 0.1, 150),
        (2, 3, 0.02, 0.05),
        (4, 3, 0.01, 0.1, -30),
        (1, 3, 0.01, 0.2, 150),
    ]
    network, _ = small_network(lines, ["v1,v,1,,,0.004"], loads=(2, 3, 4))
    grid = Grid(network, standard_plan(network))
    result = grid.estimate(grid.scan())
    assert -152 < result.va_deg[1] < -150
    np.testing.assert_allclose(
        np.exp(1j * np.radians(result.va_deg)), np.exp(1j * np.radians(grid.va_deg)), atol=1e-8
    )


def test_angles_and_currents_are_used_and_checked(rng):
    grid = standard("case118")
    network, points = grid.network, grid.points
    extra = [(f"i{k}", Kind.I_MAGNITUDE, 2 * k + k % 2, 3.0) for k in range(len(network.branches))]
    extra += [(f"a{k}", Kind.VA, k, 0.02) for k in range(0, 118, 9)]
    grid = grid.but(points=points.joined(plan(network, extra)))
    admittance = Reference("case118").y[1]
    amperes = abs(admittance @ grid.flow.voltage)[0] * 1e5 / (np.sqrt(3) * 138)
    assert grid.scan()["i0"] == pytest.approx(amperes)

    def turned(readings):  # 170° makes some angles wrap
        return {k: (v + 170 + 180) % 360 - 180 if k[0] == "a" else v for k, v in readings.items()}

    result = grid.estimate(turned(grid.scan()))
    turn = np.exp(1j * np.radians(result.va_deg - 170)) / np.exp(1j * np.angle(grid.flow.voltage))
    np.testing.assert_allclose(turn, 1, atol=1e-8)
    result = grid.estimate(turned(grid.scan(rng, i7=30, a45=-30)))
    assert sorted(alarm.points for alarm in result.alarms) == [["a45"], ["i7"]]


@pytest.mark.parametrize("factor", [-1, 0])
def test_an_ammeter_that_flips_or_fails_is_named(factor):
    grid = standard("case_ieee30")
    extra = [(f"i{k}", Kind.I_MAGNITUDE, 2 * k, 2.0) for k in range(10)]
    grid = grid.but(points=grid.points.joined(plan(grid.network, extra)))
    for name, *_ in extra:
        readings = grid.scan()
        result = grid.estimate(readings | {name: factor * readings[name]})
        assert result.converged and [alarm.points for alarm in result.alarms] == [[name]]


@pytest.mark.parametrize("error_deg", [180, 120, -30])
def test_a_phasor_unit_on_the_wrong_phase_is_named(error_deg, rng):
    grid = standard("case14")
    extra = [(f"a{bus}", Kind.VA, bus - 1, 0.02) for bus in (2, 6, 9)]
    grid = grid.but(points=grid.points.joined(plan(grid.network, extra)))
    for name, *_ in extra:
        result = grid.estimate(grid.scan(**{name: error_deg / 0.02}))
        assert [alarm.points for alarm in result.alarms] == [[name]]
        assert_same_state(result, (grid.vm_pu, grid.va_deg))


def test_currents_near_zero_do_not_stop_convergence(rng):
    grid = standard("case300")
    network = grid.network
    extra = [(f"i{k}", Kind.I_MAGNITUDE, 2 * k, 10.0) for k in range(len(network.branches))]
    grid = grid.but(points=grid.points.joined(plan(network, extra)))
    tracker = grid.tracker()
    for time in range(30):
        tracker.update_many(grid.scan(rng), time)
        assert tracker.settle().converged


def test_branches_too_weak_for_their_meters_converge_to_the_optimum(small_network, rng):
    lines = [(1, 2, 0.01, 0.1), *((2, leaf, 0, 40 + 5 * leaf) for leaf in range(3, 11))]
    network, _ = small_network(lines, ["v1,v,1,,,0.004"], loads=(2,))
    grid = Grid(network, standard_plan(network))
    tracker, points = grid.tracker(false_alarm_rate=1e-6), grid.points

    def misfit(x, values):
        voltage = x[9:] * np.exp(1j * np.append(0, x[:9]))
        return (true_readings(network, points, voltage, grid.closed) - values) / points.sigma

    for time in range(15):
        tracker.update_many(readings := grid.scan(rng), time)
        result = tracker.settle()
        assert result.converged and not result.alarms
        start = np.append(np.radians(result.va_deg[1:]), result.vm_pu)
        polished = least_squares(misfit, start, args=(list(readings.values()),))
        assert result.objective == pytest.approx(2 * polished.cost, abs=1e-5)


@pytest.mark.parametrize("name", ["case14", "case89pegase"])
def test_the_dc_method_is_the_dense_solution(name, rng):
    grid, (mva, bus, _), branch = standard(name), read_case(name), Reference(name).branch
    incidence = (
        np.eye(len(bus))[branch[:, 0].astype(int)] - np.eye(len(bus))[branch[:, 1].astype(int)]
    )
    by_flow, offset = incidence / branch[:, 3:4], -np.radians(branch[:, 9]) / branch[:, 3]
    h, offset = np.vstack([incidence.T @ by_flow, by_flow]), np.append(incidence.T @ offset, offset)
    z = h @ np.radians(grid.va_deg) + offset + rng.standard_normal(len(h)) / mva
    free = bus[:, 1] != 3
    angle, objective, *_ = np.linalg.lstsq(h[:, free] * mva, (z - offset) * mva)
    names = [point for point in grid.points.ids if point[0] == "p"]
    result = grid.estimate(grid.scan() | dict(zip(names, z * mva, strict=True)), method="dc")
    np.testing.assert_allclose(np.radians(result.va_deg[free]), angle, atol=1e-10)
    assert result.objective == pytest.approx(objective[0])
    assert result.dof == len(h) - free.sum() and result.observable and not result.alarms
    assert (result.vm_pu == 1).all() and np.isnan(result.q_mvar).all()


def test_the_decoupled_method_reaches_the_optimum_in_half_the_rotations(rng):
    grid = standard("case118")
    readings, trackers = grid.scan(rng), [grid.tracker(method=m) for m in ("full", "decoupled")]
    for tracker in trackers:
        tracker.update_many(readings, 0)
    full, decoupled = (tracker.settle() for tracker in trackers)
    assert decoupled.method == "decoupled"
    assert_same_state(decoupled, full, 1e-7)
    assert trackers[1].rotations <= trackers[0].rotations / 2
    trackers[1].update("q20", readings["q20"] + 40, 1)
    assert [step.suspect for step in trackers[1].half_steps] == [False, True]
    result = trackers[1].settle()
    assert [alarm.points for alarm in result.alarms] == [["q20"]] and result.method == "decoupled"


def test_a_resistive_feeder_falls_back_to_the_full_method_and_says_so():
    grid = standard("case33bw")
    result = grid.estimate(grid.scan(), method="decoupled")
    assert result.method == "full" and "R/X" in result.notes[0]
    assert_same_state(result, (grid.vm_pu, grid.va_deg))


def test_the_trace_ends_on_the_objective_and_trips_only_after_the_bad_row(rng):
    grid = standard("case14")
    readings = grid.scan(rng)
    steps, result = gridtrack.trace(grid.network, grid.points, readings), grid.estimate(readings)
    assert steps[0][1].dof == 0 and steps[-1][1].dof == result.dof
    assert steps[-1][1].objective == pytest.approx(result.objective)
    steps = gridtrack.trace(grid.network, grid.points, grid.scan(rng, pf7=20))
    assert next(name for name, step in steps if step.suspect) == "pf7"


@pytest.mark.parametrize(
    ("readings", "options", "words"),
    [
        ({"pf77": 1.0}, {}, "unknown point 'pf77'; did you mean 'pf7'"),
        ({"v1": float("nan")}, {}, "'v1'.* not a finite number"),
        ({"v2": 1, "v1": "high"}, {}, "'v1'.* not a number"),
        ({}, {"metod": "dc"}, "did you mean 'method'"),
        ({}, {"false_alarm_rate": 2}, "false_alarm_rate"),
        ({}, {"zero_injection": [99]}, "unknown bus '99'"),
        ({}, {"on_change": ["x*"]}, "matches no point"),
    ],
)
def test_bad_input_is_refused_with_its_cause(readings, options, words):
    grid = standard("case14")
    with pytest.raises(gridtrack.InputError, match=words):
        gridtrack.estimate(grid.network, grid.points, readings, **options)


def test_no_readings_give_no_state():
    result = standard("case14").estimate({})
    assert not result.observable and not result.converged and np.isnan(result.vm_pu).all()
    assert [alarm.kind for alarm in result.alarms] == ["unobservable"]


@pytest.mark.parametrize("redundancy", [1.6, 3.0])
def test_descent_on_an_old_factor_ends_at_the_references_optimum(redundancy, rng):
    grid = thinned(standard("case30"), rng, redundancy)
    tracker = grid.tracker(zero_injection="none", false_alarm_rate=1e-6)
    readings = grid.but(load_scale=1.03).scan(rng)
    feed(tracker, grid.noisy(rng), 0)
    rotations = tracker.rotations
    tracker.update_many(readings, 1)
    result = tracker.settle()
    assert tracker.rotations == rotations
    assert_same_state(result, Reference("case30").solve(readings))


@pytest.mark.parametrize("reactance_pu", [2, 20, 60])
def test_leaves_that_noise_swings_far_need_no_new_factor(reactance_pu, small_network, rng):
    lines = [(1, 2, 0.01, 0.05), (2, 3, 0.01, 0.05), (1, 3, 0.01, 0.05)]
    lines += [(3, 4, 1, reactance_pu), (5, 3, 1, reactance_pu)]
    network, _ = small_network(lines, ["v1,v,1,,,0.004"], loads=(2, 3))
    grid = Grid(network, standard_plan(network))
    model, scale = (
        Model(network, grid.points.kind, grid.points.element, grid.closed),
        grid.points.to_pu,
    )
    tracker = grid.tracker(false_alarm_rate=1e-9)
    feed(tracker, grid.truth, 0)
    rotations, swing_deg = tracker.rotations, 0
    for time in range(1, 20):
        result = feed(tracker, values := grid.noisy(rng), time)
        x = np.column_stack([np.radians(result.va_deg), result.vm_pu]).ravel()

        def misfit(free, values=values):
            return (
                model.values(np.append(0, free), grid.closed) / scale - values
            ) / grid.points.sigma

        best = least_squares(misfit, x[1:] + 1e-3, xtol=1e-14, ftol=1e-14, gtol=1e-14)
        assert result.objective == pytest.approx(2 * best.cost, abs=1e-6)
        swing_deg = max(swing_deg, abs(result.va_deg[3] - grid.va_deg[3]))
    assert swing_deg > reactance_pu / 3 and tracker.rotations < 3 * rotations  # not one a scan


def test_fields_that_are_built_when_read_are_those_of_their_own_scan(rng):
    grid = standard("case14")
    tracker, values = grid.tracker(), grid.noisy(rng)
    late, at_once = feed(tracker, values, 0), copy.deepcopy(feed(grid.tracker(), values, 0))
    feed(tracker, grid.but(load_scale=1.3).noisy(rng), 1)
    for table in ("bus_table", "branch_table", "point_table"):
        np.testing.assert_equal(getattr(late, table)(), getattr(at_once, table)())
