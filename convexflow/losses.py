"""Convex quadratic losses, each held as ½‖Ax − b‖² plus a constant."""

import copy
import math
from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from convexflow.errors import InputError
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
    require_size,
    stored_precision,
)
from convexflow.operators import BLOCK_ENTRIES, LinearMap, as_linear_map

# A with this many times more rows than columns is replaced by its triangular factor in a flow.
_TALL = 4
# ... unless it has more columns than this, where the factor costs more than it saves.
_MAX_COMPACT_COLUMNS = 2000


class Quadratic:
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
        self._hold(factor, target, linear.shape, column_labels(M))
        self._offset = self._c - 0.5 * float(target @ target)
        self._from_gram = True

    def _hold(
        self, factor: LinearMap, b: Array, shape: Shape, labels: tuple[Hashable, ...] | None
    ) -> None:
        self._map = factor
        self._b = frozen(b)
        self._shape = shape
        self._labels = labels
        # ℓ(x) − ½‖Ax − b‖²
        self._offset = 0.0
        # Whether only AᵀA and Aᵀb are known to rounding, and not A and b themselves.
        self._from_gram = False

    @property
    def A(self) -> Any:
        """The factor of M, of shape ``(n, size)``."""
        return self._map.matrix

    @property
    def b(self) -> Array:
        """The vector with q = Aᵀb."""
        return self._b

    @property
    def M(self) -> Array:
        """The Hessian AᵀA as a dense ``(size, size)`` matrix, formed at each use."""
        require_size((self._map.shape[1],) * 2, "M", "Work with the factor A.")
        return self._map.adjoint(self._map.dense("M"))

    @property
    def q(self) -> Array:
        """The linear term Aᵀb."""
        return self._map.adjoint(self._b).reshape(self._shape)

    @property
    def c(self) -> float:
        """The value at zero."""
        return self._c

    @property
    def shape(self) -> Shape:
        """The shape of x."""
        return self._shape

    @property
    def labels(self) -> tuple[Hashable, ...] | None:
        """The names of the coordinates, where the data had any."""
        return self._labels

    def __call__(self, x: ArrayLike) -> float:
        """Return ℓ(x)."""
        fitted = self._map.apply(self._point(x).ravel())
        return float(fitted @ (0.5 * fitted - self._b)) + self._c

    def gradient(self, x: ArrayLike) -> Array:
        """Return ∇ℓ(x) = Mx − q, in the shape of `x`."""
        point = self._point(x)
        return self._map.adjoint(self._map.apply(point.ravel()) - self._b).reshape(point.shape)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self._map.shape[0]}, shape={self._shape})"

    def _residual(self, x: Array) -> Array:
        """Return b − Ax for a flat x."""
        return self._b - self._map.apply(x)

    def _value(self, residual: Array) -> float:
        """Return the loss at a point whose residual is given."""
        return 0.5 * float(residual @ residual) + self._offset

    def _fits(self, shape: Shape) -> bool:
        flat = len(shape) == 1 or len(self._shape) == 1
        return shape == self._shape or (flat and math.prod(shape) == self._map.shape[1])

    def _point(self, x: ArrayLike) -> Array:
        self._map.require_unchanged()
        point = as_real(x, "x")
        return as_array(point, "x", None if self._fits(point.shape) else self._shape)

    def _with(self, factor: LinearMap, b: Array, shape: Shape, offset: float) -> "Quadratic":
        """Return ½‖factor x − b‖² + offset, as precise as this loss and with no input check."""
        other = copy.copy(self)
        other._map, other._b, other._shape, other._offset = factor, frozen(b), shape, offset
        other._c = offset + 0.5 * float(b @ b)
        other._labels = self._labels if shape == self._shape else None
        return other

    def _compact(self) -> "Quadratic":
        """Return the same loss with few rows: a tall [A b] gives way to its triangular factor."""
        n, size = self._map.shape
        if n <= _TALL * size or n <= 256 or size > _MAX_COMPACT_COLUMNS:
            return self
        triangle = np.empty((0, size + 1))
        length = max(size, BLOCK_ENTRIES // size)
        for start in range(0, n, length):
            block = slice(start, start + length)
            rows = np.column_stack([self._map.rows(block), self._b[block]])
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, rows]), mode="r"))
        # The last row keeps the part of b that no x fits, and so the size of b's rounding error.
        factor = LinearMap(frozen(triangle[:, :-1].copy()))
        return self._with(factor, triangle[:, -1].copy(), self._shape, self._offset)


class LeastSquares(Quadratic):
    """The loss ℓ(x) = ½‖Ax − b‖², with no factor 1/n. AᵀA is never formed.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator
        Of shape ``(n, *shape)`` or ``(n, size)``. The column names of a data frame label events
        and plots. A float64 array above 32 MiB is not copied: leave it unchanged while the loss
        or one of its paths is in use.
    b : array_like
        Of n entries.

    Examples
    --------
    >>> import convexflow as cf
    >>> cf.LeastSquares([[1, 2]], [3])([1, 0])
    2.0
    """

    def __init__(self, A: Any, b: ArrayLike) -> None:
        factor, shape = as_linear_map(A, "A", borrow=True)
        target = as_vector(b, "b")
        if len(target) != factor.shape[0]:
            raise InputError(
                f"b has {len(target)} entries, but A has {factor.shape[0]} rows: "
                f"its shape is {(factor.shape[0], *shape)}."
            )
        self._hold(factor, target, shape, column_labels(A))
        with np.errstate(over="ignore"):
            self._c = 0.5 * float(target @ target)

    def __call__(self, x: ArrayLike) -> float:
        """Return ℓ(x)."""
        return self._value(self._residual(self._point(x).ravel()))


def as_loss(loss: Any, shape: Shape, owner: object) -> Quadratic:
    """Check that `loss` is a loss on the arrays of `shape`, in which `owner` lives."""
    if not isinstance(loss, Quadratic):
        raise InputError(f"loss must be a Quadratic or a LeastSquares, not {type(loss).__name__}.")
    if not loss._fits(shape):
        raise InputError(f"loss acts on shape {loss.shape}, but {owner!r} has shape {shape}.")
    loss._map.require_unchanged()
    return loss


def distance_to(x: Array) -> Quadratic:
    """Return the loss ½‖· − x‖²."""
    return LeastSquares(sparse.eye_array(x.size, format="csc"), x.ravel())
