"""Backward differentiation formulas (BDF) on uneven steps, and their dense output.

The polynomial p through the new y and the last `order` ones must have p'(t) = y'(t). That is one
implicit Euler step y = base + τy', of a shorter length and from a shifted start.

Source: the variable-order method that `scipy.integrate.BDF` documents. Here the coefficients follow
the uneven steps, where SciPy's steps are quasi-constant.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import truediv

import numpy as np

from convexflow.inputs import Array, norm

# BDF is stable on the negative axis, where the spectrum of a gradient flow lies, up to order 6.
# On uneven steps the last gains nothing.
MAX_ORDER = 5
_LOWER = np.tri(MAX_ORDER + 2)


@dataclass(frozen=True)
class BdfSettings:
    # The nodes of a formula are at least min_gap·h apart. Nearer ones would magnify their errors.
    min_gap: float = 0.2


class History:
    """Newton's form p(t) = Σ y[t₀, …, tⱼ]·Π (t − tᵢ) over i < j, with the newest node as t₀.

    A node that counts twice gives a slope. Times are in a `tick` near a step, so that their powers
    stay in range. The correction of degree q is y − p(t), with the terms up to j = q. The divided
    differences are the `rows` over their `scales`, so a correction becomes a row as it is. Rows
    past the number of times are not read.
    """

    def __init__(
        self, tick: float, times: list[float], rows: Array, scales: list[float] | None = None
    ) -> None:
        self._tick, self._times, self.rows = tick, times, rows
        self._scales = scales or [1.0] * len(times)
        self._cached: tuple[float, list[float], list[float]] = math.nan, [], []

    @classmethod
    def of_weights(cls, tick: float, times: list[float]) -> "History":
        """Return the polynomial through unit vectors: its entries are the nodes' weights."""
        ticks = np.array(times) / tick
        gaps = ticks - ticks[:, None]
        np.fill_diagonal(gaps, 1.0)
        return cls(tick, ticks.tolist(), _LOWER[: len(times), : len(times)] / gaps.cumprod(axis=0))

    def _terms(self, t: float) -> tuple[list[float], list[float]]:
        """Return Π (t − tᵢ) over the newest j nodes for each j, and those over the scales."""
        if t != self._cached[0]:
            ticks, products = t / self._tick, [1.0]
            for node in self._times:
                products.append(products[-1] * (ticks - node))
            self._cached = t, products, list(map(truediv, products, self._scales))
        return self._cached[1:]

    def weights(self, t: float) -> list[float]:
        """Return the weight of each row in p(t)."""
        return self._terms(t)[1]

    def value(self, t: float, degree: int) -> Array:
        value: Array = np.dot(self.weights(t)[: degree + 1], self.rows[: degree + 1])
        return value

    def rule(self, t: float, order: int) -> tuple[list[float], float]:
        """Return the weights of the first rows in `base`, and τ: y at t solves y = base + τy'.

        From one node and its slope it is the trapezoid.
        """
        if self._times == [0.0, 0.0]:
            return [1.0, t / self._tick / 2], t / 2
        # The slope at t of the j-th product is that product times the sum of j reciprocals.
        (products, weights), sums = self._terms(t), [0.0]
        for j in range(order):
            sums.append(sums[-1] + products[j] / products[j + 1])
        return [weights[j] * (1 - sums[j] / sums[-1]) for j in range(order)], self._tick / sums[-1]

    def implicit_rule(self, t: float, order: int, size: int) -> tuple[Array, float]:
        """Return the first `size` entries of that base, and τ."""
        weights, tau = self.rule(t, order)
        return np.dot(weights, self.rows[: len(weights), :size]), tau

    def table(self, t: float, value: Array | float) -> Array:
        """Return a new value at t, and under it its correction of each degree."""
        count = len(self._times)
        table = np.empty((count + 1, self.rows.shape[1]))
        table[0], corrections = value, table[1:]
        np.matmul(_LOWER[:count, :count] * self.weights(t), self.rows[:count], out=corrections)
        np.subtract(value, corrections, out=corrections)
        return table

    def constants(self, t: float) -> list[float]:
        """Return the error of a step to t at each order, for a correction of size 1."""
        t /= self._tick
        step = t - self._times[0]
        return [step / (t - node) for node in self._times]

    def pushed(self, t: float, table: Array) -> "History":
        """Return the history with one more node, given its `table`."""
        kept, products = min(len(self._times), MAX_ORDER), self._terms(t)[0]
        times = [t / self._tick, *self._times[:kept]]
        return History(self._tick, times, table, products[: kept + 1])


@dataclass(frozen=True)
class Node:
    """The end of a step. `v` is z' = b − Ax; `error` and `gap` are those of the inner solver.

    `felt` is the part of that error which moves w.
    """

    index: int
    s: float
    z: Array
    x: Array
    v: Array
    state: Array | None
    tau: float
    error: float
    gap: float
    felt: float = field(default=0.0, kw_only=True)


class Formula:
    """The formula of one order for a step of length h, on the latest nodes that are far apart."""

    def __init__(self, nodes: Sequence[Node], h: float, order: int, settings: BdfSettings) -> None:
        past, s = [nodes[-1]], nodes[-1].s + h
        for node in reversed(nodes):
            if len(past) < order + 2 and past[-1].s - node.s >= settings.min_gap * h:
                past.append(node)
        self.past = past = past if len(past) > 1 else [nodes[-1], nodes[0]]
        self.order, self.h = min(order, len(past) - 1), s - past[0].s
        history = History.of_weights(self.h, [node.s - s for node in past])
        # The local error of each order, for a correction of size 1.
        self.constants = np.array(history.constants(0.0))
        # Row q weighs the past values in the prediction of degree q.
        self._weights = -history.table(0.0, 0.0)[1:]
        self._offsets = np.array([node.z for node in past]) - past[0].z
        weights, self.tau = history.implicit_rule(0.0, self.order, len(past))
        self.base: Array = past[0].z + weights @ self._offsets

    def predict_z(self) -> Array:
        return np.asarray(self.past[0].z + self._weights[self.order] @ self._offsets)

    def predict_state(self) -> Array | None:
        """Extrapolate the solver's state, to a low degree: where not unique, it would run off."""
        degree = 0 if self.order == 1 else 2
        states = [node.state for node in self.past[: degree + 1] if node.state is not None]
        return self._weights[degree, : degree + 1] @ np.array(states) if states else None

    def corrections(self, z: Array) -> Array:
        """Return, for each degree, by how much the new z differs from the prediction."""
        return np.asarray(z - self.past[0].z - self._weights @ self._offsets)

    def noises(self, new: Node) -> Array:
        """Return, for each degree, the correction that the nodes' `error` and `felt` can cause."""
        past = [(node.error, node.felt) for node in self.past]
        return np.asarray([new.error, new.felt] + np.abs(self._weights) @ past).T

    def chord_error(self, corrections: Array) -> float:
        """Bound the distance of the step's polynomial from its chord, by Newton's form."""
        return float(
            sum(norm(corrections[q]) * self.constants[q] for q in range(1, self.order)) / 4
        )
