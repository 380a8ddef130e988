"""A feeder through a day with solar, under three thin metering plans."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

import gridtrack
from gridtrack.model.kinds import Kind
from gridtrack.model.truth import true_readings
from gridtrack.network.power_flow import power_flow
from tests.support.grids import plan

PLANS = ("ammeters, forecasts", "V and P, no Q", "head, forecasts")
FORECAST_SHARE, METER_SHARE, VOLTAGE_SIGMA_PU = 0.2, 0.01, 0.002
SOLAR_PEAK = 3.0  # times the load, at every third load bus: enough to reverse most of a feeder
LARGEST_SOLAR_MW = 2.0  # a bigger load stands for other feeders


@dataclass(frozen=True, eq=False)
class Feeder:
    network: gridtrack.Network

    @cached_property
    def loads(self):
        buses = self.network.buses
        return np.flatnonzero(buses.has_injection & ~buses.is_reference)

    @cached_property
    def size_mva(self):
        buses, generators = self.network.buses, self.network.generators
        size = np.hypot(buses.load_mw, buses.load_mvar) + np.bincount(
            generators.bus, abs(generators.p_mw), len(buses)
        )
        return np.maximum(size, 0.1 * np.median(size[self.loads]))

    @cached_property
    def _filed_flow_mva(self):
        """By terminal."""
        network, ends = self.network, range(len(self.network.terminal_bus))
        flow, closed = power_flow(network), network.initial_positions()
        points = plan(
            network,
            [(f"{k}{end}", k, end, 1) for end in ends for k in (Kind.P_BRANCH, Kind.Q_BRANCH)],
        )
        return np.hypot(
            *true_readings(network, points, flow.voltage, closed, flow.injection_pu)
            .reshape(-1, 2)
            .T
        )

    def expected_mva(self, hour):
        """By bus: the load that a forecast would give, less the sun."""
        buses = self.network.buses
        load = (buses.load_mw + 1j * buses.load_mvar) * (
            0.6 - 0.25 * np.cos(2 * np.pi * (hour - 6) / 24)
        )
        sunny = self.loads[::3][self.size_mva[self.loads[::3]] < LARGEST_SOLAR_MW]
        load[sunny] -= (
            SOLAR_PEAK * self.size_mva[sunny] * max(0.0, np.sin(np.pi * (hour - 6) / 12)) ** 2
        )
        return load

    def at(self, load_mva):
        return replace(
            self.network,
            buses=replace(self.network.buses, load_mw=load_mva.real, load_mvar=load_mva.imag),
        )

    def points(self, name):
        network, size = self.network, self.size_mva
        head = int(np.argmax(network.buses.is_reference))
        total = METER_SHARE * size[self.loads].sum()
        meters = [
            ("v", Kind.V, head, VOLTAGE_SIGMA_PU),
            ("p", Kind.P_BUS, head, total),
            ("q", Kind.Q_BUS, head, total),
        ]
        if name == "V and P, no Q":
            meters += [(f"v{bus}", Kind.V, bus, VOLTAGE_SIGMA_PU) for bus in self.loads]
            meters += [(f"p{bus}", Kind.P_BUS, bus, METER_SHARE * size[bus]) for bus in self.loads]
            return plan(network, meters[:2] + meters[3:])
        if name == "ammeters, forecasts":
            amperes = self._filed_flow_mva / network.base_mva * network.amperes_per_pu
            carrying = np.flatnonzero(self._filed_flow_mva[::2] > np.median(size[self.loads]))
            meters += [
                (f"i{b}", Kind.I_MAGNITUDE, 2 * b, METER_SHARE * amperes[2 * b])
                for b in carrying[1::4]
            ]
        forecasts = [
            (f"{k.name}{bus}", k, bus, FORECAST_SHARE * size[bus])
            for bus in self.loads
            for k in (Kind.P_BUS, Kind.Q_BUS)
        ]
        points = plan(network, meters + forecasts)
        return replace(points, forecast=np.arange(len(points)) >= len(meters))


def live_a_day(feeder, name, rng, scans=96, errors=0):
    """Counts over the clean scans, and over `errors` more scans with a meter 20σ off."""
    network, points, tally = feeder.network, feeder.points(name), Counter()
    tracker, closed = (
        gridtrack.Tracker(network, points, stale_after_s=1e6, confirm_alarms=False),
        network.initial_positions(),
    )
    listed, loads = (
        network.buses.listed,
        feeder.loads[feeder.loads < len(network.buses.ids[network.buses.listed])],
    )
    filed_mva = (
        power_flow(network).injection_pu * network.base_mva
        + network.buses.load_mw
        + 1j * network.buses.load_mvar
    )
    for scan in range(scans):
        expected = feeder.expected_mva(24 * scan / scans)
        load = expected.copy()
        load[feeder.loads] += (
            FORECAST_SHARE
            * feeder.size_mva[feeder.loads]
            * (rng.standard_normal((len(feeder.loads), 2)) @ [1, 1j])
        )
        flow = power_flow(feeder.at(load))
        assert flow.converged
        truth = true_readings(network, points, flow.voltage, closed, flow.injection_pu)
        values = truth + points.sigma * rng.standard_normal(len(points))
        told = (filed_mva - expected)[points.element[points.forecast]]
        values[points.forecast] = np.where(
            points.kind[points.forecast] == Kind.P_BUS, told.real, told.imag
        )
        values[points.traits.is_ammeter] = abs(values[points.traits.is_ammeter])
        readings = dict(zip(points.ids, values.tolist(), strict=True))
        tracker.update_many(readings, 900.0 * scan)
        result = tracker.settle()
        tally.update(scans=1, diverged=not result.settled, alarmed=bool(result.alarms))
        tally["two directions"] += any("other way" in note for note in result.notes)
        injection = (flow.injection_pu * network.base_mva)[loads]
        for what, error, std in (
            ("v", result.vm_pu - abs(flow.voltage)[listed], result.vm_std_pu),
            ("p", result.p_mw[loads] - injection.real, result.p_std_mw[loads]),
            ("q", result.q_mvar[loads] - injection.imag, result.q_std_mvar[loads]),
        ):
            tally[what] += np.mean((abs(error) <= 1.96 * std)[std != 0])
        if errors and scan % (scans // errors) == 0:
            wrong = points.ids[row := rng.choice(np.flatnonzero(~points.forecast))]
            readings[wrong] += 20 * points.sigma[row]
            result = gridtrack.estimate(network, points, readings)
            tally.update(errors=1, named=any(wrong in alarm.points for alarm in result.alarms))
            tally["noted"] += any("forecasts" in note for note in result.notes)
    return tally
