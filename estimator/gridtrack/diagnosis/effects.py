"""What a change of a parameter does to the readings, with the state held."""

import numpy as np

from gridtrack.arrays import Complexes, Floats, Ints
from gridtrack.compiled import allocating, filled, inlined
from gridtrack.givens.substitute import Matrix
from gridtrack.model.columns import MAGNITUDE, REACTIVE, WIDTH
from gridtrack.model.equations import CURRENT_ROW, Equations, Evaluated
from gridtrack.network.parameters import Parameters
from gridtrack.solvers.solution import Solution

_OF_BRANCHES = ("tap", "shift", "r", "x", "b")  # in the order of `_power_slopes`


def large_change(parameters: Parameters, what: str) -> Floats:
    """By branch or bus: a change that would be large."""
    if what in ("r", "x"):
        return np.abs(parameters.impedance_pu)
    size = abs(parameters.value(what, slice(None)))
    return np.where((size > 0) & (what == "b"), size, 1.0)


def effects_on(solution: Solution) -> dict[str, Matrix]:
    """For each kind of parameter, a line for each branch or bus, over the rows."""
    model, closed, parameters = solution.model, solution.frame.closed, solution.model.parameters
    equations, at = model.equations(closed), model.evaluated(solution.x, closed)[1]
    indptr, rows, data = _of_branches(
        equations, at, model.starts, model.term, parameters.impedance_pu, parameters.tap
    )
    effects = {what: (indptr, rows, line) for what, line in zip(_OF_BRANCHES, data, strict=True)}
    reactive = (model.is_injection & (model.half == REACTIVE)).nonzero()[0]
    sections = model.section, model.sections.of_bus
    return effects | {"shunt": _of_shunts(reactive, *sections, model.node, solution.x)}


@inlined
def _power_slopes(
    equations: Equations, at: Evaluated, terminal: int, impedance: complex, tap: complex
) -> tuple[complex, complex, complex, complex, complex]:
    """Of P + jQ into a terminal. That is an own and a mutual part, which each parameter scales."""
    (closed, node, own_admittance, _), x, couplings = equations[0], at[0], at[2]
    near = x[WIDTH * node[terminal] + MAGNITUDE] * closed[terminal >> 1]
    far, is_from = x[WIDTH * node[terminal ^ 1] + MAGNITUDE], 1 - (terminal & 1)
    own = near * near * own_admittance[terminal].conjugate()
    mutual = near * far * complex(couplings[2 * terminal], couplings[2 * terminal + 1])
    per_tap, series = 1 / abs(tap), impedance * (1 / abs(impedance) ** 2)  # the latter conjugated
    squared = (near * (per_tap if is_from else 1.0)) ** 2  # the voltage behind the tap
    by_r = -(squared * series + mutual) * series
    by_tap = -(2 * is_from * own + mutual) * per_tap
    return by_tap, 1j * (1 - 2 * is_from) * mutual, by_r, -1j * by_r, -0.5j * squared


@allocating
def _of_branches(
    equations: Equations,
    at: Evaluated,
    starts: Ints,
    term: Ints,
    impedance: Complexes,
    tap: Complexes,
) -> tuple[Ints, Ints, Floats]:
    (_, _, source, currents), indptr = equations, filled(len(tap) + 2, 0)
    for terminal in term:
        indptr[(terminal >> 1) + 2] += terminal >= 0
    for branch in range(len(tap)):
        indptr[branch + 2] += indptr[branch + 1]
    rows, data = np.empty(indptr[-1], np.int64), np.empty((len(_OF_BRANCHES), indptr[-1]))
    (_, _, _, of_current), current = at, 0
    for row in range(len(source)):
        of_p, of_q = 1.0 - (source[row] & 1), 0.0 + (source[row] & 1)
        if current < len(currents) and currents[current, CURRENT_ROW] == row:
            of_p, of_q, current = of_current[current, 0], of_current[current, 1], current + 1
        for terminal in term[starts[row] : starts[row + 1]]:
            if terminal >= 0:
                branch = terminal >> 1
                place, indptr[branch + 1] = indptr[branch + 1], indptr[branch + 1] + 1
                slopes = _power_slopes(equations, at, terminal, impedance[branch], tap[branch])
                rows[place] = row
                for kind, slope in enumerate(slopes):
                    data[kind, place] = of_p * slope.real + of_q * slope.imag
    return indptr[:-1], rows, data


@allocating
def _of_shunts(reactive: Ints, section: Ints, of_bus: Ints, node: Ints, x: Floats) -> Matrix:
    """A susceptance at any bus of a section takes V² off each row of the section's Q."""
    last, count = filled(len(of_bus), -1), filled(len(of_bus), 0)
    earlier, indptr = filled(len(section), -1), filled(len(of_bus) + 1, 0)
    for row in reactive:
        earlier[row], last[section[row]] = last[section[row]], row
        count[section[row]] += 1
    for bus, own in enumerate(of_bus):
        indptr[bus + 1] = indptr[bus] + count[own]
    rows, data = np.empty(indptr[-1], np.int64), np.empty(indptr[-1])
    for bus, own in enumerate(of_bus):
        row = last[own]
        for place in range(indptr[bus], indptr[bus + 1]):
            rows[place], data[place] = row, -(x[WIDTH * node[row] + MAGNITUDE] ** 2)
            row = earlier[row]
    return indptr, rows, data
