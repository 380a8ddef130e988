import json
import random

import pytest

import gridtrack
from gridtrackd.ingest.backlog import Backlog, Clock
from gridtrackd.ingest.events import Setting, SwitchEvent
from gridtrackd.output.metrics import Metrics
from tests.support.payloads import NOW


class Rig:
    def __init__(self, site, **limits):
        settings = site.configure(limits=limits).settings()
        self.site, self.metrics, self.wall = site, Metrics(), NOW
        self.backlog = Backlog(
            settings, site.network, site.points, self.metrics, Clock(lambda: self.wall)
        )

    def send(self, topic, payload):
        assert not self.backlog.receive(f"gridtrack/{topic}", json.dumps(payload).encode(), False)

    def drain(self):
        """(id, value, time) of readings and switch events, in the order handed over."""
        self.backlog.close()
        taken = []
        while work := self.backlog.next_work(0):
            for event in work.events:
                if isinstance(event, SwitchEvent | Setting):
                    taken.append(event[:3])
                    continue
                readings = event.readings
                ids = [self.site.points.ids[point] for point in readings.point]
                taken += zip(ids, readings.value.tolist(), readings.time.tolist(), strict=True)
        return taken

    def count(self, name):
        return self.metrics.registry.get_sample_value(f"gridtrack_{name}_total")

    def send_mixture(self, count, seed, each=lambda: None):
        chance, sent = random.Random(seed), []
        for number in range(count):
            kind, time = chance.random(), number + chance.randrange(50)
            if kind < 0.05:
                sent.append((f"branch-{chance.randint(1, 3)}", chance.random() < 0.5, time))
                self.send(f"switch/{sent[-1][0]}", {"closed": sent[-1][1], "time": time})
            elif kind < 0.15:
                values = dict.fromkeys(chance.sample(self.site.points.ids, 30), number)
                sent += [(name, number, time) for name in values]
                self.send("measurement", {"values": values, "time": time})
            else:
                sent.append((chance.choice(self.site.points.ids), number, time))
                self.send(f"measurement/{sent[-1][0]}", {"value": number, "time": time})
            each()
        return sent


def is_switch(item):
    return item[0].startswith("branch-")


def newest(items):
    return {item[0]: item for item in sorted(items, key=lambda item: item[2])}


def test_without_overload_everything_comes_out_in_order(site):
    rig = Rig(site)
    sent = rig.send_mixture(3000, seed=1)
    assert rig.drain() == sent
    assert (rig.count("readings_shed"), rig.backlog.depth) == (0, 0)


@pytest.mark.parametrize("seed", range(3))
def test_overload_keeps_the_newest_readings_and_every_switch_event(site, seed):
    rig, depths = Rig(site, backlog_readings=500), []
    sent = rig.send_mixture(3000, seed, each=lambda: depths.append(rig.backlog.depth))
    taken = rig.drain()
    assert max(depths) <= 500
    assert newest(taken) == newest(sent)
    assert list(filter(is_switch, taken)) == list(filter(is_switch, sent))
    remaining = iter(sent)
    assert all(item in remaining for item in taken), "the order of arrival is kept"
    assert rig.count("readings_shed") == len(sent) - len(taken) > 0


def test_a_flood_of_batches_keeps_each_sources_newest_and_ends_by_itself(site):
    rig = Rig(site, backlog_readings=200)
    north, south = site.points.ids[:41], site.points.ids[41:]
    sent = 0
    for time in [*range(50), 7]:  # the last is late
        for ids in (north, south):
            rig.send("measurement", {"time": time, "values": dict.fromkeys(ids, time)})
            sent += len(ids)
    for spoilt in (
        {"time": 9e9, "values": dict.fromkeys(north, 1)},
        {"time": 60, "values": dict.fromkeys(south)},
    ):
        assert rig.backlog.receive("gridtrack/measurement", json.dumps(spoilt).encode(), False)
    taken = []
    for _ in range(3):
        rig.wall += 1
        for batch in rig.backlog.next_work(0).events:
            taken += batch.readings.value.tolist()
    assert taken == [49] * 82
    assert rig.count("readings_shed") == sent - 82
    for time in (61, 62):
        rig.send("measurement", {"time": time, "values": dict.fromkeys(north, time)})
    assert len(rig.drain()) == 2 * len(north)


def test_a_tap_is_neither_shed_nor_refused_as_too_fast(site):
    with (site.folder / "points.csv").open("a") as table:
        table.write("tap8,tap,,8,,0.001\n")
    site.points = gridtrack.read_points(site.folder / "points.csv", site.network)
    rig = Rig(site, backlog_readings=200, messages_per_s=1)
    for time in range(50):
        rig.send("measurement", {"time": time, "values": dict.fromkeys(site.points.ids, time)})
    rig.send("measurement/tap8", {"value": 50, "time": 50})
    assert rig.backlog.receive("gridtrack/measurement/v1", b"1", False)[0].cause == "too_fast"
    assert [item[1] for item in rig.drain() if item[0] == "tap8"] == list(range(51))
    assert rig.count("readings_shed") > 0


def test_a_backlog_that_has_waited_too_long_is_conflated(site):
    rig = Rig(site, backlog_s=2)
    for time in range(5):
        rig.send("measurement/v1", {"value": time, "time": time})
    rig.wall += 3
    assert rig.drain() == [("v1", 4, 4)]


def test_a_chattering_switch_cannot_fill_the_memory_or_push_out_another(site):
    rig = Rig(site, backlog_s=1000)
    rig.send("switch/branch-1", {"closed": False, "time": 0})
    for time in range(25_000):
        rig.send("switch/branch-2", {"closed": time % 2 == 0, "time": time})
    taken = rig.drain()
    assert len(taken) < 11_000
    assert (taken[0], taken[-1]) == (("branch-1", False, 0), ("branch-2", False, 24_999))
    assert rig.count("switch_events") == len(taken) + rig.count("switch_events_merged") == 25_001


def test_the_worker_is_never_told_a_time_past_what_is_still_queued(site):
    rig = Rig(site)
    rig.send("measurement/v1", 1)
    rig.send("switch/branch-1", 0)
    rig.wall += 1
    assert rig.backlog.next_work(0).now == rig.backlog.next_work(0).events[0].arrival


def test_the_clock_survives_being_set_back():
    walls = iter([NOW, NOW + 1, NOW - 3600, NOW + 1000])
    clock = Clock(lambda: next(walls))
    first, second, third = clock.now(), clock.now(), clock.now()
    assert first <= second < first + 100
    assert third == NOW + 1000
