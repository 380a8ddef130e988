"""Where the iteration starts."""

from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Floats
from gridtrack.model.columns import WIDTH, by_block
from gridtrack.network.topology import start_angles_rad
from gridtrack.solvers.frame import Frame
from gridtrack.solvers.linearisation import Linearisation


class Start(NamedTuple):
    """What an earlier solution leaves for the next. Without `x` the start is cold."""

    frame: Frame
    x: Floats | None = None
    shift: Floats | None = None
    linear: Linearisation | None = None
    rotations: int = 0  # made so far


def carried_over(start: Start, frame: Frame, value: Floats) -> Start:
    """As much of the start as holds in another frame."""
    old = start.frame
    if frame.coverage is old.coverage and frame.model is old.model:
        return start
    known, was_known = (
        by_block(f.coverage.known).take(f.model.node_of_bus, 0) for f in (frame, old)
    )
    # The last state is a start only while the same buses hang on the same references.
    if start.x is None or not (
        np.array_equal(known, was_known)
        and np.array_equal(frame.coverage.anchors, old.coverage.anchors)
    ):
        return Start(frame, rotations=start.rotations)
    if frame.problem is old.problem:
        x = start.x.copy()
    else:
        x, was = np.zeros(len(frame.model.columns)), np.empty(frame.model.node_count, np.int64)
        was[frame.model.node_of_bus] = old.model.node_of_bus
        by_block(x)[: len(was)] = by_block(start.x).take(was, 0)
    same_equations = frame.model is old.model and frame.closed is old.closed
    serves = same_equations and frame.coverage.same_columns(old.coverage)
    linear = start.linear if serves else None
    return Start(frame, aligned(x, frame, value), None, linear, start.rotations)


def flat_start(frame: Frame) -> Floats:
    """Magnitudes of 1, and angles that follow the transformers' shifts."""
    model = frame.model
    # Islands are numbered in the order of their first buses.
    island = frame.islands.of_bus
    roots = np.maximum.accumulate(island).searchsorted(np.arange(island.max() + 1))
    x = np.zeros(WIDTH * model.block_count)
    model.columns.angles(x)[model.node_of_bus] = start_angles_rad(
        model.network, frame.closed, roots, model.parameters.tap
    )
    model.columns.magnitudes(x)[:] = 1.0
    return x


def aligned(x: Floats, frame: Frame, value: Floats) -> Floats:
    """Turn each island to its angle points, or to 0° at its anchor; zero the dead buses."""
    model, islands, coverage = frame.model, frame.islands, frame.coverage
    angle = model.columns.angles(x)
    model.columns.magnitudes(x)[model.node_of_bus[~islands.energised]] = 0.0
    rows = model.wrapped_rows[coverage.usable[model.wrapped_rows]]
    if len(rows):
        pull = np.zeros(len(islands.of_bus), np.complex128)
        of_voltage = model.traits.is_angle[rows]
        if of_voltage.any():
            rows = rows[of_voltage]
            offset = value[rows] - angle[model.node_of_bus[model.bus[rows]]]
        else:
            offset = (value - model.values(x, frame.closed))[rows]
        np.add.at(pull, islands.of_bus[model.bus[rows]], np.exp(1j * offset))
        angle[model.node_of_bus] += np.angle(pull)[islands.of_bus]
    anchor_nodes = model.node_of_bus[coverage.anchors]
    turn = np.zeros(model.node_count + 1)
    turn[coverage.observable_island[anchor_nodes]] = angle[anchor_nodes]
    angle -= turn[coverage.observable_island]
    return x


def unwound(x: Floats, frame: Frame, value: Floats) -> Floats:
    """Take off whole turns, which add up off nominal frequency, to match each first angle point."""
    model, island, x = frame.model, frame.islands.of_bus, x.copy()
    rows = model.angle_rows[frame.coverage.usable[model.angle_rows]][::-1]
    angle, turns = model.columns.angles(x), np.zeros(len(island))
    ahead = angle[model.node_of_bus[model.bus[rows]]] - value[rows]
    turns[island[model.bus[rows]]] = np.round(ahead / (2 * np.pi))
    angle[model.node_of_bus] -= 2 * np.pi * turns[island]
    return x
