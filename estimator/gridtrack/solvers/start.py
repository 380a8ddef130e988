"""Where the iteration starts."""

import numpy as np

from gridtrack.arrays import Bools, Floats
from gridtrack.model.rows import Model
from gridtrack.network.topology import Islands, start_angles_rad
from gridtrack.observability.coverage import Coverage


def flat_start(model: Model, closed: Bools, islands: Islands) -> Floats:
    """Magnitudes of 1, and angles that follow the transformers' shifts."""
    roots = np.unique(islands.of_bus, return_index=True)[1]
    x = np.zeros((model.block_count, 2))
    x[model.node_of_bus, 0] = start_angles_rad(model.network, closed, roots)
    x[: model.node_count, 1] = 1.0
    return x.ravel()


def align(x: Floats, model: Model, islands: Islands, coverage: Coverage, value: Floats) -> None:
    """Turn each island to its angle points, or to 0° at its anchor; zero the dead buses."""
    angle, magnitude = x[: 2 * model.node_count].reshape(-1, 2).T
    magnitude[model.node_of_bus[~islands.energised]] = 0.0
    rows = model.angle_rows[coverage.usable[model.angle_rows]]
    if len(rows):
        pull = np.zeros(len(islands.of_bus), np.complex128)
        offset = value[rows] - angle[model.node_of_bus[model.bus[rows]]]
        np.add.at(pull, islands.of_bus[model.bus[rows]], np.exp(1j * offset))
        angle[model.node_of_bus] += np.angle(pull)[islands.of_bus]
    anchor_nodes = model.node_of_bus[coverage.anchors]
    turn = np.zeros(model.node_count + 1)
    turn[coverage.observable_island[anchor_nodes]] = angle[anchor_nodes]
    angle -= turn[coverage.observable_island]


def unwind(x: Floats, model: Model, islands: Islands, coverage: Coverage, value: Floats) -> None:
    """Take off whole turns, which add up off nominal frequency, to match each first angle point."""
    rows = model.angle_rows[coverage.usable[model.angle_rows]][::-1]
    angle, turns = x[: 2 * model.node_count : 2], np.zeros(len(islands.of_bus))
    ahead = angle[model.node_of_bus[model.bus[rows]]] - value[rows]
    turns[islands.of_bus[model.bus[rows]]] = np.round(ahead / (2 * np.pi))
    angle[model.node_of_bus] -= 2 * np.pi * turns[islands.of_bus]
