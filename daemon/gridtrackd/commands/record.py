"""`gridtrack record`."""

import math
import time
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from gridtrack.errors import InputError
from gridtrackd.commands.options import Count, Positive
from gridtrackd.tools.new_files import refuse_existing
from gridtrackd.tools.terminal import Failure, counted, note, progress

if TYPE_CHECKING:
    from gridtrackd.config.settings import Settings

_FLUSH_S = 0.2


def record(
    config: Path, file: Path, /, *, duration: Positive | None = None, messages: Count | None = None
) -> None:
    """Save every message that the daemon would take in, with its arrival time, as JSON Lines.

    Args:
        config: The TOML config file.
        file: The recording to write. It must not exist.
        duration: Stop after this many seconds.
        messages: Stop after this many messages.
    """
    from gridtrackd.config.settings import load_settings
    from gridtrackd.tools import recording
    from gridtrackd.tools.foreground import run_until_stopped

    settings = load_settings(config)
    refuse_existing([file])
    try:
        output = file.open("xb")
    except OSError as error:
        raise InputError(f"{file}: cannot be written: {error.strerror}") from None
    try:
        with output:
            run_until_stopped(_save(settings, output, duration or math.inf, messages or math.inf))
            if output.tell():
                output.write(recording.time_line(time.time()))
    except OSError as error:
        raise Failure(f"{file}: cannot be written: {error.strerror}") from None
    finally:
        if not file.stat().st_size:  # never connected, and an empty file would block the next try
            file.unlink()


async def _save(settings: "Settings", output: BinaryIO, duration_s: float, most: float) -> None:
    import asyncio
    from contextlib import suppress

    from gridtrackd.config.filters import covers, without_overlap
    from gridtrackd.ingest.commands import command_behind
    from gridtrackd.ingest.events import Message, Request
    from gridtrackd.ingest.fields import Refused
    from gridtrackd.ingest.sparkplug.host import Host
    from gridtrackd.ingest.topics import command_topic, subscriptions
    from gridtrackd.mqtt import client as mqtt_client
    from gridtrackd.mqtt.connection import Connection
    from gridtrackd.tools import recording
    from gridtrackd.tools.foreground import with_broker

    clock = asyncio.get_running_loop().time
    # A command from the dashboard never passes the broker, but its result does.
    commands = command_topic(settings)
    results = f"{commands}/result"
    filters = without_overlap([*subscriptions(settings), results])
    arrived: list[Message] = []
    saved, started_at = 0, math.inf
    # Sparkplug data cannot be read without the birth before them, so the recorder asks for one.
    host, requests = Host(settings), list[Request]()
    sparkplug = [source.topic for source in settings.input if source.format == "sparkplug"]

    def receive(topic: str, payload: bytes, retained: bool) -> None:
        if topic == results:
            if command := command_behind(payload):
                receive(commands, command, retained)
        elif saved + len(arrived) < most:
            arrived.append(Message(topic, payload, time.time(), retained))
            if any(covers(wanted, topic) for wanted in sparkplug):
                with suppress(Refused):
                    requests.extend(one for one in host.read(arrived[-1]) if type(one) is Request)

    def write() -> None:
        nonlocal saved
        output.writelines(map(recording.message_line, arrived))
        output.flush()
        saved += len(arrived)
        arrived.clear()
        done = max((clock() - started_at) / duration_s, saved / most)
        bar.update(task, completed=done, description=f"{counted(saved, 'message')} saved")

    async def listen(client: Connection) -> None:
        nonlocal started_at
        await mqtt_client.subscribe(client, filters, optional=[commands, results])
        requests.extend(host.call_roll(time.time()))
        if started_at == math.inf:
            started_at = clock()
            output.write(recording.header_line())
            note(f"Recording {', '.join(filters)}. Ctrl-C stops it.")
        # The receiver takes every message, so this only ever raises, when the connection ends.
        lost = asyncio.ensure_future(anext(client.messages))
        try:
            while saved < most and (left_s := started_at + duration_s - clock()) > 0:
                while requests:
                    await client.publish(*requests.pop())
                if (await asyncio.wait([lost], timeout=min(left_s, _FLUSH_S)))[0]:
                    lost.result()
                write()
        finally:
            lost.cancel()
            write()

    with progress() as bar:
        task = bar.add_task(
            "0 messages saved", total=1 if min(duration_s, most) < math.inf else None
        )
        await with_broker(settings.mqtt, listen, receive)
