"""One false-alarm budget a scan, shared out among the tests."""

from dataclasses import dataclass
from functools import lru_cache

from scipy.special import chdtri

_OBJECTIVE_SHARE = 0.2
_RESIDUAL_SHARE = 0.7
_STEP_SHARE = 0.1


@lru_cache(maxsize=4096)
def chi_square_limit(dof: int, tail: float) -> float:
    """The value that a chi-square variable passes with probability `tail`."""
    return float(chdtri(dof, tail)) if dof > 0 else 0.0


@dataclass(frozen=True)
class Budget:
    """Limits on squared quantities. Tests made on every point divide their share among them."""

    false_alarm_rate: float
    point_count: int

    def objective_limit(self, dof: int, parts: int = 1) -> float:
        return chi_square_limit(dof, _OBJECTIVE_SHARE * self.false_alarm_rate / parts)

    @property
    def residual_limit(self) -> float:
        return self._per_point(_RESIDUAL_SHARE)

    @property
    def step_limit(self) -> float:
        return self._per_point(_STEP_SHARE)

    def _per_point(self, share: float) -> float:
        return chi_square_limit(1, share * self.false_alarm_rate / max(self.point_count, 1))
