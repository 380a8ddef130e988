"""The powers that follow from a state, as (P, Q) in per unit. NaN where they are not determined."""

import numpy as np

from gridtrack.arrays import Floats
from gridtrack.model.columns import HALVES, REACTIVE, WIDTH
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
    """A section's goes to its head. The buses that are merged into it have none."""
    model, coverage, network = solution.model, solution.coverage, solution.model.network
    state, is_dc = np.where(coverage.known, x, np.nan), solution.method == "dc"
    (section, head, has_flow), breakers = model.sections, network.breakers
    magnitude = model.columns.magnitudes(state)[model.node_of_bus]
    injection, at = np.zeros((len(section), WIDTH)), head[section[network.terminal_bus]]
    for half in HALVES:
        injection[:, half] = np.bincount(at, flow[:, half], len(section))
    if not is_dc:
        drawn = magnitude[head] ** 2 * model.section_shunt_pu.conj()
        injection[head] += np.column_stack([drawn.real, drawn.imag])
    if has_flow.any():
        through = model.columns.breaker_flows(state)
        np.add.at(injection, head[section[breakers.from_bus[has_flow]]], through)
        np.subtract.at(injection, head[section[breakers.to_bus[has_flow]]], through)
        # A ring hides its breakers' flows, but not the injections that are metered or zero.
        modelled = model.traits.in_dc_model | (not is_dc)
        rows = np.flatnonzero(model.is_injection & coverage.predictable & modelled)
        closed = solution.frame.closed
        h = model.evaluate_dc(x, closed)[0] if is_dc else model.values(x, closed)
        injection[model.bus[rows], model.half[rows]] = h[rows]
    injection[np.isnan(magnitude)] = np.nan
    if is_dc:
        injection[:, REACTIVE] = np.nan
    return injection
