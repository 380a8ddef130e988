"""What a change of a parameter does to the readings, with the state held."""

import numpy as np
from scipy import sparse

from gridtrack.arrays import Floats
from gridtrack.diagnosis.prices import NUDGE
from gridtrack.network.parameters import Parameters
from gridtrack.solvers.least_squares import wrapped
from gridtrack.solvers.solution import Solution


def large_change(parameters: Parameters, what: str) -> Floats:
    """By branch or bus: a change that would be large."""
    if what in ("r", "x"):
        return np.abs(parameters.impedance_pu)
    size = abs(parameters.value(what, slice(None)))
    return np.where((size > 0) & (what == "b"), size, 1.0)


def effect_of(solution: Solution, what: str) -> "sparse.csc_array[np.float64]":
    """By row, and by branch or bus. No flow depends on two of them, so all are nudged at once."""
    model, x, closed = solution.model, solution.x, solution.frame.closed
    nudged, nudge = model.parameters.copy(), NUDGE * large_change(model.parameters, what)
    nudged.shift(what, slice(None), nudge)
    other = model.with_parameters(nudged)
    entries = np.flatnonzero(model.term >= 0)
    rows, terminals = model.entry_row[entries], model.term[entries]
    is_power, of_row = model.traits.is_power[rows], np.zeros(len(model.kind))
    if what == "shunt" or not is_power.all():
        of_row = other.evaluate(x, closed)[0] - model.evaluate(x, closed)[0]
        of_row[model.wrapped_rows] = wrapped(of_row[model.wrapped_rows])
    if what == "shunt":
        rows = np.flatnonzero(of_row)
        change, elements = of_row[rows], model.bus[rows]
    else:
        of_flow = other.terminal_flows(x, closed) - model.terminal_flows(x, closed)
        change = np.where(is_power, of_flow[terminals, model.half[rows]], of_row[rows])
        elements = terminals // 2
    shape = len(model.kind), len(nudge)
    return sparse.csc_array((change / nudge[elements], (rows, elements)), shape)
