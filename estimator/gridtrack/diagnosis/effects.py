"""What a change of a parameter does to the readings, with the state held."""

import numpy as np
from scipy import sparse

from gridtrack.arrays import Floats
from gridtrack.diagnosis.prices import NUDGE
from gridtrack.model.columns import REACTIVE
from gridtrack.model.rows import Model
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
    if what == "shunt":
        return _effect_of_shunts(model, x)
    nudged, nudge = model.parameters.copy(), NUDGE * large_change(model.parameters, what)
    nudged.shift(what, slice(None), nudge)
    other = model.with_parameters(nudged)
    entries = np.flatnonzero(model.term >= 0)
    rows, terminals = model.entry_row[entries], model.term[entries]
    of_flow = other.terminal_flows(x, closed) - model.terminal_flows(x, closed)
    change, branches = of_flow[terminals, model.half[rows]], terminals // 2
    if len(model.current_rows):
        of_row = other.values(x, closed) - model.values(x, closed)
        of_row[model.wrapped_rows] = wrapped(of_row[model.wrapped_rows])
        change = np.where(model.traits.is_power[rows], change, of_row[rows])
    shape = len(model.kind), len(nudge)
    return sparse.csc_array((change / nudge[branches], (rows, branches)), shape)


def _effect_of_shunts(model: Model, x: Floats) -> "sparse.csc_array[np.float64]":
    """A susceptance at any bus of a section takes V² off the section's Q."""
    rows = np.flatnonzero(model.is_injection & (model.half == REACTIVE))
    change = -(model.columns.magnitudes(x)[model.node[rows]] ** 2)
    shape = len(model.kind), len(model.sections.head)
    return sparse.csc_array((change, (rows, model.section[rows])), shape)[:, model.sections.of_bus]
