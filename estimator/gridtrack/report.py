"""From a solution to the fields of the `Estimate` that users see."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gridtrack.arrays import Bools, Floats
from gridtrack.model.columns import ACTIVE, REACTIVE, by_block
from gridtrack.model.rows import Model
from gridtrack.observability.coverage import Coverage
from gridtrack.observability.criticality import find_criticality
from gridtrack.results import BranchFlows, Observability, Residuals
from gridtrack.solvers.flows import bus_injections, terminal_flows
from gridtrack.solvers.frame import Frame
from gridtrack.solvers.solution import Solution
from gridtrack.timeline.line import Timeline


def state_fields(solution: Solution, x: Floats, valid: bool) -> dict[str, Any]:
    """The fields of an estimate that follow from the state `x`; all unknown unless `valid`."""
    model, network = solution.model, solution.model.network
    listed, node = network.buses.listed, model.node_of_bus[network.buses.listed]
    x = x if valid else np.full(len(x), np.nan)
    state = np.where(solution.coverage.known, x, np.nan)
    flow = terminal_flows(solution, x)
    injection = bus_injections(solution, x, flow)
    if network.buses.hidden:  # what hangs on one belongs to the listed bus that it is switched to
        breakers, shut = network.breakers, model.breaker_closed
        ends = breakers.from_bus[shut], breakers.to_bus[shut]
        for inner, outer in (ends, ends[::-1]):
            folded = (inner >= len(node)) & (outer < len(node)) & network.buses.has_injection[inner]
            np.add.at(injection, outer[folded], injection[inner[folded]])

    at_from, at_to = (flow * network.base_mva).reshape(-1, 2, 2).transpose(1, 2, 0)
    magnitude = model.columns.magnitudes(state)[model.terminal_node]
    # The DC model has no Q, and an open branch carries nothing whatever the voltage.
    apparent = np.hypot(flow[:, ACTIVE], 0.0 if solution.method == "dc" else flow[:, REACTIVE])
    current = np.divide(apparent, magnitude, np.zeros(len(flow)), where=apparent != 0)
    loading = np.maximum(current[::2], current[1::2]) * network.percent_per_pu
    amperes = (current * network.amperes_per_pu).reshape(-1, 2).T
    columns = [*at_from, *at_to, *amperes, loading]
    p_mw, q_mvar = (injection[listed] * network.base_mva).T
    return {
        "bus_ids": network.buses.ids[listed],
        "vm_pu": model.columns.magnitudes(state)[node],
        "va_deg": np.degrees(model.columns.angles(state)[node]),
        "p_mw": p_mw,
        "q_mvar": q_mvar,
        "flows": BranchFlows(*columns),
    }


def deviations(solution: Solution) -> Floats:
    """By listed bus: the standard deviations of its angle in radians and of its magnitude."""
    model = solution.model
    variance = np.maximum(solution.variances.of_column, 0) if solution.converged else np.nan
    by_column = np.sqrt(np.where(solution.coverage.known, variance, np.nan))
    return by_block(by_column)[model.node_of_bus[model.network.buses.listed]]


def residuals(solution: Solution, timeline: Timeline, modelled: Bools) -> Residuals:
    points, rows, time = solution.problem.points, solution.problem.meters, timeline.stamps()
    estimated, normalized = np.full((2, len(points)), np.nan)
    if solution.converged:
        predictable = (solution.coverage.predictable & modelled)[rows]
        np.divide(solution.h[rows], points.to_pu, estimated, where=predictable)
        checked = np.isfinite(solution.residual_variance[rows])
        np.multiply(solution.normalized[rows], np.sign(points.to_pu), normalized, where=checked)
    measured = np.where(np.isnan(time), np.nan, timeline.latest.sent)
    return Residuals(measured, estimated, normalized, solution.used[rows], time)


def describe_observability(frame: Frame) -> Callable[[], Observability]:
    """Put off until asked for. It holds no factor, so that an estimate stays small."""
    ids, unseen = frame.problem.points.ids, unseen_buses(frame)
    return partial(_observability, frame.model, frame.closed, frame.coverage, ids, unseen)


def _observability(
    model: Model, closed: Bools, coverage: Coverage, ids: tuple[str, ...], unseen: Bools
) -> Observability:
    bus_ids = model.network.buses.ids
    criticality = find_criticality(model, closed, coverage.usable)
    sets = [[ids[row] for row in rows if row < len(ids)] for rows in criticality.sets]
    node = model.node_of_bus[model.network.buses.listed]
    seen = np.flatnonzero(model.columns.magnitudes(coverage.known)[node])
    label = coverage.observable_island[node[seen]]
    cuts = np.cumsum(np.unique(label, return_counts=True)[1])
    islands = np.split(seen[np.argsort(label, kind="stable")], cuts)[:-1]
    return Observability(
        sorted(([bus_ids[bus] for bus in buses] for buses in islands), key=len, reverse=True),
        [bus_ids[bus] for bus in np.flatnonzero(unseen)],
        [ids[row] for row in criticality.critical if row < len(ids)],
        [names for names in sets if len(names) > 1],
    )


def unseen_buses(frame: Frame) -> Bools:
    """The listed buses that are energised, and whose angle or magnitude is unknown."""
    return (frame.coverage.energised & ~frame.known_buses)[frame.model.network.buses.listed]


def reference_notes(frame: Frame) -> list[str]:
    """Say where 0° has moved."""
    model, buses, island = frame.model, frame.model.network.buses, frame.islands.of_bus
    anchors = frame.coverage.anchors[~buses.is_reference[frame.coverage.anchors]]
    if not len(anchors):
        return []
    anchors = anchors[model.columns.angles(frame.coverage.known)[model.node_of_bus[anchors]]]
    has_reference = np.bincount(island, buses.is_reference)[island[anchors]] > 0
    return [
        f"The reference bus is out of view, so its island's angles count from bus {buses.ids[bus]}."
        for bus in anchors[has_reference]
    ]
