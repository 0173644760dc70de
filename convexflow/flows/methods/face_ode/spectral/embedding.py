"""Each flow of this method as one on symmetric matrices X ⪰ 0, with or without a fixed trace.

A rectangular matrix is the corner of a symmetric one: ‖Y‖_* is the least ½ tr X over the X ⪰ 0
with corner Y. So the nuclear ball is an image of a spectraplex, and the flow of the nuclear norm
is a flow on the cone whose start is lowered by a multiple of the identity.

On a set ±D + c the flow is that of D, in ±z and ±w. A limiting flow has x = ±y + c for y in D, and
so the target ±(b − Ac). An inverse flow has x = ±y, the target ±b, and the start ±(w0 − c).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from convexflow.caching import cached_property
from convexflow.flows.methods.face_ode.spectral.settings import SpectralSettings
from convexflow.flows.problem import Problem
from convexflow.inputs import Array, Indices, largest, norm
from convexflow.operators import BLOCK_ENTRIES, COPY_LIMIT, blocks
from convexflow.sets.description import describe_set

# A cache line holds _LINE numbers in single precision. The BLAS is slower across two lines.
_LINE = 16


@dataclass(frozen=True)
class Layout:
    """The map y = (D X D)[rows, columns] from symmetric matrices, where D = diag(balance)."""

    order: int
    rows: slice
    columns: slice
    balance: Array | None = None

    @cached_property
    def is_corner(self) -> bool:
        return self.rows != self.columns

    def point(self, X: Array) -> Array:
        """Return the flat y of a symmetric X."""
        return self._balanced(X)[self.rows, self.columns].ravel()

    def lift(self, w: Array) -> Array:
        """Apply the adjoint of `point` to a matrix, or to each of a stack of them."""
        if self.is_corner:
            w, corner = np.zeros((*w.shape[:-2], self.order, self.order)), w
            w[..., self.rows, self.columns] = corner
        return self._balanced((w + w.swapaxes(-1, -2)) / 2)

    def _balanced(self, X: Array) -> Array:
        return X if self.balance is None else X * np.outer(self.balance, self.balance)


class Embedding:
    """The flow W = w0 + Σ zᵢAᵢ, z' = b − (⟨Aᵢ, X⟩)ᵢ on symmetric matrices.

    `trace` is that of X, or None on the cone. `column` is the largest norm of a column of A, and
    so the most that an entry of W moves for a unit move of z. The user's x is `sign`·y + `shift`,
    and `target` is the size of the terms of `b`.
    """

    def __init__(self, problem: Problem, settings: SpectralSettings) -> None:
        assert problem.set is not None
        self.settings = settings
        form: Any = describe_set(problem.set).spectral
        self._map, self._shape, self.b = problem.loss.A, problem.shape, problem.loss.b
        (m, n), w0 = self._shape, problem.w0.reshape(self._shape)
        self.sign, self.shift, self.target = form.sign, None, norm(self.b)
        # The corner of W at which the user's w is zero.
        self._origin: Array | None = None
        if form.shift is not None and problem.is_inverse:
            w0, self._origin = w0 - form.shift, -form.sign * form.shift / 2
        elif form.shift is not None:
            self.shift = form.shift.ravel()
            self.b = problem.loss.residual(self.shift)
            self.target += norm(self._map.column_norms * self.shift)
        w0, self.b = form.sign * w0, form.sign * self.b
        norms = self._map.column_norms.reshape(self._shape)
        if form.singular:
            self.layout = Layout(m + n, slice(0, m), slice(m, m + n))
        else:
            balance = _balance(w0, norms) if form.total is None else None
            self.layout = Layout(m, slice(0, m), slice(0, m), balance)
        self.order = self.layout.order
        self.trace: float | None = form.total and form.total * (1 + form.singular)
        self.w0 = self.layout.lift(w0)
        if problem.is_inverse:
            self.w0 -= form.upper / 2 * np.eye(self.order)
        norms = self.layout.lift(norms)
        self.column, self.typical_column = largest(norms), norm(norms) / self.order
        self._stack = self._symmetric_stack()
        self.is_dense = self._stack is not None or self._map.is_dense
        # The upper triangles of the Aᵢ, and the place in them of each entry of a matrix.
        self._packed: tuple[Array, Indices] | None = None
        if self._stack is not None and settings.cached_entries < self._stack.size <= BLOCK_ENTRIES:
            i, j = np.triu_indices(self.order)
            places = np.empty((self.order, self.order), dtype=np.intp)
            places[i, j] = places[j, i] = np.arange(len(i))
            self._packed = self._triangles(), places
        self.is_packed = self._packed is not None

    def _symmetric_stack(self) -> Array | None:
        """Return the Aᵢ as one array in C order, if that is small or is the loss's own array."""
        n = len(self.b)
        if n * self.order**2 > BLOCK_ENTRIES and not self._map.is_dense:
            return None
        stack = self._map.dense().reshape(n, *self._shape)
        is_plain = not self.layout.is_corner and self.layout.balance is None
        if is_plain and stack.flags.c_contiguous and _is_symmetric(stack):
            return stack
        fits = n * self.order**2 <= BLOCK_ENTRIES
        return np.ascontiguousarray(self.layout.lift(stack)) if fits else None

    @cached_property
    def triangles(self) -> tuple[Array, NDArray[np.float32]] | None:
        """The upper triangles of a mid-sized A, and a copy over `column` in single precision."""
        if self._stack is None or not self.settings.cached_entries < self._stack.size <= COPY_LIMIT:
            return None
        exact = self._triangles() if self._packed is None else self._packed[0]
        rough = aligned_zeros(*exact.shape)
        np.divide(exact, self.column, out=rough[:, : exact.shape[1]], casting="same_kind")
        return exact, rough

    def _triangles(self) -> Array:
        assert self._stack is not None
        return np.concatenate([self._stack[:, i, i:] for i in range(self.order)], axis=1)

    def apply(self, X: Array) -> Array:
        """Return (⟨Aᵢ, X⟩)ᵢ for a symmetric X."""
        if self._stack is None:
            return self._map.apply(self.layout.point(X))
        if self._packed is not None:
            triangles, places = self._packed
            return np.asarray(triangles.dot(np.bincount(places.ravel(), X.ravel())))
        return self._stack.reshape(len(self.b), -1) @ X.ravel()

    def adjoint(self, z: Array) -> Array:
        """Return Σ zᵢAᵢ."""
        if self._stack is None:
            return self.layout.lift(self._map.adjoint(z).reshape(self._shape))
        if self._packed is not None:
            triangles, places = self._packed
            return np.asarray(z.dot(triangles).take(places))
        W: Array = z.dot(self._stack.reshape(len(z), -1))
        return W.reshape(self.order, self.order)

    def turned(self, U: Array, V: Array) -> Array:
        """Return UᵀAᵢV for each i, as flat rows. A must be dense."""
        n, order, layout = len(self.b), self.order, self.layout
        if self._stack is not None and self._stack.size <= BLOCK_ENTRIES:
            return np.asarray((U.T @ self._stack).reshape(-1, order).dot(V).reshape(n, -1))
        result = np.empty((n, U.shape[1] * V.shape[1]))
        if self._stack is None and layout.balance is not None:
            U, V = layout.balance[:, None] * U, layout.balance[:, None] * V
        for block in blocks(n, 2 * order**2):
            if self._stack is None:
                A = np.ascontiguousarray(self._map.rows(block)).reshape(-1, *self._shape)
                half = np.zeros((len(A), U.shape[1], order))
                half[..., layout.columns] = (U[layout.rows].T / 2) @ A
                half[..., layout.rows] += (U[layout.columns].T / 2) @ A.swapaxes(1, 2)
            else:
                half = U.T @ self._stack[block]
            np.matmul(half.reshape(-1, order), V, out=result[block].reshape(-1, V.shape[1]))
        return result

    def entry_scale(self, W: Array, level: float) -> float:
        """Return the largest entry of the user's w, less any multiple of I that has no effect."""
        if self.layout.is_corner:
            corner = W[self.layout.rows, self.layout.columns]
            entry = float(np.abs(corner).max())
            return entry if self._origin is None else min(entry, largest(corner - self._origin))
        return float(np.abs(W - level * np.eye(self.order) if level else W).max())


def aligned_zeros(count: int, width: int) -> NDArray[np.float32]:
    """Return rows in single precision, widened so that each starts a cache line."""
    width += -width % _LINE
    room = np.zeros(count * width + _LINE, dtype=np.float32)
    first = -room.ctypes.data // room.itemsize % _LINE
    return room[first : first + count * width].reshape(count, width)


def _is_symmetric(stack: Array) -> bool:
    parts = (stack[block] for block in blocks(len(stack), stack[0].size))
    return all((part == part.swapaxes(1, 2)).all() for part in parts)


def _balance(w0: Array, norms: Array) -> Array | None:
    """Return the congruence that gives w0 a unit diagonal, if it evens out the columns of A too.

    It maps the cone onto itself, so it takes out the units of each row and column.
    """
    diagonal = -w0.diagonal()
    if diagonal.min() <= 0:
        return None
    balance: Array = np.sqrt(diagonal.max() / diagonal)
    norms = norms + norms.T
    before, after = norms.max(axis=0), (norms * np.outer(balance, balance)).max(axis=0)
    used = before > 0
    if not used.any() or np.ptp(np.log2(after[used])) + 1 >= np.ptp(np.log2(before[used])):
        return None
    return balance
