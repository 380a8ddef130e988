"""Serves simulated scans as the streams that a config's `[[pmu]]` sections describe."""

import asyncio
import contextlib
import math
import time
from collections.abc import AsyncIterator, Mapping, Sequence

from gridtrack.errors import InputError
from gridtrack.model.points import Points
from gridtrackd.config.inputs import PmuSettings
from gridtrackd.tools.pmu import layout as formats
from gridtrackd.tools.pmu.channels import PARTS
from gridtrackd.tools.pmu.client import explain
from gridtrackd.tools.pmu.frames import Command, Frame, FrameError, Kind, Splitter
from gridtrackd.tools.pmu.layout import BITS_A_WORD, Layout, Phasor, Station, write_layout

HOST = "127.0.0.1"

_TIME_BASE = 1_000_000
_FORMAT = formats.POLAR | formats.FLOAT_PHASORS | formats.FLOAT_ANALOGS | formats.FLOAT_FREQUENCY
_ABSENT_DATA = 0x8000  # STAT
_MOST_UNSENT_BYTES = 4_000_000  # a client this far behind is hung up on
_CONFIG_OF = {Command.SEND_CONFIG_1: Kind.CONFIG_1, Command.SEND_CONFIG_2: Kind.CONFIG_2}


class SimulatedStream:
    """A point's value is its channel's value, in floating point."""

    def __init__(self, settings: PmuSettings, points: Points, rate: float) -> None:
        self.settings = settings
        self._point_of = {name: point for point, name in settings.points.items()}
        self._switch_of = {name: switch for switch, name in settings.switches.items()}
        self._currents = {
            name
            for name, point in self._point_of.items()
            if points.traits.is_current[points.index[point]]
        }
        by_station: dict[str, list[str]] = {}
        for name in (*self._point_of, *self._switch_of):
            station, _, channel = name.partition("/")
            by_station.setdefault(station, []).append(channel)
        stations = (self._station(n, *one) for n, one in enumerate(by_station.items(), 1))
        frames_a_second = min(round(rate), 2**15 - 1) if rate >= 1 else -min(round(1 / rate), 2**15)
        self.layout = Layout(_TIME_BASE, tuple(stations), frames_a_second)
        self._clients: set[asyncio.StreamWriter] = set()
        self._receivers: set[asyncio.StreamWriter] = set()

    def config_frame(self, kind: Kind, now: float) -> bytes:
        return self._frame(kind, now, write_layout(self.layout))

    def data_frame(
        self, now: float, values: Mapping[str, float], closed: Mapping[str, bool]
    ) -> bytes:
        heard = {name: values.get(point, math.nan) for name, point in self._point_of.items()}
        numbers: list[float] = []
        for station in self.layout.stations:
            own = f"{station.name}/"
            phasors = [n for one in station.phasors for n in _polar(own + one.name, heard)]
            analogs = [heard[own + name] for name in station.analogs]
            bits = [
                closed.get(self._switch_of.get(own + name, ""), False) for name in station.digitals
            ]
            words = [
                sum(bit << place for place, bit in enumerate(bits[at : at + BITS_A_WORD]))
                for at in range(0, len(bits), BITS_A_WORD)
            ]
            is_silent = bool(phasors) and all(map(math.isnan, phasors))
            numbers += [_ABSENT_DATA * is_silent, *phasors, station.nominal_hz, 0, *analogs, *words]
        return self._frame(Kind.DATA, now, self.layout.data.pack(*numbers))

    def send(self, now: float, values: Mapping[str, float], closed: Mapping[str, bool]) -> None:
        frame = self.data_frame(now, values, closed)
        for writer in self._receivers:
            if writer.transport.get_write_buffer_size() > _MOST_UNSENT_BYTES:
                writer.transport.abort()
            elif not writer.is_closing():
                writer.write(frame)

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        splitter = Splitter()
        self._clients.add(writer)
        try:
            while data := await reader.read(4096):
                for frame in splitter.feed(data):
                    if (frame.kind, frame.stream_id) == (Kind.COMMAND, self.settings.id):
                        self._obey(int.from_bytes(frame.body[:2]), writer)
                        await writer.drain()
        except (FrameError, OSError, asyncio.CancelledError):
            pass  # the client or the event loop went away; asyncio would print a traceback
        finally:
            self._receivers.discard(writer)
            self._clients.discard(writer)
            writer.close()

    def hang_up(self) -> None:
        for writer in self._clients:
            writer.close()

    def _obey(self, command: int, writer: asyncio.StreamWriter) -> None:
        if command == Command.START:
            self._receivers.add(writer)
        elif command == Command.STOP:
            self._receivers.discard(writer)
        elif command in _CONFIG_OF:
            writer.write(self.config_frame(_CONFIG_OF[Command(command)], time.time()))

    def _station(self, number: int, name: str, names: list[str]) -> Station:
        digitals = [one for one in names if f"{name}/{one}" in self._switch_of]
        parts = [one for one in names if "." in one and one.rpartition(".")[2] in PARTS]
        analogs = tuple(one for one in names if one not in digitals and one not in parts)
        phasors = tuple(
            Phasor(phasor, any(f"{name}/{phasor}.{part}" in self._currents for part in PARTS))
            for phasor in dict.fromkeys(one.rpartition(".")[0] for one in parts)
        )
        digitals += [""] * (-len(digitals) % BITS_A_WORD)
        station_id = int(name) % 2**16 if name.isdecimal() else number
        return Station(name, station_id, _FORMAT, phasors, analogs, tuple(digitals))

    def _frame(self, kind: Kind, now: float, body: bytes) -> bytes:
        second, fraction = divmod(round(now * _TIME_BASE), _TIME_BASE)
        return Frame(kind, self.settings.id, second, fraction, body).encode()


def _polar(name: str, heard: Mapping[str, float]) -> tuple[float, float]:
    """A part that no point has is made up."""
    if f"{name}.real" in heard or f"{name}.imag" in heard:
        real, imaginary = heard.get(f"{name}.real", 0.0), heard.get(f"{name}.imag", 0.0)
        return math.hypot(real, imaginary), math.atan2(imaginary, real)
    angle = heard.get(f"{name}.arg", math.radians(heard.get(f"{name}.deg", 0.0)))
    return heard.get(f"{name}.abs", 1.0), math.remainder(angle, math.tau)


@contextlib.asynccontextmanager
async def serving(streams: Sequence[SimulatedStream]) -> AsyncIterator[None]:
    """Each on its section's port, on loopback."""
    with contextlib.ExitStack() as stack:
        for number, stream in enumerate(streams, 1):
            port = stream.settings.port
            try:
                stream.config_frame(Kind.CONFIG_2, 0)
                server = await asyncio.start_server(stream.serve, HOST, port)
            except (FrameError, OSError) as error:
                problem = f"cannot be served on {HOST}:{port}: {explain(error)}"
                raise InputError(f"[[pmu]] {number} {problem}") from None
            stack.callback(stream.hang_up)
            stack.callback(server.close)
        yield
