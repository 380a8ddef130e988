"""The values of a data frame by name, and whether their unit vouches for them."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

from gridtrackd.tools.pmu import layout as formats
from gridtrackd.tools.pmu.frames import Frame, FrameError
from gridtrackd.tools.pmu.layout import BITS_A_WORD, Layout, Phasor, Station

Numbers = tuple[Any, ...]

_ABSENT = -0x8000  # in a signed integer; a float is NaN
_ANGLE_STEP_RAD = 1e-4
_FREQUENCY_STEP_HZ, _ROCOF_STEP_HZ_S = 1e-3, 1e-2
# The bits of STAT.
_DATA_ERROR, _NOT_IN_SYNC, _SORTED_BY_ARRIVAL, _CONFIG_CHANGES = 0xC000, 0x2000, 0x1000, 0x0400
# The largest time error, by STAT's bits 8 to 6 and by the low bits of a frame's time quality.
_UNIT_TIME_ERROR_S = (0.0, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, math.inf)
_FRAME_TIME_ERROR_S = (0.0, *(10.0**power for power in range(-9, 2)), *[math.inf] * 4)

PARTS: dict[str, Callable[[float, float], float]] = {  # of a magnitude and an angle
    "abs": lambda size, _: size,
    "arg": lambda _, angle: angle,
    "deg": lambda _, angle: math.degrees(angle),
    "real": lambda size, angle: size * math.cos(angle),
    "imag": lambda size, angle: size * math.sin(angle),
}


class Channel(NamedTuple):
    read: Callable[[Numbers], float]
    status_at: int
    needs_time: bool = False  # an angle is only as good as its clock


class Sample(NamedTuple):
    time: float
    values: dict[str, float]  # NaN where there is none to trust
    config_changes: bool  # the flag is up until a new configuration takes effect


def channels(layout: Layout) -> dict[str, Channel | None]:
    """By `STATION/CHANNEL`, where a station also goes by its id. None: several have the name."""
    found: dict[str, Channel | None] = {}
    at = 0
    for station in layout.stations:
        for name, channel in _channels_of(station, at):
            for full in {f"{station.name}/{name}", f"{station.id}/{name}"}:
                found[full] = None if full in found else channel
        at += len(station.codes)
    return found


class Sampler:
    """Reads the wanted channels from each data frame."""

    def __init__(self, layout: Layout, wanted: Mapping[str, Channel], time_error_s: float) -> None:
        self._layout, self._wanted, self._time_error_s = layout, wanted, time_error_s
        self._statuses = {channel.status_at for channel in wanted.values()}

    def read(self, frame: Frame) -> Sample:
        layout = self._layout
        if (size := len(frame.body)) != layout.data.size:
            raise FrameError(f"a data frame has {size} bytes of values, not {layout.data.size}")
        if frame.fraction > layout.time_base:
            raise FrameError("a data frame's fraction of a second is over 1")
        numbers = layout.data.unpack(frame.body)
        trust = {at: self._trust(numbers[at], frame.time_quality) for at in self._statuses}
        values = {
            name: channel.read(numbers)
            if trust[channel.status_at][channel.needs_time]
            else math.nan
            for name, channel in self._wanted.items()
        }
        changes = any(numbers[at] & _CONFIG_CHANGES for at in self._statuses)
        return Sample(frame.second + frame.fraction / layout.time_base, values, changes)

    def _trust(self, status: int, time_quality: int) -> tuple[bool, bool]:
        """Whether the values are good, and whether those that rest on the clock are too."""
        error_s = max(_UNIT_TIME_ERROR_S[status >> 6 & 7], _FRAME_TIME_ERROR_S[time_quality & 15])
        is_timed = (
            not status & (_NOT_IN_SYNC | _SORTED_BY_ARRIVAL) and error_s <= self._time_error_s
        )
        is_good = not status & _DATA_ERROR
        return is_good, is_good and is_timed


def _channels_of(station: Station, status_at: int) -> Iterator[tuple[str, Channel]]:
    at = status_at + 1
    for phasor in station.phasors:
        for part, take in PARTS.items():
            read = partial(_phasor_part, station.format, phasor, at, take)
            yield f"{phasor.name}.{part}", Channel(read, status_at, needs_time=part != "abs")
        at += 2
    is_float = station.format & formats.FLOAT_FREQUENCY
    offset_hz, step_hz = (0, 1.0) if is_float else (station.nominal_hz, _FREQUENCY_STEP_HZ)
    yield "FREQ", Channel(partial(_scalar, at, offset_hz, step_hz), status_at)
    yield (
        "DFREQ",
        Channel(partial(_scalar, at + 1, 0, 1 if is_float else _ROCOF_STEP_HZ_S), status_at),
    )
    for place, name in enumerate(station.analogs, at + 2):
        yield name, Channel(partial(_scalar, place, 0, 1), status_at)
    at += 2 + len(station.analogs)
    for place, name in enumerate(station.digitals):
        word, bit = divmod(place, BITS_A_WORD)
        if name:
            yield name, Channel(partial(_bit, at + word, bit), status_at)


def _phasor_part(
    number_format: int,
    phasor: Phasor,
    at: int,
    take: Callable[[float, float], float],
    numbers: Numbers,
) -> float:
    first, second = numbers[at : at + 2]
    is_polar = number_format & formats.POLAR
    if not number_format & formats.FLOAT_PHASORS:
        if second == _ABSENT and (is_polar or first == _ABSENT):
            return math.nan
        first, second = first * phasor.step, second * (_ANGLE_STEP_RAD if is_polar else phasor.step)
    if not math.isfinite(first + second):
        return math.nan
    return (
        take(first, second)
        if is_polar
        else take(math.hypot(first, second), math.atan2(second, first))
    )


def _scalar(at: int, offset: float, step: float, numbers: Numbers) -> float:
    number = numbers[at]
    is_absent = number == _ABSENT if isinstance(number, int) else not math.isfinite(number)
    return math.nan if is_absent else offset + step * float(number)


def _bit(at: int, bit: int, numbers: Numbers) -> float:
    return float(numbers[at] >> bit & 1)
