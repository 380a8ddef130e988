"""Rates and delays through Mosquitto, with default settings and a state file.

python -m benchmarks.throughput [singles] [batches] [memory]
"""

import argparse
import json
import re
import statistics
import subprocess
import sys
import tempfile
import time

import msgspec
import numpy as np

from tests.support.broker import Broker, wait_until
from tests.support.harness import Daemon, Firehose, Probe, Site, publish_packet

DO_NOTHING = """
import asyncio, sys, time, aiomqtt
async def main(port, count):
    async with aiomqtt.Client("127.0.0.1", port) as client:
        await client.subscribe("gridtrack/measurement/#", qos=1)
        print("subscribed", flush=True)
        async for _ in client.messages:
            count -= 1
            if not count:
                return print(time.monotonic(), flush=True)
asyncio.run(main(*map(int, sys.argv[1:])))
"""
FIRST_TIME = 1_700_000_000


def moving_scans(site, count, spoil_every=0):
    """(time, values): noisy scans over a load that moves by 0.5% a scan."""
    noise = np.random.default_rng(1)
    flows = [name for name in site.points.ids if name.startswith("pf")]
    for number in range(count):
        values = site.values(1 + 0.005 * (abs(number % 8 - 4) - 2), noise=noise)
        if spoil_every and number % spoil_every == spoil_every - 1:
            values[noise.choice(flows)] += 20  # σ is 1 MW
        yield FIRST_TIME + number, {name: round(value, 6) for name, value in values.items()}


def single_packets(stamp, values, first_id=None):
    return [
        publish_packet(
            f"measurement/{name}",
            msgspec.json.encode({"value": value, "time": stamp}),
            None if first_id is None else first_id + number,
        )
        for number, (name, value) in enumerate(values.items())
    ]


def settled_at(probe):
    """When each scan's settled estimate came, by the scan's time."""
    heads = ((m.timestamp, m.payload[:100]) for m in list(probe.messages["estimate"]))
    found = ((at, re.search(rb'"time":([\d.]+),"settled":true', head)) for at, head in heads)
    return {float(match[1]): at for at, match in found if match}


def do_nothing_rate(folder, packets, count):
    with Broker(folder) as broker, Firehose(broker.port) as hose:
        command = [sys.executable, "-c", DO_NOTHING, str(broker.port), str(count)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as subscriber:
            try:
                subscriber.stdout.readline()
                started = time.monotonic()
                hose.send(packets)
                return count / (float(subscriber.communicate(timeout=120)[0]) - started)
            finally:
                subscriber.kill()


def daemon_rate(site, packets, count, last_time):
    """Timed to the last scan's settled estimate, and void if anything was shed."""
    site.state.unlink(missing_ok=True)
    with (
        Broker(site.folder) as broker,
        Daemon(site.configure(broker.port)) as daemon,
        Firehose(broker.port) as hose,
        Probe(broker.port, ["estimate"]) as probe,
    ):
        daemon.ready()
        started = time.monotonic()
        hose.send(packets)
        while last_time not in (heard := settled_at(probe)) and time.monotonic() < started + 120:
            time.sleep(0.2)
        if site.metrics()["readings_taken_total"] != count:
            raise RuntimeError(f"readings were lost: {site.metrics()}")
        daemon.process.terminate()
        daemon.process.wait()
        return count / (heard[last_time] - started)


def percentiles(delays_s):
    median, worst = 1000 * np.percentile(delays_s, [50, 99]) if delays_s else (np.nan, np.nan)
    return {"median": round(median, 1), "p99": round(worst, 1), "count": len(delays_s)}


def paced(site, scans, rate):
    """Send (time, packets) at a steady rate; delays count from writing a scan's last packet."""
    site.state.unlink(missing_ok=True)
    with (
        Broker(site.folder) as broker,
        Daemon(site.configure(broker.port)) as daemon,
        Firehose(broker.port) as hose,
        Probe(broker.port, ["estimate", "alarm"]) as probe,
    ):
        daemon.ready()
        sent_at, memory_mb, started = {}, 0, time.monotonic()
        for number, (stamp, packets) in enumerate(scans):
            if len(packets) > 1:
                hose.send(b"".join(packets[:-1]))
            time.sleep(max(started + (number + 1) / rate - time.monotonic(), 0))
            sent_at[stamp] = time.monotonic()
            hose.send(packets[-1])
            if len(packets) > 1:  # the next scan must not be in the way of this one's result
                time.sleep(0.3 / rate)
            memory_mb = max(memory_mb, daemon.memory_mb())
        wait_until(lambda: stamp in settled_at(probe))
        settled, metrics = settled_at(probe), site.metrics()
        alarms = [(m.timestamp, json.loads(m.payload)) for m in probe.messages["alarm"]]
        daemon.process.terminate()
        daemon.process.wait()
    raised = [at - sent_at[alarm["time"]] for at, alarm in alarms if alarm["state"] == "raised"]
    return {
        "scans_per_s": rate,
        "scans_sent": len(sent_at),
        "scans_settled": len(settled),
        "readings_shed": int(metrics["readings_shed_total"]),
        "to_estimate_ms": percentiles([at - sent_at[stamp] for stamp, at in settled.items()]),
        "to_alarm_ms": percentiles(raised),
        "memory_peak_mb": round(memory_mb),
    }


def singles(folder, scans=150, rounds=3):
    """case118, one reading a message, beside a subscriber that does nothing."""
    site = Site(folder, "case118")
    data, result = list(moving_scans(site, scans)), {}
    count = scans * len(site.points)
    for qos in (0, 1):
        packets = b"".join(
            packet
            for number, (stamp, values) in enumerate(data)
            for packet in single_packets(stamp, values, number * len(values) if qos else None)
        )
        pairs = [
            (
                do_nothing_rate(folder, packets, count),
                daemon_rate(site, packets, count, data[-1][0]),
            )
            for _ in range(rounds)
        ]
        baseline, daemon = (statistics.median(rates) for rates in zip(*pairs, strict=True))
        result[f"qos_{qos}"] = {
            "do_nothing_per_s": round(baseline),
            "daemon_per_s": round(daemon),
            "ratio": round(daemon / baseline, 2),
        }
    spoiled = moving_scans(site, scans, spoil_every=3)
    return result | paced(site, [(t, single_packets(t, values)) for t, values in spoiled], rate=10)


def batches(folder, case="case2869pegase", scans=300, rate=10):
    """One message a scan, with a 20σ error in every tenth."""
    site = Site(folder, case)
    packets = [
        (stamp, [publish_packet("measurement", msgspec.json.encode({"time": stamp, "values": v}))])
        for stamp, v in moving_scans(site, scans, spoil_every=10)
    ]
    return paced(site, packets, rate)


def memory(folder):
    return batches(folder, "case9241pegase", scans=40, rate=2)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (singles, batches, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    for name in parser.parse_args().parts or parts:
        if name not in parts:
            parser.error(f"no part {name!r}")
        with tempfile.TemporaryDirectory() as scratch:
            print(json.dumps({name: parts[name](scratch)}, indent=2), flush=True)
