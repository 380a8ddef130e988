"""A user's view of the daemon: files on disk, a process, a plain MQTT client and HTTP."""

import asyncio
import contextlib
import json
import socket
import struct
import subprocess
import sys
import threading
import urllib.error
import urllib.request
from collections import defaultdict
from pathlib import Path

import numpy as np
import paho.mqtt.client as mqtt
import psutil
from prometheus_client.parser import text_string_to_metric_families

import gridtrack
from gridtrack.formats.tables.writing import write_points
from gridtrack.model.points import standard_plan
from gridtrack.model.truth import true_readings
from gridtrack.network.power_flow import power_flow
from gridtrackd.config.settings import load_settings
from gridtrackd.service import Service
from tests.support.broker import HOST, free_port, wait_until
from tests.support.grids import case_path

# The first start on a machine compiles the kernels.
START_S = 600
# For a test that sends a scan in several messages: a busy machine's pause must not close it early.
PATIENT = {"quiet_s": 60, "longest_scan_s": 60}


class Site:
    """A MATPOWER case with the standard plan and a config, in a folder."""

    def __init__(self, folder, case="case14"):
        self.folder = Path(folder)
        self.case = case_path(case)
        self.network = gridtrack.read_network(self.case)
        self.points = standard_plan(self.network)
        write_points(self.folder / "points.csv", self.network, self.points)
        self.config = self.folder / "gridtrack.toml"
        self.state = self.folder / "state.db"
        self.http_port = free_port()
        self._solved = {}

    def configure(self, broker_port=1, more="", **sections):
        tables = {
            "network": {"case": str(self.case), "points": "points.csv"},
            "mqtt": {"port": broker_port},
            "http": {"port": self.http_port},
            "state": {"path": "state.db"},
        }
        for name, table in sections.items():
            tables[name] = tables.get(name, {}) | table
        lines = [
            line
            for name, table in tables.items()
            for line in (f"[{name}]", *(f"{k} = {json.dumps(v)}" for k, v in table.items()))
        ]
        self.config.write_text("\n".join([*lines, more]))
        return self

    def settings(self):
        return load_settings(self.config, {})

    def truth(self, load=1.0, opened=()):
        """The power flow's voltages, and noise-free readings by id."""
        key = (load, *sorted(opened))
        if key not in self._solved:
            closed = self.network.initial_positions()
            closed[[self.network.switch_index[name] for name in opened]] = False
            flow = power_flow(self.network, closed, load_scale=load)
            assert flow.converged
            values = true_readings(self.network, self.points, flow.voltage, closed)
            self._solved[key] = flow.voltage, values
        voltage, values = self._solved[key]
        return voltage, dict(zip(self.points.ids, values.tolist(), strict=True))

    def values(self, load=1.0, opened=(), noise=None):
        values = np.array(list(self.truth(load, opened)[1].values()))
        if noise is not None:
            values += noise.normal(0, self.points.sigma)
        return dict(zip(self.points.ids, values.tolist(), strict=True))

    def error_pu(self, estimate, load=1.0, opened=()):
        """The largest distance of a published estimate from the power flow."""
        voltage, bus = self.truth(load, opened)[0], estimate["bus"]
        reference = np.angle(voltage[self.network.buses.is_reference][0])
        angle = np.radians(np.array(bus["va_deg"], float)) + reference
        return np.abs(np.array(bus["vm_pu"], float) * np.exp(1j * angle) - voltage).max()

    def get(self, path):
        """Status and body; status 0 if nothing listens."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(f"http://{HOST}:{self.http_port}{path}", timeout=30) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return 0, ""

    def metrics(self):
        """Each metric summed over its labels, without the gridtrack_ in front."""
        totals = defaultdict(float)
        for family in text_string_to_metric_families(self.get("/metrics")[1]):
            for sample in family.samples:
                totals[sample.name.removeprefix("gridtrack_")] += sample.value
        return dict(totals)


def unaccounted_readings(metrics):
    parts = (f"readings_{part}_total" for part in ("taken", "skipped", "refused", "shed"))
    return (
        metrics["readings_received_total"] - sum(map(metrics.get, parts)) - metrics["queue_depth"]
    )


class Daemon:
    """`gridtrack run` as a process."""

    def __init__(self, site):
        self.site = site
        self._log = site.folder / "daemon.log"

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()

    def start(self):
        command = [sys.executable, "-m", "gridtrackd", "run", str(self.site.config)]
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        return self

    def ready(self):
        def answers():
            assert self.process.poll() is None, self.log()
            return self.site.get("/readyz")[0] == 200

        wait_until(answers, START_S, "/readyz")
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def log(self):
        return self._log.read_text()

    def memory_mb(self):
        return psutil.Process(self.process.pid).memory_info().rss / 1e6


class Embedded:
    """The service on a thread of this process, which spares a test the start of an interpreter."""

    def __init__(self, site, ready=True):
        self.site, self._wait = site, ready
        self.service = Service(site.settings(), config_path=site.config)

    def __enter__(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(
            target=self._loop.run_until_complete, args=[self.service.run()], daemon=True
        )
        self._thread.start()
        return self.ready() if self._wait else self

    def __exit__(self, *_):
        self.call(self.service.stop)
        self._thread.join(60)
        assert not self._thread.is_alive()
        self._loop.close()

    def call(self, function):
        self._loop.call_soon_threadsafe(function)

    def ready(self):
        def answers():
            assert self._thread.is_alive()
            return self.site.get("/readyz")[0] == 200

        wait_until(answers, START_S, "/readyz")
        return self


class Probe:
    """A plain paho client that publishes, and keeps all that the daemon does."""

    OUTPUTS = ("estimate/#", "bus/#", "alarm", "alarms", "rejected", "status", "suspect")

    def __init__(self, port, topics=OUTPUTS, session="", prepare=None):
        self.messages = defaultdict(list)
        self._topics = [(f"gridtrack/{topic}", 1) for topic in topics]
        self._subscribed = threading.Event()
        self.client = client = mqtt.Client(
            mqtt.CallbackAPIVersion.VERSION2, session, clean_session=not session
        )
        client.on_connect = self._on_connect
        client.on_subscribe = lambda *_: self._subscribed.set()
        client.on_message = self._on_message
        client.reconnect_delay_set(0.05, 0.2)
        if prepare:
            prepare(client)
        client.connect(HOST, port)

    def __enter__(self):
        self.client.loop_start()
        assert self._subscribed.wait(60)
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def _on_connect(self, client, *_):
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.subscribe(self._topics)

    def _on_message(self, _client, _data, message):
        self.messages[message.topic.removeprefix("gridtrack/")].append(message)

    def send(self, topic, payload, qos=1, retain=False):
        data = payload if isinstance(payload, bytes | str) else json.dumps(payload)
        return self.client.publish(f"gridtrack/{topic}", data, qos, retain)

    def scan(self, values, time):
        """Send a whole scan, and return its settled estimate."""
        self.send("measurement", {"time": time, "values": values})
        return self.expect("estimate", time=time, settled=True)

    def heard(self, topic):
        """Payloads, read as strict JSON."""
        return [json.loads(m.payload, parse_constant=_not_json) for m in self.messages[topic]]

    def expect(self, topic, /, **fields):
        """Wait for a payload with these fields, and return the last such."""

        def found():
            payloads = reversed(self.heard(topic))
            return next(([p] for p in payloads if all(p.get(k) == fields[k] for k in fields)), None)

        return wait_until(found, what=f"{topic} with {fields}")[0]


def _not_json(constant):
    raise ValueError(f"{constant} is not JSON")


def publish_packet(topic, payload, packet_id=None):
    """An MQTT 3.1.1 PUBLISH: QoS 1 with a packet id, else QoS 0."""
    name = f"gridtrack/{topic}".encode()
    number = b"" if packet_id is None else struct.pack("!H", packet_id % 65535 + 1)
    body = struct.pack("!H", len(name)) + name + number + payload
    length, remaining = b"", len(body)
    while remaining > 127:
        length, remaining = length + bytes([remaining & 127 | 128]), remaining >> 7
    return bytes([0x32 if number else 0x30]) + length + bytes([remaining]) + body


class Firehose:
    """Writes ready-made packets, so that the sender is never what limits a rate."""

    def __init__(self, port):
        self._socket = socket.create_connection((HOST, port))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.sendall(b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00")
        assert self._socket.recv(4) == b"\x20\x02\x00\x00"
        self.send = self._socket.sendall
        self._reader = threading.Thread(target=self._discard_acknowledgements, daemon=True)

    def __enter__(self):
        self._reader.start()
        return self

    def __exit__(self, *_):
        self._socket.shutdown(socket.SHUT_RDWR)
        self._reader.join()
        self._socket.close()

    def _discard_acknowledgements(self):
        with contextlib.suppress(OSError):
            while self._socket.recv(1 << 16):
                pass
