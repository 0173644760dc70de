"""A loss with a ridge on its own fitted values. Unlike a sum, it needs one product with A."""

import numpy as np

from convexflow.caching import cached_property
from convexflow.inputs import Array
from convexflow.losses.base import Loss
from convexflow.losses.terms import Metric, Recession, Terms


class RidgedTerms(Terms):
    """f(u) + ½Σ ridgeᵢ·(uᵢ − centreᵢ)², for a positive ridge and a built-in f."""

    def __init__(self, f: Terms, ridge: Array, centre: Array) -> None:
        super().__init__(f.rows)
        self._f, self._ridge, self._centre = f, ridge, centre
        self.unit, self.is_diagonal = f.unit, f.is_diagonal

    def _pull(self, u: Array) -> Array:
        return np.asarray(self._ridge * (u - self._centre))

    def value(self, u: Array) -> float:
        return self._f.value(u) + float(self._pull(u) @ (u - self._centre)) / 2

    def residual(self, u: Array) -> Array:
        return self._f.residual(u) - self._pull(u)

    def curvature(self, u: Array) -> Array:
        return self._f.curvature(u) + self._ridge

    def metric(self, u: Array, v: Array, damping: float) -> Metric:
        return self._f.metric(u, v + self._pull(u), damping).plus(self._ridge)

    def sizes(self, u: Array, v: Array, spread: Array) -> Array:
        own = self._ridge * (spread + np.abs(self._centre))
        return np.asarray(self._f.sizes(u, v + self._pull(u), spread) + own)

    @cached_property
    def recession(self) -> Recession:
        return Recession.of_rows(np.zeros(self.rows), self._ridge)


class Ridged(Loss):
    """loss + ½Σ ridgeᵢ·‖uᵢ − centre‖², over the rows uᵢ of its fitted values."""

    def __init__(self, loss: Loss, ridge: Array, centre: Array) -> None:
        assert loss._formula is not None
        vars(self).update(vars(loss))
        flat = np.repeat(ridge, len(centre)), np.tile(centre, len(ridge))
        self._formula = RidgedTerms(loss._formula, *flat)
