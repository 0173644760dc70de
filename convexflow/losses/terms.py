"""The function f of a loss ℓ(x) = f(Ax), on flat fitted values u = Ax, as solvers see it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from convexflow.caching import cached_property
from convexflow.inputs import Array, largest

# Each curvature is ≥ _TINY, so that its root and the inverse of that stay in range.
_TINY = 1e-300
UNKNOWN_CAUSE = "it keeps falling as x grows, as on separable classes"


@dataclass(frozen=True)
class Metric:
    """A root W = diag(scales) of the Hessian WᵀW of f. A subclass has W = diag(scales)·mix.

    The methods take a vector, or columns.
    """

    scales: Array

    def apply(self, u: Array) -> Array:
        """Return Wu."""
        return np.asarray((u.T * self.scales).T)

    def adjoint(self, y: Array) -> Array:
        """Return Wᵀy."""
        return np.asarray((y.T * self.scales).T)

    def whiten(self, v: Array) -> Array:
        """Return a y with Wᵀy = v."""
        return np.asarray((v.T / self.scales).T)

    def plus(self, diagonal: Array) -> "Metric":
        """Return a root of WᵀW + diag(diagonal), for the metric of one built-in loss."""
        return Metric(np.sqrt(self.scales**2 + diagonal))

    @property
    def matrix(self) -> Any:
        """W as a sparse matrix or, if it is not one, as an operator."""
        return sparse.diags_array(self.scales, format="csr")

    @property
    def operator(self) -> Any:
        forward, back, shape = self.apply, self.adjoint, (len(self.scales),) * 2
        return LinearOperator(shape, forward, back, matmat=forward, rmatmat=back, dtype=float)


@dataclass(frozen=True)
class Joined(Metric):
    """The metrics of some parts, each on its own rows. `scales` takes the place of theirs."""

    parts: tuple[tuple[Metric, slice], ...]

    @cached_property
    def scaled(self) -> list[tuple[Metric, slice]]:
        return [(replace(part, scales=self.scales[rows]), rows) for part, rows in self.parts]

    def apply(self, u: Array) -> Array:
        return np.concatenate([part.apply(u[rows]) for part, rows in self.scaled])

    def adjoint(self, y: Array) -> Array:
        return np.concatenate([part.adjoint(y[rows]) for part, rows in self.scaled])

    def whiten(self, v: Array) -> Array:
        return np.concatenate([part.whiten(v[rows]) for part, rows in self.scaled])

    @property
    def matrix(self) -> Any:
        parts = [part.matrix for part, _ in self.scaled]
        is_sparse = all(map(sparse.issparse, parts))
        return sparse.block_diag(parts, format="csr") if is_sparse else self.operator


@dataclass(frozen=True)
class Recession:
    """The moves d along which f never rises: margins·d ≥ 0 and fixed·d = 0, for sparse matrices.

    Along one with a positive margin f falls for ever, so it has no minimiser.
    """

    margins: Any
    fixed: Any

    @classmethod
    def of_rows(cls, signs: Array, counts: Array) -> "Recession":
        """Return it where row i may move in the direction signs[i], or freely if counts[i] is 0."""
        rows = sparse.diags_array(np.where(signs == 0, 1.0, signs), format="csr")
        return cls(*(rows[np.flatnonzero((counts > 0) & m)] for m in (signs != 0, signs == 0)))


def floored(curvature: Array, floor: Array, damping: float) -> Array:
    """Return a positive curvature: at least damping·floor, and damping² of the largest."""
    raised = np.maximum(curvature, damping * floor)
    return np.asarray(np.maximum(raised, max(damping**2 * largest(raised), _TINY)))


class Terms(ABC):
    """A convex, differentiable f. At a trial point its results may be infinite or NaN.

    `unit` is a change of u over which the slope changes by about itself. `cause` says in the user's
    words why a loss has no minimiser. The Hessian of a sum over rows `is_diagonal`. If f
    `is_coupled`, a `metric` costs a slope for each row, where `bend` costs two.
    """

    unit: float = 1.0
    cause: str = UNKNOWN_CAUSE
    is_diagonal: bool = True
    is_coupled: bool = False

    def __init__(self, rows: int) -> None:
        self.rows = rows

    @abstractmethod
    def value(self, u: Array) -> float:
        """Return f(u)."""

    @abstractmethod
    def residual(self, u: Array) -> Array:
        """Return v = −∇f(u)."""

    @abstractmethod
    def curvature(self, u: Array) -> Array:
        """Return the diagonal of ∇²f(u)."""

    @property
    def advice(self) -> str:
        """What to add to the message where Newton's method has failed."""
        return ""

    @property
    def recession(self) -> Recession | None:
        """The directions in which f never rises, or None if they are not known."""
        return None

    def metric(self, u: Array, v: Array, damping: float) -> Metric:
        """Return the Hessian, raised so that no row's own Newton step is above unit / damping."""
        return Metric(np.sqrt(floored(self.curvature(u), np.abs(v) / self.unit, damping)))

    def bend(self, u: Array, v: Array, moves: Array) -> Array:
        """Return the Hessian times a vector, or times columns."""
        if self.is_diagonal:
            return np.asarray((moves.T * self.curvature(u)).T)
        metric = self.metric(u, v, 0.0)
        return metric.adjoint(metric.apply(moves))

    def sizes(self, u: Array, v: Array, spread: Array) -> Array:
        """Return the size of the terms of each entry of v, if those of u have the size `spread`."""
        return np.abs(v) + self.curvature(u) * spread

    def centred(self, A: Array) -> Array:
        """Return a matrix with the same f(Ax), in which no rows of the residual cancel by rule."""
        return A


