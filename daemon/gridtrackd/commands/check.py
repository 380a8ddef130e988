"""`gridtrack check`."""

from pathlib import Path
from typing import TYPE_CHECKING

import gridtrack
from gridtrack.alarms import name_some
from gridtrackd.commands.options import Positive
from gridtrackd.tools.terminal import Failure, counted, note, say

if TYPE_CHECKING:
    from gridtrack.arrays import Floats
    from gridtrack.results import Estimate
    from gridtrack.tracker import Tracker

_MOST_NAMES = 30


def check(
    grid: Path,
    /,
    *,
    points: Path | None = None,
    switches: Path | None = None,
    sparkplug: Positive | None = None,
) -> None:
    """Validate a config and its files, and report what its points can observe.

    It connects to the broker only for --sparkplug.

    Args:
        grid: A TOML config, or a network file.
        points: The points table, in place of the config's or the network file's measurements.
        switches: A table of breakers, in place of the config's.
        sparkplug: Instead, listen this many seconds and list the metrics of live Sparkplug nodes.
    """
    if sparkplug:
        _list_metrics(grid, sparkplug)
        return
    note("Checking. The first run compiles the estimator, which can take a minute.")
    import numpy as np

    from gridtrackd.commands.outcome import is_usable
    from gridtrackd.config.grid import (
        external_buses,
        load_grid,
        settings_for,
        with_lines,
    )
    from gridtrackd.config.plan import doubts_about_sigma
    from gridtrackd.config.settings import ignored_variables
    from gridtrackd.mqtt.client import tls_context

    settings = settings_for(grid, points=points, switches=switches)
    for remark in ignored_variables():
        note(remark)
    tls_context(settings.mqtt)
    with with_lines(grid):
        files = load_grid(settings, note)
    network, plan, tracker = files.network, files.points, files.tracker()
    sizes = {
        "bus": len(network.buses) - network.buses.hidden,
        "branch": len(network.branches),
        "breaker": len(network.breakers),
        "point": len(plan),
    }
    say(f"{grid} is valid.", "bold green")
    say(", ".join(counted(count, noun) for noun, count in sizes.items() if count) + ".")

    estimate, readings = _rehearse(tracker)
    ids = np.array(estimate.bus_ids)
    unknown = np.isnan(estimate.vm_pu + estimate.va_deg)
    _list("Dead, with no path to a source", ids[~estimate.energised].tolist(), "bus")
    if any(alarm.kind == "diverged" for alarm in estimate.alarms):
        raise Failure("observability is unknown: the estimate diverged on noise-free readings")
    _list("Known only through pseudo-measurements", ids[estimate.rests_on_pseudo].tolist(), "bus")
    if estimate.observable:
        say(f"Observable, with {counted(estimate.dof, 'degree')} of freedom.", "green")
    unknown &= estimate.energised
    external = external_buses(settings, network)[network.buses.listed]
    _list("Unobservable", ids[unknown & ~external].tolist(), "bus")
    _list("External, with no values yet", ids[unknown & external].tolist(), "bus")
    _list("Critical, so an error there cannot be seen", estimate.critical_points, "point")
    if is_usable(estimate) and not estimate.critical_points:
        say("No critical points: other points check each one.", "green")
    for remark in (*estimate.notes, *doubts_about_sigma(network, plan, readings)):
        say(remark, "yellow")
    is_dc = settings.estimator.method == "dc"
    advice = "method dc ignores losses, so widen the sigmas" if is_dc else "check zero_injection"
    for alarm in estimate.alarms:
        if alarm.kind in ("bad_data", "topology"):
            say(f"Noise-free readings alarm; {advice}. {alarm.message}", "yellow")
    if not is_usable(estimate):
        raise Failure("no bus can be estimated from these points")


def _list_metrics(config: Path, duration_s: float) -> None:
    from gridtrackd.config.settings import load_settings
    from gridtrackd.tools.foreground import run_until_stopped
    from gridtrackd.tools.sparkplug_survey import list_metrics

    run_until_stopped(list_metrics(load_settings(config), duration_s))


def _rehearse(tracker: "Tracker") -> tuple["Estimate", "Floats"]:
    """Estimate from what the points would read, without noise, at the case's operating point."""
    import numpy as np

    from gridtrack.model.truth import true_readings
    from gridtrack.network.power_flow import power_flow

    network, points = tracker.network, tracker.points
    flow = power_flow(network)
    if not flow.converged:
        note("The case's power flow does not converge, so this check takes it without load.")
        flow = power_flow(network, load_scale=0.0)
    voltage, injection = np.nan_to_num(flow.voltage, nan=1.0), np.nan_to_num(flow.injection_pu)
    values = true_readings(network, points, voltage, network.initial_positions(), injection)
    tracker.take(gridtrack.Readings.of(np.arange(len(points)), values, 0.0))
    return tracker.settle(), values


def _list(title: str, names: list[str], noun: str) -> None:
    if names:
        say(f"{title} ({counted(len(names), noun)}): {name_some(names, _MOST_NAMES)}.", "yellow")
