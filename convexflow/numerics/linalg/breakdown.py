"""Calls to SciPy and NumPy that may fail on the numbers alone, and then raise `ConvergenceError`.

A solver takes that error, and no other, as the sign to try its next route.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import splu

from convexflow.errors import ConvergenceError
from convexflow.inputs import Array, Indices

SINGULAR = "The data is so badly conditioned that a linear system is singular in float64."


def require_finite(*arrays: Array | float) -> None:
    """Refuse the results of an overflow."""
    if not all(np.isfinite(array).all() for array in arrays):
        raise ConvergenceError("The data overflows when it is scaled.")


def sparse_lu(matrix: Any, **options: Any) -> Any:
    """Return SuperLU's factor of a square CSC matrix."""
    try:
        return splu(matrix, **options)
    except RuntimeError as error:
        raise ConvergenceError(SINGULAR) from error


def dense_solve(matrix: Array, right: Array) -> Array:
    """Return matrix⁻¹ right."""
    try:
        return np.asarray(np.linalg.solve(matrix, right))
    except np.linalg.LinAlgError as error:
        raise ConvergenceError(SINGULAR) from error


def positive_solver(matrix: Array) -> Callable[[Array], Array]:
    """Return right ↦ matrix⁻¹ right, for a positive definite matrix."""
    try:
        factor = linalg.cho_factor(matrix, check_finite=False)
    except np.linalg.LinAlgError as error:
        raise ConvergenceError(SINGULAR) from error
    return lambda right: linalg.cho_solve(factor, right, check_finite=False)


def pivoted_qr(matrix: Array) -> tuple[Array, Indices]:
    """Return R and the order of the columns, with matrix[:, order] = QR."""
    require_finite(matrix)
    triangle, order = linalg.qr(matrix, mode="r", pivoting=True, check_finite=False)
    return triangle, order
