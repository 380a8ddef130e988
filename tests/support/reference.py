"""An independent least-squares estimator: PYPOWER's admittances and derivatives, SciPy's LU."""

import re

import numpy as np
from pypower.dSbr_dV import dSbr_dV
from pypower.dSbus_dV import dSbus_dV
from pypower.makeYbus import makeYbus
from scipy import sparse
from scipy.sparse.linalg import spsolve

from tests.support.grids import case_path


def read_case(name):
    text = re.sub(r"%.*", "", case_path(name).read_text())

    def matrix(field):
        body = re.search(rf"mpc\.{field} = \[(.*?)\]", text, re.S).group(1)
        return np.array([line.split() for line in body.split(";") if line.strip()], float)

    return float(re.search(r"baseMVA = ([\d.]+)", text).group(1)), matrix("bus"), matrix("branch")


class Reference:
    """For the standard plan's ids: v, p, q with a bus number, and pf, qf with a branch row."""

    def __init__(self, name, opened=(), ratios=(), shunts_mvar=(), reactances=()):
        self.mva, bus, self.branch = read_case(name)
        numbers = bus[:, 0].astype(int).tolist()
        position = {number: k for k, number in enumerate(numbers)}
        bus[:, 0] = np.arange(len(bus))
        self.branch[:, :2] = np.vectorize(position.get)(self.branch[:, :2].astype(int))
        self.branch[[int(name.removeprefix("branch-")) - 1 for name in opened], 10] = 0
        for row, ratio in dict(ratios).items():
            self.branch[row, 8] = ratio
        for row, reactance in dict(reactances).items():
            self.branch[row, 3] = reactance
        for row, mvar in dict(shunts_mvar).items():
            bus[row, 5] = mvar
        self.y = [sparse.csr_matrix(y) for y in makeYbus(self.mva, bus, self.branch)]
        self.count, self.slack = len(bus), int(np.argmax(bus[:, 1] == 3))
        rows = range(1, len(self.branch) + 1)
        groups = [("v", numbers), ("p", numbers), ("q", numbers), ("pf", rows), ("qf", rows)]
        self.row = {name: k for k, name in enumerate(f"{q}{n}" for q, ns in groups for n in ns)}

    def model(self, voltage):
        """h and H for all ids; the columns are the angles, then the magnitudes."""
        bus_by_vm, bus_by_va = dSbus_dV(self.y[0], voltage)
        from_by_va, from_by_vm, _, _, flow, _ = dSbr_dV(self.branch, *self.y[1:], voltage)
        injection = voltage * (self.y[0] @ voltage).conj()
        h = np.concatenate([abs(voltage), injection.real, injection.imag, flow.real, flow.imag])
        blocks = [[sparse.csr_matrix((self.count, self.count)), sparse.eye(self.count)]]
        for by_va, by_vm in ((bus_by_va, bus_by_vm), (from_by_va, from_by_vm)):
            blocks += [[by_va.real, by_vm.real], [by_va.imag, by_vm.imag]]
        return h, sparse.bmat(blocks, format="csr")

    def solve(self, readings, zero_buses=(), sigma=None):
        """(vm, va in degrees, J). Zero injections are exact, through the KKT system."""
        rows = [self.row[name] for name in readings]
        is_v = np.array([name[0] == "v" for name in readings])
        unit = np.where(is_v, 1, self.mva)
        z = np.array(list(readings.values())) / unit
        deviations = [(sigma or {}).get(name, 0.004 if name[0] == "v" else 1) for name in readings]
        weight = (unit / deviations) ** 2
        zero = [self.row[f"{q}{bus}"] for bus in zero_buses for q in "pq"]
        free = np.delete(np.arange(2 * self.count), self.slack)
        x = np.repeat([0.0, 1.0], self.count)
        for _ in range(40):
            h, jacobian = self.model(x[self.count :] * np.exp(1j * x[: self.count]))
            a, c = jacobian[rows][:, free], jacobian[zero][:, free]
            self.gain = a.T @ sparse.diags(weight) @ a
            kkt = sparse.bmat([[self.gain, c.T], [c, None]]) if zero else self.gain
            residual = z - h[rows]
            step = spsolve(kkt.tocsc(), np.concatenate([a.T @ (weight * residual), -h[zero]]))
            x[free] += step[: len(free)]
            if abs(step[: len(free)]).max() < 1e-11:
                self.jacobian, self.residual, self.weight = a, residual, weight
                return x[self.count :], np.degrees(x[: self.count]), weight @ residual**2
        raise AssertionError("the reference does not converge")


def assert_same_state(result, expected, tolerance_pu=1e-8):
    vm, va = expected[:2] if isinstance(expected, tuple) else (expected.vm_pu, expected.va_deg)
    np.testing.assert_allclose(result.vm_pu, vm, rtol=0, atol=tolerance_pu)
    np.testing.assert_allclose(np.radians(result.va_deg), np.radians(va), rtol=0, atol=tolerance_pu)
