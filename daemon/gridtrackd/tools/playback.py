"""Runs a recording or a readings table through a stream, the way the daemon runs a broker's."""

import codecs
import os
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from io import BufferedReader
from pathlib import Path

import numpy as np

from gridtrack.alarms import Alarm
from gridtrack.errors import InputError
from gridtrack.formats import stream_readings
from gridtrack.options import Options
from gridtrack.results import Checkpoint, Estimate
from gridtrack.stream import Stream
from gridtrack.timeline.readings import Readings
from gridtrack.tracker import Tracker
from gridtrackd.config.grid import GridFiles, load_grid, table_keywords
from gridtrackd.config.settings import Settings
from gridtrackd.engine.desk import Desk
from gridtrackd.engine.dispatch import dispatch
from gridtrackd.ingest.commands import Command
from gridtrackd.ingest.decoder import Decoder
from gridtrackd.ingest.events import (
    Batch,
    Input,
    Message,
    Reading,
    Refusal,
    Request,
    with_settings_batched,
)
from gridtrackd.tools.recording import read_recording

_REFUSALS_TOLD = 3  # of each cause
_SLOW_TO_CHECK_BYTES = 20_000_000  # a second or two
_STALE_AFTER_PERIODS = 1.5  # a late scan is no silence, but a lost one is


class Playback:
    def __init__(
        self, settings: Settings, warn: Callable[[str], None], table: Path | None = None
    ) -> None:
        """`table` is the readings table that is to be played, for any σ that the plan lacks."""
        self._settings, self._files = settings, load_grid(settings, warn, readings=table)
        self._begin(self._files)
        self.share_done = 0.0
        self.refused: Counter[str] = Counter()  # messages, by cause
        self._cleared: list[Alarm] = []  # by a reset, and told with the next scan
        self._decoder = Decoder(settings, self.tracker.network, self.tracker.points)
        self._warn = warn

    @property
    def tracker(self) -> Tracker:
        return self._desk.tracker

    def scans(self, path: Path) -> Iterator[Estimate]:
        """Every scan that closes. The file's kind is told from its content."""
        for scan in self._closing(path):
            scan, cleared, self._cleared = self._desk.review(scan), self._cleared, []
            yield replace(scan, events=cleared + scan.events) if cleared else scan

    def _begin(self, files: GridFiles) -> None:
        self._desk = Desk(self._settings, files, files.stream_tracker(), Stream)
        self._desk.restore(Checkpoint({}, {}, []))

    def _closing(self, path: Path) -> Iterator[Estimate]:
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
        yield from self._desk.stream.flush()

    def _recording(self, file: BufferedReader, path: Path) -> Iterator[Estimate]:
        size = os.fstat(file.fileno()).st_size
        for entry in read_recording(file, path, self._warn):
            self.share_done = file.tell() / size if size else 0.0  # a pipe has no size
            yield from (
                self._take(entry) if isinstance(entry, Message) else self._desk.stream.tick(entry)
            )

    def _take(self, message: Message) -> Iterator[Estimate]:
        events = self._decoder.decode(*message)
        singles = [event for event in events if isinstance(event, Reading)]
        inputs: list[Input] = [Batch.of(singles)] if singles else []
        for event in events:
            if isinstance(event, Refusal):
                self.refused[event.cause] += 1
                if self.refused[event.cause] <= _REFUSALS_TOLD:
                    self._warn(f"Refused on {message.topic[:200]}: {self._decoder.explain(event)}")
            elif not isinstance(event, Reading | Request):
                inputs.append(event)
        for one in with_settings_batched(inputs, self.tracker.points.index):
            yield from dispatch(self._desk.stream, one)
            if isinstance(one, Command):
                outcome, cleared = self._desk.obey(one)
                self._cleared += cleared
                self._warn(f"Command {outcome}: {outcome.reason or 'carried out'}.")

    def _table(self, path: Path) -> Iterator[Estimate]:
        """Each reading arrives at its own time."""
        network, points, done = self.tracker.network, self.tracker.points, 0.0
        if path.stat().st_size > _SLOW_TO_CHECK_BYTES:
            self._warn(f"{path}: checking its times and numbers before the first scan.")
        chunks = stream_readings(
            path, points, network=network, note=self._warn, **table_keywords(self._settings.network)
        )
        for readings, share_after in chunks:
            if not done:
                self._fit_to_period(readings)
            start = 0
            while start < len(readings):
                # About a scan at a time, and never cutting between readings that arrive together.
                last = readings.time[min(start + len(points), len(readings)) - 1]
                stop = int(np.searchsorted(readings.time, last, side="right"))
                self.share_done = done + (share_after - done) * stop / len(readings)
                yield from self._desk.stream.take(readings[start:stop], readings.time[start:stop])
                start = stop
            done = share_after

    def _fit_to_period(self, readings: Readings) -> None:
        """A table of quarter-hours is not a grid that falls silent after every scan."""
        by_point = readings[np.argsort(readings.point, kind="stable")]
        gaps_s = np.diff(by_point.time)[np.diff(by_point.point) == 0]
        options = self._settings.estimator
        if not gaps_s.any() or options.stale_after_s != Options.stale_after_s:
            return
        period_s = float(np.median(gaps_s[gaps_s > 0]))
        if (stale_after_s := _STALE_AFTER_PERIODS * period_s) > options.stale_after_s:
            self._warn(f"Readings are {period_s:g} s apart, so stale_after_s is {stale_after_s:g}.")
            self._begin(self._files.but(stale_after_s=stale_after_s))
