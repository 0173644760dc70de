"""The sets given by linear inequalities or equations: preimages of a box."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from convexflow.errors import InputError
from convexflow.inputs import Array, Shape, as_array, as_number, as_vector, frozen
from convexflow.sets.algebra.linear import Matrix, as_matrix
from convexflow.sets.algebra.preimage import Preimage
from convexflow.sets.box import Box, Singleton
from convexflow.sets.text import show


def _system(A: Any, b: ArrayLike) -> tuple[Matrix, Array, Shape]:
    matrix, shape = as_matrix(A, "A")
    values = as_vector(b, "b")
    if len(values) != matrix.shape[0]:
        raise InputError(f"b has {len(values)} entries, but A has {matrix.shape[0]} rows.")
    return matrix, frozen(values), shape


class Polyhedron(Preimage):
    """The polyhedron {x : Ax ≤ b}. It may be empty or unbounded.

    Parameters
    ----------
    A : array_like or sparse matrix
        Of shape ``(m, *shape)``. Events report the indices of its rows.
    b : array_like
        Of m entries.

    Examples
    --------
    >>> import convexflow as cf
    >>> triangle = cf.Polyhedron([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
    >>> triangle.project([1, 1]).round(12)
    array([0.5, 0.5])
    """

    def __init__(self, A: Any, b: ArrayLike) -> None:
        matrix, self.b, shape = _system(A, b)
        super().__init__(matrix, Box(-np.inf, self.b), shape)
        self.A = matrix.matrix
        self._depth = 0

    def __repr__(self) -> str:
        return f"Polyhedron({show(self.A)}, {show(self.b)})"


class Affine(Preimage):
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
        matrix, self.b, shape = _system(A, b)
        super().__init__(matrix, Singleton(self.b), shape)
        self.A = matrix.matrix
        self._depth = 0

    def __repr__(self) -> str:
        return f"Affine({show(self.A)}, {show(self.b)})"


class Halfspace(Preimage):
    """The half-space {x : ⟨a, x⟩ ≤ b}, among the arrays in the shape of `a`.

    Examples
    --------
    >>> import convexflow as cf
    >>> H = cf.Halfspace([0, 2], 1)
    >>> H.project([3, 3]), H.support([0, 4]), H.support([1, 4])
    (array([3. , 0.5]), 2.0, inf)
    """

    def __init__(self, a: ArrayLike, b: float) -> None:
        self.a, self.b = frozen(np.atleast_1d(as_array(a, "a"))), as_number(b, "b")
        super().__init__(Matrix(self.a.reshape(1, -1)), Box(-np.inf, self.b), self.a.shape)
        self._depth = 0

    def __repr__(self) -> str:
        return f"Halfspace({show(self.a)}, {show(self.b)})"
