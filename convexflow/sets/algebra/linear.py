"""What images and preimages need to know of their matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from convexflow.caching import cached_property
from convexflow.inputs import EPSILON, Array, Shape, as_real, largest, norm
from convexflow.numerics.linalg.scaling import NOISE
from convexflow.numerics.tolerances import DOUBTFUL
from convexflow.operators import COPY_LIMIT, LinearMap, as_linear_map
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.box import Box, scaled_box

# Rows are orthogonal, and lengths equal, up to the relative error _ORTHOGONAL: the rounding of a
# large QR factor.
_ORTHOGONAL = 1e-13


class Matrix(LinearMap):
    """A dense or sparse matrix that a set owns."""

    @cached_property
    def T(self) -> "Matrix":
        return Matrix(self.matrix.T)

    @property
    def row_norms(self) -> Array:
        return self.T.column_norms

    def acting_on(self, shape: Shape) -> Any:
        """Return the matrix as a user would give it, of shape ``(n, *shape)``."""
        is_flat = self.is_dense or len(shape) == 1
        return (self.matrix if is_flat else self.matrix.tocoo()).reshape((-1, *shape))

    def error(self, x: Array, tol: float) -> float:
        """Return the error in an entry of Lx that a relative error `tol` in x causes."""
        return tol * largest(x) * largest(self.row_norms)


def as_matrix(value: Any, name: str) -> tuple[Matrix, Shape]:
    """Copy a matrix of shape ``(n, *shape)``; return it as ``(n, size)``, and `shape`.

    A vector stands for one row.
    """
    if not isinstance(value, LinearOperator) and not sparse.issparse(value):
        value = as_real(value, name)
    linear, shape = as_linear_map(value.reshape(1, -1) if value.ndim == 1 else value, name)
    return Matrix(linear.matrix if linear.is_sparse else linear.dense(name)), shape


@dataclass(frozen=True)
class RowBasis:
    """A matrix L = left·diag(values)·right, cut to its rank. `left` and `right` may be sparse."""

    left: Any
    values: Array
    right: Any

    @property
    def is_onto(self) -> bool:
        """Whether the rows of L are independent."""
        return bool(len(self.values) == self.left.shape[0])

    @property
    def is_conformal(self) -> bool:
        """Whether LLᵀ is a multiple of the identity, so that distances pass through L."""
        return self.is_onto and bool(np.ptp(self.values) <= _ORTHOGONAL * self.values.max())

    def solve(self, y: Array) -> Array:
        """Return L⁺y."""
        return np.asarray(self.right.T @ (self.left.T @ y / self.values))

    def solve_adjoint(self, w: Array) -> Array:
        """Return L⁺ᵀw."""
        return np.asarray(self.left @ (self.right @ w / self.values))

    def in_kernel(self, x: Array) -> Array:
        """Return the part of x that L maps to zero."""
        if len(self.values) == len(x):
            return np.zeros(len(x))
        # The second pass removes what rounding left of a large part along the rows.
        for _ in range(2):
            x = x - self.right.T @ (self.right @ x)
        return x


def row_basis(L: Matrix, *, decompose: bool) -> RowBasis | None:
    """Return the basis of a matrix with orthogonal rows; with `decompose`, of any that fits."""
    rows, lengths = unit_rows(L)
    if L.shape[0] <= L.shape[1]:
        probe = np.random.default_rng(0).standard_normal(L.shape[0])
        misfit = norm(rows.apply(rows.adjoint(probe)) - probe) / norm(probe)
        if L.row_norms.all() and (len(probe) == 1 or misfit <= _ORTHOGONAL):
            return RowBasis(sparse.eye_array(L.shape[0], format="csc"), lengths, rows.matrix)
    if not decompose or (L.is_sparse and L.shape[0] * L.shape[1] > COPY_LIMIT):
        return None
    left, values, right = np.linalg.svd(L.dense(), full_matrices=False)
    rank = np.count_nonzero(values > max(max(L.shape) * EPSILON, NOISE) * values[0])
    return RowBasis(left[:, :rank], values[:rank], right[:rank])


def may_be_conformal(L: Matrix) -> bool:
    """Return False if a probe shows that LLᵀ is no multiple of the identity, which takes no SVD."""
    probe = np.random.default_rng(0).standard_normal(L.shape[0])
    image = L.apply(L.adjoint(probe) / (L.row_norms.max() or 1.0))
    return norm(image / (norm(image) or 1.0) - probe / norm(probe)) <= DOUBTFUL


def unit_rows(L: Matrix) -> tuple[Matrix, Array]:
    """Return L with each row divided by its length, and the lengths; 1 for a row of zeros."""
    lengths = np.where(L.row_norms > 0, L.row_norms, 1.0)
    if L.is_dense:
        return Matrix(L.matrix / lengths[:, None]), lengths
    matrix = L.matrix.copy()
    matrix.data /= lengths[matrix.indices]
    return Matrix(matrix), lengths


def balanced(L: Matrix, C: ClosedConvexSet, power: int) -> tuple[Matrix, ClosedConvexSet]:
    """Give L unit rows if C is a box, which takes their lengths to this power in its bounds.

    One tolerance then suits all the generators or inequalities, whatever their units.
    """
    if not isinstance(C, Box):
        return L, C
    rows, lengths = unit_rows(L)
    return rows, scaled_box(C, lengths.reshape(C.shape) ** power)
