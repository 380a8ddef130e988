"""What the page draws, as JSON values. Buses and switches are referred to by their index."""

from typing import Any

import numpy as np

from gridtrack.alarms import Alarm
from gridtrack.arrays import Floats
from gridtrack.model.points import Points, point_bus, point_switch
from gridtrack.network.model import Network
from gridtrack.results import Estimate, Suspicion
from gridtrackd.web.dashboard.layout import lay_out

WORST_RESIDUALS = 8
MOST_MARKS = 50  # of one alarm's points; a silent area can have thousands
_BREAKER_LENGTH = 0.6  # of a branch's, so that a substation draws as a cluster

View = dict[str, Any]


def network_view(network: Network) -> View:
    """The one-line diagram: it changes only when the daemon reloads its files."""
    buses, branches = network.buses, network.branches
    from_bus, to_bus = network.switch_ends
    is_branch = np.arange(len(from_bus)) < len(branches)
    position = lay_out(len(buses), from_bus, to_bus, np.where(is_branch, 1.0, _BREAKER_LENGTH))
    changes_level = buses.base_kv[branches.from_bus] != buses.base_kv[branches.to_bus]
    return {
        "name": network.name,
        "listed": len(buses) - buses.hidden,
        "branches": len(branches),
        "bus": {
            "id": buses.ids,
            "x": _rounded(position.real, 3),
            "y": _rounded(position.imag, 3),
            "base_kv": _rounded(buses.base_kv, 3),
            "generates": np.isin(np.arange(len(buses)), network.generators.bus).tolist(),
        },
        "switch": {
            "id": network.switch_ids,
            "from": from_bus.tolist(),
            "to": to_bus.tolist(),
            "closed": network.initial_positions().tolist(),
            "transformer": (changes_level | (branches.tap != 1)).tolist(),
        },
    }


def estimate_view(network: Network, points: Points, estimate: Estimate) -> View:
    return {
        "time": estimate.time,
        "settled": estimate.settled,
        "observable": estimate.observable,
        "objective": estimate.objective,
        "threshold": estimate.threshold,
        "dof": estimate.dof,
        "method": estimate.method,
        "notes": estimate.notes,
        "points": len(points),
        "points_used": int(estimate.residuals.used.sum()),
        "bus": {
            "vm_pu": _rounded(estimate.vm_pu, 5),
            "vm_std_pu": _rounded(estimate.vm_std_pu, 5),
            "va_deg": _rounded(estimate.va_deg, 2),
            "p_mw": _rounded(estimate.p_mw, 4),
            "q_mvar": _rounded(estimate.q_mvar, 4),
        },
        "flow": {
            "p_mw": _rounded(estimate.flows.p_from_mw, 4),
            "q_mvar": _rounded(estimate.flows.q_from_mvar, 4),
        },
        "dead": np.flatnonzero(~estimate.energised).tolist(),
        "pseudo": np.flatnonzero(estimate.rests_on_pseudo).tolist(),
        "open": np.flatnonzero(~estimate.closed).tolist(),
        "residuals": _worst_residuals(network, points, estimate),
        "alarms": [
            alarm_view(alarm) | _alarm_places(network, points, alarm) for alarm in estimate.alarms
        ],
    }


def alarm_view(alarm: Alarm) -> View:
    return {name: getattr(alarm, name) for name in ("id", "kind", "state", "time", "message")}


def suspicion_view(last: tuple[Suspicion, float] | None, now: float) -> View | None:
    return {"points": last[0].points, "age_s": now - last[1]} if last else None


def _alarm_places(network: Network, points: Points, alarm: Alarm) -> View:
    # An alarm restored from the state file can name what the files have since lost.
    named = [points.index[name] for name in alarm.points if name in points.index]
    return {
        "points": _point_places(network, points, named[:MOST_MARKS]),
        "switches": [network.switch_index[s] for s in alarm.switches if s in network.switch_index],
        "buses": [network.bus_index[bus] for bus in alarm.buses if bus in network.bus_index],
    }


def _point_places(network: Network, points: Points, indices: list[int]) -> list[View]:
    """Where each meter sits: its bus, and the switch whose flow it measures, or -1."""
    kind, element = points.kind[indices], points.element[indices]
    buses, switches = point_bus(network, kind, element), point_switch(network, kind, element)
    return [
        {"id": points.ids[index], "bus": int(bus), "switch": int(switch)}
        for index, bus, switch in zip(indices, buses, switches, strict=True)
    ]


def _worst_residuals(network: Network, points: Points, estimate: Estimate) -> list[View]:
    residuals = estimate.residuals
    checked = np.flatnonzero(np.isfinite(residuals.normalized))
    worst = checked[np.argsort(-np.abs(residuals.normalized[checked]))[:WORST_RESIDUALS]].tolist()
    return [
        place
        | {
            "measured": float(residuals.measured[index]),
            "estimated": float(residuals.estimated[index]),
            "normalized": float(residuals.normalized[index]),
            "used": bool(residuals.used[index]),
        }
        for index, place in zip(worst, _point_places(network, points, worst), strict=True)
    ]


def _rounded(values: Floats, decimals: int) -> list[float]:
    rounded: list[float] = np.round(values, decimals).tolist()
    return rounded
