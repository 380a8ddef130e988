"""The compiled equations against complex arithmetic, differences and the Jacobian."""

from itertools import permutations

import numpy as np
import pytest
from scipy import sparse

from gridtrack.model import equations
from gridtrack.model.angles import cos_and_sin
from gridtrack.model.kinds import Kind
from gridtrack.model.rows import Model
from tests.support.grids import every_point, example, standard


def near_flat(model, rng):
    x = rng.normal(0, 0.1, len(model.columns))
    model.columns.magnitudes(x)[:] += 1
    return x


@pytest.fixture(params=range(3))
def model_and_positions(request):
    rng, grid = np.random.default_rng(request.param), example("ieee14-substations")
    closed = grid.closed ^ (rng.random(len(grid.closed)) < 0.1)
    return every_point(grid.network, closed), closed


def test_powers_and_currents_are_those_of_the_admittances(rng):
    grid = standard("case89pegase")  # it has phase shifters and shunts
    network, model = grid.network, every_point(grid.network, grid.closed)
    angle, magnitude = (x := near_flat(model, rng)).reshape(-1, 2).T
    near = (magnitude * np.exp(1j * angle))[network.terminal_bus]
    own, mutual = network.parameters.terminal_admittances_pu
    current = own * near + mutual * near.reshape(-1, 2)[:, ::-1].ravel()
    power, injection = near * current.conj(), magnitude**2 * network.buses.shunt_pu.conj()
    np.add.at(injection, network.terminal_bus, power)
    h = model.values(x, grid.closed)
    for kind, expected in {
        Kind.P_BRANCH: power.real,
        Kind.Q_BRANCH: power.imag,
        Kind.P_BUS: injection.real,
        Kind.Q_BUS: injection.imag,
        Kind.I_MAGNITUDE: abs(current),
        Kind.I_REACTIVE: power.imag / abs(near),
    }.items():
        np.testing.assert_allclose(h[model.kind == kind], expected, atol=1e-9)
    assert np.exp(1j * h[model.kind == Kind.I_ANGLE]) == pytest.approx(current / abs(current))


def test_the_jacobian_is_the_slope_and_the_pull_is_its_transpose(model_and_positions, rng):
    model, closed = model_and_positions
    x, by_row = near_flat(model, rng), rng.standard_normal(len(model.kind))
    shape = len(by_row), len(x)
    jacobian = sparse.csr_array((model.evaluate(x, closed)[1], model.indices, model.indptr), shape)
    nudge = 1e-7 * rng.standard_normal(len(x))
    slope = (model.values(x + nudge, closed) - model.values(x - nudge, closed)) / 2
    np.testing.assert_allclose(jacobian @ nudge, slope, atol=1e-12)

    room, unturned = model.room(), np.full(len(model.current_rows), np.nan)
    equations.evaluate(x, model.equations(closed), unturned, room, np.empty(len(by_row)))
    pulls = np.empty(len(room[0]))
    equations.pull_back(model.equations(closed), room, by_row.copy(), pulls)
    np.testing.assert_allclose(pulls[: len(x)], jacobian.T @ by_row, atol=1e-9)


def test_the_kernels_sine_and_cosine_are_the_c_librarys(rng):
    angles = np.append(rng.uniform(-20, 20, 2000), np.pi / 2 * np.arange(-8, 9))
    ours = np.array([cos_and_sin(angle) for angle in angles]).T
    np.testing.assert_allclose(ours, [np.cos(angles), np.sin(angles)], rtol=0, atol=2e-15)


@pytest.mark.parametrize("seed", range(6))
def test_the_outline_joins_the_same_blocks_as_all_the_rows(seed):
    rng, grid = np.random.default_rng(seed), example("ieee30-substations")
    points = grid.points.select(np.flatnonzero(rng.random(len(grid.points)) < 0.2 + 0.15 * seed))
    model = Model(grid.network, points.kind, points.element, rng.random(len(grid.closed)) < 0.9)

    def pairs(starts, block):
        return {pair for row in np.split(block, starts) for pair in permutations(set(row), 2)}

    assert pairs(*model.outline()) == pairs(model.starts, model.block)
    assert len(model.outline()[0]) < len(model.starts)
