"""A network's state fitted to its readings, with all that can be reused for the next ones."""

import copy
from dataclasses import replace

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints, inner
from gridtrack.givens.factor import Variances
from gridtrack.model.kinds import Kind
from gridtrack.model.rows import Model
from gridtrack.network.topology import Islands, conducting, find_islands
from gridtrack.observability.coverage import Coverage, find_coverage
from gridtrack.options import Method
from gridtrack.solvers.linearisation import Linearisation
from gridtrack.solvers.problem import Problem
from gridtrack.solvers.start import align, flat_start

# A row whose residual keeps less than this share of its variance cannot be checked.
CHECKABLE = 1e-6
_MOST_RECOVERED = 24


class Fit:
    """Arrays are by row of the problem, in per unit, and are replaced rather than written into.

    Change the inputs with `load`, `move_switches` and `leave_out`, then call `iteration.converge`.
    """

    def __init__(self, problem: Problem, closed: Bools, method: Method, recover: bool) -> None:
        self.problem, self.method, self.recover = problem, method, recover
        count = problem.row_count
        self.value = np.zeros(count)
        self.sigma = np.full(count, problem.constraint_sigma)
        self.live = np.arange(count) >= len(problem.points)  # has a value to be believed
        self.left_out = np.zeros(count, np.bool_)  # blamed, or impossible
        model = problem.model
        self.modelled = (method != "dc") | (model.half == 0) & (model.kind <= Kind.P_BRANCH)
        self.outdated = np.zeros(len(problem.points), np.bool_)  # by point: read before a switching
        self.weight = np.zeros(count)
        self.h = np.zeros(count)
        self.residual = np.zeros(count)
        self.shift = np.zeros(count - len(problem.points))  # constraint multipliers / their weight
        self.x = np.empty(0)
        self.solved = False  # x came from a converged fit, so it is a good start
        self._linear: dict[bool, Linearisation] = {}
        self._coverage: Coverage | None = None
        self._frame: tuple[Bools, Ints] | None = None
        self._offered = self.live
        self._preferred = np.empty(0, np.int64)
        self._set_positions(closed)

    @property
    def model(self) -> Model:
        return self.problem.model

    @property
    def coverage(self) -> Coverage:
        assert self._coverage is not None, "prepare() comes first"
        return self._coverage

    @property
    def linear(self) -> Linearisation:
        coupled = self.method == "full"
        if coupled not in self._linear:
            problem = self.problem
            self._linear[coupled] = Linearisation(problem.coupled if coupled else problem.decoupled)
        return self._linear[coupled]

    @property
    def objective(self) -> float:
        points = slice(len(self.problem.points))
        return inner((self.weight * self.residual)[points], self.residual[points])

    @property
    def dof(self) -> int:
        return int(np.count_nonzero(self.weight) - np.count_nonzero(~self.coverage.pinned))

    @property
    def known_buses(self) -> Bools:
        """By bus: both its angle and its magnitude are determined."""
        known = self.coverage.known
        return (known[0::2] & known[1::2])[self.model.node_of_bus]

    @property
    def lit_but_dead(self) -> Bools:
        """By row: a meter that shows a voltage at a bus that no source reaches."""
        lit = (
            self.live & (self.model.kind == Kind.V) & (self.value > np.maximum(0.5, 6 * self.sigma))
        )
        lit[: len(self.outdated)] &= ~self.outdated
        return np.asarray(lit & ~self.islands.energised[self.model.bus])

    @property
    def rotations(self) -> int:
        return sum(linear.factor.rotations for linear in self._linear.values())

    def fork(self) -> "Fit":
        """An independent fit to try something on."""
        twin = copy.copy(self)
        twin._linear = {coupled: linear.copy() for coupled, linear in self._linear.items()}
        return twin

    def fork_with_all_points(self) -> "Fit":
        whole = self.fork()
        whole.left_out = np.zeros_like(whole.left_out)
        return whole

    def load(self, value: Floats, sigma: Floats, live: Bools) -> None:
        """Take readings, by point."""
        constraints = self.problem.constraints
        self.value = np.concatenate([value, self.value[constraints]])
        self.sigma = np.concatenate([sigma, self.sigma[constraints]])
        self.live = np.concatenate([live, self.live[constraints]])
        self.left_out = self.left_out & self.live & self.modelled

    def move_switches(self, closed: Bools) -> None:
        if np.array_equal(closed, self.positions):
            return
        old = self.model
        self.problem = self.problem.for_positions(closed)
        if self.model is not old:
            self._linear = {}
            if len(self.x):
                x = np.zeros((self.model.block_count, 2))
                x[self.model.node_of_bus] = self.x.reshape(-1, 2)[old.node_of_bus]
                self.x = x.ravel()
        self._set_positions(closed)

    def _set_positions(self, closed: Bools) -> None:
        self.positions = closed.copy()
        self.closed = conducting(self.problem.network, closed)
        self._wired = self.islands = find_islands(self.problem.network, closed)
        self._coverage = None
        self.forget_factors()

    def hold(self, columns: Ints, x: Floats) -> None:
        """Fix these columns at their values in `x`, until the coverage next changes."""
        pinned, self.x = self.coverage.pinned.copy(), self.x.copy()
        pinned[columns], self.x[columns] = True, x[columns]
        self._coverage = replace(self.coverage, pinned=pinned)
        self.forget_factors()

    def prefer_anchors(self, buses: Ints) -> None:
        if not np.array_equal(buses, self._preferred):
            self._preferred, self._coverage = buses, None

    def forget_factors(self) -> None:
        for linear in self._linear.values():
            linear.at = None

    def mark(self, rows: Ints | list[int], *, left_out: bool) -> None:
        """Leave rows out or take them back, whatever that does to observability."""
        self.left_out = self.left_out.copy()
        self.left_out[rows] = left_out

    def leave_out(self, rows: list[int]) -> bool:
        """Leave rows out, unless something would be lost from view."""
        offered = self._offered.copy()
        offered[rows] = False
        without = self._find_coverage(offered)
        if not (without.same_columns(self.coverage) and without.predictable[rows].all()):
            return False
        self.mark(rows, left_out=True)
        self._offered, self._coverage = offered, without
        return True

    def prepare(self, *, expect_all: bool = False) -> None:
        """Bring coverage, start and weights in line with the inputs.

        With `expect_all`, silent points are counted on to report: the state is laid out for them.
        """
        offered = (self.live | expect_all) & ~self.left_out & self.modelled
        islands = self._metered_islands()
        if (
            self._coverage is None
            or not np.array_equal(offered, self._offered)
            or not np.array_equal(islands.energised, self.islands.energised)
        ):
            self.islands = islands
            self._cover(offered)
        self.weight = (self.coverage.usable & self.live) / self.sigma**2
        self.shift = self.shift * (self.weight[self.problem.constraints] > 0)

    def factor_weights(self) -> tuple[Floats, Ints]:
        """The weights that the factor should hold, and the recovered rows among them."""
        if not (self.recover and self.left_out.any()):
            return self.weight, np.empty(0, np.int64)
        recoverable = (self.left_out & self.coverage.predictable)[: len(self.problem.points)]
        rows = np.flatnonzero(recoverable)[:_MOST_RECOVERED]
        weight = self.weight.copy()
        weight[rows] = self.sigma[rows] ** -2
        return weight, rows

    def _find_coverage(self, offered: Bools) -> Coverage:
        is_dc = self.method == "dc"
        return find_coverage(self.model, self.closed, self.islands, offered, self._preferred, is_dc)

    def _cover(self, offered: Bools) -> None:
        old, model = self._coverage, self.model
        self._offered, self._coverage = offered, self._find_coverage(offered)
        if old is None or not old.same_columns(self.coverage):
            self.forget_factors()
        # The last state is a start only while the same buses hang on the same references.
        known = self.coverage.known.reshape(-1, 2)[model.node_of_bus]
        frame = known, self.coverage.anchors
        same_frame = self._frame is not None and all(map(np.array_equal, frame, self._frame))
        self._frame = frame
        self.restart(self.x if self.solved and same_frame else None)

    def restart(self, x: Floats | None) -> None:
        """Start again from this state, or from cold."""
        self.solved = x is not None
        self.x = flat_start(self.model, self.closed, self.islands) if x is None else x.copy()
        align(self.x, self.model, self.islands, self.coverage, self.value * self.live)
        self.shift = np.zeros_like(self.shift)

    def _metered_islands(self) -> Islands:
        """The meters overrule the generator table on which islands are alive.

        An island is dead if its voltage and power meters all read zero, and alive if they show both
        a voltage and a source or a flow inside it.
        """
        model, wired = self.model, self._wired
        is_voltage = self.live & (model.kind == Kind.V)
        at_zero = is_voltage & (self.value < 0.1)
        if wired.energised.all() and not at_zero.any():
            return wired

        def has(rows: Bools) -> Bools:
            return np.isin(wired.of_bus, wired.of_bus[model.bus[rows]])

        has_power = self.live & (model.kind > Kind.V) & (abs(self.value) > 6 * self.sigma)
        dark = has(at_zero) & ~has(has_power | (is_voltage & ~at_zero))
        inside = np.where(
            model.is_injection,
            (model.half == 0) & (self.value > 0),
            np.append(self.closed, False)[model.switch],
        )
        current = ~np.append(self.outdated, np.zeros(len(self.shift), np.bool_))
        lit = has(current & is_voltage & (self.value > 0.5)) & has(current & has_power & inside)
        alive = (wired.energised & ~dark) | (lit & self.problem.network.buses.in_service)
        return Islands(wired.of_bus, alive)

    def evaluate(self) -> Floats:
        """Set `h` and `residual` at the present state, and return the Jacobian's entries."""
        model = self.model
        evaluate = model.evaluate_dc if self.method == "dc" else model.evaluate
        self.h, jacobian = evaluate(self.x, self.closed)
        self.residual = self.value - self.h
        if len(model.angle_rows):
            self.residual[model.angle_rows] = wrapped(self.residual[model.angle_rows])
        return jacobian

    def variances(self) -> Variances:
        needed_to = 0.01 * CHECKABLE * self.sigma**2
        needed_to[self.problem.constraints] = np.inf
        return self.linear.variances(needed_to)

    def residual_variance(self) -> Floats:
        """By row; infinite where the other rows cannot check it, and for constraints in force."""
        own, fitted = self.sigma**2, self.variances().of_row
        used = self.weight > 0
        omega = np.where(used, own - fitted, own + fitted)
        checkable = self.live & self.modelled & self.coverage.predictable
        checkable &= omega > CHECKABLE * own
        checkable[self.problem.constraints] &= ~used[self.problem.constraints]
        return np.where(checkable, omega, np.inf)


def wrapped(angle_rad: Floats) -> Floats:
    return (angle_rad + np.pi) % (2 * np.pi) - np.pi
