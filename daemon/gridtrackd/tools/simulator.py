"""Telemetry from an AC power flow over a moving load, with noise, and with faults on request."""

import asyncio
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress, islice
from typing import Literal

import aiomqtt
import numpy as np

from gridtrack.arrays import Bools, Complexes
from gridtrack.errors import InputError, suggestion
from gridtrack.model.points import Points, point_bus
from gridtrack.model.settings import Device, Position, positioned, step_values, with_parameters
from gridtrack.model.truth import true_readings
from gridtrack.network.model import Network
from gridtrack.network.power_flow import power_flow
from gridtrackd.output.payloads import encode, topic_level
from gridtrackd.output.sizing import batches

LOAD_PERIOD_S = 120.0
_IN_FLIGHT = 20  # messages; Mosquitto's default limit

FaultKind = Literal["gross_error", "switch", "misreport", "silence", "bias", "tap", "spoil"]
TAP_MOVE, SPOILT_REACTANCE, BIAS_SIGMAS = 0.025, 1.3, 2.5


class NoPowerFlow(Exception):
    """The network has no operating point at this load and these switch positions."""


@dataclass(frozen=True)
class Fault:
    """Acts on the scans from `start_s` up to, and not including, `end_s`.

    gross_error  the target points read `sigmas` too high
    switch       the target switches really change position, and say so
    misreport    the target switches report the position that they are not in
    silence      the points at the target buses send nothing
    bias         the target points read BIAS_SIGMAS too high, which one scan seldom shows
    tap          the target branches' ratios rise by TAP_MOVE, or a step; a `tap` point says so
    spoil        the target branches' reactances are SPOILT_REACTANCE times the file's
    """

    kind: FaultKind
    targets: tuple[str, ...]
    start_s: float = 0.0
    end_s: float = math.inf
    sigmas: float = 20.0

    def acts_at(self, elapsed_s: float) -> bool:
        return self.start_s <= elapsed_s < self.end_s


@dataclass(frozen=True, eq=False)
class Scan:
    values: dict[str, float]  # by point, in its own unit
    positions: dict[str, bool]  # the switches to report; true is closed
    voltage: Complexes  # the truth, by bus


