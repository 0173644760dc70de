"""Non-negative weights: the ratio test, and Lawson and Hanson's least squares that rests on it."""

import numpy as np

from convexflow.deadline import check_time
from convexflow.inputs import Array
from convexflow.numerics.linalg.qr import UpdatedQR


def ratio_test(
    weights: Array, change: Array, limit: float = 1.0
) -> tuple[Array, float, int | None]:
    """Move to weights + t·change, for the largest t ≤ limit that keeps them non-negative.

    Return the new weights, t, and the position of the weight that stopped it, which is left out.
    """
    # At a finite limit this test keeps each ratio below it, so that none overflows.
    falling = (weights / limit + change < 0).nonzero()[0]
    if not len(falling):
        return weights + limit * change, limit, None
    ratios = weights[falling] / change[falling]
    first = ratios.argmax()
    t, spent = -ratios.item(first), falling.item(first)
    moved = np.maximum(weights + t * change, 0.0)
    return np.concatenate([moved[:spent], moved[spent + 1 :]]), t, spent


class NonNegativeFit:
    """The least ‖target − Σ weightsᵢ·columnsᵢ‖ with weights ≥ 0, as columns arrive one by one.

    Only the columns in use are kept, in `factor`. The `residual` is orthogonal to them.
    """

    def __init__(self, target: Array) -> None:
        self._target, self.factor = target, UpdatedQR(len(target))
        self.weights, self.residual = np.zeros(0), target.copy()

    def add(self, column: Array) -> list[int]:
        """Bring in a column with ⟨column, residual⟩ > 0. Return the positions dropped, in turn."""
        self.factor.append(*self.factor.split(column))
        self.weights = np.append(self.weights, 0.0)
        dropped: list[int] = []
        while True:
            check_time()
            best = self.factor.solve(self.factor.basis @ self._target)
            self.weights, _, spent = ratio_test(self.weights, best - self.weights)
            if spent is None:
                self.residual = self.factor.split(self._target)[1]
                return dropped
            self.factor.delete(spent)
            dropped.append(spent)
