"""The compiled equations against complex arithmetic, differences and the Jacobian."""

import numpy as np
import pytest
from scipy import sparse

from gridtrack.model import equations
from gridtrack.model.kinds import TRAITS, Kind, Site
from gridtrack.model.rows import Model
from tests.support.grids import example, standard


def every_point(network, closed):
    counts = {Site.BUS: len(network.buses), Site.BREAKER: len(network.breakers)}
    counts |= {Site.TERMINAL: len(network.terminal_bus), Site.BRANCH: len(network.branches)}
    rows = [(kind, k) for kind, trait in TRAITS.items() for k in range(counts[trait.site])]
    return Model(network, *np.array(rows, np.int64).T.copy(), closed)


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
