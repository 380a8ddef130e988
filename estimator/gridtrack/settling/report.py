"""From a solution to the fields of the `Estimate` that users see."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.compiled import Direct, kernel
from gridtrack.model.columns import ACTIVE, ANGLE, MAGNITUDE, REACTIVE, WIDTH, by_block
from gridtrack.model.points import Points
from gridtrack.model.rows import Model
from gridtrack.model.sections import OWN_INJECTION
from gridtrack.packing import Packed, unpack
from gridtrack.results import BranchFlows, Residuals
from gridtrack.solvers.directions import Rival
from gridtrack.solvers.flows import bus_injections, terminal_flows
from gridtrack.solvers.frame import Frame
from gridtrack.solvers.solution import Solution
from gridtrack.timeline.line import Timeline

_POWER_FIELDS = ("p_mw", "q_mvar", "flows")
_DEVIATION_FIELDS = ("vm_std_pu", "va_std_deg", "p_std_mw", "q_std_mvar")


class Details:
    """Builds the fields that few callers read, when they do. It keeps no factor."""

    def __init__(
        self,
        metered: Solution,
        whole: Solution,
        x: Floats,
        rivals: Sequence[Rival],
        guessed: Bools,
        modelled: Bools,
        timeline: Timeline,
        units: Points,
    ) -> None:
        """`whole` is `metered` extended over the buses that are `guessed`, and `x` is shown.

        `units` are the points as they were calibrated for `metered`.
        """
        self._metered, latest = metered.without_factor(), timeline.latest
        self._whole = self._metered if whole is metered else whole.without_factor()
        self._x, self._rivals, self._guessed, self._modelled = x, rivals, guessed, modelled
        self._readings = timeline.stamps(), latest.sent.copy(), latest.good.copy(), units

    def __call__(self, name: str) -> dict[str, Any]:
        """That field, and those that are worked out with it."""
        if name in _POWER_FIELDS:
            return power_fields(self._whole, self._x)
        if name in _DEVIATION_FIELDS:
            return _deviation_fields(self._metered, self._rivals, self._whole, self._guessed)
        return (
            _residuals(self._metered, self._modelled, *self._readings)
            if name == "residuals"
            else {}
        )


class Voltages:
    """Those of the listed buses, as far as a frame knows them."""

    def __init__(self, frame: Frame) -> None:
        self._count = len(frame.listed_nodes)
        self._tables = Packed((frame.coverage.known, frame.listed_nodes))

    def at(self, x: Floats) -> tuple[Floats, Floats]:
        vm_pu, va_deg = np.empty(self._count), np.empty(self._count)
        _read_voltages.call(self._tables, x, vm_pu, va_deg)
        return vm_pu, va_deg


def voltage_fields(solution: Solution, x: Floats) -> dict[str, Any]:
    return dict(zip(("vm_pu", "va_deg"), Voltages(solution.frame).at(x), strict=True))


@Direct
def _read_voltages(
    tables: Packed[tuple[Bools, Ints]], x: Floats, vm_pu: Floats, va_deg: Floats
) -> None:
    known, node = unpack(tables)
    for bus in range(len(node)):
        angle, magnitude = WIDTH * node[bus] + ANGLE, WIDTH * node[bus] + MAGNITUDE
        vm_pu[bus] = x[magnitude] if known[magnitude] else np.nan
        va_deg[bus] = np.degrees(x[angle]) if known[angle] else np.nan


def power_fields(solution: Solution, x: Floats) -> dict[str, Any]:
    model, network = solution.model, solution.model.network
    state = np.where(solution.coverage.known, x, np.nan)
    flow = terminal_flows(solution, x)
    injection = bus_injections(solution, x, flow)
    _fold_hidden(model, injection)

    at_from, at_to = (flow * network.base_mva).reshape(-1, 2, 2).transpose(1, 2, 0)
    magnitude = model.columns.magnitudes(state)[model.terminal_node]
    # The DC model has no Q, and an open branch carries nothing whatever the voltage.
    apparent = np.hypot(flow[:, ACTIVE], 0.0 if solution.method == "dc" else flow[:, REACTIVE])
    current = np.divide(apparent, magnitude, np.zeros(len(flow)), where=apparent != 0)
    loading = np.maximum(current[::2], current[1::2]) * network.percent_per_pu
    amperes = (current * network.amperes_per_pu).reshape(-1, 2).T
    columns = [*at_from, *at_to, *amperes, loading]
    p_mw, q_mvar = (injection[network.buses.listed] * network.base_mva).T
    return {"p_mw": p_mw, "q_mvar": q_mvar, "flows": BranchFlows(*columns)}


def _deviation_fields(
    metered: Solution, rivals: Sequence[Rival], whole: Solution, guessed: Bools
) -> dict[str, Any]:
    deviation, base_mva = _deviations(metered, rivals), metered.problem.network.base_mva
    if guessed.any():
        deviation[guessed] = _deviations(whole)[guessed]
    angle, magnitude, active, reactive = deviation.T
    columns = magnitude, np.degrees(angle), active * base_mva, reactive * base_mva
    return dict(zip(_DEVIATION_FIELDS, columns, strict=True))


def _deviations(solution: Solution, rivals: Sequence[Rival] = ()) -> Floats:
    """By listed bus, in per unit: those of the angle, the magnitude, P and Q.

    Other minima that fit about as well count by their likelihood.
    """
    model, network, coverage = solution.model, solution.model.network, solution.coverage
    listed = network.buses.listed
    if not solution.converged:
        return np.full((len(network.buses.ids[listed]), 4), np.nan)
    of_column, of_row = solution.variances.of_column, solution.variances.of_row
    for rival in rivals:
        share = rival.likelihood / (1 + sum(one.likelihood for one in rivals))
        of_column = of_column + share * (rival.x - solution.x) ** 2
        of_row = of_row + share * (model.values(rival.x, solution.frame.closed) - solution.h) ** 2
    variance = np.full((len(network.buses), 4), np.nan)
    variance[:, :2] = by_block(np.where(coverage.known, of_column, np.nan))[model.node_of_bus]
    variance[model.standing != OWN_INJECTION, 2:] = 0.0
    variance[model.bus[model.is_injection], 2 + model.half[model.is_injection]] = np.nan
    rows = np.flatnonzero(model.is_injection & coverage.predictable)
    is_held = (rows >= solution.problem.constraints.start) & solution.used[rows]
    variance[model.bus[rows], 2 + model.half[rows]] = np.where(is_held, 0.0, of_row[rows])
    _fold_hidden(model, variance[:, 2:])
    variance[np.isnan(variance[:, ANGLE]), 2:] = np.nan
    if solution.method == "dc":
        variance[:, 2 + REACTIVE] = np.nan
    return np.asarray(np.sqrt(variance[listed].clip(0)))


def _fold_hidden(model: Model, by_bus: Floats) -> None:
    """What hangs on a hidden bus belongs to the listed bus that it is switched to."""
    buses, breakers, shut = model.network.buses, model.network.breakers, model.breaker_closed
    if buses.hidden:
        ends, count = (breakers.from_bus[shut], breakers.to_bus[shut]), len(buses) - buses.hidden
        for inner, outer in (ends, ends[::-1]):
            folded = (inner >= count) & (outer < count) & buses.has_injection[inner]
            np.add.at(by_bus, outer[folded], by_bus[inner[folded]])


def _residuals(
    solution: Solution, modelled: Bools, time: Floats, sent: Floats, good: Bools, units: Points
) -> dict[str, Any]:
    _begin_residuals.call(time, sent, good, table := np.empty((3, len(time))))
    measured, estimated, normalized = table[0], table[1], table[2]
    if solution.converged:
        judged = solution.h, solution.residual_variance, solution.normalized
        masks = solution.coverage.predictable, modelled
        _read_residuals(*judged, *masks, units.offset_pu, units.to_pu, estimated, normalized)
    used = solution.used[: len(time)].copy()
    return {"residuals": Residuals(measured, estimated, normalized, used, time)}


@Direct
def _begin_residuals(time: Floats, sent: Floats, good: Bools, table: Floats) -> None:
    """The first line gets the measured values, and the others start unknown."""
    for row in range(len(time)):
        table[0, row] = sent[row] if good[row] or not np.isnan(time[row]) else np.nan
        table[1, row] = table[2, row] = np.nan


@kernel
def _read_residuals(
    h: Floats,
    variance: Floats,
    normalized_pu: Floats,
    predictable: Bools,
    modelled: Bools,
    offset_pu: Floats,
    to_pu: Floats,
    estimated: Floats,
    normalized: Floats,
) -> None:
    """As each meter would read them, so that they can be compared with what was sent."""
    for row in range(len(to_pu)):
        if predictable[row] and modelled[row]:
            estimated[row] = (h[row] - offset_pu[row]) / to_pu[row]
        if np.isfinite(variance[row]):
            normalized[row] = normalized_pu[row] * np.sign(to_pu[row])
