"""Wrongly reported switches: which matter, and whether an estimate names them."""

import numpy as np

from gridtrack.solvers.problem import Problem, zero_injection_buses
from gridtrack.solvers.solver import Solver

MATTERS_FROM_J = 100


def noise_free_objective(true, reported):
    """J of the exact readings under the reported positions, with nothing screened out."""
    network, points = reported.network, reported.points
    problem = Problem(
        network, points, zero_injection_buses(network, points, "auto"), reported.closed
    )
    solver, value = Solver(problem, "full"), true.truth * points.to_pu
    sigma, live = points.sigma * abs(points.to_pu), np.ones(len(points), bool)
    solution = solver.solve(solver.scan(value, sigma, live, reported.closed))
    return solution.objective if solution.converged else np.inf


def outages(grid):
    """(switches, the grid with them open) for each branch that is no bridge."""
    cuts = [(f"branch-{name}",) for name in grid.network.branches.ids]
    return solvable(grid, cuts)


def solvable(grid, cuts):
    opened = [(cut, grid.but(opened=cut)) for cut in cuts]
    return [(cut, out) for cut, out in opened if out.is_connected() and out.flow.converged]


def judge(wrong, result):
    """Named: all the wrong switches, in a group or not. Misnamed: an alarm without any of them."""
    named = [set(alarm.switches) for alarm in result.alarms if alarm.kind == "topology"]
    return set(wrong) <= set().union(*named), any(not group & set(wrong) for group in named)


def phasors(result):
    return result.vm_pu * np.exp(1j * np.radians(result.va_deg))
