"""The network, a scan and an alarm as JSON values. Buses and switches go by their index."""

import numpy as np

from gridtrack.alarms import Alarm
from gridtrack.results import Suspicion
from gridtrackd.state.history import Frame, Table
from gridtrackd.web.dashboard.grid import Grid, View, rounded
from gridtrackd.web.dashboard.scenes import has_map

WORST_RESIDUALS = 8
MOST_NAMED = 50  # of one alarm's points; a silent area can have thousands


def network_view(grid: Grid) -> View:
    """It changes only when the daemon reloads its files."""
    network = grid.network
    buses, branches = network.buses, network.branches
    (from_bus, to_bus), (low_pu, high_pu) = network.switch_ends, buses.voltage_limits_pu
    changes_level = buses.base_kv[branches.from_bus] != buses.base_kv[branches.to_bus]
    return {
        "revision": grid.revision,
        "name": network.name,
        "listed": grid.listed,
        "branches": len(branches),
        "has_map": has_map(grid),
        "bus": {
            "id": grid.layout.ids["bus"],
            "label": grid.labels["bus"],
            "base_kv": rounded(buses.base_kv, 3),
            "generates": np.isin(np.arange(len(buses)), network.generators.bus),
            "infeed": buses.is_reference,
            "vm_min_pu": low_pu,
            "vm_max_pu": high_pu,
        },
        "branch": {"id": branches.ids, "label": grid.labels["branch"]},
        "switch": {
            "id": network.switch_ids,
            "label": grid.labels["switch"],
            "from": from_bus,
            "to": to_bus,
            "transformer": changes_level | (branches.tap != 1),
        },
        "open": np.flatnonzero(~network.initial_positions()),
        "cut": grid.cut_terminals(network.initial_positions()),
    }


def frame_view(grid: Grid, frame: Frame) -> View:
    column, summary = frame.columns, frame.summary
    decimals = {"vm_pu": 5, "vm_std_pu": 5, "va_deg": 2, "p_mw": 4, "q_mvar": 4}
    return {name: getattr(summary, name) for name in summary.__struct_fields__} | {
        "time": frame.time,
        "notes": list(map(grid.in_words, summary.notes)),
        "points": len(grid.points),
        "points_used": int(column["used"].sum()),
        "bus": {name: rounded(column[name], places) for name, places in decimals.items()},
        "flow": {
            "p_mw": rounded(column["p_from_mw"], 4),
            "q_mvar": rounded(column["q_from_mvar"], 4),
            "i_a": rounded(np.fmax(column["i_from_a"], column["i_to_a"]), 1),
            "loading_percent": rounded(column["loading_percent"], 1),
        },
        "dead": np.flatnonzero(~column["energised"]),
        "pseudo": np.flatnonzero(column["rests_on_pseudo"]),
        "open": np.flatnonzero(~column["closed"]),
        "cut": grid.cut_terminals(column["closed"]),
        "residuals": _worst_residuals(grid, frame),
    }


def event_view(grid: Grid, alarm: Alarm) -> View:
    view = {name: getattr(alarm, name) for name in ("id", "kind", "state", "time")}
    return view | {"message": grid.in_words(alarm.message)}


def named_by(grid: Grid, **ids: list[str]) -> list[View]:
    """References to the first of each table's ids. The files may since have lost some."""
    tables: tuple[Table, ...] = ("point", "switch", "branch", "bus")
    return [
        grid.reference(table, index[one])
        for table in tables
        for index in [grid.layout.index[table]]
        for one in ids.get(table, [])[:MOST_NAMED]
        if one in index
    ]


def alarm_view(grid: Grid, alarm: Alarm) -> View:
    named = named_by(
        grid, point=alarm.points, switch=alarm.switches, branch=alarm.branches, bus=alarm.buses
    )
    # A branch whose built-in switch is named is not named again.
    switched = {one["switch"] for one in named if one["kind"] == "switch"}
    named = [one for one in named if one["kind"] != "branch" or one["switch"] not in switched]
    acknowledged = alarm.details.get("acknowledged", False)
    return event_view(grid, alarm) | {"named": named, "acknowledged": acknowledged}


def suspicion_view(grid: Grid, last: tuple[Suspicion, float] | None, now: float) -> View | None:
    if last is None:
        return None
    return {"points": list(map(grid.in_words, last[0].points)), "age_s": now - last[1]}


def _worst_residuals(grid: Grid, frame: Frame) -> list[View]:
    normalized = frame.columns["normalized"]
    checked = np.flatnonzero(np.isfinite(normalized))
    worst = checked[np.argsort(-np.abs(normalized[checked]))[:WORST_RESIDUALS]].tolist()
    figures = ("measured", "estimated", "normalized", "used")
    return [
        grid.reference("point", point) | {name: frame.columns[name][point] for name in figures}
        for point in worst
    ]
