"""`gridtrack simulate`."""

import math
import re
import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter
from cyclopts.validators import Number

from gridtrack.errors import InputError
from gridtrackd.commands.options import Count, Positive
from gridtrackd.tools.terminal import Failure, counted, note, progress

if TYPE_CHECKING:
    from gridtrackd.config.settings import MqttSettings
    from gridtrackd.tools.pmu.server import SimulatedStream
    from gridtrackd.tools.simulator import Fault, FaultKind, Simulator

Faults = Annotated[tuple[str, ...], Parameter(group="Faults", show_default=False)]

_SECONDS = r"\d+(?:\.\d+)?"
_TIMED = re.compile(rf"(?P<ids>.*)@(?P<start>{_SECONDS})(?:-(?P<end>{_SECONDS}))?", re.DOTALL)


def simulate(
    config: Path,
    /,
    *areas: Path,
    rate: Positive = 1.0,
    duration: Positive | None = None,
    scans: Count | None = None,
    singly: bool = False,
    pmu: bool = False,
    seed: Annotated[int, Parameter(validator=Number(gte=0))] = 0,
    noise: Annotated[float, Parameter(validator=Number(gte=0, lte=1e6))] = 1.0,
    load_swing: Annotated[float, Parameter(validator=Number(gte=0, lte=1))] = 0.03,
    gross_error: Faults = (),
    error_sigmas: Annotated[
        float, Parameter(group="Faults", validator=Number(gt=-math.inf, lt=math.inf))
    ] = 20.0,
    switch: Faults = (),
    misreport: Faults = (),
    silence: Faults = (),
    bias: Faults = (),
    tap: Faults = (),
    spoil: Faults = (),
) -> None:
    """Publish telemetry from a power flow over a moving load, with faults on request.

    A fault is one or more ids, separated by commas, and when it acts: `pf7` throughout, `pf7@10`
    from second 10 on, `pf7@10-20` from second 10 until second 20. Each option can be repeated.

    Args:
        config: The TOML config file.
        areas: Configs of further daemons on the same network and broker, fed from the same flow.
        rate: Scans a second.
        duration: Stop after this many seconds.
        scans: Stop after this many scans.
        singly: Send a message for each reading, instead of one batch a scan.
        pmu: Serve the points of the config's pmu sections as IEEE C37.118 streams on loopback.
        seed: The same seed gives the same readings.
        noise: The noise's deviation, in multiples of each point's sigma.
        load_swing: How far the loads move either way, as a share of the case's.
        gross_error: Points that read wrongly.
        error_sigmas: The size of a gross error, in multiples of the point's sigma.
        switch: Switches that really change position, and report it.
        misreport: Switches that report the position they are not in.
        silence: Buses whose points send nothing.
        bias: Points that read 2.5 sigma too high.
        tap: Branches whose ratio rises by about 0.025. Only a `tap` point reports it.
        spoil: Branches whose reactance is 30% above the file's.
    """
    from gridtrackd.config.settings import load_settings
    from gridtrackd.tools.areas import load_areas
    from gridtrackd.tools.foreground import run_until_stopped
    from gridtrackd.tools.pmu.server import SimulatedStream
    from gridtrackd.tools.simulator import NoPowerFlow, Simulator

    mqtt, network, points, audience = load_areas([config, *areas])
    simulator = Simulator(network, points, seed=seed, load_swing=load_swing, noise=noise)
    asked: dict[FaultKind, tuple[str, ...]] = {
        "gross_error": gross_error,
        "switch": switch,
        "misreport": misreport,
        "silence": silence,
        "bias": bias,
        "tap": tap,
        "spoil": spoil,
    }
    for kind, texts in asked.items():
        for text in texts:
            try:
                simulator.add(_parse_fault(simulator, kind, text, error_sigmas))
            except InputError as error:
                raise InputError(f"--{kind.replace('_', '-')} {text}: {error}") from None
    streams = (
        [SimulatedStream(one, points, rate) for one in load_settings(config).pmu] if pmu else []
    )
    if pmu and not streams:
        raise InputError(f"--pmu: {config} has no [[pmu]] section")
    limits = scans or math.inf, duration or math.inf
    try:
        run_until_stopped(_send(simulator, mqtt, audience, streams, rate, *limits, singly))
    except NoPowerFlow as error:
        raise Failure(f"{error}; check the case, --load-swing and --switch") from None


