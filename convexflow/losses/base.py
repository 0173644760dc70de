"""The contract of a loss, its sums and multiples, and the way from a loss to the solvers."""

import math
import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from convexflow.errors import InputError, OracleError
from convexflow.inputs import (
    Array,
    Shape,
    as_array,
    as_number,
    as_real,
    column_labels,
    largest,
)
from convexflow.losses.datafit import Datafit, GeneralFit
from convexflow.losses.maps import stacked
from convexflow.losses.terms import Summed, Terms
from convexflow.losses.users import UsersTerms
from convexflow.operators import as_linear_map

# Before each use, a user's slope is checked against the value at _PROBES points.
_PROBES = 4
# An override of the call or of `gradient` may differ by _AGREEMENT·‖expected‖∞: room for long sums.
_AGREEMENT = 1e-9


class Loss:
    """The loss ℓ(x) = f(Ax), for a convex and differentiable f of the fitted values u = Ax.

    A subclass calls ``super().__init__(A)`` and overrides `value` and `slope`. It may add
    `curvature`; otherwise differences of `slope` stand in. ``a * loss``, ``loss / n`` and
    ``loss + other`` are losses.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator
        Of shape ``(n, *shape)``. The column names of a data frame label events and plots.

    Examples
    --------
    >>> import numpy as np, convexflow as cf
    >>> class LogCosh(cf.Loss):
    ...     def __init__(self, A, b):
    ...         super().__init__(A)
    ...         self.b = np.asarray(b)
    ...     def value(self, u):
    ...         return np.logaddexp(u - self.b, self.b - u).sum()
    ...     def slope(self, u):
    ...         return np.tanh(u - self.b)
    >>> cf.Orthant(2).minimize(LogCosh(np.eye(2), [3, -1])).round(9)
    array([3., 0.])
    """

    # NumPy's numbers then leave ``a * loss`` to this class.
    __array_ufunc__ = None
    # The function f of a built-in loss.
    _formula: Terms | None = None

    def __init__(self, A: Any) -> None:
        # `_given` is A, and `_map` takes the flat x to the flat u, whose shape is `_fitted`.
        self._map, self._shape = as_linear_map(A, "A", borrow=True)
        self._given, self._labels = self._map, column_labels(A)
        self._fitted: Shape = self._map.shape[:1]

    @property
    def A(self) -> Any:
        """The matrix, with a row for each observation."""
        return self._given.matrix

    @property
    def shape(self) -> Shape:
        """The shape of x. A loss on vectors also takes any array with as many entries."""
        return self._shape

    @property
    def labels(self) -> tuple[Hashable, ...] | None:
        """The names of the coordinates, where the data had any."""
        return self._labels

    def value(self, u: Array) -> float:
        """Return f(u), the sum over all rows.

        Parameters
        ----------
        u : ndarray
            The fitted values Ax.
        """
        terms, shape = self._function("value")
        return terms.value(as_array(u, "u", shape).ravel())

    def slope(self, u: Array) -> Array:
        """Return ∇f(u), in the shape of u.

        Parameters
        ----------
        u : ndarray
            The fitted values Ax.
        """
        terms, shape = self._function("slope")
        return -terms.residual(as_array(u, "u", shape).ravel()).reshape(shape)

    def curvature(self, u: Array) -> Array:
        """Return the diagonal of ∇²f(u), in the shape of u.

        Parameters
        ----------
        u : ndarray
            The fitted values Ax.
        """
        terms, shape = self._function("curvature")
        return terms.curvature(as_array(u, "u", shape).ravel()).reshape(shape)

    def __call__(self, x: ArrayLike) -> float:
        """Return ℓ(x).

        Parameters
        ----------
        x : array_like
            Of the shape of the loss.
        """
        return float(self.value(self._fit_at(x)[0]))

    def gradient(self, x: ArrayLike) -> Array:
        """Return ∇ℓ(x) = Aᵀ∇f(Ax), in the shape of `x`.

        Parameters
        ----------
        x : array_like
            Of the shape of the loss.
        """
        u, shape = self._fit_at(x)
        return self._map.adjoint(as_real(self.slope(u), "slope").ravel()).reshape(shape)

    def __mul__(self, factor: float) -> "Loss":
        if not isinstance(factor, numbers.Real | np.ndarray):
            return NotImplemented
        return self._combined([(as_number(factor, "The factor of a loss", positive=True), self)])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Loss":
        if not isinstance(divisor, numbers.Real | np.ndarray):
            return NotImplemented
        return self * (1 / as_number(divisor, "The divisor of a loss", positive=True))

    def __add__(self, other: "Loss") -> "Loss":
        if not isinstance(other, Loss):
            return NotImplemented
        return self._combined([(1.0, self), (1.0, other)])

    def __radd__(self, other: int) -> "Loss":
        """Return 0 + loss, with which `sum` starts."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        if "_map" not in vars(self):
            return f"{type(self).__name__}()"
        return f"{type(self).__name__}(n={self._fitted[0]}, shape={self._shape})"

    def _combined(self, parts: list[tuple[float, "Loss"]]) -> "Loss":
        """Return Σ a·loss over the parts, of which this loss is the first."""
        return Sum(parts)

    def _function(self, name: str) -> tuple[Terms, Shape]:
        """Return what answers for the inherited method of this name, and the shape of u."""
        self._require_data()
        if self._formula is None and name != "curvature":
            raise OracleError(
                f"{type(self).__name__} has no {name}. Add the method {name}(self, u) to its class."
            )
        return self._formula or self._users_terms(None), self._fitted

    def _require_data(self) -> None:
        if "_map" not in vars(self):
            raise OracleError(f"{type(self).__name__}.__init__ must call super().__init__(A).")

    def _fit_at(self, x: ArrayLike) -> tuple[Array, Shape]:
        """Return Ax, and the shape in which x came."""
        self._require_data()
        point = as_point(Datafit(self._map, np.zeros(0), self._shape), x)
        return self._map.apply(point.ravel()).reshape(self._fitted), point.shape

    def _is_replaced(self, name: str, by_default: type) -> bool:
        """Return whether a user has put a method in the place of that of this class."""
        is_assigned = callable(vars(self).get(name))
        method = getattr(type(self), name)
        return is_assigned or (callable(method) and method is not getattr(by_default, name))

    def _users_terms(self, curvature: Any) -> UsersTerms:
        return UsersTerms(type(self).__name__, self._fitted, self.value, self.slope, curvature)

    def _checked(self) -> Datafit:
        """Return the loss as solvers see it. A user's methods are tried at a few points first."""
        self._require_data()
        terms = self._formula
        if terms is None or self._is_replaced("value", Loss) or self._is_replaced("slope", Loss):
            has_curvature = self._is_replaced("curvature", Loss)
            terms = own = self._users_terms(self.curvature if has_curvature else None)
            own.require_sound(_PROBES)
        fit = GeneralFit(self._map, terms, self._shape, self._labels, self)
        if self._is_replaced("__call__", Loss) or self._is_replaced("gradient", Loss):
            self._require_same(fit)
        return fit

    def _require_same(self, fit: Datafit) -> None:
        """Refuse a call or a gradient that solvers, which read only f, would not follow."""
        draw = np.random.default_rng(0).standard_normal(self._shape)
        x = draw * (fit.terms.unit / (largest(fit.A.apply(draw.ravel())) or 1.0))
        for name, true in (("__call__", Loss.__call__), ("gradient", Loss.gradient)):
            mine, expected = np.ravel(getattr(self, name)(x.copy())), np.ravel(true(self, x))
            if not largest(mine - expected) <= _AGREEMENT * largest(expected):
                raise OracleError(
                    f"{type(self).__name__}.{name} is not that of f(Ax) for its value and slope, "
                    "which are what a flow follows. Override those, or add a term with +."
                )


