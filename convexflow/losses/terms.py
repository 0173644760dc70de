"""The function f of a loss ℓ(x) = f(Ax), on flat fitted values u = Ax, as solvers see it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from convexflow.caching import cached_property
from convexflow.inputs import Array, largest

# Each curvature is ≥ _TINY, so that its root and the inverse of that stay in range.
_TINY = 1e-300
UNKNOWN_CAUSE = "it keeps falling as x grows, as on separable classes"


@dataclass(frozen=True)
class Metric:
    """A root W = diag(scales)·mix of the Hessian WᵀW of f. `unmix` is mix⁻ᵀ on slopes of f.

    Both are sparse, or None for the identity. The methods take a vector, or columns.
    """

    scales: Array
    mix: Any = None
    unmix: Any = None

    def apply(self, u: Array) -> Array:
        """Return Wu."""
        return np.asarray(((u if self.mix is None else self.mix @ u).T * self.scales).T)

    def adjoint(self, y: Array) -> Array:
        """Return Wᵀy."""
        scaled = (y.T * self.scales).T
        return np.asarray(scaled if self.mix is None else self.mix.T @ scaled)

    def whiten(self, v: Array) -> Array:
        """Return a y with Wᵀy = v."""
        return np.asarray(((v if self.unmix is None else self.unmix @ v).T / self.scales).T)

    @property
    def mixing(self) -> Any:
        """`mix`, which a subclass may form only when it is asked for."""
        return self.mix

    @property
    def matrix(self) -> Any:
        """W as a sparse matrix."""
        diagonal = sparse.diags_array(self.scales, format="csr")
        return diagonal if (mix := self.mixing) is None else diagonal @ mix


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
    words why a loss has no minimiser.
    """

    unit: float = 1.0
    cause: str = UNKNOWN_CAUSE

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


class Summed(Terms):
    """f = Σ aⱼfⱼ, where each part has its own rows."""

    def __init__(self, parts: Sequence[tuple[float, Terms]]) -> None:
        ends = np.cumsum([0, *(part.rows for _, part in parts)]).tolist()
        super().__init__(ends[-1])
        self._parts = [(a, f, slice(*ends[j : j + 2])) for j, (a, f) in enumerate(parts)]
        self.unit = min(part.unit for _, part in parts)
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

    def centred(self, A: Array) -> Array:
        return np.vstack([f.centred(A[span]) for _, f, span in self._parts])

    def metric(self, u: Array, v: Array, damping: float) -> Metric:
        metrics = [(a, f.metric(u[span], v[span] / a, damping)) for a, f, span in self._parts]
        if len(metrics) == 1:
            a, metric = metrics[0]
            return replace(metric, scales=math.sqrt(a) * metric.scales)

        def joined(blocks: list[Any]) -> Any:
            if all(block is None for block in blocks):
                return None
            pairs = zip(blocks, self._parts, strict=True)
            filled = [sparse.eye_array(f.rows) if m is None else m for m, (_, f, _) in pairs]
            return sparse.block_diag(filled, format="csr")

        return Metric(
            np.concatenate([math.sqrt(a) * metric.scales for a, metric in metrics]),
            joined([metric.mixing for _, metric in metrics]),
            joined([metric.unmix for _, metric in metrics]),
        )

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