class Squares(Terms):
    """f(u) = ½‖u − b‖² + offset, as a part of a sum."""

    unit = math.inf

    def __init__(self, b: Array, offset: float) -> None:
        super().__init__(len(b))
        self._b, self._offset = b, offset

    def value(self, u: Array) -> float:
        return 0.5 * float((u - self._b) @ (u - self._b)) + self._offset

    def residual(self, u: Array) -> Array:
        return self._b - u

    def curvature(self, u: Array) -> Array:
        return np.ones(self.rows)

    @cached_property
    def recession(self) -> Recession:
        return Recession.of_rows(np.zeros(self.rows), np.ones(self.rows))


class Shifted(Terms):
    """f(u + offset)."""

    def __init__(self, f: Terms, offset: Array) -> None:
        super().__init__(f.rows)
        self._f, self._offset, self.unit, self.cause = f, offset, f.unit, f.cause
        self.is_diagonal = f.is_diagonal

    def value(self, u: Array) -> float:
        return self._f.value(u + self._offset)

    def residual(self, u: Array) -> Array:
        return self._f.residual(u + self._offset)

    def curvature(self, u: Array) -> Array:
        return self._f.curvature(u + self._offset)

    def metric(self, u: Array, v: Array, damping: float) -> Metric:
        return self._f.metric(u + self._offset, v, damping)

    def sizes(self, u: Array, v: Array, spread: Array) -> Array:
        return self._f.sizes(u + self._offset, v, spread + np.abs(self._offset))

    @property
    def recession(self) -> Recession | None:
        return self._f.recession


class Summed(Terms):
    """f = Σ aⱼfⱼ, where each part has its own rows."""

    def __init__(self, parts: Sequence[tuple[float, Terms]]) -> None:
        ends = np.cumsum([0, *(part.rows for _, part in parts)]).tolist()
        super().__init__(ends[-1])
        self._parts = [(a, f, slice(*ends[j : j + 2])) for j, (a, f) in enumerate(parts)]
        self.unit = min(part.unit for _, part in parts)
        self.is_coupled = any(part.is_coupled for _, part in parts)
        causes = dict.fromkeys(f.cause for _, f in parts if f.cause != UNKNOWN_CAUSE)
        self.cause = ", or ".join(causes) or UNKNOWN_CAUSE

    def value(self, u: Array) -> float:
        return sum(a * f.value(u[span]) for a, f, span in self._parts)

    def residual(self, u: Array) -> Array:
        return np.concatenate([a * f.residual(u[span]) for a, f, span in self._parts])

    def curvature(self, u: Array) -> Array:
        return np.concatenate([a * f.curvature(u[span]) for a, f, span in self._parts])

    def sizes(self, u: Array, v: Array, spread: Array) -> Array:
        return np.concatenate([a * f.sizes(u[s], v[s] / a, spread[s]) for a, f, s in self._parts])

    def bend(self, u: Array, v: Array, moves: Array) -> Array:
        parts = (a * f.bend(u[s], v[s] / a, moves[s]) for a, f, s in self._parts)
        return np.concatenate(list(parts))

    def centred(self, A: Array) -> Array:
        return np.vstack([f.centred(A[span]) for _, f, span in self._parts])

    def metric(self, u: Array, v: Array, damping: float) -> Metric:
        pairs = [(a, f.metric(u[span], v[span] / a, damping)) for a, f, span in self._parts]
        parts = [replace(metric, scales=math.sqrt(a) * metric.scales) for a, metric in pairs]
        scales = np.concatenate([metric.scales for metric in parts])
        if len(parts) == 1 or all(type(metric) is Metric for metric in parts):
            return parts[0] if len(parts) == 1 else Metric(scales)
        spans = [span for _, _, span in self._parts]
        return Joined(scales, tuple(zip(parts, spans, strict=True)))

    @property
    def advice(self) -> str:
        return "".join(dict.fromkeys(f.advice for _, f, _ in self._parts))

    @cached_property
    def recession(self) -> Recession | None:
        cones = [cone for _, f, _ in self._parts if (cone := f.recession) is not None]
        if len(cones) < len(self._parts):
            return None
        margins, fixed = [cone.margins for cone in cones], [cone.fixed for cone in cones]
        return Recession(*(sparse.block_diag(rows, format="csr") for rows in (margins, fixed)))
