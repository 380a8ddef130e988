"""From a fit to the `Estimate` that users see, and the alarms on what it could not see."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gridtrack.alarms import Alarm, name_some
from gridtrack.arrays import Bools, Floats
from gridtrack.model.rows import Model
from gridtrack.observability.coverage import Coverage
from gridtrack.observability.criticality import find_criticality
from gridtrack.results import BranchFlows, Observability, Residuals
from gridtrack.solvers.fit import Fit
from gridtrack.solvers.flows import bus_injections, terminal_flows
from gridtrack.timeline.latest import Latest


def state_fields(fit: Fit, x: Floats, valid: bool) -> dict[str, Any]:
    """The fields of an estimate that follow from the state `x`; all unknown unless `valid`."""
    model, network = fit.model, fit.problem.network
    listed, node = network.buses.listed, model.node_of_bus[network.buses.listed]
    x = x if valid else np.full(len(x), np.nan)
    state = np.where(fit.coverage.known, x, np.nan).reshape(-1, 2)
    flow = terminal_flows(fit, x)
    injection = bus_injections(fit, x, flow)
    # What hangs on a hidden bus belongs to the listed bus that it is switched to.
    ends = (
        network.breakers.from_bus[model.breaker_closed],
        network.breakers.to_bus[model.breaker_closed],
    )
    for inner, outer in (ends, ends[::-1]):
        folded = (inner >= len(node)) & (outer < len(node)) & network.buses.has_injection[inner]
        np.add.at(injection, outer[folded], injection[inner[folded]])

    flow_mw, injection_mw = flow * network.base_mva, injection[listed] * network.base_mva
    return {
        "bus_ids": network.buses.ids[listed],
        "vm_pu": state[node, 1],
        "va_deg": np.degrees(state[node, 0]),
        "p_mw": injection_mw[:, 0],
        "q_mvar": injection_mw[:, 1],
        "flows": BranchFlows(*flow_mw[0::2].T, *flow_mw[1::2].T),
    }


def deviations(fit: Fit) -> Floats:
    """By listed bus: the standard deviations of its angle in radians and of its magnitude."""
    variance = np.maximum(fit.variances().of_column, 0) if fit.solved else np.nan
    by_block = np.sqrt(np.where(fit.coverage.known, variance, np.nan)).reshape(-1, 2)
    return by_block[fit.model.node_of_bus[fit.problem.network.buses.listed]]


def residuals(fit: Fit, latest: Latest) -> Residuals:
    points = latest.points
    rows, reported = slice(len(points)), np.isfinite(latest.time)
    estimated, normalized = np.full((2, len(points)), np.nan)
    if fit.solved:
        predictable = (fit.coverage.predictable & fit.modelled)[rows]
        np.divide(fit.h[rows], points.to_pu, estimated, where=predictable)
        omega = fit.residual_variance()[rows]
        signed = fit.residual[rows] * np.sign(points.to_pu)
        np.divide(signed, np.sqrt(omega), normalized, where=np.isfinite(omega))
    return Residuals(
        measured=np.where(reported, latest.value / points.to_pu, np.nan),
        estimated=estimated,
        normalized=normalized,
        used=fit.weight[rows] > 0,
        time=np.where(reported, latest.time, np.nan),
    )


def describe_observability(fit: Fit) -> Callable[[], Observability]:
    """Put off until asked for, on the fit's arrays as they are now."""
    ids = fit.problem.points.ids
    return partial(_observability, fit.model, fit.closed, fit.coverage, ids, unseen_buses(fit))


def _observability(
    model: Model, closed: Bools, coverage: Coverage, ids: tuple[str, ...], unseen: Bools
) -> Observability:
    bus_ids = model.network.buses.ids
    criticality = find_criticality(model, closed, coverage.usable)
    sets = [[ids[row] for row in rows if row < len(ids)] for rows in criticality.sets]
    node = model.node_of_bus[model.network.buses.listed]
    seen = np.flatnonzero(coverage.known[2 * node + 1])
    label = coverage.observable_island[node[seen]]
    cuts = np.cumsum(np.unique(label, return_counts=True)[1])
    islands = np.split(seen[np.argsort(label, kind="stable")], cuts)[:-1]
    return Observability(
        sorted(([bus_ids[bus] for bus in buses] for buses in islands), key=len, reverse=True),
        [bus_ids[bus] for bus in np.flatnonzero(unseen)],
        [ids[row] for row in criticality.critical if row < len(ids)],
        [names for names in sets if len(names) > 1],
    )


def unseen_buses(fit: Fit) -> Bools:
    """The listed buses that are energised, and whose angle or magnitude is unknown."""
    return (fit.coverage.energised & ~fit.known_buses)[fit.problem.network.buses.listed]


def unobservable_findings(fit: Fit, external: Bools) -> list[Alarm]:
    """A neighbour's buses are not expected to be in view, so they raise no alarm."""
    ids, unseen = fit.problem.network.buses.ids, unseen_buses(fit)
    buses = [ids[bus] for bus in np.flatnonzero(unseen & ~external[: len(unseen)])]
    if not buses:
        return []
    which = f"bus {buses[0]}" if len(buses) == 1 else f"buses {name_some(buses)}"
    message = (
        f"The points in service do not determine the voltage of {which}. "
        "`gridtrack observe` lists meters that would."
    )
    return [Alarm("unobservable", message, buses=buses)]


def stale_findings(latest: Latest, expired: Bools, active: list[Alarm]) -> list[Alarm]:
    """Points that expire together share an alarm. If only some return, the rest get a new one."""
    points, unnamed, findings = latest.points, expired.copy(), []
    for alarm in active:
        if alarm.kind == "stale":
            rows = [points.index[name] for name in alarm.points if name in points.index]
            if rows and unnamed[rows].all():
                findings.append(alarm)
                unnamed[rows] = False
    if names := [points.ids[row] for row in np.flatnonzero(unnamed)]:
        subject = f"Point {names[0]} has" if len(names) == 1 else f"Points {name_some(names)} have"
        message = f"{subject} stopped reporting; the last readings are left out of the estimate."
        details = {"last_reading_time": float(latest.time[unnamed].max())}
        findings.append(Alarm("stale", message, points=names, details=details))
    return findings


def state_notes(fit: Fit) -> list[str]:
    """Say where 0° has moved, and where a dead bus shows a voltage."""
    buses, coverage = fit.problem.network.buses, fit.coverage
    anchors = coverage.anchors[coverage.known[2 * fit.model.node_of_bus[coverage.anchors]]]
    anchors = anchors[~buses.is_reference[anchors]]
    has_reference = (
        np.bincount(fit.islands.of_bus, buses.is_reference)[fit.islands.of_bus[anchors]] > 0
    )
    notes = [
        f"The reference bus is out of view, so its island's angles count from bus {buses.ids[bus]}."
        for bus in anchors[has_reference]
    ]
    if coverage.energised.all():
        return notes
    if names := [buses.ids[bus] for bus in np.unique(fit.model.bus[fit.lit_but_dead])]:
        notes.append(f"No source reaches bus {name_some(names)}, yet a voltage is read there.")
    return notes
