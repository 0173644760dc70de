"""The polynomial through the last nodes of a phase, which predicts and estimates errors."""

import math

import numpy as np

from convexflow.inputs import Array

# Backward differentiation is stable on the negative axis, where the spectrum of a gradient flow
# lies, up to order 6. With changing steps the last gains nothing.
MAX_ORDER = 5
_LOWER = np.tri(MAX_ORDER + 1)


class History:
    """Newton's form, from the newest node back. The first node counts twice, with its slope.

    Times are measured from the start of the phase in a `tick` near the first step, so that their
    powers stay in range.
    """

    def __init__(self, tick: float, times: list[float], differences: Array) -> None:
        self._tick, self._times, self._differences = tick, times, differences
        self._cached: tuple[float, list[float]] = math.nan, []

    def _products(self, t: float) -> list[float]:
        """Return Π (t − tᵢ) over the newest j nodes, for each j."""
        if t != self._cached[0]:
            ticks, products = t / self._tick, [1.0]
            for node in self._times:
                products.append(products[-1] * (ticks - node))
            self._cached = t, products
        return self._cached[1]

    def value(self, t: float, degree: int) -> Array:
        value: Array = np.dot(self._products(t)[: degree + 1], self._differences[: degree + 1])
        return value

    def implicit_rule(self, t: float, order: int, size: int) -> tuple[Array, float]:
        """Return (base, τ) such that the new value y at t solves y = base + τy'.

        Only the first `size` entries are taken. The first step is the trapezoidal rule.
        """
        if len(self._times) == 2:
            value, slope = self._differences[:, :size]
            return value + (t / self._tick / 2) * slope, t / 2
        # The slope at t of the j-th product is that product times the sum of j reciprocals.
        products, sums = self._products(t), [0.0]
        for j in range(order):
            sums.append(sums[-1] + products[j] / products[j + 1])
        weights = [products[j] * (1 - sums[j] / sums[-1]) for j in range(order)]
        return np.dot(weights, self._differences[:order, :size]), self._tick / sums[-1]

    def misses(self, t: float, value: Array) -> Array:
        """Return what the polynomial of each degree misses of a new value at t."""
        count = len(self._times)
        rows: Array = (_LOWER[:count, :count] * self._products(t)[:count]).dot(self._differences)
        return np.subtract(value, rows, out=rows)

    def errors(self, t: float, sizes: list[float]) -> list[float]:
        """Return the error of a step to t at each order, from the size of each miss."""
        t /= self._tick
        step = t - self._times[0]
        return [size * step / (t - node) for size, node in zip(sizes, self._times, strict=True)]

    def pushed(self, t: float, value: Array, misses: Array) -> "History":
        """Return the history with one more node, given what `misses` returned for it."""
        kept = min(len(self._times), MAX_ORDER)
        differences = np.empty((kept + 1, len(value)))
        differences[0] = value
        np.divide(misses[:kept].T, self._products(t)[1 : kept + 1], out=differences[1:].T)
        return History(self._tick, [t / self._tick, *self._times[:kept]], differences)
