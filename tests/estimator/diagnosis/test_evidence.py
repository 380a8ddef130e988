"""The one test's compiled parts, against differences and dense algebra."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from gridtrack.diagnosis.effects import effects_on
from gridtrack.diagnosis.evidence import Evidence
from gridtrack.network.parameters import PARAMETERS
from tests.support.grids import every_point, example, standard


def evidence_of(grid, rng):
    (tracker := grid.tracker()).store(grid.scan(rng))
    tracker.settle()
    return Evidence(tracker._settler.solver.solve_exactly(tracker._settler._current))


@pytest.mark.parametrize("what", PARAMETERS)
def test_a_parameters_effect_on_every_kind_of_row_is_its_central_difference(what, rng):
    network = example("ieee14-substations").network
    closed = network.initial_positions()
    closed[3] = False
    model = every_point(network, closed)
    turned = model.parameters.tap * np.exp(0.1j * rng.standard_normal(len(network.branches)))
    model = model.with_parameters(replace(model.parameters, tap=turned))
    x = np.tile([0.0, 1.0], model.block_count) + 0.05 * rng.standard_normal(len(model.columns))
    solution = SimpleNamespace(model=model, x=x, frame=SimpleNamespace(closed=closed))
    indptr, indices, data = effects_on(solution)[what]
    for element in range(len(indptr) - 1):
        ends = []
        for by in (1e-7, -1e-7):
            (nudged := model.parameters.copy()).shift(what, element, by)
            ends.append(model.with_parameters(nudged).values(x, closed))
        own = slice(indptr[element], indptr[element + 1])
        effect = np.bincount(indices[own], data[own], len(model.kind))
        np.testing.assert_allclose(effect, (ends[0] - ends[1]) / 2e-7, rtol=1e-5, atol=1e-5)


def test_the_gain_of_directions_that_repeat_one_another_is_that_of_dense_least_squares(rng):
    evidence = evidence_of(standard("case14"), rng)
    solution = evidence.solution
    factor, root = solution.linear.factor, np.sqrt(solution.weight)
    jacobian = np.array([factor.times(unit) for unit in np.eye(len(solution.x))]).T
    one, two = rng.standard_normal((2, len(root)))
    directions = np.array([one, jacobian[:, 3], two, one - 2 * two, 0 * one])
    columns, rhs = root[:, None] * np.hstack([jacobian, directions.T]), root * solution.residual
    left = rhs - columns @ np.linalg.lstsq(columns, rhs, rcond=1e-10)[0]
    test = evidence.test(directions)
    assert test.gain == pytest.approx(solution.objective - left @ left, rel=1e-5)
    assert (test.normalized != 0).tolist() == [True, False, True, True, False]
    assert evidence.test(one[None]).gain == pytest.approx(test.normalized[0] ** 2)


def test_the_rough_information_scatters_about_the_exact_one_as_sixteen_probes_do(rng):
    evidence = evidence_of(standard("case118"), rng)
    rough, _ = evidence.rough_test("x")
    exact = [evidence.test_of([("x", branch)]).covariance.item() for branch in range(len(rough))]
    ratio = (rough / exact)[np.array(exact) > 1]
    assert ratio.mean() == pytest.approx(1, abs=0.1) and ratio.max() < 1 / 0.3
    assert ratio.std() == pytest.approx(np.sqrt(2 / 16), abs=0.1)
