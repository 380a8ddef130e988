"""Deviations in proportion to a network: a plan to start from, and doubts about a user's."""

import re
from collections.abc import Container, Iterator
from dataclasses import replace

import numpy as np

from gridtrack.alarms import name_some
from gridtrack.arrays import Floats
from gridtrack.model.points import Points, point_bus, standard_plan
from gridtrack.network.model import Network

# Of a usual flow. On the IEEE transmission cases this is about the standard plan's 1 MW.
_SIGMA_SHARE = 0.05
_LARGEST_SIGMA_MVA = 1.0
VOLTAGE_SIGMA_PU = 0.004  # also in radians
# A voltage level whose flows differ from the network's by more than this is sized by its own.
_OWN_SIZE_RATIO = 10.0
_ROUND_FIGURES = np.array([1.0, 2.0, 5.0, 10.0])
_NO_FLOW_MVA = 1e-6
# A meter this coarse cannot tell a line that carries its usual flow from one that is open.
_COARSE_SHARE = 0.5
_COARSE_VOLTAGE_PU = 0.05  # the whole of the usual band
# A hundred times better than the best class of instrument transformer.
_FINE_SHARE = 1e-5


def starting_plan(network: Network) -> Points:
    """The standard plan, with ids that can end a topic and deviations that fit the network."""
    plan = standard_plan(network)
    ids: dict[str, None] = {}
    for point_id in plan.ids:
        ids[topic_id(point_id, ids.keys())] = None
    return replace(plan, ids=tuple(ids), sigma=fitting_sigma(network, plan))


def topic_id(wanted: str, taken: Container[str]) -> str:
    name = re.sub(r"[+#\s]+", "_", wanted.strip())
    while name in taken:
        name += "_new"
    return name


def fitting_sigma(network: Network, points: Points) -> Floats:
    """By point, in its own unit."""
    bus = point_bus(network, points.kind, points.element)
    flow_pu = flow_sigma_mva(network)[bus] / network.base_mva
    sigma = np.where(points.traits.is_flow, flow_pu, VOLTAGE_SIGMA_PU) / abs(points.to_pu)
    return np.array([float(f"{one:.3g}") for one in sigma])


def flow_sigma_mva(network: Network) -> Floats:
    """By bus, in round figures."""
    wanted = np.minimum(_SIGMA_SHARE * _usual_flow_mva(network), _LARGEST_SIGMA_MVA)
    decade = 10 ** np.floor(np.log10(wanted))
    nearest = abs(np.log((wanted / decade)[:, None] / _ROUND_FIGURES)).argmin(axis=1)
    return np.asarray(np.round(decade * _ROUND_FIGURES[nearest], 12))


def doubts_about_sigma(network: Network, points: Points, readings: Floats) -> Iterator[str]:
    """A sentence for each fault, given what the points would read at the case's loading."""
    traits, to_pu = points.traits, abs(points.to_pu)
    bus = point_bus(network, points.kind, points.element)
    usual_pu = np.where(traits.is_flow, _usual_flow_mva(network)[bus] / network.base_mva, 1.0)
    sigma_pu = points.sigma_at(readings) * to_pu
    size_pu = np.fmax(usual_pu, abs(readings) * to_pu)
    is_meter = (traits.is_flow | traits.is_voltage) & ~points.forecast
    coarsest_pu = np.where(traits.is_flow, _COARSE_SHARE * size_pu, _COARSE_VOLTAGE_PU)
    fitting = fitting_sigma(network, points)
    for wrong, fault in (
        (sigma_pu > coarsest_pu, "too coarse for this network, so faults will go unseen"),
        (sigma_pu < _FINE_SHARE * usual_pu, "too fine for a real meter, so expect false alarms"),
    ):
        if len(found := np.flatnonzero(wrong & is_meter)):
            first, names = found[0], name_some([points.ids[at] for at in found])
            yield (
                f"σ is {fault}: {names}. {points.ids[first]} has {points.sigma[first]:g}, "
                f"where about {fitting[first]:g} would fit."
            )


def _usual_flow_mva(network: Network) -> Floats:
    """By bus: the median of the loads and the branch flows at the case's operating point."""
    from gridtrack.network.power_flow import power_flow  # Numba, which few configs need here

    buses, at = network.buses, network.terminal_bus
    voltage = power_flow(network).voltage[at]
    own, mutual = network.parameters.terminal_admittances_pu
    current = own * voltage + mutual * voltage[np.arange(len(at)) ^ 1]
    flow_mva = abs(voltage * current) * np.repeat(network.branches.closed, 2) * network.base_mva
    sizes = np.append(flow_mva, np.hypot(buses.load_mw, buses.load_mvar))
    counts = sizes > _NO_FLOW_MVA
    sizes, level_kv = sizes[counts], np.append(buses.base_kv[at], buses.base_kv)[counts]
    if not len(sizes):
        return _unloaded_flow_mva(network)
    usual = np.full(len(buses), overall := np.median(sizes))
    for base_kv in np.unique(level_kv):
        own_size = np.median(sizes[level_kv == base_kv])
        if max(own_size / overall, overall / own_size) > _OWN_SIZE_RATIO:
            usual[buses.base_kv == base_kv] = own_size
    return usual


def _unloaded_flow_mva(network: Network) -> Floats:
    """With no flows to go by: 50 A, a light load at any voltage."""
    base_kv = network.buses.base_kv
    return np.where(base_kv > 0, np.sqrt(3) * base_kv * 0.05, network.base_mva / 5)
