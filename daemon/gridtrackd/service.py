"""The daemon: broker → backlog → worker → outbox → broker, with HTTP beside them."""

import asyncio
import itertools
import time
from collections import deque
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import structlog
from aiohttp.web import Application, AppRunner
from msgspec.structs import replace

from gridtrack.alarms import Alarm
from gridtrack.errors import InputError
from gridtrack.model.points import Points
from gridtrack.network.model import Network
from gridtrack.results import Checkpoint, Estimate, Suspicion
from gridtrackd.config.grid import GridFiles, load_grid, with_lines
from gridtrackd.config.settings import Settings, load_settings
from gridtrackd.engine.intake import Intake
from gridtrackd.engine.publisher import Publisher, Result, alarm_result
from gridtrackd.engine.threads import first_of, in_thread
from gridtrackd.engine.worker import Worker
from gridtrackd.ingest.commands import Command, Outcome
from gridtrackd.mqtt import client as mqtt_client
from gridtrackd.mqtt.link import NOT_CONNECTED_YET, Link
from gridtrackd.mqtt.outbox import Outbox
from gridtrackd.mqtt.session import Interests, Session
from gridtrackd.output import logs, systemd
from gridtrackd.output.bus_metrics import BusMetrics
from gridtrackd.output.metrics import Metrics
from gridtrackd.state.history import History, Layout
from gridtrackd.state.logs import RECENT_ENTRIES, on_calendar
from gridtrackd.state.store import Store
from gridtrackd.web import control, dashboard, routes

if TYPE_CHECKING:
    from gridtrack.tracker import Tracker

log = structlog.get_logger()

_NEED_A_RESTART = ("mqtt", "http", "state")


