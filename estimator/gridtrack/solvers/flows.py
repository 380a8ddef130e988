"""The powers that follow from a state, as (P, Q) in per unit. NaN where they are not determined."""

import numpy as np

from gridtrack.arrays import Floats
from gridtrack.model.rows import bus_outflows
from gridtrack.solvers.fit import Fit


def terminal_flows(fit: Fit, x: Floats) -> Floats:
    if fit.method == "dc":
        active = fit.model.dc_terminal_flows(x, fit.closed)
        flow = np.column_stack([active, np.full(len(active), np.nan)])
    else:
        flow = fit.model.terminal_powers(x, fit.closed)[:, 0].reshape(-1, 2)
    flow[~np.repeat(fit.coverage.branch_known, 2)] = np.nan
    return flow


def bus_injections(fit: Fit, x: Floats, flow: Floats) -> Floats:
    model, coverage, network = fit.model, fit.coverage, fit.problem.network
    state = np.where(coverage.known, x, np.nan).reshape(-1, 2)
    magnitude = state[model.node_of_bus, 1]
    injection = np.column_stack([bus_outflows(network, flow[:, half]) for half in range(2)])
    if fit.method != "dc":
        drawn = magnitude**2 * network.buses.shunt_pu.conj()
        injection += np.column_stack([drawn.real, drawn.imag])
    if model.breaker_closed.any():
        through = state[model.node_count :]
        np.add.at(injection, network.breakers.from_bus[model.breaker_closed], through)
        np.subtract.at(injection, network.breakers.to_bus[model.breaker_closed], through)
        # A ring hides its breakers' flows, but not the injections that are metered or zero.
        rows = np.flatnonzero(model.is_injection & coverage.predictable & fit.modelled)
        evaluate = model.evaluate_dc if fit.method == "dc" else model.evaluate
        injection[model.bus[rows], model.half[rows]] = evaluate(x, fit.closed)[0][rows]
    injection[np.isnan(magnitude)] = np.nan
    return injection
