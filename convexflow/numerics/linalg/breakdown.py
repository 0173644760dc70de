"""Calls to SciPy and NumPy that may fail on the numbers alone, and then raise `ConvergenceError`.

A solver takes that error, and no other, as the sign to try its next route.
"""

from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import splu

from convexflow.errors import ConvergenceError
from convexflow.inputs import Array, Indices

_SINGULAR = "A matrix is singular to working precision."


def require_finite(*arrays: Array | float) -> None:
    """Refuse the results of an overflow."""
    if not all(np.isfinite(array).all() for array in arrays):
        raise ConvergenceError("The data overflows when it is scaled.")


def sparse_lu(matrix: Any, **options: Any) -> Any:
    """Return SuperLU's factor of a square CSC matrix."""
    try:
        return splu(matrix, **options)
    except RuntimeError as error:
        raise ConvergenceError(_SINGULAR) from error


def dense_solve(matrix: Array, right: Array) -> Array:
    """Return matrix⁻¹ right."""
    try:
        return np.asarray(np.linalg.solve(matrix, right))
    except np.linalg.LinAlgError as error:
        raise ConvergenceError(_SINGULAR) from error


def pivoted_qr(matrix: Array) -> tuple[Array, Indices]:
    """Return R and the order of the columns, with matrix[:, order] = QR."""
    require_finite(matrix)
    triangle, order = linalg.qr(matrix, mode="r", pivoting=True, check_finite=False)
    return triangle, order
