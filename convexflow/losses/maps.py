"""The matrices of composite losses: one for several targets, a stack, and weighted rows."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from convexflow.caching import cached_property
from convexflow.inputs import Array, Indices, frozen
from convexflow.operators import COPY_LIMIT, LinearMap

# Up to _SMALL entries a dense product costs less than the call of a sparse one.
_SMALL = 2**16


class _Operator(LinearOperator):  # type: ignore[misc]
    """A composite map as SciPy sees it."""

    def __init__(self, owner: LinearMap, shape: tuple[int, int]) -> None:
        super().__init__(np.float64, shape)
        self._owner = owner

    def _matmat(self, x: Array) -> Array:
        return self._owner.apply(np.asarray(x))

    def _rmatmat(self, z: Array) -> Array:
        return self._owner.adjoint(np.asarray(z))

    _matvec, _rmatvec = _matmat, _rmatmat


class _Composite(LinearMap):
    """A map that is made of others, and is never formed."""

    def __init__(self, parts: Sequence[LinearMap], shape: tuple[int, int]) -> None:
        self._parts = parts
        super().__init__(_Operator(self, shape))

    def require_unchanged(self) -> None:
        for part in self._parts:
            part.require_unchanged()


class _Repeated(_Composite):
    """A ⊗ I, which maps the flat X to the flat AX."""

    def __init__(self, A: LinearMap, count: int) -> None:
        super().__init__([A], (A.shape[0] * count, A.shape[1] * count))
        self._A, self._count = A, count

    def apply(self, x: Array) -> Array:
        return self._A.apply(x.reshape(self._A.shape[1], -1)).reshape(-1, *x.shape[1:])

    def adjoint(self, z: Array) -> Array:
        return self._A.adjoint(z.reshape(self._A.shape[0], -1)).reshape(-1, *z.shape[1:])

    def columns(self, indices: Indices) -> Array:
        features, targets = np.divmod(indices, self._count)
        result = np.zeros((self._A.shape[0], self._count, len(indices)))
        result[:, targets, np.arange(len(indices))] = self._A.columns(features)
        return result.reshape(self.shape[0], len(indices))

    @cached_property
    def column_norms(self) -> Array:
        return frozen(np.repeat(self._A.column_norms, self._count))

    @cached_property
    def norm(self) -> float:
        return self._A.norm


class _Stacked(_Composite):
    """The rows of each part in turn."""

    def __init__(self, parts: Sequence[LinearMap]) -> None:
        *self._cuts, rows = np.cumsum([part.shape[0] for part in parts]).tolist()
        super().__init__(parts, (rows, parts[0].shape[1]))

    def apply(self, x: Array) -> Array:
        return np.concatenate([part.apply(x) for part in self._parts])

    def adjoint(self, z: Array) -> Array:
        pairs = zip(self._parts, np.split(z, self._cuts), strict=True)
        return np.asarray(sum(part.adjoint(piece) for part, piece in pairs))

    def columns(self, indices: Indices) -> Array:
        return np.vstack([part.columns(indices) for part in self._parts])

    @cached_property
    def column_norms(self) -> Array:
        return frozen(np.hypot.reduce([part.column_norms for part in self._parts]))

    @cached_property
    def norm(self) -> float:
        return math.hypot(*(part.norm for part in self._parts))


class _Weighted(_Composite):
    """W·A, for an explicit W."""

    def __init__(self, W: Any, A: LinearMap) -> None:
        super().__init__([A], A.shape)
        self._W, self._A = W, A

    def apply(self, x: Array) -> Array:
        return np.asarray(self._W @ self._A.apply(x))

    def adjoint(self, z: Array) -> Array:
        return self._A.adjoint(self._W.T @ z)

    def columns(self, indices: Indices) -> Array:
        return np.asarray(self._W @ self._A.columns(indices))


def _entries(A: LinearMap) -> float:
    """Return how many numbers a matrix stores, and infinity for an operator."""
    return float(A.matrix.size) if A.is_dense or A.is_sparse else math.inf


def repeated(A: LinearMap, count: int) -> LinearMap:
    """Return A ⊗ I, for an x of `count` columns."""
    if count == 1:
        return A
    if math.prod(A.shape) * count**2 <= _SMALL:
        return LinearMap(frozen(np.asarray(np.kron(A.dense(), np.eye(count)), dtype=float)))
    if A.is_sparse and _entries(A) * count <= COPY_LIMIT:
        return LinearMap(sparse.kron(A.matrix, sparse.eye_array(count), format="csc"))
    return _Repeated(A, count)


def paired_labels(
    features: Sequence[Hashable] | None, targets: Sequence[Hashable]
) -> tuple[Hashable, ...] | None:
    """Return the names (feature, target) of a flat x, if the features have names."""
    return None if features is None else tuple((f, t) for f in features for t in targets)


def stacked(parts: Sequence[LinearMap]) -> LinearMap:
    """Return the matrix with the rows of each part in turn."""
    if len(parts) == 1:
        return parts[0]
    stored, full = sum(map(_entries, parts)), sum(math.prod(part.shape) for part in parts)
    if all(part.is_sparse for part in parts):
        return LinearMap(sparse.vstack([part.matrix for part in parts], format="csc"))
    if stored < math.inf and full <= max(2 * stored, _SMALL):
        return LinearMap(frozen(np.vstack([part.dense() for part in parts])))
    return _Stacked(parts)


def weighted(W: Any, A: LinearMap) -> LinearMap:
    """Return W·A, for a square sparse W."""
    if A.is_sparse:
        return LinearMap(W @ A.matrix)
    if A.is_dense or math.prod(A.shape) <= COPY_LIMIT:
        return LinearMap(frozen(np.asarray(W @ A.dense())))
    return _Weighted(W, A)
