"""Wires the demo's parts together and runs them."""

import asyncio
import itertools
import secrets
import socket
from pathlib import Path

from gridtrack.options import Options
from gridtrack.results import Estimate
from gridtrackd.config.reader import Secret
from gridtrackd.config.settings import (
    HttpSettings,
    LogSettings,
    MqttSettings,
    NetworkSettings,
    Settings,
)
from gridtrackd.mqtt import client as mqtt_client
from gridtrackd.mqtt.embedded_broker import HOST, embedded_broker
from gridtrackd.output import logs
from gridtrackd.service import Service
from gridtrackd.tools.demo.display import Display
from gridtrackd.tools.demo.faults import Saboteur
from gridtrackd.tools.simulator import Simulator, publish
from gridtrackd.tools.terminal import say

SCANS_PER_S = 2
# Short enough that a visitor sees silence caught.
OPTIONS = Options(scan_window_s=0.2, fresh_for_s=2.0, stale_after_s=3.0)


def example_folder() -> Path:
    """A wheel carries the repository's example; an editable install reads it in place."""
    packaged = Path(__file__).with_name("ieee14")
    return packaged if packaged.is_dir() else Path(__file__).parents[4] / "config" / "ieee14"


async def run_demo(duration_s: float | None, mqtt_port: int, http_port: int) -> None:
    logs.configure(LogSettings(level="error", format="text"))
    async with embedded_broker(_free_or_any(mqtt_port)) as port:
        settings = Settings(
            NetworkSettings(example_folder() / "case14.m", example_folder() / "points.csv"),
            OPTIONS,
            MqttSettings(HOST, port, persistent_session=False),
            HttpSettings(HOST, _free_or_any(http_port), Secret(secrets.token_hex(8))),
        )
        await _perform(Service(settings), duration_s)


def _free_or_any(port: int) -> int:
    try:
        socket.create_server((HOST, port)).close()
    except OSError:
        say(f"Port {port} is not free; taking another.")
        return 0
    return port


async def _perform(service: Service, duration_s: float | None) -> None:
    simulator = Simulator(service.network, service.points, load_swing=0.1)
    saboteur = Saboteur(simulator, lambda story: say(story, "yellow"))
    saboteur.add_routes(service.app)
    serving = asyncio.create_task(service.run())
    try:
        while service.why_not_ready():
            if (await asyncio.wait([serving], timeout=0.05))[0]:
                return serving.result()
        url, mqtt = f"http://{HOST}:{service.http_port}/", service.settings.mqtt
        say(f"Tracking the IEEE 14-bus system from {len(service.points)} noisy meters.", "bold")
        say(f"Dashboard: {url}")
        say(f"To give commands there, press Unlock and enter {service.token}")
        say(f"MQTT: {HOST}:{mqtt.port}, topics {mqtt.prefix}/#. Ctrl-C stops the demo.")
        with Display(url) as display:
            await _play(service, simulator, saboteur, display, serving, duration_s)
    finally:
        service.stop()
        await serving


async def _play(
    service: Service,
    simulator: Simulator,
    saboteur: Saboteur,
    display: Display,
    serving: asyncio.Task[None],
    duration_s: float | None,
) -> None:
    closed_scans: list[Estimate] = []
    service.subscribe(lambda one: closed_scans.append(one) if one is service.last_scan else None)
    async with mqtt_client.connect(service.settings.mqtt) as client:
        for count in itertools.count():
            if serving.done() or (duration_s and count / SCANS_PER_S >= duration_s):
                return
            saboteur.prepare_scan(count / SCANS_PER_S)
            scan = await asyncio.to_thread(simulator.scan, count / SCANS_PER_S)
            await publish(client, service.settings.mqtt.prefix, scan)
            await asyncio.sleep(1 / SCANS_PER_S)
            # Printed here, not in the callback, so that a closed pipe ends the demo.
            while closed_scans:
                display.show(closed_scans.pop(0), scan.voltage)
