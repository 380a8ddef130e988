"""The powers that follow from a state, as (P, Q) in per unit. NaN where they are not determined."""

import numpy as np

from gridtrack.arrays import Floats
from gridtrack.model.columns import HALVES
from gridtrack.model.rows import bus_outflows
from gridtrack.solvers.solution import Solution


def terminal_flows(solution: Solution, x: Floats) -> Floats:
    model, closed = solution.model, solution.frame.closed
    if solution.method == "dc":
        active = model.dc_terminal_flows(x, closed)
        flow = np.column_stack([active, np.full(len(active), np.nan)])
    else:
        flow = model.terminal_flows(x, closed)
    flow[~np.repeat(solution.coverage.branch_known, 2)] = np.nan
    return flow


def bus_injections(solution: Solution, x: Floats, flow: Floats) -> Floats:
    model, coverage, network = solution.model, solution.coverage, solution.model.network
    state, is_dc = np.where(coverage.known, x, np.nan), solution.method == "dc"
    magnitude = model.columns.magnitudes(state)[model.node_of_bus]
    injection = np.column_stack([bus_outflows(network, flow[:, half]) for half in HALVES])
    if not is_dc:
        drawn = magnitude**2 * model.parameters.bus_shunt_pu.conj()
        injection += np.column_stack([drawn.real, drawn.imag])
    if model.breaker_closed.any():
        through = model.columns.breaker_flows(state)
        np.add.at(injection, network.breakers.from_bus[model.breaker_closed], through)
        np.subtract.at(injection, network.breakers.to_bus[model.breaker_closed], through)
        # A ring hides its breakers' flows, but not the injections that are metered or zero.
        modelled = model.traits.in_dc_model | (not is_dc)
        rows = np.flatnonzero(model.is_injection & coverage.predictable & modelled)
        evaluate = model.evaluate_dc if is_dc else model.evaluate
        injection[model.bus[rows], model.half[rows]] = evaluate(x, solution.frame.closed)[0][rows]
    injection[np.isnan(magnitude)] = np.nan
    return injection
