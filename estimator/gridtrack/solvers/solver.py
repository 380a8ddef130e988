"""From a scan and a start to a solution."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.compiled import kernel
from gridtrack.model.columns import ANGLE, MAGNITUDE, WIDTH
from gridtrack.network.parameters import Parameters
from gridtrack.options import Method
from gridtrack.solvers.decoupled import alternate
from gridtrack.solvers.frame import Frame, find_frame
from gridtrack.solvers.least_squares import Iterate, LeastSquares
from gridtrack.solvers.newton import minimise
from gridtrack.solvers.problem import CONSTRAINT_TIGHTNESS, Problem
from gridtrack.solvers.scan import Scan
from gridtrack.solvers.solution import Solution
from gridtrack.solvers.start import Start, aligned, carried_over, flat_start, unwound
from gridtrack.solvers.supplement import least_sigma, reactive_priors
from gridtrack.solvers.sweep import swept_state

_MOST_WEIGHT_CHANGES = 2000  # before a factor is renewed to shed rounding
# Across a branch. A transformer's shift is at most half a turn, so more is a turn too many.
_WIDEST_ANGLE_RAD = 1.5 * np.pi

# The number of nodes, the known columns, each terminal's node, and the closed and known branches.
View = tuple[int, Bools, Ints, Bools, Bools]


class _Rest(NamedTuple):
    value: Floats
    sigma: Floats
    live: Bools


@dataclass(frozen=True, eq=False)
class Solver:
    problem: Problem
    method: Method
    recover: bool = False  # keep left-out rows in the factor

    @cached_property
    def modelled(self) -> Bools:
        """By row: the method has an equation for it."""
        traits = self.problem.model.traits
        return traits.in_dc_model if self.method == "dc" else ~traits.is_setting

    @property
    def exact(self) -> "Solver":
        """The solver whose factor gives the true variances of this one's model."""
        return replace(self, method="full") if self.method == "decoupled" else self

    def scan(
        self,
        value: Floats,
        sigma: Floats,
        live: Bools,
        positions: Bools,
        *,
        left_out: Bools | None = None,
        outdated: Bools | None = None,
        parameters: Parameters | None = None,
    ) -> Scan:
        """A scan from arrays by point, except for `left_out`, which is by row."""
        rest, none = self._rest, np.zeros(self.problem.row_count, np.bool_)
        live = np.concatenate([live, rest.live]) & self.modelled
        return Scan(
            np.concatenate([value, rest.value]),
            np.concatenate([sigma, rest.sigma]),
            live,
            none if left_out is None else left_out & live,
            none if outdated is None else np.concatenate([outdated, none[len(value) :]]),
            positions,
            parameters or self.problem.network.parameters,
        )

    @cached_property
    def least_sigma(self) -> Floats:
        return least_sigma(self.problem.model, self.problem.points)

    @cached_property
    def _rest(self) -> _Rest:
        """The rows after the points."""
        problem, sigma = self.problem, np.maximum(self.problem.points.sigma_pu, self.least_sigma)
        value, prior = reactive_priors(problem.model, problem.priors, sigma)
        of_flows = sigma[problem.points.traits.is_flow]
        # Without a flow meter, by the flow that the best voltage meter's error would drive.
        best = of_flows.min() if len(of_flows) else sigma.min() * problem.model.admittances.max()
        zeros = np.zeros(problem.row_count - problem.constraints.start)
        best, has_prior = best or sigma.min(), np.isfinite(prior)
        return _Rest(
            np.concatenate([value, zeros]),
            np.concatenate([np.where(has_prior, prior, best), zeros + CONSTRAINT_TIGHTNESS * best]),
            np.concatenate([has_prior, zeros == 0]),
        )

    def frame(self, scan: Scan, like: Frame | None = None, *, expect_all: bool = False) -> Frame:
        """With `expect_all`, silent points are counted on to report."""
        offered = (self.modelled if expect_all else scan.live) & ~scan.left_out
        offered[self.problem.priors] = False  # a prior must not hide that something is unmetered
        return find_frame(self.problem, scan, offered, self.method == "dc", like)

    def solve(self, scan: Scan, start: Start | None = None) -> Solution:
        """The weighted least-squares optimum. A warm start that fails is followed by a cold one."""
        start = self._framed(scan, start)
        problem = self.pose(scan, start.frame)
        solution = self._iterate(problem, start)
        if solution.converged or start.x is None:
            return solution
        return self._iterate(problem, solution.cold)

    def first_start(self, scan: Scan, cold: Start | None) -> Start:
        """With no solution to go by: the state that the flow meters show, if they do."""
        start = self._framed(scan, cold)
        return start._replace(x=swept_state(start.frame, scan)) if self.method == "full" else start

    def pose(self, scan: Scan, frame: Frame) -> LeastSquares:
        return LeastSquares(frame, scan, self.method, self.recover)

    def solve_exactly(self, solution: Solution) -> Solution:
        """The same optimum with a new factor, so that its variances are the true ones."""
        return self.exact.solve(solution.scan, solution.warm._replace(linear=None))

    def spare(self, scan: Scan, rows: list[int], start: Start) -> tuple[Scan, Start]:
        """The scan without those of the rows that can go with nothing lost from view."""
        if not rows:
            return scan, start
        fewer, before = scan.without(rows), start.frame.coverage
        frame = self.frame(fewer, start.frame)
        if frame.coverage.predictable[rows].all() and frame.coverage.same_columns(before):
            return fewer, carried_over(start, frame, scan.value * scan.live)
        for row in rows if len(rows) > 1 else ():
            scan, start = self.spare(scan, [row], start)
        return scan, start

    def linearise(
        self, scan: Scan, start: Start | None = None, *, expect_all: bool = False
    ) -> Solution:
        """The problem factored at the start's state. It has not converged; see `advance`."""
        start = self._framed(scan, start, expect_all)
        problem = self.pose(scan, start.frame)
        x, shift = self._first_state(problem, start)
        here, linear = problem.linearise(x, shift, start.rotations)
        return self._solution(problem, Iterate(here, shift, linear, False), False)

    def advance(self, linearised: Solution) -> Floats:
        """The state one Gauss-Newton step further."""
        problem = self.pose(linearised.scan, linearised.frame)
        return linearised.x + problem.shortened(linearised.linear.solution())

    def _framed(self, scan: Scan, start: Start | None, expect_all: bool = False) -> Start:
        frame = self.frame(scan, start.frame if start else None, expect_all=expect_all)
        if start is None or start.frame is frame:
            return start or Start(frame)
        return carried_over(start, frame, scan.value * scan.live)

    def _first_state(self, problem: LeastSquares, start: Start) -> tuple[Floats, Floats]:
        frame, scan = problem.frame, problem.scan
        stiff = problem.weight[problem.constraints]
        shift = np.zeros(len(stiff))
        if len(stiff) and start.shift is not None:
            np.copyto(shift, start.shift, where=stiff > 0)
        if start.x is not None and not len(frame.model.current_angle_rows):
            return start.x, shift
        model, value = frame.model, scan.value * scan.live
        if start.x is not None:  # the common clock turns, and a current's rows with their readings
            return aligned(start.x.copy(), frame, value), shift
        x = aligned(flat_start(frame), frame, value)
        # At a flat start a current has no direction yet, so the rows that need one sit out a step.
        usable = frame.coverage.usable
        waits = model.blind(usable if usable[model.angle_rows].any() else np.zeros_like(usable))
        if (waits & usable).any():
            others = replace(scan, live=scan.live & ~waits)
            x = self.advance(self.linearise(others, Start(self.frame(others, frame), x)))
            x = aligned(x, frame, value)
        return x, shift

    def _iterate(self, problem: LeastSquares, start: Start) -> Solution:
        frame, scan, linear = start.frame, problem.scan, start.linear
        empty = frame.problem.coupled if self.method == "full" else frame.problem.decoupled
        if linear and linear.factor.structure is empty.structure:
            worn = linear.factor.weight_changes > _MOST_WEIGHT_CHANGES
            linear = None if worn else linear.reweighted(problem.factor_weight, problem.recovered)
        else:
            linear = None
        iterate = minimise if self.method == "full" else alternate
        end = iterate(problem, *self._first_state(problem, start), linear, start.rotations)
        if end.converged and len(frame.model.angle_rows):
            end = end._replace(here=problem.at(unwound(end.here.x, frame, scan.value)))
        return self._solution(problem, end, _is_a_state(problem, end))

    def _solution(self, problem: LeastSquares, end: Iterate, converged: bool) -> Solution:
        fitted = *end.here, problem.weight, problem.used, problem.dof, end.shift, end.linear
        return Solution(problem.scan, problem.frame, self.method, converged, *fitted)


def _is_a_state(problem: LeastSquares, end: Iterate) -> bool:
    """Whether the iteration ended where a grid can be."""
    frame = problem.frame
    if problem.dof <= 0 and problem.merit(end.here, end.shift) > 1:
        return False  # as many equations as unknowns, and they have no solution
    if not end.converged or end.linear.factor.rank < frame.unknown_count:
        return False
    return is_unwound(end.here.x, view_of(frame))


def view_of(frame: Frame) -> View:
    model, coverage = frame.model, frame.coverage
    return (
        model.node_count,
        coverage.known,
        model.terminal_node,
        frame.closed,
        coverage.branch_known,
    )


@kernel
def is_unwound(x: Floats, view: View) -> bool:
    """Whether magnitudes are positive, and no branch has a whole turn across it."""
    nodes, known, node, closed, in_view = view
    for column in range(MAGNITUDE, WIDTH * nodes, WIDTH):
        if known[column] and not x[column] > 0:
            return False
    for branch in range(len(in_view)):
        across = x[WIDTH * node[2 * branch] + ANGLE] - x[WIDTH * node[2 * branch + 1] + ANGLE]
        if closed[branch] and in_view[branch] and abs(across) > _WIDEST_ANGLE_RAD:
            return False
    return True
