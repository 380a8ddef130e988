"""A real broker on a free loopback port: Mosquitto where it is installed, else amqtt."""

import contextlib
import getpass
import itertools
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

HOST = "127.0.0.1"
MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")

_EMBEDDED = """
import asyncio, sys
from gridtrackd.mqtt.embedded_broker import embedded_broker
async def main():
    async with embedded_broker(int(sys.argv[1])):
        await asyncio.Event().wait()
asyncio.run(main())
"""
needs_mosquitto = pytest.mark.skipif(not MOSQUITTO, reason="needs Mosquitto")


def _own_ports():
    """Apart from other workers', and below those that the system hands out meanwhile."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    ports = range(20_000 + worker % 12 * 1000, 21_000 + worker % 12 * 1000)
    return itertools.islice(itertools.cycle(ports), os.getpid() * 389 % len(ports), None)


_PORTS = _own_ports()


def free_port():
    for port in itertools.islice(_PORTS, 1000):
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind((HOST, port))
            return port
    raise RuntimeError("no port is free")


def wait_until(condition, timeout_s=60, what="the condition"):
    """Return the condition's first true value."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout_s} s for {what}")
        time.sleep(0.01)
    return value


class Broker:
    """`with Broker(folder) as broker:` then `.port`. `config` is more Mosquitto lines."""

    def __init__(self, folder, config="allow_anonymous true"):
        if not MOSQUITTO and os.environ.get("CI") == "true":
            raise RuntimeError("CI must test against Mosquitto; install it")
        self.port = free_port()
        self.process = None
        self._folder = Path(folder)
        self._folder.mkdir(parents=True, exist_ok=True)
        self._config = config

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop(kill=True)

    def start(self):
        command = [sys.executable, "-c", _EMBEDDED, str(self.port)]
        if MOSQUITTO:
            config = self._folder / "mosquitto.conf"
            config.write_text(
                f"user {getpass.getuser()}\nlistener {self.port} {HOST}\nset_tcp_nodelay true\n"
                f"max_queued_messages 200000\n{self._config}\n"
            )
            command = [MOSQUITTO, "-c", str(config)]
        with (self._folder / "broker.log").open("ab") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log, cwd=self._folder)
        wait_until(self._listening, what="the broker to listen")
        return self

    def stop(self, kill=False):
        if self.process:
            self.process.kill() if kill else self.process.terminate()
            self.process.wait()
        self.process = None

    def restart(self, kill=False):
        self.stop(kill)
        self.start()

    def _listening(self):
        if self.process.poll() is not None:
            raise RuntimeError(f"the broker stopped:\n{(self._folder / 'broker.log').read_text()}")
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.port)) == 0
