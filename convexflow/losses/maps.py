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


class Composite(LinearMap):
    """A map that is made of others, and is never formed."""

    def __init__(self, parts: Sequence[LinearMap], shape: tuple[int, int]) -> None:
        self.parts = parts
        super().__init__(_Operator(self, shape))

    def require_unchanged(self) -> None:
        for part in self.parts:
            part.require_unchanged()


class Repeated(Composite):
    """A ⊗ I, which maps the flat X to the flat AX, or the columns `places` of that."""

    def __init__(self, A: LinearMap, count: int, places: Indices | None = None) -> None:
        self.base, self.count, self._whole = A, count, places is None
        self.places = np.arange(A.shape[1] * count) if places is None else places
        super().__init__([A], (A.shape[0] * count, len(self.places)))

    def apply(self, x: Array) -> Array:
        table = x
        if not self._whole:
            table = np.zeros((self.base.shape[1] * self.count, *x.shape[1:]))
            np.add.at(table, self.places, x)
        width = self.count * math.prod(x.shape[1:])
        fitted = self.base.apply(table.reshape(self.base.shape[1], width))
        return fitted.reshape(self.shape[0], *x.shape[1:])

    def adjoint(self, z: Array) -> Array:
        table = self.base.adjoint(z.reshape(self.base.shape[0], -1)).reshape(-1, *z.shape[1:])
        return table if self._whole else table[self.places]

    def columns(self, indices: Indices) -> Array:
        features, targets = np.divmod(self.places[indices], self.count)
        result = np.zeros((len(indices), self.base.shape[0], self.count))
        result[np.arange(len(indices)), :, targets] = self.base.columns(features).T
        return result.reshape(len(indices), self.shape[0]).T

    @property
    def entries(self) -> float:
        # Each entry of A is read once for all targets.
        return self.base.entries * math.sqrt(self.count)

    @property
    def is_compressed(self) -> bool:
        return self.base.entries < math.inf

    def part(self, indices: Indices) -> LinearMap:
        features, targets = np.divmod(self.places[indices], self.count)
        features, rows = np.unique(features, return_inverse=True)
        return Repeated(self.base.part(features), self.count, rows * self.count + targets)

    def magnitudes(self) -> LinearMap:
        return Repeated(self.base.magnitudes(), self.count, self.places)

    @cached_property
    def column_norms(self) -> Array:
        return frozen(self.base.column_norms[self.places // self.count])

    @cached_property
    def norm(self) -> float:
        return self.base.norm


class Stacked(Composite):
    """The rows of each part in turn."""

    def __init__(self, parts: Sequence[LinearMap]) -> None:
        *self._cuts, rows = np.cumsum([part.shape[0] for part in parts]).tolist()
        super().__init__(parts, (rows, parts[0].shape[1]))

    def apply(self, x: Array) -> Array:
        return np.concatenate([part.apply(x) for part in self.parts])

    def adjoint(self, z: Array) -> Array:
        pairs = zip(self.parts, np.split(z, self._cuts), strict=True)
        return np.asarray(sum(part.adjoint(piece) for part, piece in pairs))

    def columns(self, indices: Indices) -> Array:
        return np.vstack([part.columns(indices) for part in self.parts])

    @property
    def entries(self) -> float:
        return sum(part.entries for part in self.parts)

    @property
    def is_compressed(self) -> bool:
        return self.entries < math.inf

    def part(self, indices: Indices) -> LinearMap:
        return Stacked([part.part(indices) for part in self.parts])

    def magnitudes(self) -> LinearMap:
        return Stacked([part.magnitudes() for part in self.parts])

    @cached_property
    def column_norms(self) -> Array:
        return frozen(np.hypot.reduce([part.column_norms for part in self.parts]))

    @cached_property
    def norm(self) -> float:
        return math.hypot(*(part.norm for part in self.parts))


class _Weighted(Composite):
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


def repeated(A: LinearMap, count: int) -> LinearMap:
    """Return A ⊗ I, for an x of `count` columns."""
    if count == 1:
        return A
    if math.prod(A.shape) * count**2 <= _SMALL:
        return LinearMap(frozen(np.asarray(np.kron(A.dense(), np.eye(count)), dtype=float)))
    if A.is_sparse and A.entries * count <= COPY_LIMIT:
        return LinearMap(sparse.kron(A.matrix, sparse.eye_array(count), format="csc"))
    return Repeated(A, count)


def paired_labels(
    features: Sequence[Hashable] | None, targets: Sequence[Hashable]
) -> tuple[Hashable, ...] | None:
    """Return the names (feature, target) of a flat x, if the features have names."""
    return None if features is None else tuple((f, t) for f in features for t in targets)


def stacked(parts: Sequence[LinearMap]) -> LinearMap:
    """Return the matrix with the rows of each part in turn."""
    if len(parts) == 1:
        return parts[0]
    stored, full = sum(p.entries for p in parts), sum(math.prod(p.shape) for p in parts)
    if all(part.is_sparse for part in parts):
        return LinearMap(sparse.vstack([part.matrix for part in parts], format="csc"))
    if stored < math.inf and full <= max(2 * stored, _SMALL):
        return LinearMap(frozen(np.vstack([part.dense() for part in parts])))
    return Stacked(parts)


def scaled(factor: float, A: LinearMap) -> LinearMap:
    """Return factor·A."""
    if factor == 1:
        return A
    if isinstance(A, Repeated):
        return Repeated(scaled(factor, A.base), A.count)
    return weighted(factor * sparse.eye_array(A.shape[0]), A)


def weighted(W: Any, A: LinearMap) -> LinearMap:
    """Return W·A, for a square W that is sparse or an operator."""
    if A.is_sparse and sparse.issparse(W):
        return LinearMap(W @ A.matrix)
    if A.is_dense or math.prod(A.shape) <= COPY_LIMIT:
        return LinearMap(frozen(np.asarray(W @ A.dense())))
    return _Weighted(W, A)
