"""Anderson's extrapolation for an iteration x ← x + f(x) that converges only linearly.

It takes the mix of the last few results whose steps cancel best, which removes the slowest modes.
"""

import numpy as np

from gridtrack.arrays import Floats


class Anderson:
    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._last: tuple[Floats, Floats] | None = None
        self._result_changes: list[Floats] = []
        self._step_changes: list[Floats] = []

    def improve(self, result: Floats, step: Floats) -> Floats:
        """A better next point than `result`, which the iteration reached by `step`."""
        last, self._last = self._last, (result, step)
        if last is None:
            return result
        self._result_changes = [*self._result_changes, result - last[0]][-self._depth :]
        self._step_changes = [*self._step_changes, step - last[1]][-self._depth :]
        changes = np.array(self._step_changes)
        gram, pull = np.einsum("in,jn", changes, changes), np.einsum("in,n", changes, step)
        gram += np.diag(1e-12 * gram.diagonal() + 1e-300)
        improved: Floats = result - np.einsum(
            "i,in", np.linalg.solve(gram, pull), self._result_changes
        )
        return improved
