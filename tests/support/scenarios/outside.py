"""A grid that is metered only near its reference, against the file's own power flow as a guess."""

import numpy as np

import gridtrack
from gridtrack.network.contingency import Study
from gridtrackd.tools.operating_point import operating_point
from tests.support.grids import control_area


def errors_outside(grid, inside_buses, load_scale, outages=0):
    """The estimate's and then the file's largest errors: of an external voltage in pu, and of an
    internal flow in MW after an outage. Readings are exact."""
    network, count = grid.network, len(grid.network.buses)
    area, names = control_area(grid.but(load_scale=load_scale), inside_buses / count)
    estimate = area.estimate(area.scan(), external=gridtrack.External(internal=names))
    alone, inside = area.estimate(area.scan()), np.isin(network.buses.ids, names)
    known = np.isfinite(alone.vm_pu) & inside
    assert np.allclose(estimate.vm_pu[known], alone.vm_pu[known], rtol=0, atol=1e-7)
    voltages = [abs(vm - area.vm_pu)[~inside].max() for vm in (estimate.vm_pu, grid.vm_pu)]

    is_own = inside[network.branches.from_bus] & inside[network.branches.to_bus]
    rows = [grid.points.index[f"pf{name}"] for name in network.branches.ids]
    study, flows = Study(network, operating_point(estimate)), [0.0, 0.0]
    for branch in np.flatnonzero(is_own)[np.argsort(-abs(grid.truth[rows][is_own]))]:
        filed = grid.but(opened=(network.switch_ids[branch],))
        true = filed.but(load_scale=load_scale)
        if outages and filed.is_connected() and filed.flow.converged and true.flow.converged:
            outages -= 1
            studied = study.without(branch).state.terminal_mva[::2].real
            for k, guess in enumerate((studied, filed.truth[rows])):
                flows[k] = np.maximum(flows[k], abs(guess - true.truth[rows])[is_own].max())
    return voltages, flows
