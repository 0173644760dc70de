"""A checked loss as solvers see it: `Datafit` for a quadratic, and `GeneralFit` for any other."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from convexflow.caching import cached_property
from convexflow.errors import InputError
from convexflow.gram import triangular_factor
from convexflow.inputs import Array, Shape, frozen
from convexflow.losses.maps import weighted
from convexflow.losses.terms import Metric, Squares, Terms
from convexflow.operators import LinearMap

if TYPE_CHECKING:
    from convexflow.losses.base import Loss
    from convexflow.losses.quadratic import Quadratic

# In a flow, A is replaced by its triangular factor if rows > max(_TALL·columns, _FEW_ROWS) and
# columns ≤ _MAX_COMPACT_COLUMNS.
_TALL = 4
# With more columns the factor costs more than it saves.
_MAX_COMPACT_COLUMNS = 2000
# With so few rows a product with A costs little more than the call.
_FEW_ROWS = 256


@dataclass(frozen=True, eq=False)
class Datafit:
    """A checked loss as a function of the fitted values: ℓ(x) = ½‖Ax − b‖² + offset, for a flat x.

    `from_gram` says that only AᵀA and Aᵀb are known to rounding, and not A and b themselves.
    `origin` is the user's loss that it came from. If `is_compact`, A and b are a triangular factor
    of its data, and each entry of b errs by about ε‖b‖. Code that also serves a `GeneralFit` reads
    neither `b` nor `value`.
    """

    A: LinearMap
    b: Array
    shape: Shape
    labels: tuple[Hashable, ...] | None = None
    offset: float = 0.0
    from_gram: bool = False
    origin: "Quadratic | None" = None
    is_compact: bool = False

    is_quadratic: ClassVar[bool] = True

    @property
    def terms(self) -> Terms:
        """The function f with ℓ(x) = f(Ax)."""
        return Squares(self.b, self.offset)

    @property
    def force(self) -> Array:
        """The residual at x = 0, which gives the size of the data."""
        return self.b

    @property
    def stiffness(self) -> float:
        """A typical curvature of f: the change of the residual for a unit change of Ax."""
        return 1.0

    def residual(self, x: Array) -> Array:
        """Return b − Ax, so that ∇ℓ(x) = −Aᵀ residual."""
        return self.b - self.A.apply(x)

    def value(self, residual: Array) -> float:
        """Return ℓ at a point whose residual is given."""
        return 0.5 * float(residual.dot(residual)) + self.offset

    def residuals(self, fitted: Array) -> Array:
        """Return the residual for each row of fitted values Ax."""
        return self.b - fitted

    def value_at(self, x: Array, residual: Array) -> float:
        """Return ℓ(x), given also the residual there."""
        return self.value(residual)

    def misfits(self, fitted: Array) -> Array:
        """Return ℓ − offset for each row of fitted values, which a large offset does not blur."""
        return np.asarray(0.5 * ((fitted - self.b) ** 2).sum(axis=1))

    def fits(self, shape: Shape) -> bool:
        """Return whether the loss takes arrays of this shape."""
        flat = len(shape) == 1 or len(self.shape) == 1
        return shape == self.shape or (flat and math.prod(shape) == self.A.shape[1])

    def with_target(self, b: Array) -> "Datafit":
        """Return ½‖Ax − b‖² for another b."""
        return replace(self, b=frozen(b), offset=0.0)

    def compact(self) -> "Datafit":
        """Return the same loss for a long run: with no overrides, and with few rows.

        A tall [A b] = QR gives way to R, since ‖Ax − b‖ = ‖R (x, −1)‖.
        """
        origin, (n, size) = None if self.origin is None else self.origin._plain(), self.A.shape
        if n <= max(_TALL * size, _FEW_ROWS) or size > _MAX_COMPACT_COLUMNS:
            return self if origin is self.origin else replace(self, origin=origin)
        A, b = triangular_factor(self.A, self.b)
        return replace(self, A=A, b=b, origin=origin, is_compact=True)

    @cached_property
    def public(self) -> "Quadratic":
        """This loss as a `Quadratic`, for a method that a user may have written."""
        assert self.origin is not None
        return self.origin._holding(self)


class GeneralFit(Datafit):
    """A loss ℓ(x) = f(Ax) that is no quadratic. Its residual is −∇f(Ax).

    It has no `b`, so a solver for quadratics cannot take it for one: it must be given a `model`.
    """

    is_quadratic = False
    _terms: Terms

    def __init__(
        self,
        A: LinearMap,
        terms: Terms,
        shape: Shape,
        labels: tuple[Hashable, ...] | None,
        origin: "Loss",
    ) -> None:
        vars(self).update(A=A, _terms=terms, shape=shape, labels=labels, origin=origin)

    def __repr__(self) -> str:
        return f"GeneralFit({self.origin!r})"

    def _refusal(self) -> InputError:
        return InputError(f"loss is {self.origin!r}, but a quadratic loss is needed here.")

    @property
    def b(self) -> Array:
        raise self._refusal()

    def value(self, residual: Array) -> float:
        raise self._refusal()

    @property
    def terms(self) -> Terms:
        return self._terms

    @cached_property
    def force(self) -> Array:
        return frozen(self._terms.residual(np.zeros(self.A.shape[0])))

    @cached_property
    def stiffness(self) -> float:
        return float(np.mean(self._terms.metric(0 * self.force, self.force, 1.0).scales ** 2))

    def residual(self, x: Array) -> Array:
        return self._terms.residual(self.A.apply(x))

    def residuals(self, fitted: Array) -> Array:
        rows = np.array([self._terms.residual(u) for u in fitted])
        return np.where(np.isnan(rows), np.inf, rows)

    def value_at(self, x: Array, residual: Array) -> float:
        return self._terms.value(self.A.apply(x))

    def misfits(self, fitted: Array) -> Array:
        return np.array([self._terms.value(u) for u in fitted])

    def compact(self) -> Datafit:
        return self

    @cached_property
    def public(self) -> "Loss":  # type: ignore[override]
        assert self.origin is not None
        return self.origin


def model(loss: Datafit, metric: Metric, u: Array, v: Array) -> Datafit:
    """Return Newton's model ½‖W(Ax − u) − W⁻ᵀv‖² of a loss whose residual at Ax = u is v."""
    target = frozen(metric.apply(u) + metric.whiten(v))
    return Datafit(weighted(metric.matrix, loss.A), target, loss.shape, loss.labels)
