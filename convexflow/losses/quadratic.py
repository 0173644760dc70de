"""The public quadratic losses."""

import copy
import math
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from convexflow.caching import state_without
from convexflow.errors import InputError, OracleError
from convexflow.foreign import real_rows
from convexflow.gram import factor_quadratic
from convexflow.inputs import (
    Array,
    Shape,
    as_array,
    as_number,
    as_real,
    as_vector,
    column_labels,
    frozen,
    norm,
    require_size,
    stored_precision,
)
from convexflow.losses.base import Loss, as_datafit, as_point, merged_layout
from convexflow.losses.datafit import Datafit
from convexflow.losses.maps import paired_labels, repeated, scaled, stacked
from convexflow.losses.terms import Terms
from convexflow.operators import as_linear_map

# The public members that a subclass may override.
_MEMBERS = ("A", "b", "M", "q", "c", "__call__", "gradient", "labels")
# An override may differ from the quadratic by _AGREEMENT·(its terms): room for reordered sums.
_AGREEMENT = 1e-11
# Replaces _AGREEMENT if A and b come from M and q, as q may be _FACTORED_AGREEMENT / 10 off Span M.
_FACTORED_AGREEMENT = 1e-7
# Either is at least _ERROR_FACTOR·ε, for the ε of the type that the data or the result came in.
_ERROR_FACTOR = 64
# It is tried at these multiples of the length ‖b‖ / ‖A‖, since a threshold shows only at some.
_PROBE_SCALES = (0.0, 1.0, 1e-3, 30.0, 1e3, 1e6, 1e12)


