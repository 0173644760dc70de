"""Row and column scales that take the units out of a matrix."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from convexflow.inputs import EPSILON, Array

# An entry this small beside the largest of its vector is the rounding error of a zero, like sin π.
NOISE = 16 * EPSILON
# The scales need only be right to a factor of two, so the solve for their logarithms stops early.
_LOG_TOLERANCE = 1e-5
_MAX_ITERATIONS = 200
# A value is an outlier at this many times the lower quartile of those that are not rounding errors.
_OUTLIER = 100.0
_NEGLIGIBLE = 1e-13
# A row that does come into play costs as many digits as it was damped by.
_MOST_DAMPING = 1e7


def power_of_two(values: Any) -> Array:
    """Return the least power of two above each value, and 1 for 0. Scaling by it is exact."""
    return np.asarray(np.ldexp(1.0, np.frexp(values)[1]))


def row_weights(matrix: Any, anchors: Array) -> Array:
    """Return weights for the rows of a CSC matrix that even out each column's entries.

    A positive anchor counts as one more entry of its column, in a row that keeps the weight 1. The
    weights minimise the spread of the logarithms within columns, so no column scaling moves them.
    """
    m, size = matrix.shape
    stored = matrix.data != 0
    rows = matrix.indices[stored]
    if not len(rows):
        return np.ones(m)
    columns = np.repeat(np.arange(size), np.diff(matrix.indptr))[stored]
    anchored = anchors > 0
    counts = np.maximum(np.bincount(columns, minlength=size) + anchored, 1)

    def spread(logs: Array, extra: Array | float) -> Array:
        means = (np.bincount(columns, logs, size) + extra) / counts
        return np.asarray(np.bincount(rows, logs - means[columns], m))

    # The ridge settles the rows that no anchor reaches.
    ridge = _LOG_TOLERANCE**2
    normal = LinearOperator((m, m), lambda y: spread(y[rows], 0.0) + ridge * y, dtype=float)
    right = -spread(np.log2(np.abs(matrix.data[stored])), np.log2(np.where(anchored, anchors, 1.0)))
    logs = cg(normal, right, rtol=0.0, atol=_LOG_TOLERANCE, maxiter=_MAX_ITERATIONS)[0]
    return np.asarray(np.exp2(np.round(logs)))


def damp_outliers(weights: Array, values: Array) -> Array:
    """Lower the weight of each row whose weighted value is far above the usual one.

    Such a row is mostly a huge bound that is never met, and would set the scale of all rounding.
    """
    sizes = weights * np.abs(values)
    solid = np.sort(sizes[sizes > _NEGLIGIBLE * sizes.max(initial=0.0)])
    if not len(solid):
        return weights
    excess = np.clip(sizes / (_OUTLIER * solid[(len(solid) - 1) // 4]), 1.0, _MOST_DAMPING)
    return np.asarray(weights / power_of_two(excess) * 2)


def column_peaks(matrix: Any, values: Array | None = None) -> Array:
    """Return the largest |entry| in each column of a CSC matrix, or the largest of its `values`."""
    peaks, filled = np.zeros(matrix.shape[1]), np.diff(matrix.indptr) > 0
    if filled.any():
        values = np.abs(matrix.data) if values is None else values
        peaks[filled] = np.maximum.reduceat(values, matrix.indptr[:-1][filled])
    return peaks


def row_peaks(matrix: Any, weights: Array) -> Array:
    """Return maxⱼ |matrixᵢⱼ|·weightsⱼ for each row of a CSC matrix."""
    peaks = np.zeros(matrix.shape[0])
    terms = np.abs(matrix.data) * np.repeat(weights, np.diff(matrix.indptr))
    np.maximum.at(peaks, matrix.indices, terms)
    return peaks


def denoised_columns(matrix: Any) -> Any:
    """Return a CSC matrix without the entries that are `NOISE` in their column; itself if none."""
    sizes = np.abs(matrix.data)
    noise = (sizes > 0) & (sizes <= NOISE * np.repeat(column_peaks(matrix), np.diff(matrix.indptr)))
    if not noise.any():
        return matrix
    clean = matrix.copy()
    clean.data[noise] = 0.0
    clean.eliminate_zeros()
    return clean


def scale_rows(matrix: Any, weights: Array) -> Any:
    """Return a CSC matrix with each row multiplied by its weight."""
    data = matrix.data * weights[matrix.indices]
    return sparse.csc_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
