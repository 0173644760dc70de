"""Backward differentiation formulas on uneven steps.

The polynomial through the new z and the last `order` ones is asked to have the slope b − Ax at the
new time. That is one implicit Euler step, of a shorter length and from a shifted start.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from convexflow.inputs import Array, norm

# Order 6 has too small a region of stability on uneven steps.
HIGHEST_ORDER = 5
# Past nodes nearer to each other than this fraction of the new step would magnify their errors.
_LEAST_GAP = 0.2


@dataclass(frozen=True)
class Node:
    """The end of a step. `v` is z' = b − Ax; `error` and `gap` are those of the inner solver."""

    index: int
    s: float
    z: Array
    x: Array
    v: Array
    state: Array | None
    tau: float
    error: float
    gap: float


def spread(history: Sequence[Node], h: float, count: int) -> list[Node]:
    """Choose from two to `count` past nodes, latest first, that suit a step of length h."""
    chosen = [history[-1]]
    for node in reversed(history):
        if len(chosen) < count and chosen[-1].s - node.s >= _LEAST_GAP * h:
            chosen.append(node)
    return chosen if len(chosen) > 1 else [history[-1], history[0]]


class Formula:
    """The formula of one order, for a step from the nodes `past`, latest first, to the time s."""

    def __init__(self, past: Sequence[Node], s: float, order: int) -> None:
        self.past, self.order = past, min(order, len(past) - 1)
        self.h = s - past[0].s
        self.lags = np.array([s - node.s for node in past])
        times = np.concatenate([[0.0], self.lags / self.h])
        gaps = times[:, None] - times
        np.fill_diagonal(gaps, 1.0)
        products = np.cumprod(gaps, axis=0)
        # Row q, applied to the new and the past values, is the miss of the prediction of degree q.
        self._rows = np.tril(products[:, :1] / products)[1:]
        self._offsets = np.array([node.z for node in past]) - past[0].z
        slope = (1 / self.lags[: self.order]) @ self._rows[: self.order]
        self.tau = float(1 / slope[0])
        self.base: Array = past[0].z - self.tau * (slope[1:] @ self._offsets)

    def predict_z(self) -> Array:
        return np.asarray(self.past[0].z - self._rows[self.order, 1:] @ self._offsets)

    def predict_state(self) -> Array | None:
        """Extrapolate the solver's state, to a low degree: where not unique, it would run off."""
        degree = 0 if self.order == 1 else 2
        states = [node.state for node in self.past[: degree + 1] if node.state is not None]
        return -self._rows[degree, 1 : degree + 2] @ np.array(states) if states else None

    def misses(self, z: Array) -> Array:
        """Return, for each degree, by how much the new z differs from the prediction."""
        return np.asarray(z - self.past[0].z + self._rows[:, 1:] @ self._offsets)

    def noises(self, error: float) -> Array:
        """Return, for each degree, the miss that the inner solver's errors could cause."""
        return np.asarray(np.abs(self._rows) @ [error, *(node.error for node in self.past)])

    def bulge(self, misses: Array) -> float:
        """Bound the distance of the step's polynomial from its chord, by Newton's form."""
        terms = (norm(misses[q]) * (self.h / self.lags[q]) for q in range(1, self.order))
        return float(sum(terms) / 4)
