"""The grid's present operating point, from the best source that a config offers."""

import asyncio
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import aiomqtt
import msgspec
import numpy as np

import gridtrack
from gridtrack.arrays import Bools, Floats
from gridtrack.errors import InputError
from gridtrack.formats import read_embedded
from gridtrack.formats.problems import ignore
from gridtrack.model.points import Points
from gridtrack.network.contingency import OperatingPoint
from gridtrack.results import Estimate
from gridtrackd.config.grid import GridFiles
from gridtrackd.config.settings import MqttSettings, Settings
from gridtrackd.mqtt import client as mqtt_client
from gridtrackd.output.payloads import Payload
from gridtrackd.output.sizing import join_table
from gridtrackd.state.store import read_checkpoint
from gridtrackd.tools.snapshot import newest_readings
from gridtrackd.tools.terminal import Failure

_CONNECT_S = 5.0
_FIRST_MESSAGE_S = 1.0  # retained messages follow the subscription at once
_ALL_MESSAGES_S = 10.0


@dataclass(frozen=True, eq=False)
class Present:
    state: OperatingPoint
    source: str  # for a sentence
    time: float  # NaN where the readings have none
    remarks: list[str]


class _Missing(Exception):
    """A source has nothing to offer, and why."""


def find_present(
    settings: Settings, files: GridFiles, config: Path | None, readings: Path | None
) -> Present:
    """From `readings` if given; else from the first source that has anything."""
    finder = _Finder(settings, files)
    if readings is not None:
        return finder.from_table(readings)
    sources: list[Callable[[], Present]] = [
        finder.from_broker,
        finder.from_state,
        *([lambda: finder.from_folder(config.with_name("readings.csv"))] if config else []),
        finder.from_case,
    ]
    reasons: list[str] = []
    for source in sources:
        try:
            found = source()
        except _Missing as missing:
            reasons.append(str(missing))
        else:
            return replace(found, remarks=[f"Passed over: {r}." for r in reasons] + found.remarks)
    raise Failure("there is no estimate to start from; give --readings FILE", *reasons)


@dataclass(frozen=True)
class _Finder:
    settings: Settings
    files: GridFiles

    def from_table(self, path: Path) -> Present:
        network, points = self.files.network, self.files.points
        points, values, time = newest_readings(path, self.settings, network, points)
        return self._from_values(points, values, time, f"the readings in {path}")

    def from_folder(self, path: Path) -> Present:
        if not os.path.isfile(path):  # noqa: PTH113 (never raises, unlike Path's)
            raise _Missing(f"there is no {path}")
        return self.from_table(path)

    def from_case(self) -> Present:
        case = self.settings.network.case
        _, points, values = read_embedded(case, note=ignore)
        if not values:
            raise _Missing(f"{case} holds no measurements")
        return self._from_values(points, values, np.nan, f"the measurements in {case}")

    def from_state(self) -> Present:
        path = self.settings.state.path
        if path is None or not os.path.isfile(path):  # noqa: PTH113
            raise _Missing(f"there is no {path}" if path else "the config has no [state] path")
        checkpoint = read_checkpoint(path)
        if not checkpoint.readings.keys() & self.files.points.index.keys():
            raise _Missing(f"{path} holds no readings of these points")
        tracker = self.files.tracker()
        tracker.restore(checkpoint)
        return _from_estimate(tracker.settle(), f"the readings saved in {path}")

    def _from_values(
        self, points: Points, values: Mapping[str, float], time: float, source: str
    ) -> Present:
        estimate = gridtrack.estimate(
            self.files.network, points, values, time=np.nan_to_num(time), **self.files.keywords
        )
        return replace(_from_estimate(estimate, source), time=time)

    def from_broker(self) -> Present:
        mqtt, network = self.settings.mqtt, self.files.network
        if not self.settings.output.branches:
            raise _Missing("the daemon's estimate comes without flows ([output] branches)")
        where = f"{mqtt.prefix}/estimate on {mqtt.host}:{mqtt.port}"
        try:
            with mqtt_client.runner() as runner:
                estimate, flows = runner.run(_fetch(mqtt))
        except aiomqtt.MqttError as error:
            raise _Missing(mqtt_client.explain(error, mqtt)) from None
        except TimeoutError:
            raise _Missing(f"no whole estimate is retained at {where}") from None
        try:
            # An older source would hide that the daemon cannot make sense of the grid.
            if not estimate["converged"]:
                raise Failure(f"no usable estimate: the one at {where} has not converged")
            if estimate["method"] == "dc":
                raise Failure(f"the estimate at {where} is a DC one, which has no voltages")
            bus, branch = estimate["bus"], flows["branch"]
            ids = list(network.buses.ids[network.buses.listed]), list(network.branches.ids)
            if (bus["id"], branch["id"]) != ids or "omitted" in flows:
                raise _Missing(f"the estimate at {where} is not of this network")
            closed = np.append(
                np.array(branch["closed"], np.bool_),
                ~np.isin(network.breakers.ids, flows["open_breakers"]),
            )
            state = _from_columns(bus, branch, closed)
            sizes = len(state.voltage), len(state.injection_mva), len(state.terminal_mva) // 2
            if (*sizes, len(closed)) != (*2 * [len(ids[0])], len(ids[1]), len(network.switch_ids)):
                raise ValueError
            notes = [str(remark) for remark in estimate["notes"]]
            return Present(state, f"the estimate at {where}", float(estimate["time"]), notes)
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{where}: the retained message is not a daemon's estimate") from None