def _parse_fault(simulator: "Simulator", kind: "FaultKind", text: str, sigmas: float) -> "Fault":
    from gridtrackd.tools.simulator import Fault

    known = simulator.ids_for(kind)[1]  # an id may itself hold @ or a comma
    ids, start_s, end_s = text, 0.0, math.inf
    if text not in known and "@" in text:
        if not (timed := _TIMED.fullmatch(text)):
            raise InputError("after @ give the seconds as START or START-END")
        ids, start_s, end_s = timed["ids"], float(timed["start"]), float(timed["end"] or "inf")
        if end_s <= start_s:
            raise InputError("the end must come after the start")
    targets = (ids,) if ids in known else tuple(name.strip() for name in ids.split(","))
    return Fault(kind, targets, start_s, end_s, sigmas)


async def _send(
    simulator: "Simulator",
    mqtt: "MqttSettings",
    audience: dict[str, tuple[str, ...]],
    streams: list["SimulatedStream"],
    rate: float,
    scans: float,
    duration_s: float,
    singly: bool,
) -> None:
    import asyncio

    from aiomqtt import Client

    from gridtrackd.tools.foreground import with_broker
    from gridtrackd.tools.pmu.server import HOST, serving
    from gridtrackd.tools.simulator import publish

    clock = asyncio.get_running_loop().time
    total = min(scans, duration_s * rate)
    sent, end_at = 0, math.inf
    served_points = {point for stream in streams for point in stream.settings.points}
    served_switches = {switch for stream in streams for switch in stream.settings.switches}
    audience = {
        prefix: tuple(point for point in ids if point not in served_points)
        for prefix, ids in audience.items()
    }
    closed: dict[str, bool] = {}

    async def send_scans(client: Client) -> None:
        nonlocal sent, end_at
        simulator.report_every_switch()
        due_at = -math.inf
        while sent < total and clock() < end_at:
            scan = await asyncio.to_thread(simulator.scan, sent / rate)
            await asyncio.sleep(max(due_at - clock(), 0))
            # A scan that is late moves the schedule, so that no burst follows it.
            due_at = (due_at if clock() - due_at < 0.5 / rate else clock()) + 1 / rate
            end_at = min(end_at, clock() + duration_s)
            closed.update(scan.positions)
            now = time.time()
            for stream in streams:
                stream.send(now, scan.values, closed)
            positions = {k: on for k, on in scan.positions.items() if k not in served_switches}
            for prefix, ids in audience.items():
                own = {point: scan.values[point] for point in ids if point in scan.values}
                await publish(
                    client, prefix, replace(scan, values=own, positions=positions), singly=singly
                )
            for fault in simulator.faults:
                if (acts := fault.acts_at(sent / rate)) != fault.acts_at((sent - 1) / rate):
                    what = f"{fault.kind.replace('_', ' ')} on {', '.join(fault.targets)}"
                    note(f"{sent / rate:g} s: {what} {'begins' if acts else 'ends'}")
            sent += 1
            bar.update(task, completed=sent, description=f"{counted(sent, 'scan')} sent")

    points = counted(len(simulator.points), "point")
    prefixes = " and ".join(f"{prefix}/" for prefix in audience)
    note(f"Sending {points}, {rate:g}/s, to {mqtt.host}:{mqtt.port} under {prefixes}.")
    for stream in streams:
        served = counted(len(stream.settings.points), "point")
        note(f"{served} of them as IEEE C37.118 on {HOST}:{stream.settings.port} instead.")
    with progress() as bar:
        task = bar.add_task("0 scans sent", total=math.ceil(total) if total < math.inf else None)
        async with serving(streams):
            await with_broker(mqtt, send_scans)
