"""Rows that the plan lacks: injections without a meter, and least deviations.

Such an injection is in the pattern so that its deviation can be read off the factor. Where only
voltage differences determine the reactive flows, as on a feeder with V and P meters, the model
would let them swing far beyond what the loads can draw. There each also gets a wide prior.
"""

from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.model.columns import REACTIVE
from gridtrack.model.kinds import Kind
from gridtrack.model.points import Points
from gridtrack.model.rows import Model
from gridtrack.network.model import Network
from gridtrack.network.topology import conducting, find_islands
from gridtrack.observability.coverage import null_vector

# The flow that a voltage meter's error stands for, over the loads beside it, from which priors
# help.
_WEAK = 2.0
# A σ is raised to the first share of its row's admittance, which is what rounding leaves of h. So
# is one under both the second and the third, of the usual σ: it would mean no more, and swamp the
# rest.
_ROUNDING, _BELOW_TOLERANCE, _STIFFEST = 1e-13, 1e-9, 1e-3


class Injections(NamedTuple):
    kind: Ints
    bus: Ints


def unmetered_injections(
    network: Network, points: Points, zero_buses: Ints, outside: Bools
) -> Injections:
    """P and Q where something may inject, and no point has them."""
    wanted = network.buses.has_injection.copy()
    wanted[network.buses.listed] = True
    wanted[zero_buses] = wanted[outside] = False
    kinds, buses = [], []
    for kind in (Kind.P_BUS, Kind.Q_BUS):
        lacking = wanted.copy()
        lacking[points.element[points.kind == kind]] = False
        buses.append(np.flatnonzero(lacking))
        kinds.append(np.full(len(buses[-1]), int(kind)))
    return Injections(np.concatenate(kinds), np.concatenate(buses))


def reactive_priors(model: Model, rows: slice, sigma: Floats) -> tuple[Floats, Floats]:
    """The value and σ of each of these unmetered injections; σ is infinite where there is no prior.

    `sigma` is that of the points.
    """
    network, bus = model.network, model.bus[rows]
    buses, generators = network.buses, network.generators
    value, none = np.zeros(len(bus)), np.full(len(bus), np.inf)
    of_voltage = sigma[model.traits.is_magnitude[: len(sigma)]]
    if not (is_reactive := model.half[rows] == REACTIVE).any() or len(of_voltage) < 2:
        return value, none
    closed = conducting(network, network.initial_positions())
    by_flows = ~model.traits.is_voltage & ~model.traits.is_setting
    by_flows[rows] = False
    level = null_vector(model, closed, find_islands(network, closed), by_flows, REACTIVE)
    from_level, to_level = level[model.terminal_node].reshape(-1, 2).T
    by_voltage = closed[: len(from_level)] & (from_level != to_level)
    size_mva = np.bincount(generators.bus, np.hypot(generators.p_mw, generators.q_mvar), len(buses))
    size_pu = (size_mva + np.hypot(buses.load_mw, buses.load_mvar)) / network.base_mva
    if not (by_voltage.any() and size_pu.any()):
        return value, none
    usual_pu = np.median(size_pu[size_pu > 0])
    loose_pu = np.median(of_voltage) / np.median(abs(model.parameters.impedance_pu[by_voltage]))
    # What holds a voltage gives whatever Q that takes.
    is_free = buses.is_reference.copy()
    is_free[generators.bus[np.isfinite(generators.vm_setpoint_pu)]] = True
    has_prior = is_reactive & ~is_free[bus] & (loose_pu > _WEAK * usual_pu)
    value = network.injection_pu.imag[bus]
    return value, np.where(has_prior, np.where(size_pu > 0, size_pu, usual_pu)[bus], np.inf)


def least_sigma(model: Model, points: Points) -> Floats:
    is_flow = points.traits.is_flow
    admittance = np.where(is_flow, model.admittances[: len(points)], 1.0)
    usual = np.where(is_flow, points.usual_flow_sigma_pu, np.inf)
    stiffest = np.minimum(_BELOW_TOLERANCE * admittance, _STIFFEST * usual)
    return np.maximum(_ROUNDING * admittance, stiffest)
