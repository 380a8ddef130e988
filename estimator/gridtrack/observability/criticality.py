"""Rows that no other row checks, and sets of rows that check only one another."""

from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Bools, Ints
from gridtrack.givens.exact import ExactFactor, ratios
from gridtrack.model.columns import HALVES
from gridtrack.model.rows import Model
from gridtrack.observability.coverage import generic_matrix


class Criticality(NamedTuple):
    critical: Ints  # losing one of these loses something that was determined
    sets: list[Ints]  # losing one member makes the others critical


def find_criticality(model: Model, closed: Bools, usable: Bools) -> Criticality:
    """Every possible residual is zero at a critical row, and in fixed proportion within a set."""
    critical, sets = [], []
    for half in HALVES:
        rows = np.flatnonzero(usable & (model.half == half) & ~model.blind(usable))
        exact = ExactFactor(generic_matrix(model, closed, rows))
        base = exact.residual()
        checked = base != 0
        critical.append(rows[~checked])
        # Two ratios make a chance match among many rows impossible in practice.
        first, second = (ratios(exact.residual(), base)[checked] for _ in range(2))
        _, group, size = np.unique(first << 31 | second, return_inverse=True, return_counts=True)
        shared = size[group] > 1
        by_group = np.argsort(group[shared], kind="stable")
        sets += np.split(rows[checked][shared][by_group], np.cumsum(size[size > 1]))[:-1]
    return Criticality(np.sort(np.concatenate(critical)), sorted(sets, key=lambda rows: rows[0]))