class Quadratic(Loss):
    """The convex loss ℓ(x) = ½⟨x, Mx⟩ − ⟨q, x⟩ + c.

    Parameters
    ----------
    M : array_like, sparse matrix or LinearOperator
        Symmetric and positive semidefinite up to rounding, of shape ``(size, size)`` or
        ``(*shape, *shape)``. The column names of a data frame label events and plots.
    q : array_like
        In the span of `M`, so that the loss is bounded below.
    c : float
        The value at zero.

    Attributes
    ----------
    A, b
        A factor, of shape ``(n, size)``, with M = AᵀA and q = Aᵀb.
    shape : tuple of int
        The shape of x. A loss on vectors also takes any array with as many entries.
    labels : tuple or None
        The names of the coordinates.

    Examples
    --------
    >>> import convexflow as cf
    >>> loss = cf.Quadratic([[4, 0], [0, 1]], [4, 1])
    >>> loss([1, 1]), loss.gradient([0, 1])
    (-2.5, array([-4.,  0.]))
    """

    def __init__(self, M: Any, q: ArrayLike, c: float = 0.0) -> None:
        linear = as_real(q, "q")
        is_vector = linear.size == max(linear.shape, default=1) and linear.ndim <= 2
        linear = as_vector(linear, "q") if is_vector else as_array(linear, "q")
        self._c = as_number(c, "c")
        precision = max(stored_precision(M), stored_precision(q))
        factor, target = factor_quadratic(M, linear, precision)
        offset = self._c - 0.5 * float(target @ target)
        self._datafit = Datafit(
            factor, frozen(target), linear.shape, column_labels(M), offset, from_gram=True
        )
        self._agreement = max(_FACTORED_AGREEMENT, _ERROR_FACTOR * precision)

    @property
    def A(self) -> Any:
        """The factor of M, of shape ``(n, size)``."""
        return self._datafit.A.matrix

    @property
    def b(self) -> Array:
        """The vector with q = Aᵀb."""
        return self._datafit.b

    @property
    def M(self) -> Array:
        """The Hessian AᵀA as a dense ``(size, size)`` matrix, formed at each use."""
        factor = self._stated().A
        require_size((factor.shape[1],) * 2, "M", "Work with the factor A.")
        return factor.adjoint(factor.dense("M"))

    @property
    def q(self) -> Array:
        """The linear term Aᵀb."""
        fit = self._stated()
        return fit.A.adjoint(fit.b).reshape(fit.shape)

    @property
    def c(self) -> float:
        """The value at zero."""
        return self._at_zero(self._stated())

    @property
    def shape(self) -> Shape:
        """The shape of x."""
        return self._datafit.shape

    @property
    def labels(self) -> tuple[Hashable, ...] | None:
        """The names of the coordinates, where the data had any."""
        return self._datafit.labels

    def __call__(self, x: ArrayLike) -> float:
        """Return ℓ(x).

        Parameters
        ----------
        x : array_like
            Of the shape of the loss.
        """
        fit = self._stated()
        fitted = fit.A.apply(as_point(fit, x).ravel())
        return float(fitted @ (0.5 * fitted - fit.b)) + self._c

    def gradient(self, x: ArrayLike) -> Array:
        """Return ∇ℓ(x) = Mx − q, in the shape of `x`.

        Parameters
        ----------
        x : array_like
            Of the shape of the loss.
        """
        fit = self._stated()
        point = as_point(fit, x)
        return fit.A.adjoint(fit.A.apply(point.ravel()) - fit.b).reshape(point.shape)

    def _function(self, name: str) -> tuple[Terms, Shape]:
        fit = self._stated()
        return fit.terms, fit.b.shape

    def _combined(self, parts: list[tuple[float, Loss]]) -> Loss:
        """Return a quadratic, with the rows √a·[A b] of each part, if all parts are such."""
        pairs = [(a, as_datafit(loss)) for a, loss in parts]
        if not all(fit.is_quadratic for _, fit in pairs):
            return super()._combined(parts)
        whole = Datafit(
            stacked([scaled(math.sqrt(a), fit.A) for a, fit in pairs]),
            frozen(np.concatenate([math.sqrt(a) * fit.b for a, fit in pairs])),
            *merged_layout([fit for _, fit in pairs]),
            offset=sum(a * fit.offset for a, fit in pairs),
            from_gram=any(fit.from_gram for _, fit in pairs),
        )
        return as_quadratic(whole, sum(a * loss(np.zeros(loss.shape)) for a, loss in parts))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={len(self._datafit.b)}, shape={self._datafit.shape})"

    def _at_zero(self, fit: Datafit) -> float:
        """Return ℓ(0). A given c is kept apart, since ½‖b‖² + offset may cancel."""
        with np.errstate(over="ignore"):
            return self._c if fit.from_gram else fit.value(fit.b)

    def _overridden(self, names: Iterable[str] = _MEMBERS) -> list[str]:
        """Return those of these public members that a user has replaced."""
        cls, own = type(self), vars(self)
        inherited = _INHERITED[isinstance(self, LeastSquares)]
        return [name for name in names if name in own or getattr(cls, name) is not inherited[name]]

    def _plain(self) -> "Quadratic":
        """Return this loss without a user's overrides."""
        if not self._overridden():
            return self
        other = object.__new__(LeastSquares if isinstance(self, LeastSquares) else Quadratic)
        vars(other).update(state_without(self, *_MEMBERS))
        return other

    def _holding(self, fit: Datafit) -> "Quadratic":
        """Return this loss if `fit` is its data, or else a plain copy that holds `fit`."""
        own = self._datafit
        if fit.A is own.A and fit.b is own.b and fit.offset == own.offset:
            return self
        other = copy.copy(self._plain())
        with np.errstate(over="ignore"):
            other._datafit, other._c = replace(fit, origin=None), fit.value(fit.b)
        return other

    def _stated(self) -> Datafit:
        """Return the data of the properties A and b, where a subclass gives its own."""
        fit = self._datafit
        if not (names := self._overridden(("A", "b"))):
            return fit
        factor, shape = fit.A, fit.shape
        if "A" in names and (A := self.A) is not factor.matrix:
            factor, stated = as_linear_map(A, f"{type(self).__name__}.A", borrow=True)
            shape = shape if math.prod(stated) == math.prod(shape) else stated
        b = frozen(as_array(self.b, f"{type(self).__name__}.b", factor.shape[:1]))
        offset = self._c - 0.5 * float(b @ b) if fit.from_gram else fit.offset
        return replace(fit, A=factor, b=b, shape=shape, offset=offset)

    def _checked(self) -> Datafit:
        """Return the data that the public members describe.

        Solvers read only A and b. So a subclass's A and b are taken, and its other overrides must
        agree with them, up to a constant in the value.
        """
        if self._is_replaced("slope", Quadratic):
            raise OracleError(
                f"{type(self).__name__} overrides slope, but is solved as a quadratic. For another "
                "function of Ax, subclass Loss."
            )
        if not (names := self._overridden()):
            return replace(self._datafit, origin=self)
        fit = self._stated()
        c, offset = self._at_zero(fit), fit.offset
        if "__call__" in names or "c" in names:
            given = self(np.zeros(fit.shape)) if "__call__" in names else self.c
            at_zero = as_number(given, "The loss at zero")
            if abs(at_zero - c) > self._agreement * abs(c):
                c, offset = at_zero, offset + at_zero - c
        labels = self.labels if fit.shape == self._datafit.shape else None
        fit = replace(fit, offset=offset, labels=labels, origin=self)
        for name in ("M", "q", "__call__", "gradient"):
            if name in names and not _agrees(self, name, fit, c, self._agreement):
                raise OracleError(
                    f"{type(self).__name__}.{name} is not that of ½‖Ax − b‖² for its A and b. Only "
                    "a quadratic loss is supported by this class: put weights in the rows of A and "
                    "b, add a ridge term with +, or subclass Loss for another function of Ax."
                )
        return fit


