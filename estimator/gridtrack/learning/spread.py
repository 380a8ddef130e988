"""Parameters that are a little off all over, fitted to several blocks by conjugate gradients.

With u the shares by which every r, x and b is off, over their prior deviation, and B what they add
to the readings, it solves (I + Σ BᵀWSB) Δu = Σ BᵀWr − u. A product with S is one solve with a
block's factor, so nothing dense is formed, and the iterations can be spread over scans.
"""

from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Floats
from gridtrack.compiled import inner
from gridtrack.diagnosis.evidence import Evidence
from gridtrack.givens.substitute import Matrix, add_transposed, multiply
from gridtrack.network.parameters import LINE_PARAMETERS

_PRIOR_SHARE = 0.04
_LARGEST_SHARE = 0.5  # beyond it the linear model is no guide, and a reactance could change sign
_NEGLIGIBLE = 1e-6  # of J


class _Block(NamedTuple):
    evidence: Evidence
    effect: Matrix  # Bᵀ

    def left_by(self, shares: Floats) -> Floats:
        add_transposed(self.effect, shares, change := np.zeros(len(self.evidence.residual)))
        return self.evidence.left_by(change)

    def pull(self, residual: Floats) -> Floats:
        pull = np.empty(len(self.effect[0]) - 1)
        multiply(self.effect, self.evidence.solution.weight * residual, pull)
        return pull


class SpreadFit:
    def __init__(self, blocks: list[Evidence], shares: Floats) -> None:
        """The blocks are solved with `shares` applied."""
        self._blocks = [_Block(one, _effect(one)) for one in blocks]
        self._start = shares.ravel() / _PRIOR_SHARE
        self._change = np.zeros(len(self._start))
        self._information = np.sum([_information(one) for one in blocks], axis=0)
        self._left = (
            sum(block.pull(block.evidence.residual) for block in self._blocks) - self._start
        )
        self._direction = self._left / (1 + self._information)
        self._energy = inner(self._left, self._direction)

    def iterate(self, solves: int) -> None:
        for _ in range(max(1, solves // len(self._blocks))):
            if not self._energy > _NEGLIGIBLE:
                return
            direction = self._direction
            image = direction + sum(one.pull(one.left_by(direction)) for one in self._blocks)
            length = self._energy / inner(direction, image)
            self._change += length * direction
            self._left = self._left - length * image
            scaled = self._left / (1 + self._information)
            before, self._energy = self._energy, inner(self._left, scaled)
            self._direction = scaled + self._energy / before * direction

    @property
    def shares(self) -> Floats:
        shares = _PRIOR_SHARE * (self._start + self._change).reshape(len(LINE_PARAMETERS), -1)
        return np.clip(shares, -_LARGEST_SHARE, _LARGEST_SHARE)

    def newest_residual(self, *, corrected: bool) -> Floats:
        """That block's residuals with the shares as fitted so far, or with none at all."""
        block = self._blocks[-1]
        change = self._change if corrected else -self._start
        return block.evidence.residual - block.left_by(change)

    def typical_share(self) -> tuple[float, float]:
        """How far a parameter is off, among those that the readings show; and its deviation."""
        seen = self._information / (1 + self._information)
        fitted = self._start + self._change
        share = _PRIOR_SHARE * np.sqrt(inner(seen, fitted**2) / max(inner(seen, seen), _NEGLIGIBLE))
        return float(share), float(share / np.sqrt(max(inner(seen, seen), 1) / 2))


def _prior(evidence: Evidence, what: str) -> Floats:
    return _PRIOR_SHARE * evidence.solution.scan.parameters.value(what, slice(None))


def _effect(evidence: Evidence) -> Matrix:
    """Of one prior deviation of each parameter. All kinds have the same pattern."""
    indptr, rows, _ = evidence.effects[LINE_PARAMETERS[0]]
    lengths, kinds = np.diff(indptr), len(LINE_PARAMETERS)
    data = [evidence.effects[w][2] * _prior(evidence, w).repeat(lengths) for w in LINE_PARAMETERS]
    return (
        np.append(0, np.tile(lengths, kinds).cumsum()),
        np.tile(rows, kinds),
        np.concatenate(data),
    )


def _information(evidence: Evidence) -> Floats:
    """Roughly the diagonal of BᵀWSB, to precondition with."""
    parts = [evidence.rough_test(w)[0] * _prior(evidence, w) ** 2 for w in LINE_PARAMETERS]
    return np.concatenate(parts)
