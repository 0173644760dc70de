"""The sets given by linear inequalities or equations: preimages of a box."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from convexflow.errors import InputError
from convexflow.inputs import (
    EPSILON,
    Array,
    Shape,
    as_array,
    as_number,
    as_vector,
    entry_name,
    frozen,
    stored_precision,
)
from convexflow.numerics.lifting import Lifting
from convexflow.sets.algebra.linear import Matrix, as_matrix
from convexflow.sets.algebra.preimage import Preimage
from convexflow.sets.algebra.rounded import Rows, reconciled
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.box import Box, Singleton, whole_space
from convexflow.sets.description import Description, describe_set
from convexflow.sets.text import show


class _Linear(Preimage):
    """A preimage that the user did not write as an operation."""

    def _build_description(self) -> Description:
        return super()._build_description().having(depth=0)


class _Rows(_Linear):
    """The set {x : Ax ∈ box}, where each row of A has its own entry of b."""

    _precision = EPSILON

    def __init__(self, A: Any, b: ArrayLike, *, equal: bool) -> None:
        shape = tuple(getattr(A, "shape", ()))
        if len(shape) > 1 and shape[0] == 0 and all(shape[1:]):
            if np.size(b):
                raise InputError(f"b has {np.size(b)} entries, but A has no rows.")
            # The row 0·x stands for no row, since no set has points with no entries.
            self.A, self.b = np.zeros((0, math.prod(shape[1:]))), np.zeros(0)
            matrix, values = Matrix(np.zeros((1, self.A.shape[1]))), np.zeros(1)
            shape = shape[1:]
        else:
            matrix, shape = as_matrix(A, "A")
            values = frozen(as_vector(b, "b", infinite=not equal))
            if len(values) != matrix.shape[0]:
                raise InputError(f"b has {len(values)} entries, but A has {matrix.shape[0]} rows.")
            _require_reachable(values)
            self._precision = max(stored_precision(A), stored_precision(b))
            if self._precision > EPSILON:
                rows = Rows(matrix.matrix, values, equal, self._precision)
                (values,) = reconciled([rows], [], None) or [values]
            self.A, self.b = matrix.matrix, values
        super().__init__(matrix, Singleton(values) if equal else Box(-np.inf, values), shape)

    def _lift(self) -> Lifting:
        if len(self.b):
            return super()._lift()
        return replace(
            describe_set(whole_space(self.shape)).lifting, names=np.full(self.size, -1), count=0
        )


def _require_reachable(b: Array) -> None:
    if b.min() == -np.inf:
        raise InputError(
            f"{entry_name('b', int(b.argmin()), b.shape)} is -inf, which no point is below. "
            "The set with no point is Empty(shape), and +inf switches an inequality off."
        )


class Polyhedron(_Rows):
    """The polyhedron {x : Ax ≤ b}. It may be empty or unbounded.

    Parameters
    ----------
    A : array_like or sparse matrix
        Of shape ``(m, *shape)``. Events report the indices of its rows. m may be 0.
    b : array_like
        Of m entries. An entry of ``inf`` switches its row off.

    Examples
    --------
    >>> import convexflow as cf
    >>> triangle = cf.Polyhedron([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
    >>> triangle.project([1, 1]).round(12)
    array([0.5, 0.5])
    """

    def __init__(self, A: Any, b: ArrayLike) -> None:
        super().__init__(A, b, equal=False)

    def __repr__(self) -> str:
        return f"Polyhedron({show(self.A)}, {show(self.b)})"


class Affine(_Rows):
    """The affine set {x : Ax = b}. Rows may be dependent, and it is empty if they conflict.

    Parameters
    ----------
    A : array_like or sparse matrix
        Of shape ``(m, *shape)``.
    b : array_like
        Of m entries.

    Examples
    --------
    >>> import convexflow as cf
    >>> cf.Affine([[1, 1]], [2]).project([3, 1]).round(12)
    array([2., 0.])
    """

    def __init__(self, A: Any, b: ArrayLike) -> None:
        super().__init__(A, b, equal=True)

    def __repr__(self) -> str:
        return f"Affine({show(self.A)}, {show(self.b)})"


class Halfspace(_Linear):
    """The half-space {x : ⟨a, x⟩ ≤ b}.

    Parameters
    ----------
    a : array_like
        The outward normal, which gives the set its shape. It need not have length 1.
    b : float
        The bound on ⟨a, x⟩.

    Examples
    --------
    >>> import convexflow as cf
    >>> H = cf.Halfspace([0, 2], 1)
    >>> H.project([3, 3]), H.support([0, 4]), H.support([1, 4])
    (array([3. , 0.5]), 2.0, inf)
    """

    def __init__(self, a: ArrayLike, b: float) -> None:
        self.a, self.b = frozen(np.atleast_1d(as_array(a, "a"))), as_number(b, "b", infinite=True)
        _require_reachable(np.array(self.b))
        super().__init__(Matrix(self.a.reshape(1, -1)), Box(-np.inf, self.b), self.a.shape)

    def __repr__(self) -> str:
        return f"Halfspace({show(self.a)}, {show(self.b)})"


def rows_on(C: ClosedConvexSet, shape: Shape) -> ClosedConvexSet | None:
    """Return a set that is given by flat rows among the arrays of `shape`, read row by row."""
    if type(C) is Halfspace:
        return Halfspace(C.a.reshape(shape), C.b)
    if type(C) is Affine or type(C) is Polyhedron:
        return _rebuilt(C, C.b, shape)
    return None


def _rebuilt(C: Affine | Polyhedron, b: Array, shape: Shape) -> ClosedConvexSet:
    rows = sparse.coo_array(C.A) if sparse.issparse(C.A) else C.A
    other = type(C)(rows.reshape((len(b), *shape)), b)
    other._precision = C._precision
    return other


def in_agreement(
    parts: list[ClosedConvexSet], intersect: Callable[[list[ClosedConvexSet]], ClosedConvexSet]
) -> ClosedConvexSet:
    """Return the intersection of parts, moved to meet if only rounding keeps them apart."""
    whole = intersect(parts)
    rounded = {
        index: C
        for index, C in enumerate(parts)
        if (type(C) is Affine or type(C) is Polyhedron) and C._precision > EPSILON
    }
    if not rounded:
        return whole
    others = (C for index, C in enumerate(parts) if index not in rounded)
    # A user's set may change later.
    exact = [C for C in others if C.polyhedral and not describe_set(C).users]
    if len(flat := [*exact, *rounded.values()]) == 1:
        return whole
    systems = [Rows(C.A, C.b, type(C) is Affine, C._precision) for C in rounded.values()]
    sides = reconciled(systems, exact, whole if len(flat) == len(parts) else intersect(flat))
    if sides is None:
        return whole
    moved = {i: _rebuilt(C, b, C.shape) for (i, C), b in zip(rounded.items(), sides, strict=True)}
    return intersect([moved.get(index, C) for index, C in enumerate(parts)])