class Service:
    """Building one reads the grid's files. Everything else happens in `run`."""

    def __init__(self, settings: Settings, *, config_path: str | Path | None = None) -> None:
        self.settings = settings
        with with_lines(Path(config_path)) if config_path else nullcontext():
            self._files = load_grid(settings)
        self.network, self.points = self._files.network, self._files.points
        mqtt_client.tls_context(settings.mqtt)  # a bad certificate is bad config, not an outage
        self.metrics = Metrics()
        self.last_scan: Estimate | None = None
        self.active_alarms: list[Alarm] = []
        self.recent_alarms: deque[Alarm] = deque(maxlen=RECENT_ENTRIES)  # events, oldest first
        self.recent_commands: deque[Outcome] = deque(maxlen=RECENT_ENTRIES)
        self.history = History(settings.state)
        self.token = settings.http.read_token()
        self.last_suspicion: tuple[Suspicion, float] | None = None  # and when it arose
        self.http_port: int | None = None

        self._config_path = config_path
        self._callbacks: list[Callable[[Estimate], None]] = []
        self._sequence = itertools.count(1)
        self._store = Store(settings.state, self.metrics)
        self._outbox = Outbox(settings.mqtt, self.metrics)
        self._intake = Intake(
            settings, self.network, self.points, self._store, self._outbox, self.metrics
        )
        self._link: Link | None = None
        self._worker: Worker | None = None
        self._stopping = asyncio.Event()
        self._reloading = asyncio.Event()
        self.metrics.queue_depth.set_function(lambda: self._intake.backlog.depth)
        self.metrics.broker_connected.set_function(lambda: self.broker_connected)
        self.metrics.ready.set_function(lambda: self.why_not_ready() is None)
        self.metrics.history_ok.set_function(lambda: self.history.ok)
        self.metrics.points_suspended.set_function(lambda: len(self.suspended))
        self.metrics.registry.register(BusMetrics(self._metered_scan))

        self.app = Application()
        control.add_routes(self.app, self)
        routes.add_routes(self.app, self)
        dashboard.add_routes(self.app, self)

    @property
    def broker_connected(self) -> bool:
        return self._link is not None and self._link.problem is None

    @property
    def last_reading_at(self) -> float | None:
        return self._intake.backlog.last_reading_at

    @property
    def suspended(self) -> list[str]:
        return [point for point in self._store.suspended if point in self.points.index]

    def command(self, command: Command) -> asyncio.Future[Outcome]:
        return self._intake.order(command)

    def subscribe(self, callback: Callable[[Estimate], None]) -> None:
        """Have `callback` called on the event loop with every published estimate."""
        self._callbacks.append(callback)

    def stop(self) -> None:
        self._stopping.set()

    def reload(self) -> None:
        self._reloading.set()

    def why_unhealthy(self) -> str | None:
        silent_s = time.monotonic() - self._worker.heartbeat if self._worker else 0
        if silent_s > self.settings.limits.stuck_after_s:
            return f"the estimator has been stuck for {silent_s:.0f} s"
        return None

    def why_not_commanded(self) -> str | None:
        if self._stopping.is_set():
            return "stopping"
        if self._worker is None:
            return "compiling or loading the numerical kernels"
        return self.why_unhealthy()

    def why_not_ready(self) -> str | None:
        return self.why_not_commanded() or (self._link.problem if self._link else NOT_CONNECTED_YET)

    async def run(self) -> None:
        """Serve until `stop`. Raises `InputError` if the config cannot be put to work."""
        runner = AppRunner(self.app, access_log=None, shutdown_timeout=0.5)
        await runner.setup()
        watchdog = asyncio.create_task(self._feed_watchdog())
        try:
            self.http_port = await routes.listen(runner, self.settings.http)
            log.info("listening", url=f"http://{self.settings.http.host}:{self.http_port}/")
            checkpoint, unsent = self._store.load()
            self._intake.resume()
            self.metrics.count_alarms([], checkpoint.alarms)
            self._deliver(alarm_result(unsent, checkpoint.alarms)._replace(events=()))
            self.recent_alarms.extend(self._store.recent[0])
            self.recent_commands.extend(self._store.recent[1])
            log.info("loading the numerical kernels; the first start compiles them")
            preparing = in_thread(self._warm_tracker)
            await first_of(preparing, self._stopping)
            if preparing.done():
                with self.history:
                    await self._estimate(preparing.result(), checkpoint)
        finally:
            watchdog.cancel()
            await self._intake.close()
            await runner.cleanup()
            if not self.why_unhealthy():  # a stuck worker may be in the middle of a write
                self._store.close()

    def _metered_scan(self) -> tuple[Network, Estimate] | None:
        scan = self.last_scan if self.settings.output.bus_metrics else None
        return (self.network, scan) if scan else None

    def _warm_tracker(self) -> "Tracker":
        from gridtrack.rehearsal import warm_up  # loads Numba, which /healthz need not wait for

        tracker = self._files.stream_tracker()
        warm_up()
        return tracker

    async def _estimate(self, tracker: "Tracker", checkpoint: Checkpoint) -> None:
        working = self._start_worker(tracker, checkpoint)
        session = Session(
            Interests(self.settings, self.network), self._store.filters, self._store.save_filters
        )
        link = self._link = Link(
            self.settings.mqtt, session, self._intake, self._outbox, self.metrics
        )
        linking = asyncio.create_task(link.run())
        # Not waiting for the broker: its absence is an outage to ride out, not a failed start.
        systemd.notify("READY=1")
        log.info("estimating", buses=len(self.network.buses), points=len(self.points))
        try:
            while True:
                await first_of(working, linking, self._stopping, self._reloading)
                if self._stopping.is_set() or working.done() or linking.done():
                    break
                systemd.notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
                self._reloading.clear()
                working = await self._reload(working, link)
                systemd.notify("READY=1")
            if linking.done():
                linking.result()
        finally:
            systemd.notify("STOPPING=1")
            try:
                await self._retire_worker(working, self.settings, self.network, self.points)
            finally:
                await link.close(linking)
            self._store.mark_published(self._outbox.published_through)
            log.info("stopped")

    async def _reload(
        self, working: asyncio.Future[Checkpoint], link: Link
    ) -> asyncio.Future[Checkpoint]:
        try:
            settings, files, tracker = await in_thread(self._load_again)
        except Exception as error:  # whatever is wrong with the new one, the old one works
            self.metrics.reloads.labels("failed").inc()
            problems = list(getattr(error, "problems", [repr(error)]))
            log.error("reload refused; keeping the old config", problems=problems)
            return working
        checkpoint = await self._retire_worker(working, settings, files.network, files.points)
        self.settings, self._files = settings, files
        self.network, self.points = files.network, files.points
        self.last_scan = None  # its arrays follow the old tables
        link.change(Interests(settings, self.network))
        self.metrics.reloads.labels("ok").inc()
        log.info("reloaded", buses=len(self.network.buses), points=len(self.points))
        return self._start_worker(tracker, checkpoint)

    def _load_again(self) -> tuple[Settings, GridFiles, "Tracker"]:
        if self._config_path is None:
            raise InputError("this service has no config file")
        loaded = load_settings(self._config_path)
        kept = {name: getattr(self.settings, name) for name in _NEED_A_RESTART}
        with with_lines(Path(self._config_path)):
            files = load_grid(loaded)
            tracker = files.stream_tracker()
        if changed := [name for name in kept if getattr(loaded, name) != kept[name]]:
            log.warning("these sections change only on a restart", sections=changed)
        if loaded.log != self.settings.log:
            logs.configure(loaded.log)
        return replace(loaded, **kept), files, tracker

    def _start_worker(
        self, tracker: "Tracker", checkpoint: Checkpoint
    ) -> asyncio.Future[Checkpoint]:
        loop = asyncio.get_running_loop()

        def deliver(result: Result) -> None:
            loop.call_soon_threadsafe(self._deliver, result)

        settings, store, metrics = self.settings, self._store, self.metrics
        remember = partial(self.history.note, layout=Layout.of(self.network, self.points))
        publisher = Publisher(
            settings.output, self.network, store, metrics, self._sequence, deliver, remember
        )
        self._worker = Worker(
            settings,
            self._files,
            tracker,
            self._intake.backlog,
            store,
            publisher,
            metrics,
            lambda: self._outbox.published_through,
        )
        return in_thread(partial(self._worker.run, checkpoint))

    async def _retire_worker(
        self,
        working: asyncio.Future[Checkpoint],
        settings: Settings,
        network: Network,
        points: Points,
    ) -> Checkpoint:
        """Let it finish its backlog, while later messages gather in a new backlog."""
        self._intake.renew(settings, network, points)
        while not working.done():
            if problem := self.why_unhealthy():
                raise RuntimeError(problem)
            await asyncio.wait([working], timeout=0.5)
        return working.result()

    def _deliver(self, result: Result) -> None:
        self._outbox.put(result.outgoing)
        self.recent_alarms.extend(on_calendar(event, time.time()) for event in result.events)
        if result.suspicion is not None:
            self.last_suspicion = result.suspicion, time.time()
        if result.active is not None:
            self.active_alarms = result.active
        if result.outcome is not None:
            self._intake.answer(result.ticket, result.outcome)
            if not result.outcome.reason:
                self.recent_commands.append(result.outcome)
        if result.estimate is not None:
            if result.outgoing.scan:
                self.last_scan = result.estimate
            for callback in self._callbacks:
                callback(result.estimate)

    async def _feed_watchdog(self) -> None:
        interval_s = systemd.watchdog_interval_s()
        while True:
            if self._worker is None:  # compiling can outlast the unit's start timeout
                systemd.notify("EXTEND_TIMEOUT_USEC=30000000")
            if interval_s and not self.why_unhealthy():
                systemd.notify("WATCHDOG=1")
            await asyncio.sleep(min(interval_s or 10, 10))
