"""The connection to one unit or concentrator: ask for its layout, take its data, reconnect."""

import asyncio
import os
import time
from collections.abc import Callable

from gridtrack.errors import suggestion
from gridtrackd.config.inputs import PmuSettings
from gridtrackd.output.logs import Allowance
from gridtrackd.tools.pmu.channels import Channel, Sample, Sampler, channels
from gridtrackd.tools.pmu.frames import Command, Frame, FrameError, Kind, Splitter, command_frame
from gridtrackd.tools.pmu.layout import Layout, read_layout
from gridtrackd.tools.terminal import counted, note

_FIRST_WAIT_S, _LONGEST_WAIT_S = 0.1, 5.0
_READ_BYTES = 65_536
_CONFIG_2_PATIENCE = 0.4  # of `silence_s`; then configuration 1 is asked for


class Conversation:
    """One connection, from the request for the layout on."""

    def __init__(self, settings: PmuSettings, tell: Callable[[str], None]) -> None:
        self._settings, self._tell = settings, tell
        self._splitter = Splitter()
        self._frames: list[Frame] = []  # the next one last

    async def __aenter__(self) -> "Conversation":
        async with asyncio.timeout(self._settings.silence_s):
            address = self._settings.host, self._settings.port
            self._reader, self._writer = await asyncio.open_connection(*address)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._writer.close()

    def command(self, command: Command) -> None:
        self._writer.write(command_frame(self._settings.id, command, time.time()))

    async def layout(self) -> Layout:
        patience_s = _CONFIG_2_PATIENCE * self._settings.silence_s
        self.command(Command.SEND_CONFIG_2)
        try:
            return read_layout((await self.next_of(patience_s, Kind.CONFIG_2)).body)
        except TimeoutError:
            self.command(Command.SEND_CONFIG_1)
        try:
            return read_layout((await self.next_of(patience_s, Kind.CONFIG_1, Kind.CONFIG_2)).body)
        except TimeoutError:
            raise FrameError("it sends no configuration; check [[pmu]] id") from None

    async def next_of(self, patience_s: float, *kinds: Kind) -> Frame:
        async with asyncio.timeout(patience_s):
            while True:
                while self._frames:
                    if (frame := self._frames.pop()).kind in kinds:
                        return frame
                if not (data := await self._reader.read(_READ_BYTES)):
                    raise FrameError("it closed the connection")
                damaged_before = self._splitter.damaged
                self._frames = self._splitter.feed(data)[::-1]
                if self._splitter.damaged > damaged_before:
                    self._tell("a frame failed its checksum, and is left out")


class Unit:
    """`deliver` gets each sample, and None when the stream has ended."""

    def __init__(self, settings: PmuSettings, deliver: Callable[[Sample | None], None]) -> None:
        self._settings, self._deliver = settings, deliver
        self._allowance = Allowance(burst=20, per_s=0.2)
        self._problem: str | None = None
        self._wait_s = _FIRST_WAIT_S

    async def run(self) -> None:
        while True:
            try:
                async with Conversation(self._settings, self._tell) as conversation:
                    await self._follow(conversation)
            except (FrameError, OSError, UnicodeError) as error:
                if (problem := explain(error)) != self._problem:
                    self._tell(f"{problem}; reconnecting")
                self._problem = problem
            self._deliver(None)
            await asyncio.sleep(self._wait_s)
            self._wait_s = min(2 * self._wait_s, _LONGEST_WAIT_S)

    async def _follow(self, conversation: Conversation) -> None:
        layout = await conversation.layout()
        sampler, was_changing = self._sampler(layout), False
        conversation.command(Command.START)
        while True:
            patience_s = self._settings.silence_s + max(-layout.rate, 0)
            frame = await conversation.next_of(patience_s, Kind.DATA, Kind.CONFIG_2)
            if frame.kind == Kind.CONFIG_2:  # some units repeat it, or send a new one unasked
                former, layout = layout, read_layout(frame.body)
                sampler = sampler if layout == former else self._sampler(layout)
                continue
            sample = sampler.read(frame)
            if was_changing and not sample.config_changes:
                raise FrameError("its configuration has changed")
            was_changing, self._problem, self._wait_s = sample.config_changes, None, _FIRST_WAIT_S
            self._deliver(sample)

    def _sampler(self, layout: Layout) -> Sampler:
        known, wanted = channels(layout), dict[str, Channel]()
        for name in (*self._settings.points.values(), *self._settings.switches.values()):
            if channel := known.get(name):
                wanted[name] = channel
            elif name in known:
                self._tell(f"several channels are named {name!r}; name the station by its id")
            else:
                self._tell(f"it has no channel {name!r}{suggestion(name, known)}")
        if not wanted:
            raise FrameError("it has none of the channels in [[pmu]]; --list shows those it has")
        stations = counted(len(layout.stations), "station")
        self._tell(f"taking {counted(len(wanted), 'value')} from {stations}")
        return Sampler(layout, wanted, self._settings.time_error_s)

    def _tell(self, text: str) -> None:
        if self._allowance.spend() is not None:
            note(f"{self._settings.host}:{self._settings.port}: {text}")


def explain(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "it is silent"
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno)
    return str(error)
