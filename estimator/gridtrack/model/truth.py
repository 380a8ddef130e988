"""What the points would read at a known operating point."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from gridtrack.arrays import Bools, Complexes, Floats
from gridtrack.errors import InputError
from gridtrack.model.columns import HALVES
from gridtrack.model.kinds import TRAITS
from gridtrack.model.points import Points
from gridtrack.model.rows import Model
from gridtrack.model.settings import step_values
from gridtrack.network.model import Network
from gridtrack.network.topology import conducting


def true_readings(
    network: Network,
    points: Points,
    voltage: Complexes,
    closed: Bools,
    injection_pu: Complexes | None = None,
    as_filed: Network | None = None,
) -> Floats:
    """What every point would read without noise, in its own unit.

    Flows through breakers follow from the buses' injections; in a ring they divide as if all its
    breakers had the same impedance. Where taps have been moved, `as_filed` gives their steps.
    """
    model = Model(network, points.kind, points.element, closed)
    closed = conducting(network, closed)
    x = model.state(voltage)
    shut = np.flatnonzero(model.breaker_closed)
    if len(shut):
        if injection_pu is None:
            raise InputError("flows through closed breakers need injection_pu")
        powers = model.terminal_flows(x, closed)
        spare = injection_pu - abs(voltage) ** 2 * network.buses.shunt_pu.conj()
        ends = np.concatenate([network.breakers.from_bus[shut], network.breakers.to_bus[shut]])
        incidence = sparse.csr_array(
            (np.repeat([1.0, -1.0], len(shut)), (ends, np.tile(np.arange(len(shut)), 2))),
            shape=(len(network.buses), len(shut)),
        )
        for half, part in zip(HALVES, (spare.real, spare.imag), strict=True):
            through = part - np.bincount(network.terminal_bus, powers[:, half], len(part))
            solved = lsqr(incidence, through, atol=1e-15, btol=1e-15, iter_lim=10 * len(shut) + 50)
            model.columns.breaker_flows(x)[:, half] = solved[0]
    value = model.values(x, closed)
    angles = model.current_angle_rows
    value[angles] = np.angle(np.exp(1j * value[angles]))
    value[model.traits.needs_closed_branch & ~np.append(closed, True)[model.switch]] = 0.0
    for row in np.flatnonzero(model.traits.is_setting).tolist():
        device = TRAITS[points.kind[row]].quantity, int(points.element[row])
        value[row] = network.parameters.value(*device)
        if points.in_steps[row]:
            steps = step_values(as_filed or network, device)
            value[row] = min(steps, key=lambda step: abs(steps[step] - value[row]))
    return points.in_own_unit(value)