class LeastSquares(Quadratic):
    """The loss ℓ(x) = ½‖Ax − b‖², with no factor 1/n. AᵀA is never formed.

    A and b may be complex, for a real x. The attributes then have the real parts, and below them
    the imaginary ones.

    Parameters
    ----------
    A : array_like, sparse matrix or operator
        An operator is any object with `shape`, `matvec` and `rmatvec`, the conjugate transpose.
        Of shape ``(n, *shape)`` or ``(n, size)``. The column names of a data frame label events
        and plots. A float64 array above 32 MiB is not copied: leave it unchanged while the loss
        or one of its paths is in use.
    b : array_like
        Of n entries, or of shape ``(n, k)`` for k targets. Then x has the shape ``(*shape, k)``,
        and the attributes `A` and `b` are A ⊗ I and the flat b, which act on the flat x.

    Examples
    --------
    >>> import convexflow as cf
    >>> cf.LeastSquares([[1, 2]], [3])([1, 0])
    2.0
    """

    def __init__(self, A: Any, b: ArrayLike) -> None:
        labels, (A, b) = column_labels(A), real_rows(A, b)
        factor, shape = as_linear_map(A, "A", borrow=True, target=b)
        target = as_real(b, "b")
        if target.ndim == 2 and target.shape[1] > 1 and len(target) == factor.shape[0]:
            count, target = target.shape[1], as_array(target, "b").ravel()
            factor, shape = repeated(factor, count), (*shape, count)
            labels = paired_labels(labels, column_labels(b) or range(count))
        elif target.ndim == 2 and min(target.shape) > 1:
            raise InputError(
                f"b has shape {target.shape}, but A has {factor.shape[0]} rows. Give a vector, or "
                "a column for each target."
            )
        target = as_vector(target, "b")
        if len(target) != factor.shape[0]:
            raise InputError(
                f"b has {len(target)} entries, but A has {factor.shape[0]} rows: "
                f"its shape is {(factor.shape[0], *shape)}."
            )
        self._datafit = Datafit(factor, frozen(target), shape, labels)
        self._agreement = max(_AGREEMENT, _ERROR_FACTOR * max(map(stored_precision, (A, b))))

    def __call__(self, x: ArrayLike) -> float:
        """Return ℓ(x).

        Parameters
        ----------
        x : array_like
            Of the shape of the loss.
        """
        fit = self._stated()
        return fit.value(fit.residual(as_point(fit, x).ravel()))


class SquaredDistance(LeastSquares):
    """The loss ℓ(x) = ½‖x − b‖², which denoises b.

    Parameters
    ----------
    b : array_like
        Of any shape, which is that of x.

    Examples
    --------
    >>> import convexflow as cf
    >>> cf.SquaredDistance([[1, 2], [3, 4]])([[1, 2], [3, 6]])
    2.0
    """

    def __init__(self, b: ArrayLike) -> None:
        target = as_array(b, "b")
        if not target.ndim:
            raise InputError("b is one number, but an array is needed.")
        super().__init__(sparse.eye_array(target.size, format="csc"), target.ravel())
        self._datafit = replace(self._datafit, shape=target.shape)


_INHERITED = [{name: getattr(cls, name) for name in _MEMBERS} for cls in (Quadratic, LeastSquares)]


def _agrees(loss: Quadratic, name: str, fit: Datafit, c: float, agreement: float) -> bool:
    """Compare an override with `fit`, whose value at zero is c, on seeded points at many scales."""
    A, size = fit.A, norm(fit.b)
    lengths = np.where(A.column_norms > 0, A.column_norms, norm(A.column_norms) or 1.0)

    def is_near(mine: Any, true: Any, terms: Any) -> bool:
        tol = max(agreement, _ERROR_FACTOR * stored_precision(mine))
        is_alike = np.size(mine) == np.size(true)
        return is_alike and bool((np.abs(np.ravel(mine) - true) <= tol * terms).all())

    if name == "q":
        return is_near(loss.q, A.adjoint(fit.b), lengths * size)
    M, generator = loss.M if name == "M" else None, np.random.default_rng(0)

    def agrees_at(x: Array) -> bool:
        point, residual = x.reshape(fit.shape).copy(), fit.residual(x)
        terms = size + norm(lengths * x)
        if name == "__call__":
            return is_near(loss(point), fit.value(residual), terms**2 + abs(c))
        if name == "gradient":
            return is_near(loss.gradient(point), -A.adjoint(residual), lengths * terms)
        return M is None or is_near(M @ x, A.adjoint(A.apply(x)), lengths * terms)

    steps = (s * (size or 1.0) * generator.standard_normal(len(lengths)) for s in _PROBE_SCALES)
    return all(agrees_at(sign * step / lengths) for step in steps for sign in (1, -1))


def as_quadratic(fit: Datafit, c: float | None = None) -> Quadratic:
    """Return a public loss with these data. If they came from M and q, c is its value at zero."""
    loss = object.__new__(Quadratic if fit.from_gram else LeastSquares)
    agreement = _FACTORED_AGREEMENT if fit.from_gram else _AGREEMENT
    vars(loss).update(_datafit=replace(fit, origin=None), _c=c, _agreement=agreement)
    return loss


def distance_to(x: Array) -> Quadratic:
    """Return the loss ½‖· − x‖²."""
    return LeastSquares(sparse.eye_array(x.size, format="csc"), x.ravel())
