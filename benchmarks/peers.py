"""The same networks and readings, put to power-grid-model and pandapower."""

import warnings

import numpy as np
from power_grid_model import CalculationMethod, PowerGridModel, initialize_array

RATED_V = 100e3  # every node gets this base, so that per-unit data carry over unchanged


class PowerGridModelPeer:
    """For the standard plan: Newton-Raphson to 1e-6, with branches as `generic_branch`."""

    def __init__(self, network, values):
        buses, branches = network.buses, network.branches
        self._n, self._m, self._next_id = len(buses), len(branches), 0
        base_ohm = RATED_V**2 / (network.base_mva * 1e6)
        nodes, shunted = np.arange(self._n), np.flatnonzero(buses.shunt_pu)
        impedance, charging = branches.impedance_pu * base_ohm, 2 * branches.shunt_to_pu / base_ohm
        shunt = buses.shunt_pu[shunted] / base_ohm
        self.data = {}
        self._add("node", self._n, u_rated=RATED_V)
        lines = self._add(
            "generic_branch", self._m, from_node=branches.from_bus, to_node=branches.to_bus,
            from_status=branches.closed, to_status=branches.closed, r1=impedance.real,
            x1=impedance.imag, g1=charging.real, b1=charging.imag, k=abs(branches.tap),
            theta=np.angle(branches.tap), sn=1e8,
        )  # fmt: skip
        self._add(
            "shunt", len(shunted), node=shunted, status=1, g1=shunt.real, b1=shunt.imag, g0=0, b0=0
        )
        self._add("source", 1, node=np.argmax(buses.is_reference), status=1, u_ref=1)
        # Without something connected, the peer would take a node for a zero injection.
        self._add("sym_load", self._n, node=nodes, status=1, type=0, p_specified=0, q_specified=0)
        self._add("sym_voltage_sensor", self._n, measured_object=nodes, u_sigma=0.004 * RATED_V)
        self._add(
            "sym_power_sensor", self._n + self._m, measured_object=np.append(nodes, lines),
            measured_terminal_type=np.repeat([9, 0], [self._n, self._m]), p_sigma=1e6, q_sigma=1e6,
        )  # fmt: skip
        self._fill(self.data, values)
        self._update = {}
        for name in ("sym_voltage_sensor", "sym_power_sensor"):
            self._update[name] = initialize_array("update", name, len(self.data[name]))
            self._update[name]["id"] = self.data[name]["id"]

    def _add(self, name, count, **columns):
        array = self.data[name] = initialize_array("input", name, count)
        array["id"] = self._next_id + np.arange(count)
        self._next_id += count
        for column, values in columns.items():
            array[column] = values
        return array["id"]

    def _fill(self, data, values):
        v, p, q, p_flow, q_flow = np.split(values, np.cumsum([self._n] * 3 + [self._m]))
        data["sym_voltage_sensor"]["u_measured"] = v * RATED_V
        data["sym_power_sensor"]["p_measured"] = np.append(p, p_flow) * 1e6
        data["sym_power_sensor"]["q_measured"] = np.append(q, q_flow) * 1e6

    def build(self):
        self._model = PowerGridModel(self.data)

    def load(self, values):
        self._fill(self._update, values)
        self._model.update(update_data=self._update)

    def solve(self, **options):
        """Complex bus voltages. Only node output is asked for, which is the peer's fastest way."""
        nodes = self._model.calculate_state_estimation(
            calculation_method=CalculationMethod.newton_raphson,
            error_tolerance=1e-6,
            output_component_types=["node"],
            **options,
        )["node"]
        return nodes["u_pu"] * np.exp(1j * nodes["u_angle"])

    def batch(self, scans):
        """The options of `solve` for all of these at once, on two threads."""
        updates = []
        for values in scans:
            self._fill(self._update, values)
            updates.append({name: array.copy() for name, array in self._update.items()})
        stacked = {name: np.stack([one[name] for one in updates]) for name in self._update}
        return {"update_data": stacked, "threading": 2}


def pandapower_case(name, rng):
    """pandapower's copy of a case, with noisy standard-plan readings from its power flow."""
    import pandapower
    import pandapower.networks
    import pandas

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        net = getattr(pandapower.networks, name)()
        pandapower.runpp(net)
    # Its bus results include the shunts, which its estimator counts as part of the network.
    shunts = net.res_shunt[["p_mw", "q_mvar"]].groupby(net.shunt.bus).sum()
    drawn = net.res_bus[["p_mw", "q_mvar"]].sub(shunts, fill_value=0)
    groups = [
        ("v", "bus", None, net.res_bus.vm_pu, 0.004),
        ("p", "bus", None, drawn.p_mw, 1.0),
        ("q", "bus", None, drawn.q_mvar, 1.0),
        ("p", "line", "from", net.res_line.p_from_mw, 1.0),
        ("q", "line", "from", net.res_line.q_from_mvar, 1.0),
        ("p", "trafo", "hv", net.res_trafo.p_hv_mw, 1.0),
        ("q", "trafo", "hv", net.res_trafo.q_hv_mvar, 1.0),
    ]
    rows = [
        (None, quantity, kind, element, value + sigma * rng.standard_normal(), sigma, side)
        for quantity, kind, side, values, sigma in groups
        for element, value in values.items()
    ]
    columns = ["name", "measurement_type", "element_type", "element", "value", "std_dev", "side"]
    net.measurement = pandas.DataFrame(rows, columns=columns).astype(
        net.measurement.dtypes.to_dict()
    )
    return net