class Sum(Loss):
    """Σ aⱼ·lossⱼ. Its A has the rows of each part in turn."""

    def __init__(self, parts: Sequence[tuple[float, Loss]]) -> None:
        fits = [as_datafit(loss) for _, loss in parts]
        self._shape, self._labels = merged_layout(fits)
        self._given = self._map = stacked([fit.A for fit in fits])
        self._fitted, self._parts = self._map.shape[:1], tuple(parts)
        self._formula = Summed([(a, fit.terms) for (a, _), fit in zip(parts, fits, strict=True)])

    def __repr__(self) -> str:
        texts = (repr(loss) if a == 1 else f"{a:.6g} * {loss!r}" for a, loss in self._parts)
        return f"({' + '.join(texts)})"

    def _checked(self) -> Datafit:
        # A user's part may have changed since the sum was made.
        terms = Summed([(a, as_datafit(loss).terms) for a, loss in self._parts])
        return GeneralFit(self._map, terms, self._shape, self._labels, self)


def merged_layout(fits: Sequence[Datafit]) -> tuple[Shape, tuple[Hashable, ...] | None]:
    """Return the shape and the labels of a sum, or refuse parts that disagree on them."""
    shape = max((fit.shape for fit in fits), key=len)
    if not all(fit.fits(shape) and fit.A.shape[1] == math.prod(shape) for fit in fits):
        shapes = " and ".join(str(fit.shape) for fit in fits)
        raise InputError(f"The losses act on the shapes {shapes}, so they cannot be added.")
    names = {fit.labels for fit in fits if fit.labels is not None}
    if len(names) > 1:
        raise InputError(
            "The losses name their columns differently, so they cannot be added. Give both "
            "frames the same columns, in the same order."
        )
    return shape, next(iter(names), None)


def as_point(fit: Datafit, x: ArrayLike) -> Array:
    """Check an argument of a loss."""
    fit.A.require_unchanged()
    point = as_real(x, "x")
    return as_array(point, "x", None if fit.fits(point.shape) else fit.shape)


def as_datafit(loss: Any) -> Datafit:
    """Check that `loss` is one, and return it as solvers see it."""
    if not isinstance(loss, Loss):
        raise InputError(
            "loss must be a Quadratic, a LeastSquares, a Logistic or another Loss, not "
            f"{type(loss).__name__}."
        )
    return loss._checked()


def as_loss(loss: Any, shape: Shape, owner: object) -> Datafit:
    """Like `as_datafit`, for a loss on the arrays of `shape`, in which `owner` lives."""
    fit = as_datafit(loss)
    if not fit.fits(shape):
        raise InputError(f"loss acts on shape {fit.shape}, but {owner!r} has shape {shape}.")
    fit.A.require_unchanged()
    return fit
