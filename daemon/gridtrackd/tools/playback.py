"""Runs a recording or a readings table through a stream, the way the daemon runs a broker's."""

import codecs
import os
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from io import BufferedReader
from pathlib import Path

import numpy as np

from gridtrack.arrays import Floats, Ints
from gridtrack.errors import InputError
from gridtrack.formats import read_readings
from gridtrack.results import Estimate
from gridtrack.stream import Stream
from gridtrackd.config.grid import load_grid
from gridtrackd.config.settings import Settings
from gridtrackd.engine.dispatch import dispatch, stream_tracker
from gridtrackd.ingest.decoder import Decoder, Message
from gridtrackd.ingest.events import Batch, Reading, Refusal
from gridtrackd.tools.recording import read_recording

_REFUSALS_TOLD = 3  # of each cause


class Playback:
    def __init__(self, settings: Settings, warn: Callable[[str], None]) -> None:
        self.tracker = stream_tracker(settings, *load_grid(settings))
        self.share_done = 0.0
        self.refused: Counter[str] = Counter()  # messages, by cause
        self._stream = Stream(self.tracker)
        self._decoder = Decoder(settings, self.tracker.network, self.tracker.points)
        self._warn = warn

    def scans(self, path: Path) -> Iterator[Estimate]:
        """Every scan that closes. The file's kind is told from its content."""
        try:
            file = path.open("rb")
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        with file:
            head = file.peek()
            if any(head.startswith("\ufeff{".encode(code)) for code in ("utf-16-le", "utf-16-be")):
                raise InputError(f"{path}: the recording is in UTF-16; save it as UTF-8")
            is_recording = head.removeprefix(codecs.BOM_UTF8).startswith(b"{")
            yield from self._recording(file, path) if is_recording else self._table(path)
        self.share_done = 1.0
        yield from self._stream.flush()

    def _recording(self, file: BufferedReader, path: Path) -> Iterator[Estimate]:
        size = os.fstat(file.fileno()).st_size
        for entry in read_recording(file, path, self._warn):
            self.share_done = file.tell() / size if size else 0.0  # a pipe has no size
            yield from self._take(entry) if isinstance(entry, Message) else self._stream.tick(entry)

    def _take(self, message: Message) -> Iterator[Estimate]:
        for event in self._decoder.decode(*message):
            if not isinstance(event, Refusal):
                one = Batch.of([event]) if isinstance(event, Reading) else event
                yield from dispatch(self._stream, one)
                continue
            self.refused[event.cause] += 1
            if self.refused[event.cause] <= _REFUSALS_TOLD:
                self._warn(f"Refused on {message.topic[:200]}: {self._decoder.explain(event)}")

    def _table(self, path: Path) -> Iterator[Estimate]:
        """Each reading arrives at its own time."""
        readings = read_readings(path, self.tracker.points)
        if np.isnan(readings.time).all():
            readings = replace(readings, time=_scan_numbers(readings.point))
        readings = readings[np.argsort(readings.time, kind="stable")]
        start = 0
        while start < len(readings):
            # About a scan at a time, and never cutting between readings that arrive together.
            last = readings.time[min(start + len(self.tracker.points), len(readings)) - 1]
            stop = int(np.searchsorted(readings.time, last, side="right"))
            self.share_done = stop / len(readings)
            yield from self._stream.take(readings[start:stop], readings.time[start:stop])
            start = stop


def _scan_numbers(point: Ints) -> Floats:
    """Times for a table that has none: a point's second reading begins the next second's scan."""
    numbers = np.zeros(len(point))
    seen: set[int] = set()
    for row, index in enumerate(point.tolist()):
        if index in seen:
            numbers[row] = 1
            seen.clear()
        seen.add(index)
    return numbers.cumsum()
