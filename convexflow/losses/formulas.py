"""The built-in functions f, each row times a weight. Small slopes keep their relative accuracy."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit

from convexflow.caching import cached_property
from convexflow.inputs import Array, Indices
from convexflow.losses.terms import Metric, Recession, Terms, floored

_SEPARABLE = "the classes are separable, wholly or in part"
# With |u| < _IN_RANGE, the exponentials and their ratios to a weight stay far within range.
_IN_RANGE = 100.0


class LogisticTerms(Terms):
    """log(1 + e^(−su)), for the signs s = ±1."""

    cause = _SEPARABLE

    def __init__(self, signs: Array, weights: Array) -> None:
        super().__init__(len(signs))
        self._signs, self._weights = signs, weights

    def value(self, u: Array) -> float:
        return float(self._weights @ np.logaddexp(0.0, -self._signs * u))

    def residual(self, u: Array) -> Array:
        return np.asarray(self._weights * self._signs * expit(-self._signs * u))

    def curvature(self, u: Array) -> Array:
        small = np.exp(-np.abs(u))
        return np.asarray(self._weights * small / (1 + small) ** 2)

    @cached_property
    def recession(self) -> Recession:
        return Recession.of_rows(self._signs, self._weights)


class PoissonTerms(Terms):
    """e^u − yu."""

    cause = "some zero counts are separable from the rest, so their fitted rates tend to 0"

    def __init__(self, counts: Array, weights: Array) -> None:
        super().__init__(len(counts))
        self._counts, self._weights = counts, weights
        if not counts[weights > 0].any():
            self.cause = "the counts are all zero, so the fitted rates tend to 0"

    def value(self, u: Array) -> float:
        return float(self.curvature(u).sum() - (self._weights * self._counts) @ u)

    def residual(self, u: Array) -> Array:
        return self._weights * self._counts - self.curvature(u)

    def curvature(self, u: Array) -> Array:
        # A row of weight 0 must not overflow.
        return np.asarray(self._weights * np.exp(np.where(self._weights > 0, u, 0.0)))

    def sizes(self, u: Array, v: Array, spread: Array) -> Array:
        return super().sizes(u, v, spread + 1.0)

    @cached_property
    def recession(self) -> Recession:
        return Recession.of_rows(np.where(self._counts == 0, -1.0, 0.0), self._weights)


class HuberTerms(Terms):
    """½r² up to |r| = delta, and delta·(|r| − delta / 2) beyond, with r = b − u."""

    def __init__(self, b: Array, delta: float, weights: Array) -> None:
        super().__init__(len(b))
        self._b, self.unit, self._weights = b, delta, weights

    def value(self, u: Array) -> float:
        size = np.abs(self._b - u)
        near = np.minimum(size, self.unit)
        return float(self._weights @ (near * (size - near / 2)))

    def residual(self, u: Array) -> Array:
        return np.asarray(self._weights * np.clip(self._b - u, -self.unit, self.unit))

    def curvature(self, u: Array) -> Array:
        return np.asarray(self._weights * (np.abs(self._b - u) <= self.unit))

    def metric(self, u: Array, v: Array, damping: float) -> Metric:
        # Far from the fit the slope changes over a typical residual, and not over delta.
        length = max(self.unit, float(np.median(np.abs(self._b - u)[self._weights > 0])))
        return Metric(np.sqrt(floored(self.curvature(u), np.abs(v) / length, damping)))

    @cached_property
    def recession(self) -> Recession:
        return Recession.of_rows(np.zeros(self.rows), self._weights)


@dataclass(frozen=True)
class Centred(Metric):
    """A metric whose mix takes from each row its mean under the probabilities `p`."""

    p: Array

    def apply(self, u: Array) -> Array:
        # That is k operations for k classes, where the sparse product takes k².
        rows = u.T.reshape(-1, *self.p.shape)
        centred = rows - np.einsum("jik,ik->ji", rows, self.p)[:, :, None]
        centred *= self.scales.reshape(self.p.shape)
        return np.asarray(centred.reshape(u.T.shape).T)

    def adjoint(self, y: Array) -> Array:
        rows = (y.T * self.scales).reshape(-1, *self.p.shape)
        ones, likeliest = np.ones(self.p.shape[1]), (..., *self._likeliest)
        rows = rows - (rows @ ones)[:, :, None] * self.p
        # Each row sums to 0, which gives its entry at p ≈ 1 without cancellation.
        rows[likeliest] = 0.0
        rows[likeliest] = -(rows @ ones)
        return np.asarray(rows.reshape(y.T.shape).T)

    @cached_property
    def _likeliest(self) -> tuple[Indices, Indices]:
        return np.arange(len(self.p)), self.p.argmax(axis=1)

    @property
    def matrix(self) -> Any:
        return super().matrix @ _identity_less(self.p[:, None, :])

    @property
    def removed(self) -> Array:
        """The rows n with the Hessian diag(scales²) − nnᵀ."""
        mass = self.scales.reshape(self.p.shape) ** 2
        return np.asarray(mass / np.sqrt(mass.sum(axis=1, keepdims=True)))

    def plus(self, diagonal: Array) -> Metric:
        mass = self.scales.reshape(self.p.shape) ** 2
        total = mass + (diagonal := diagonal.reshape(mass.shape))
        kept = np.sqrt(np.vecdot(self.p, diagonal / total))[:, None]
        return PartlyCentred(np.sqrt(total).ravel(), self.p, mass / total / (1 + kept), kept)


@dataclass(frozen=True)
class PartlyCentred(Metric):
    """The mix of a row is I − a·pᵀ, where ⟨a, p⟩ = 1 − `kept`, and scales²·a is a multiple of p."""

    p: Array
    a: Array
    kept: Array

    def _mixed(self, u: Array, left: Array, right: Array) -> Array:
        rows = u.T.reshape(-1, *self.p.shape)
        rows = rows - left * np.einsum("jik,ik->ji", rows, right)[:, :, None]
        return np.asarray(rows.reshape(u.T.shape).T)

    def apply(self, u: Array) -> Array:
        return super().apply(self._mixed(u, self.a, self.p))

    def adjoint(self, y: Array) -> Array:
        return self._mixed(super().adjoint(y), self.p, self.a)

    def whiten(self, v: Array) -> Array:
        return super().whiten(self._mixed(v, -self.p / self.kept, self.a))

    @property
    def matrix(self) -> Any:
        return super().matrix @ _identity_less(self.a[:, :, None] * self.p[:, None, :])

    @property
    def removed(self) -> Array:
        pulled = self.scales.reshape(self.p.shape) ** 2 * self.a
        return np.asarray(self.p * np.sqrt(np.vecdot(pulled, 2 - self.a))[:, None])


def _identity_less(blocks: Array) -> Any:
    """Return the block diagonal matrix with I − block for each row of the data."""
    starts = np.arange(len(blocks) + 1)
    return sparse.bsr_array((np.eye(blocks.shape[-1]) - blocks, starts[:-1], starts))


def _row_maxima(rows: Array) -> Array:
    """NumPy reduces short rows ten times slower than it compares columns."""
    return np.asarray(reduce(np.maximum, rows.T))


class MultinomialTerms(Terms):
    """logsumexp(u) − u[y], for a row u with an entry for each class."""

    cause, is_diagonal = _SEPARABLE, False

    def __init__(self, codes: Indices, classes: int, weights: Array) -> None:
        super().__init__(len(codes) * classes)
        self._own, self._classes = (np.arange(len(codes)), codes), classes
        self._weights, self._ones = weights[:, None], np.ones(classes)
        self._places = self._own[0] * classes + codes

    def _odds(self, u: Array) -> tuple[Array, Array]:
        """Return each row less its largest entry, and the exponential of that."""
        rows = u.reshape(-1, self._classes)
        rows = rows - _row_maxima(rows)[:, None]
        return rows, np.exp(rows)

    def _probabilities(self, u: Array) -> Array:
        odds = self._any_odds(u)
        return np.asarray(odds / (odds @ self._ones)[:, None])

    def _any_odds(self, u: Array) -> Array:
        if u.min() > -_IN_RANGE and u.max() < _IN_RANGE:
            return np.exp(u.reshape(-1, self._classes))
        return self._odds(u)[1]

    def value(self, u: Array) -> float:
        rows, odds = self._odds(u)
        odds[self._own[0], rows.argmax(axis=1)] = 0.0
        return float(self._weights[:, 0] @ (np.log1p(odds.sum(axis=1)) - rows[self._own]))

    def residual(self, u: Array) -> Array:
        odds = self._any_odds(u)
        own = odds.take(self._places)
        odds.put(self._places, 0.0)
        others = odds @ self._ones
        odds.put(self._places, -others)
        odds *= -self._weights / (own + others)[:, None]
        return odds.ravel()

    def curvature(self, u: Array) -> Array:
        p = self._probabilities(u)
        return np.ravel(self._weights * p * (1 - p))

    def sizes(self, u: Array, v: Array, spread: Array) -> Array:
        widest = _row_maxima(spread.reshape(-1, self._classes))
        return super().sizes(u, v, np.repeat(widest, self._classes))

    def centred(self, A: Array) -> Array:
        rows = A.reshape(-1, self._classes, A.shape[1])
        return np.asarray(rows - rows[self._own][:, None]).reshape(A.shape)

    def metric(self, u: Array, v: Array, damping: float) -> Metric:
        # diag(p) − ppᵀ has the root diag(√p)(I − 1pᵀ). Raising p keeps its null vector, 1.
        mass = self._weights * self._probabilities(u)
        least = damping * np.abs(v).reshape(mass.shape)
        mass = np.maximum(mass, least + floored(np.zeros(1), np.abs(v).max(), damping**2))
        p = mass / (mass @ self._ones)[:, None]
        return Centred(np.sqrt(mass).ravel(), p=p)

    @cached_property
    def recession(self) -> Recession:
        rows = sparse.eye_array(self.rows, format="csr")
        own = np.repeat(self._places, self._classes)
        counted = np.repeat(self._weights[:, 0] > 0, self._classes)
        others = np.flatnonzero(counted & (own != np.arange(self.rows)))
        return Recession(rows[own[others]] - rows[others], rows[:0])
