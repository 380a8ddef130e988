"""When a stream closes a scan."""

import numpy as np

from gridtrack import Readings, Stream
from tests.support.grids import standard
from tests.support.reference import assert_same_state


class TestScanClosing:
    grid = standard("case14")

    def readings(self, rows, time):
        rows = np.arange(82)[rows]
        return Readings.of(rows, self.grid.truth[rows] + 1e-6 * np.max(time), time)

    def stream(self, **options):
        stream = Stream(self.grid.tracker(**options))
        assert len(stream.take(self.readings(slice(None), 0.0), 100.0)) == 1
        return stream

    def test_when_every_live_point_has_reported(self):
        stream = self.stream()
        assert not stream.take(self.readings(slice(81), 1.0), 101.0)
        assert [scan.time for scan in stream.take(self.readings(slice(81, 82), 1.2), 101.1)] == [
            1.2
        ]

    def test_when_a_later_scan_begins(self):
        stream = self.stream()
        assert not stream.take(self.readings(slice(40), 1.0), 101.0)
        assert [scan.time for scan in stream.take(self.readings(slice(40, 41), 2.0), 101.01)] == [
            1.0
        ]
        assert [scan.time for scan in stream.take(self.readings(slice(40, 41), 2.1), 101.02)] == [
            2.0
        ]

    def test_a_slow_first_scan_is_waited_for(self):
        times = np.arange(82) / 40
        (scan,) = Stream(self.grid.tracker()).take(self.readings(slice(None), times), times)
        assert scan.observable and not scan.events

    def test_after_a_quiet_time(self):
        stream = self.stream()
        stream.take(self.readings(slice(40), 1.0), 101.0)
        assert stream.deadline == 101.25 and not stream.tick(101.2)
        assert len(stream.tick(101.3)) == 1

    def test_at_the_longest_interval(self):
        stream = self.stream(longest_scan_s=1.0)
        assert len(stream.take(self.readings(slice(30), 1.0), 101 + np.arange(30) / 10)) == 2

    def test_a_late_batch_is_skipped(self):
        stream = self.stream()
        assert not stream.take(self.readings(slice(None), -1.0), 101.0)
        assert stream.tracker.skipped == 82
        assert not stream.flush()

    def test_total_silence_expires_everything(self):
        (scan,) = self.stream().tick(1000.0)
        assert sorted(alarm.kind for alarm in scan.alarms) == ["stale", "unobservable"]
        assert np.isnan(scan.vm_pu).all()

    def test_a_switch_event_in_the_silence_revives_nothing(self):
        stream = self.stream()
        stream.tick(1000.0)
        stream.set_switch("branch-7", False, 900.0, 1000.0)
        assert [scan.events for scan in stream.tick(2000.0)] == [[]]
        stream.take(Readings.of(range(82), self.grid.but(opened=("branch-7",)).truth, 1.0), 2000.0)
        (scan,) = stream.flush()
        assert scan.observable and not scan.alarms

    def test_one_fast_clock_ages_nothing_and_freezes_nothing(self):
        stream = self.stream()
        stream.take(self.readings(slice(1), 350.0), 101.0)
        assert not stream.flush()[0].alarms
        (scan,) = stream.take(self.readings(slice(None), 2.0), 102.0)
        assert scan.time == 2.0 and stream.tracker.skipped == 0

    def test_the_way_readings_are_batched_changes_nothing(self, rng):
        rows, arrival = rng.integers(82, size=600), np.cumsum(rng.exponential(0.06, 600))
        values = self.grid.truth[rows] + self.grid.points.sigma[rows] * rng.standard_normal(600)
        readings, runs = Readings.of(rows, values, arrival - rng.uniform(0, 0.3, 600)), []
        for size in (1, 37, 600):
            stream = Stream(self.grid.tracker())
            parts = (slice(start, start + size) for start in range(0, 600, size))
            runs.append(
                [scan for part in parts for scan in stream.take(readings[part], arrival[part])]
            )
        for run in runs[1:]:
            for scan, first in zip(run, runs[0], strict=True):
                assert [event.id for event in scan.events] == [event.id for event in first.events]
                assert_same_state(scan, first, 1e-7)


def test_a_scan_stamped_ahead_does_not_blind_the_stream(rng):
    grid = standard("case14")
    stream, now = Stream(grid.tracker()), 1.8e9
    for arrival, ahead in enumerate([0, 250, 0, 0]):
        readings = Readings.of(range(82), grid.noisy(rng), now + arrival + ahead)
        (scan,) = stream.take(readings, now + arrival)
    assert scan.time == now + 3 and not scan.alarms
    stream.set_switch("branch-7", True, now + 250, now + 4)
    stream.set_switch("branch-7", False, now + 5, now + 5)
    assert not stream.flush()[0].closed[6]


def test_the_callers_clock_need_not_be_the_readings(rng):
    grid = standard("case14")
    stream = Stream(grid.tracker(on_change=["p*", "q*"]))
    for arrival in range(0, 200, 2):
        rows = np.arange(14 if arrival else 82)
        scans = stream.take(Readings.of(rows, grid.noisy(rng)[rows], 1.8e9 + arrival), arrival)
    assert scans[-1].time == 1.8e9 + 198
