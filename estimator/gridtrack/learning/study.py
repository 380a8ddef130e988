"""The one test over many scans. Multipliers and their covariances add from block to block.

A moving load makes the blocks differ, and so tells an offset from a gain, and either from a line
parameter. Each run of blocks up to the present is tried, since a fault may have begun at any.
"""

from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Floats
from gridtrack.diagnosis.corrections import Correction, Found, Key
from gridtrack.diagnosis.effects import large_change
from gridtrack.diagnosis.evidence import Evidence
from gridtrack.diagnosis.prices import AGREES, TIE
from gridtrack.network.parameters import PARAMETERS
from gridtrack.solvers.solution import Solution

# How large each fault usually is, as a share. It only breaks ties: a fault that would have to be
# several times this size is the less likely.
_USUAL_SHARE = {"gain": 0.05, "r": 0.3, "x": 0.3, "b": 0.5, "tap": 0.05, "shift": 0.1}
_ORDER_OF_BELIEF = {"bias": 0.0, "gain": 1.0, "x": 0.0, "tap": 0.0}  # the rest cost 2
_FITS = 3.5**2  # the score within which a fixed size, such as a flipped sign, fits
_TO_OVERTAKE = 2.0  # in J, so that noise seldom swaps a fault and its rival
_PLAUSIBLE_GAIN = 0.1
_PATIENT_BLOCKS = 5
_DISTINCT = 0.01  # of a fault's information: with less of its own, it repeats those chosen before


class Sums(NamedTuple):
    """For some faults, by run of blocks: first the newest alone, and last all."""

    keys: list[Key]
    multipliers: Floats
    covariances: Floats
    rarity: Floats  # by fault: the price of a unit of its size, squared

    def scores(self) -> Floats:
        own = self.covariances.diagonal(axis1=1, axis2=2)
        return np.divide(self.multipliers**2, own, np.zeros(own.shape), where=own > 0)


def add_up(blocks: list[Evidence], keys: list[Key]) -> Sums:
    tests, parameters = (
        [one.test_of(keys) for one in blocks[::-1]],
        blocks[-1].solution.scan.parameters,
    )
    large = [large_change(parameters, what)[at] if what in PARAMETERS else 1 for what, at in keys]
    usual = np.array([_USUAL_SHARE.get(what, np.inf) for what, _ in keys]) * large
    multipliers = np.cumsum([test.multipliers for test in tests], axis=0)
    return Sums(keys, multipliers, np.cumsum([t.covariance for t in tests], axis=0), usual**-2.0)


def choose(sums: Sums, run: int, standing: Found, price: float) -> dict[Key, Correction]:
    """The cheapest faults for one run of blocks. Those that stand compete at a discount."""
    keys, covariance = sums.keys, sums.covariances[run].copy()
    applied = np.array([standing[key].size if key in standing else 0.0 for key in keys])
    multipliers = sums.multipliers[run] + covariance @ applied
    whole, left = (multipliers, covariance.copy()), multipliers.copy()
    runners_up = {rival for one in standing.values() for rival in one.rivals}
    prices = np.array(
        [
            (AGREES + _TO_OVERTAKE if key in runners_up else price)
            + _ORDER_OF_BELIEF.get(key[0], 2.0)
            for key in keys
        ]
    )
    prices[[key in standing for key in keys]] = AGREES
    chosen: dict[int, tuple[Key, ...]] = {}
    while True:
        own = covariance.diagonal()
        is_open = own > _DISTINCT * whole[1].diagonal()
        size = np.divide(left, own, np.zeros(len(own)), where=is_open & (own > 0))
        gain = size * left - np.minimum(sums.rarity * size**2, size * left / 2)
        if not (gain - prices)[best := int(np.argmax(gain - prices))] > 0:
            break
        is_alike = covariance[best] ** 2 > own[best] * own / 2
        rivals = np.flatnonzero(is_alike & is_open & (gain > gain[best] - TIE))
        chosen[best] = tuple(keys[k] for k in rivals[np.argsort(-gain[rivals])] if k != best)
        left = left - covariance[best] * size[best]
        covariance = covariance - np.outer(covariance[best], covariance[best]) / own[best]
    at = list(chosen)
    inverse = np.linalg.inv(whole[1][np.ix_(at, at)])
    sizes, deviations = (inverse @ whole[0][at]).tolist(), np.sqrt(inverse.diagonal()).tolist()
    return {
        keys[k]: Correction(size, std, rivals=chosen[k])
        for k, size, std in zip(at, sizes, deviations, strict=True)
    }


def gross_fault(blocks: list[Solution], row: int) -> tuple[Key, Correction] | None:
    """A wrong sign or gain of a point that has been left out of these blocks."""
    residual, model, variance = np.array(
        [(b.residual[row], b.h[row], b.residual_variance[row]) for b in blocks]
    ).T
    weight = 1 / variance
    if not (information := float(weight @ model**2)) > 0:
        return None
    gain = float(weight @ (residual * model)) / information
    as_gain = float(weight @ (residual - gain * model) ** 2)
    as_bias = float(weight @ (residual - weight @ residual / weight.sum()) ** 2)
    std = information**-0.5
    if as_gain > _FITS * len(blocks) or as_gain > as_bias + TIE:
        return None
    if (gain + 2) ** 2 < _FITS * std**2:
        return ("sign", row), Correction(-2.0, std)
    is_plain = as_gain < as_bias - TIE and abs(1 + gain) > _FITS * std
    if is_plain or (abs(gain) < _PLAUSIBLE_GAIN and len(blocks) >= _PATIENT_BLOCKS):
        return ("gain", row), Correction(gain, std, rivals=() if is_plain else (("bias", row),))
    return None