class Simulator:
    """It has no clock: the same seed, faults and calls give the same scans."""

    def __init__(
        self,
        network: Network,
        points: Points,
        *,
        seed: int = 0,
        load_swing: float = 0.03,
        noise: float = 1.0,
    ) -> None:
        self.network, self.points = network, points
        self.faults: list[Fault] = []
        self._load_swing, self._noise = load_swing, noise
        self._random = np.random.default_rng(seed)
        # The loads rise and fall together, but not in step.
        self._phase_rad = self._random.uniform(-0.8, 0.8, len(network.buses))
        self._point_bus = point_bus(network, points.kind, points.element)
        self._voltage: Complexes | None = None
        self._last_reported: Bools | None = None

    def ids_for(self, kind: FaultKind) -> tuple[str, dict[str, int]]:
        """What this kind of fault acts on, and the index of each by id."""
        if kind in ("gross_error", "bias"):
            return "point", self.points.index
        if kind in ("tap", "spoil"):
            return "branch", self.network.branch_index
        if kind == "silence":
            return "bus", self.network.bus_index
        return "switch", self.network.switch_index

    def add(self, fault: Fault) -> None:
        noun, known = self.ids_for(fault.kind)
        for name in fault.targets:
            if name not in known:
                raise InputError(f"unknown {noun} {name!r}{suggestion(name, known)}")
            if noun == "switch" and not _fits_topic(name):
                raise InputError(f"switch {name!r} cannot be named in an MQTT topic")
        self.faults.append(fault)

    def report_every_switch(self) -> None:
        """Have the next scan report all positions, as the first one does."""
        self._last_reported = None

    def scan(self, elapsed_s: float) -> Scan:
        active = [fault for fault in self.faults if fault.acts_at(elapsed_s)]
        network, points = self._as_it_is(active), self.points
        initial = network.initial_positions()
        closed = initial ^ self._marked(active, "switch")
        swing = np.sin(2 * np.pi * elapsed_s / LOAD_PERIOD_S + self._phase_rad)
        load_scale = 1 + self._load_swing * swing
        flow = power_flow(network, closed, load_scale=load_scale, start=self._voltage)
        if not flow.converged:
            raise NoPowerFlow(f"the power flow does not converge at {elapsed_s:g} s")
        self._voltage = flow.voltage

        error = self._noise * self._random.standard_normal(len(points))
        error = error * ~points.traits.is_setting + BIAS_SIGMAS * self._marked(active, "bias")
        for fault in active:
            if fault.kind == "gross_error":
                error += fault.sigmas * self._marked([fault], fault.kind)
        values = true_readings(
            network, points, flow.voltage, closed, flow.injection_pu, self.network
        )
        values += error * points.sigma_at(values)
        readings = zip(points.ids, values.tolist(), strict=True)
        heard = ~self._marked(active, "silence")[self._point_bus]

        reported = closed ^ self._marked(active, "misreport")
        due = np.ones(len(reported), np.bool_)
        if self._last_reported is not None:
            # A switch away from the files' position repeats itself, for a daemon that starts late.
            due = (reported != self._last_reported) | (reported != initial)
        self._last_reported = reported
        positions = {network.switch_ids[at]: bool(reported[at]) for at in np.flatnonzero(due)}
        return Scan(dict(compress(readings, heard.tolist())), positions, flow.voltage)

    def _as_it_is(self, faults: list[Fault]) -> Network:
        network, moved = self.network, dict[Device, Position]()
        if not any(fault.kind in ("tap", "spoil") for fault in faults):
            return network
        for branch in np.flatnonzero(self._marked(faults, "tap")).tolist():
            filed = float(network.parameters.value("tap", branch))
            steps = {
                k: v
                for k, v in step_values(network, ("tap", branch)).items()
                if not math.isclose(v, filed)
            }
            step = min(steps, key=lambda at: abs(steps[at] - filed - TAP_MOVE), default=None)
            moved["tap", branch] = (
                Position(filed + TAP_MOVE) if step is None else Position(step, True)
            )
        parameters, spoilt = (
            positioned(network, moved).copy(),
            np.flatnonzero(self._marked(faults, "spoil")),
        )
        parameters.shift("x", spoilt, (SPOILT_REACTANCE - 1) * parameters.value("x", spoilt))
        return with_parameters(network, parameters)

    def _marked(self, faults: list[Fault], kind: FaultKind) -> Bools:
        index = self.ids_for(kind)[1]
        marked = np.zeros(len(index), np.bool_)
        marked[[index[name] for one in faults if one.kind == kind for name in one.targets]] = True
        return marked


async def publish(client: aiomqtt.Client, prefix: str, scan: Scan, *, singly: bool = False) -> None:
    """Send the positions and then the readings, stamped with the wall clock."""

    async def send(messages: Iterator[tuple[str, bytes]]) -> None:
        # Waiting for each acknowledgement in turn would take seconds on a large network.
        while window := list(islice(messages, _IN_FLIGHT)):
            sending = (client.publish(f"{prefix}/{topic}", data, qos=1) for topic, data in window)
            for outcome in await asyncio.gather(*sending, return_exceptions=True):
                if outcome is not None:
                    raise outcome

    await send(
        (f"switch/{switch}", encode({"closed": closed, "time": time.time()}))
        for switch, closed in scan.positions.items()
        if _fits_topic(switch)
    )
    now, batched = time.time(), dict(scan.values)
    if singly:
        await send(
            (f"measurement/{point}", encode({"value": batched.pop(point), "time": now}))
            for point in filter(_fits_topic, scan.values)
        )
    await send(("measurement", payload) for payload in batches(batched, now))


def _fits_topic(name: str) -> bool:
    return topic_level(name.replace("%", "")) == name.replace("%", "")