async def _fetch(mqtt: MqttSettings) -> tuple[Payload, Payload]:
    """The estimate and the flows of one scan. A running daemon replaces them one by one."""
    root, heard, changed = f"{mqtt.prefix}/estimate", dict[str, Payload](), asyncio.Event()

    def receive(topic: str, payload: bytes, retained: bool) -> None:
        try:
            message = msgspec.json.decode(payload, type=dict[str, Any])
        except (ValueError, RecursionError):
            return
        if retained or message.get("settled"):  # not the tracking estimates
            heard[topic] = message
            changed.set()

    clock = asyncio.get_running_loop().time
    async with asyncio.timeout(_CONNECT_S) as patience:
        async with mqtt_client.connect(mqtt, receiver=receive) as client:
            await mqtt_client.subscribe(client, [f"{root}/#"])
            subscribed_at = clock()
            patience.reschedule(subscribed_at + _FIRST_MESSAGE_S)
            while True:
                await changed.wait()
                changed.clear()
                patience.reschedule(subscribed_at + _ALL_MESSAGES_S)
                estimate = join_table(root, heard, "bus")
                flows = join_table(f"{root}/branches", heard, "branch")
                if estimate and flows and all(estimate[k] == flows[k] for k in ("seq", "time")):
                    return estimate, flows


def _from_estimate(estimate: Estimate, source: str) -> Present:
    if not estimate.converged:
        causes = [alarm.message for alarm in estimate.alarms]
        raise Failure(f"no usable estimate from {source}", *causes)
    alarms = [f"{alarm.kind} alarm: {alarm.message}" for alarm in estimate.alarms]
    return Present(operating_point(estimate), source, estimate.time, estimate.notes + alarms)


def operating_point(estimate: Estimate) -> OperatingPoint:
    return _from_columns(estimate.bus_table(), estimate.branch_table(), estimate.closed)


def _from_columns(
    bus: Mapping[str, Any], branch: Mapping[str, Any], closed: Bools
) -> OperatingPoint:
    def columns(table: Mapping[str, Any], *names: str) -> Floats:
        return np.array([table[name] for name in names], np.float64)  # null becomes NaN

    vm, va, p, q = columns(bus, "vm_pu", "va_deg", "p_mw", "q_mvar")
    flow = columns(branch, "p_from_mw", "p_to_mw") + 1j * columns(
        branch, "q_from_mvar", "q_to_mvar"
    )
    return OperatingPoint(vm * np.exp(1j * np.radians(va)), p + 1j * q, flow.T.ravel(), closed)
