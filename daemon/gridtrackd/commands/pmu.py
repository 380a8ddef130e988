"""`gridtrack pmu`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from gridtrack.errors import InputError
from gridtrackd.commands.options import Positive
from gridtrackd.tools.terminal import Failure, counted, note, say

if TYPE_CHECKING:
    from gridtrackd.config.inputs import PmuSettings
    from gridtrackd.tools.pmu.bridge import Bridge


def pmu(
    config: Path,
    /,
    *,
    duration: Positive | None = None,
    list_channels: Annotated[bool, Parameter(name="--list")] = False,
) -> None:
    """Bring the IEEE C37.118 streams of a config's pmu sections onto the broker.

    Args:
        config: The TOML config file.
        duration: Stop after this many seconds.
        list_channels: Only list each stream's channels, by the names that the config takes.
    """
    from gridtrackd.config.grid import load_grid, with_lines
    from gridtrackd.config.settings import load_settings
    from gridtrackd.tools.foreground import run_until_stopped
    from gridtrackd.tools.pmu.bridge import Bridge

    settings = load_settings(config)
    if not settings.pmu:
        raise InputError(f"{config}: there is no [[pmu]] section")
    if list_channels:
        for source in settings.pmu:
            run_until_stopped(_list(source))
        return
    with with_lines(config):
        load_grid(settings, note)  # refuses unknown ids
        for number, source in enumerate(settings.pmu, 1):
            if not (source.points or source.switches):
                raise InputError(f"[[pmu]] {number} points: is required; --list shows the channels")
    bridge = Bridge(settings)
    run_until_stopped(_run(bridge, duration))
    note(f"{counted(bridge.sent, 'scan')} sent; {bridge.dropped:,} dropped for want of a broker.")


async def _run(bridge: "Bridge", duration_s: float | None) -> None:
    import asyncio
    from contextlib import suppress

    with suppress(TimeoutError):
        await asyncio.wait_for(bridge.run(), duration_s)


async def _list(source: "PmuSettings") -> None:
    from gridtrackd.tools.pmu.client import Conversation, explain
    from gridtrackd.tools.pmu.frames import FrameError

    address = f"{source.host}:{source.port}"
    try:
        async with Conversation(source, note) as conversation:
            layout = await conversation.layout()
    except (FrameError, OSError, UnicodeError) as error:
        raise Failure(f"{address}: {explain(error)}") from None
    rate = layout.rate if layout.rate >= 0 else -1 / layout.rate
    say(f"{address}: {counted(len(layout.stations), 'station')}, {rate:g} frames a second", "bold")
    for station in layout.stations:
        for phasor in station.phasors:
            name, kind = (
                f"{station.name}/{phasor.name}",
                "current" if phasor.is_current else "voltage",
            )
            say(f"{name}.abs  {name}.deg  {kind}")
        for names, kind in ((station.analogs, "analog"), (station.digitals, "digital")):
            for name in filter(None, names):
                say(f"{station.name}/{name}  {kind}")
