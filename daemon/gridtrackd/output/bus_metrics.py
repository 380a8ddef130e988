"""The optional metrics with a series for each bus and branch, read from the last scan."""

from collections.abc import Callable, Iterator
from operator import attrgetter

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from gridtrack.network.model import Network
from gridtrack.results import Estimate

# By name: the column's path in an `Estimate`, and its meaning.
GAUGES = {
    "bus_voltage_pu": ("vm_pu", "Voltage magnitude"),
    "bus_angle_degrees": ("va_deg", "Voltage angle"),
    "bus_injection_mw": ("p_mw", "Net active injection, generation positive"),
    "bus_injection_mvar": ("q_mvar", "Net reactive injection, generation positive"),
    "branch_flow_mw": ("flows.p_from_mw", "Active power into the from end"),
    "branch_flow_mvar": ("flows.q_from_mvar", "Reactive power into the from end"),
    "branch_loading_percent": ("flows.loading_percent", "The larger current, of the rated one"),
}


class BusMetrics(Collector):
    def __init__(self, shown: Callable[[], tuple[Network, Estimate] | None]) -> None:
        """`shown` gives None while the option is off, and before the first scan."""
        self._shown = shown

    def collect(self) -> Iterator[GaugeMetricFamily]:
        if (shown := self._shown()) is None:
            return
        network, scan = shown
        for name, (column, meaning) in GAUGES.items():
            label = name.partition("_")[0]
            table = network.buses if label == "bus" else network.branches
            family = GaugeMetricFamily(f"gridtrack_{name}", meaning, labels=[label, "name"])
            values = attrgetter(column)(scan).tolist()
            for own_id, own_name, value in zip(table.ids, table.names, values, strict=False):
                family.add_metric([own_id, own_name or own_id], value)
            yield family
