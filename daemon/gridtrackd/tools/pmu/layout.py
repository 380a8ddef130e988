"""Configuration frames 1 and 2, which say what stands where in a data frame."""

import struct
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from gridtrackd.tools.pmu.frames import FrameError

NAME_BYTES = 16
BITS_A_WORD = 16
POLAR, FLOAT_PHASORS, FLOAT_ANALOGS, FLOAT_FREQUENCY = 1, 2, 4, 8  # the bits of FORMAT
_STEP_UNIT = 1e-5  # PHUNIT counts these volts or amperes
_LOW_24_BITS = 0xFFFFFF


class Phasor(NamedTuple):
    name: str
    is_current: bool = False
    step: float = 1.0  # the volts or amperes of 1, in the integer formats


@dataclass(frozen=True)
class Station:
    name: str
    id: int
    format: int
    phasors: tuple[Phasor, ...] = ()
    analogs: tuple[str, ...] = ()
    digitals: tuple[str, ...] = ()  # a name for each bit of each word, from the lowest
    nominal_hz: int = 50

    @property
    def codes(self) -> str:
        """Its part of a data frame, for `struct`: one letter a number."""
        integers = "Hh" if self.format & POLAR else "hh"
        return (
            "H"
            + ("ff" if self.format & FLOAT_PHASORS else integers) * len(self.phasors)
            + ("ff" if self.format & FLOAT_FREQUENCY else "hh")
            + ("f" if self.format & FLOAT_ANALOGS else "h") * len(self.analogs)
            + "H" * (len(self.digitals) // BITS_A_WORD)
        )


@dataclass(frozen=True)
class Layout:
    time_base: int
    stations: tuple[Station, ...]
    rate: int  # frames a second; if negative, seconds a frame

    @cached_property
    def data(self) -> struct.Struct:
        return struct.Struct("!" + "".join(station.codes for station in self.stations))


class _Cursor:
    def __init__(self, body: bytes) -> None:
        self._body, self.at = body, 0

    def numbers(self, codes: str) -> tuple[Any, ...]:
        return struct.unpack(f"!{codes}", self._take(struct.calcsize(f"!{codes}")))

    def names(self, count: int) -> tuple[str, ...]:
        text = self._take(count * NAME_BYTES).decode("latin-1")
        fields = (text[at : at + NAME_BYTES] for at in range(0, len(text), NAME_BYTES))
        return tuple(field.partition("\0")[0].strip() for field in fields)

    def _take(self, size: int) -> bytes:
        if self.at + size > len(self._body):
            raise FrameError("the configuration frame counts more channels than it holds")
        self.at += size
        return self._body[self.at - size : self.at]


def read_layout(body: bytes) -> Layout:
    cursor = _Cursor(body)
    time_base, count = cursor.numbers("IH")
    stations = tuple(_read_station(cursor) for _ in range(count))
    (rate,) = cursor.numbers("h")
    if cursor.at != len(body):
        raise FrameError("the configuration frame holds more than it counts")
    if not time_base & _LOW_24_BITS:
        raise FrameError("the configuration frame's time base is 0")
    return Layout(time_base & _LOW_24_BITS, stations, rate)


def _read_station(cursor: _Cursor) -> Station:
    (name,) = cursor.names(1)
    station_id, number_format, phasor_count, analog_count, words = cursor.numbers("5H")
    names, analogs = cursor.names(phasor_count), cursor.names(analog_count)
    digitals = cursor.names(words * BITS_A_WORD)
    phasors = tuple(
        Phasor(phasor, bool(unit >> 24), (unit & _LOW_24_BITS) * _STEP_UNIT)
        for phasor, unit in zip(names, cursor.numbers(f"{phasor_count}I"), strict=True)
    )
    # The standard leaves an analog's scale to the user, and the masks say nothing of a position.
    *_, nominal, _changes = cursor.numbers(f"{analog_count + words}I2H")
    nominal_hz = 50 if nominal & 1 else 60
    return Station(name, station_id, number_format, phasors, analogs, digitals, nominal_hz)


def write_layout(layout: Layout) -> bytes:
    parts = [struct.pack("!IH", layout.time_base, len(layout.stations))]
    for station in layout.stations:
        phasors, words = station.phasors, len(station.digitals) // BITS_A_WORD
        counts = len(phasors), len(station.analogs), words
        names = (*(phasor.name for phasor in phasors), *station.analogs, *station.digitals)
        units = [one.is_current << 24 | round(one.step / _STEP_UNIT) for one in phasors]
        units += [1] * len(station.analogs) + [0xFFFF] * words
        parts += [
            _name(station.name),
            struct.pack("!5H", station.id, station.format, *counts),
            *map(_name, names),
            struct.pack(f"!{len(units)}I2H", *units, station.nominal_hz == 50, 0),
        ]
    return b"".join((*parts, struct.pack("!h", layout.rate)))


def _name(name: str) -> bytes:
    if len(name) > NAME_BYTES or not name.isascii():
        raise FrameError(f"{name!r} is not a name of at most {NAME_BYTES} ASCII characters")
    return name.encode().ljust(NAME_BYTES)
