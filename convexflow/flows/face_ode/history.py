"""The polynomial through the last nodes of a phase, which predicts and estimates errors."""

import math

import numpy as np

from convexflow.inputs import Array

# Backward differentiation is stable on the negative axis, where the spectrum of a gradient flow
# lies, up to order 6; with changing steps, 5 is the safe limit.
MAX_ORDER = 5


class History:
    """Newton's form, from the newest node back. The first node counts twice, with its slope.

    Times are measured from the start of the phase in a `tick` near the first step, so that their
    powers stay in range.
    """

    def __init__(self, tick: float, times: list[float], differences: Array) -> None:
        self._tick, self._times, self._differences = tick, times, differences

    def __len__(self) -> int:
        return len(self._times)

    def _products(self, t: float, degree: int) -> list[float]:
        products = [1.0]
        for node in self._times[:degree]:
            products.append(products[-1] * (t / self._tick - node))
        return products

    def value(self, t: float, degree: int) -> Array:
        return np.asarray(np.dot(self._products(t, degree), self._differences[: degree + 1]))

    def implicit_rule(self, t: float, order: int, size: int) -> tuple[Array, float]:
        """Return (base, τ) such that the new value y at t solves y = base + τy'.

        Only the first `size` entries are taken. The first step is the trapezoidal rule.
        """
        if len(self._times) == 2:
            value, slope = self._differences[:, :size]
            return value + (t / self._tick / 2) * slope, t / 2
        # The slope at t of the j-th product is that product times the sum of j reciprocals.
        sums = [0.0]
        for node in self._times[:order]:
            sums.append(sums[-1] + 1 / (t / self._tick - node))
        products = self._products(t, order - 1)
        weights = [p * (1 - s / sums[-1]) for p, s in zip(products, sums, strict=False)]
        return np.dot(weights, self._differences[:order, :size]), self._tick / sums[-1]

    def misses(self, t: float, value: Array) -> Array:
        """Return what the polynomial of each degree misses of a new value at t."""
        rows = np.array(self._products(t, len(self) - 1))[:, None] * self._differences
        rows[0] -= value
        return -np.add.accumulate(rows, out=rows)

    def errors(self, t: float, misses: Array) -> tuple[list[float], list[float]]:
        """Return the norm of each miss, and the error of a step to t of each order."""
        sizes = [math.sqrt(square) for square in np.vecdot(misses, misses).tolist()]
        t /= self._tick
        step = t - self._times[0]
        return sizes, [size * step / (t - s) for size, s in zip(sizes, self._times, strict=True)]

    def pushed(self, t: float, value: Array, misses: Array) -> "History":
        """Return the history with one more node, given what `misses` returned for it."""
        kept = min(len(self._times), MAX_ORDER)
        differences = np.empty((kept + 1, len(value)))
        differences[0] = value
        np.divide(misses[:kept], np.array(self._products(t, kept))[1:, None], out=differences[1:])
        return History(self._tick, [t / self._tick, *self._times[:kept]], differences)
