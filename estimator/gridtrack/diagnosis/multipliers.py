"""The arithmetic of the one test, compiled. `evidence.py` has its mathematics."""

import math

from gridtrack.arrays import Floats
from gridtrack.compiled import inner, kernel, unsigned
from gridtrack.diagnosis.prices import BEAM
from gridtrack.givens.path import CHECKABLE
from gridtrack.givens.substitute import Matrix
from gridtrack.solvers.problem import CONSTRAINT_TIGHTNESS


@kernel
def sum_up(
    directions: Floats,
    traces: Floats,
    weight: Floats,
    residual: Floats,
    first_constraint: int,
    multipliers: Floats,
    whole: Floats,
    covariance: Floats,
) -> None:
    """`whole` is what the rows would show of a direction if nothing absorbed it."""
    for one in range(len(directions)):
        multiplier = squares = 0.0
        for row in range(len(weight)):
            pull = directions[one, row] * weight[row]
            share = 1.0 if row < first_constraint else CONSTRAINT_TIGHTNESS**2
            multiplier += pull * residual[row]
            squares += pull * directions[one, row] * share
        multipliers[one], whole[one] = multiplier, squares
        for other in range(one + 1):
            total = 0.0
            for row in range(len(weight)):
                total += traces[one, row] * traces[other, row] * weight[row]
            covariance[one, other] = covariance[other, one] = total


@kernel
def joint_gain(left: Floats, whole: Floats, rest: Floats) -> float:
    """λᵀF⁻¹λ by elimination, the best checked direction first. It uses up λ and F."""
    count, gain = len(whole), 0.0
    for _ in range(count):
        pivot, share = -1, CHECKABLE
        for one in range(count):
            if rest[one, one] > share * whole[one]:
                pivot, share = one, rest[one, one] / whole[one]
        if pivot < 0:
            break
        gain += left[pivot] ** 2 / rest[pivot, pivot]
        for one in range(count):
            lean = rest[one, pivot] / rest[pivot, pivot] * (one != pivot)
            left[one] -= lean * left[pivot]
            for other in range(count):
                rest[one, other] -= lean * rest[pivot, other]
        rest[pivot] = 0.0
    return gain


@kernel
def size_each(
    multipliers: Floats,
    whole: Floats,
    covariance: Floats,
    normalized: Floats,
    size: Floats,
    deviation: Floats,
) -> None:
    """All is zero for a direction that nothing checks."""
    for one in range(len(whole)):
        is_checked = covariance[one, one] > CHECKABLE * whole[one]
        deviation[one] = 1 / math.sqrt(covariance[one, one]) if is_checked else 0.0
        multipliers[one] *= is_checked
        normalized[one] = multipliers[one] * deviation[one]
        size[one] = normalized[one] * deviation[one]


@kernel
def test_roughly(
    effect: Matrix, probes: Floats, information: Floats, gains: Floats, multipliers: Floats
) -> None:
    indptr, rows, data = effect
    for element in range(len(gains)):
        multipliers[:] = 0.0
        for entry in range(indptr[element], indptr[element + 1]):
            size, row = data[entry], unsigned(rows[entry])
            for probe in range(BEAM + 1):
                multipliers[probe] += size * probes[row, probe]
        information[element] = inner(multipliers[:BEAM], multipliers[:BEAM]) / BEAM
        # One that the state absorbs has only rounding for its information.
        gains[element] = multipliers[BEAM] ** 2 / (information[element] + CHECKABLE)
