"""A daemon under more scans than it can settle, watched from outside."""

import itertools
import json
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from tests.support.broker import Broker, wait_until
from tests.support.harness import (
    Daemon,
    Firehose,
    Probe,
    Site,
    publish_packet,
    unaccounted_readings,
)

SWITCH = "branch-5"


class Source:
    """Noisy scans in turn, each stamped a tenth of a second after the last."""

    def __init__(self, site, hose):
        noise = np.random.default_rng(1)
        self._bodies = [
            json.dumps({k: round(v, 4) for k, v in site.values(noise=noise).items()}).encode()
            for _ in range(8)
        ]
        self._hose = hose
        self.scans = self.switch_events = 0

    @property
    def time(self):
        return self.scans / 10

    def send(self, count):
        packets = []
        for _ in range(count):
            self.scans += 1
            payload = b'{"time":%.1f,"values":%s}' % (self.time, self._bodies[self.scans % 8])
            packets.append(publish_packet("measurement", payload))
        self._hose.send(b"".join(packets))

    def report_switch(self, closed=b"true"):
        self.switch_events += 1
        payload = b'{"closed":%s,"time":%.1f}' % (closed, self.time)
        self._hose.send(publish_packet(f"switch/{SWITCH}", payload, self.switch_events))

    def flood(self, rate, seconds):
        started, before = time.monotonic(), self.scans
        reports = itertools.cycle([True] + [False] * 9)
        while (elapsed := time.monotonic() - started) < seconds:
            self.send(min(int(rate * elapsed) - (self.scans - before), int(rate / 20) + 1))
            if next(reports):
                self.report_switch()
            time.sleep(0.005)
        self.report_switch(b"false")  # the one whose loss in the queue would show
        return (self.scans - before) / elapsed


def capacity(site, source, burst):
    """Scans a second that are settled with nothing shed: the best of three bursts."""
    rates = []
    for _ in range(3):
        started = time.time()
        source.send(burst)
        time.sleep(min(burst / 200, 1))  # asking would slow it down
        wait_until(lambda: site.metrics()["last_estimate_data_timestamp_seconds"] == source.time)
        rates.append(burst / (site.metrics()["last_estimate_timestamp_seconds"] - started))
    return max(rates)


def run(folder, case, seconds, factor, limits=None):
    site = Site(folder, case)
    with (
        Broker(folder) as broker,
        Daemon(site.configure(broker.port, limits=limits or {})) as daemon,
        Firehose(broker.port) as hose,
        ThreadPoolExecutor(1) as sender,
    ):
        daemon.ready()
        source = Source(site, hose)
        can_take = capacity(site, source, burst=max(5, min(100_000 // len(site.points), 200)))
        memory, answers = [daemon.memory_mb()], []
        flooding = sender.submit(source.flood, factor * can_take, seconds)
        while not flooding.done():
            asked = time.monotonic()
            answers.append((site.get("/healthz")[0], time.monotonic() - asked))
            memory.append(daemon.memory_mb())
            time.sleep(0.1)
        offered, ended = flooding.result(), time.monotonic()
        wait_until(
            lambda: site.metrics()["last_estimate_data_timestamp_seconds"] == source.time, 300
        )
        current_after_s = time.monotonic() - ended
        with Probe(broker.port, ["estimate"]) as probe:
            last = probe.scan(site.values(1.01, [SWITCH]), source.time + 1)
        metrics = site.metrics()
    sent = (source.scans + 1) * len(site.points)
    return {
        "case": case,
        "capacity_scans_per_s": round(can_take),
        "offered_scans_per_s": round(offered),
        "memory_before_mb": round(memory[0]),
        "memory_peak_first_half_mb": round(max(memory[: len(memory) // 2])),
        "memory_peak_second_half_mb": round(max(memory[len(memory) // 2 :])),
        "healthz_failures": sum(status != 200 for status, _ in answers),
        "healthz_slowest_s": round(max(delay for _, delay in answers), 3),
        "readings_sent": sent,
        "readings_never_received": int(sent - metrics["readings_received_total"]),
        "readings_shed": int(metrics["readings_shed_total"]),
        "readings_unaccounted": int(unaccounted_readings(metrics)),
        "switch_events_lost": int(source.switch_events - metrics["switch_events_total"])
        + len(last["inferred_positions"]),
        "current_again_after_s": round(current_after_s, 2),
        "final_error_pu": float(site.error_pu(last, 1.01, [SWITCH])),
    }


def passed(result):
    faults = (
        "healthz_failures",
        "switch_events_lost",
        "readings_unaccounted",
        "readings_never_received",
    )
    return not any(result[key] for key in faults) and result["final_error_pu"] < 1e-6
