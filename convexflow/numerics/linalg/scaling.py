"""Row and column scales that take the units out of a matrix."""

from typing import Any

import numpy as np
from scipy import sparse

from convexflow.inputs import Array, Indices, norm
from convexflow.numerics.linalg.krylov import conjugate_gradients
from convexflow.numerics.tolerances import SHORT_SUM

# An entry with |vᵢ| ≤ NOISE·‖v‖∞ is the rounding error of a zero, like sin π.
NOISE = SHORT_SUM
# Scales need only be right to a factor of two, so a fit of their log₂ ends at a gradient of norm
# _LOG_TOLERANCE, or after _MAX_ITERATIONS.
_LOG_TOLERANCE, _MAX_ITERATIONS = 1e-5, 200
# Units with max / min ≤ _ALIKE are left as they are.
_ALIKE = 100.0
# Units are fitted _FITS times. An entry's weight is 1 / max(1, e²) for its last residual e, in ln.
_FITS = 8
# A value is an outlier above _OUTLIER·q, for the lower quartile q of those above _NEGLIGIBLE·max.
_OUTLIER, _NEGLIGIBLE = 100.0, 1e-13
# A row is damped by at most _MOST_DAMPING: if it does come into play, it costs as many digits.
_MOST_DAMPING = 1e7


def power_of_two(values: Any) -> Array:
    """Return the least power of two above each value, and 1 for 0. Scaling by it is exact."""
    return np.asarray(np.ldexp(1.0, np.frexp(values)[1]))


def _fit_logarithms(
    logs: Array, rows: Indices, columns: Indices, height: int, anchors: Array, trust: Array
) -> tuple[Array, Array]:
    """Return the r and c that minimise Σₖ trustₖ·(logsₖ + r[rowsₖ] + c[columnsₖ])².

    A positive anchor adds the term (log₂ anchorⱼ + cⱼ)². Each cⱼ is a weighted mean, so it is
    eliminated, and conjugate gradients find r.
    """
    size, anchored = len(anchors), anchors > 0
    totals = np.bincount(columns, trust, size) + anchored
    totals[totals == 0] = 1.0

    def means(values: Array, extra: Array | float) -> Array:
        return np.asarray((np.bincount(columns, trust * values, size) + extra) / totals)

    def gradient(values: Array, extra: Array | float) -> Array:
        centred = values - means(values, extra)[columns]
        return np.asarray(np.bincount(rows, trust * centred, height), dtype=float)

    def product(r: Array) -> Array:
        # The ridge settles the rows that are tied to no anchor.
        return gradient(r[rows], 0.0) + _LOG_TOLERANCE**2 * r

    extra = np.log2(np.where(anchored, anchors, 1.0))
    right = -gradient(logs, extra)
    reduction = _LOG_TOLERANCE / max(norm(right), _LOG_TOLERANCE)
    r = conjugate_gradients(product, right, reduction, _MAX_ITERATIONS)[0]
    return r, -means(logs + r[rows], extra)


def _entries(matrix: Any) -> tuple[Array, Indices, Indices]:
    """Return log₂|entry|, the row and the column of each entry of a CSC matrix that is not 0."""
    stored = matrix.data != 0
    columns = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))
    return np.log2(np.abs(matrix.data[stored])), matrix.indices[stored], columns[stored]


def row_weights(matrix: Any, anchors: Array) -> Array:
    """Return weights for the rows of a CSC matrix that even out each column's entries.

    A positive anchor counts as one more entry of its column, in a row that keeps the weight 1. The
    weights minimise the spread of the logarithms within columns, so no column scaling moves them.
    """
    logs, rows, columns = _entries(matrix)
    if not len(logs):
        return np.ones(matrix.shape[0])
    fit = _fit_logarithms(logs, rows, columns, matrix.shape[0], anchors, np.ones(len(logs)))[0]
    return np.asarray(np.exp2(np.round(fit)))


def natural_units(matrix: Any, groups: Indices) -> Array:
    """Return a factor for each column, shared within a group, that brings the entries near 1.

    `equilibrate` has many fixed points, and keeps a height of size 1 next to a point of size 1e6.
    A fit of the logarithms gives the same matrix whatever the units were.
    """
    logs, rows, columns = _entries(sparse.csc_array(matrix))
    owners, trust, ones = groups[columns], np.ones(len(logs)), np.ones(len(groups))
    if not len(logs):
        return ones
    for _ in range(_FITS):
        r, c = _fit_logarithms(logs, rows, owners, matrix.shape[0], 0 * ones, trust)
        if np.ptp(c[owners]) <= np.log2(_ALIKE):
            return ones
        trust = np.maximum(np.log(2) * np.abs(logs + r[rows] + c[owners]), 1.0) ** -2
    return np.asarray(np.exp2(c[groups]))


def equilibrate(
    matrix: Any,
    scales: Array,
    sweeps: int,
    exponent: float = 1.0,
    groups: Indices | None = None,
    top: Array | float = 0.0,
) -> tuple[Array, Array]:
    """Return column scales, from `scales`, and row weights that bring the largest entries near 1.

    A sweep divides each row of the CSC matrix by its peak, and then each column by peak^exponent.
    The columns of a group share the mean of their peaks. `top` is one more row, of weight 1.
    """
    groups = np.arange(len(scales)) if groups is None else groups
    counts, sizes = np.bincount(groups)[groups], np.abs(matrix.data)
    for _ in range(sweeps):
        longest = row_peaks(matrix, scales)
        weights = 1 / np.where(longest > 0, longest, 1.0)
        columns = scales * np.maximum(top, column_peaks(matrix, sizes * weights[matrix.indices]))
        means = np.bincount(groups, columns)[groups] / counts
        scales = scales / np.where(means > 0, means, 1.0) ** exponent
    return scales, weights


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
    terms = np.abs(matrix.data) * np.repeat(weights, np.diff(matrix.indptr))
    return peaks_by(matrix.indices, terms, matrix.shape[0])


def peaks_by(owners: Indices, values: Array, count: int, empty: float = 0.0) -> Array:
    """Return the largest value of each owner, or `empty` for one with no positive value."""
    peaks = np.zeros(count)
    np.maximum.at(peaks, owners, values)
    return np.where(peaks > 0, peaks, empty)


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
