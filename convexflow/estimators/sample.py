"""Weighted rows of data, and their centring."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from convexflow.errors import InputError
from convexflow.inputs import Array, Indices, as_array, as_real

# The median is the first value whose cumulative weight is ≥ _HALF: ½, less the rounding of the sum.
_HALF = 0.5 - 1e-12


@dataclass(frozen=True)
class Sample:
    """X, dense or CSR, with a target and a weight for each row. None of them is ever changed."""

    X: Any
    y: Any
    weights: Array

    def take(self, rows: Indices | None = None) -> "Sample":
        """Return those of these rows, or of all, whose weight is not 0."""
        if rows is None and self.weights.all():
            return self
        kept = np.arange(len(self.y))[slice(None) if rows is None else rows]
        kept = kept[self.weights[kept] > 0]
        return Sample(self.X[kept], self.y[kept], self.weights[kept])

    @property
    def shares(self) -> Array:
        """The weights, scaled to add up to 1."""
        return np.asarray(self.weights / self.weights.sum())


def as_weights(value: Any, rows: int) -> Array:
    """Check `sample_weight`, and scale it so that its sum cannot overflow."""
    given = as_real(1.0 if value is None else value, "sample_weight")
    weights = as_array(given if given.ndim else np.full(rows, given), "sample_weight", (rows,))
    if weights.min() < 0:
        raise InputError(
            f"sample_weight[{weights.argmin()}] = {weights.min():g} is negative. "
            "A weight must be 0 or more."
        )
    if not weights.any():
        raise InputError("sample_weight is zero for every row. At least one must be positive.")
    return np.asarray(weights / weights.max())


def median(values: Array, shares: Array) -> float:
    """Return the lowest weighted median."""
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(shares[order]), _HALF)]])


def centred(values: Array, shares: Array) -> tuple[Array, Array]:
    """Return a vector, or each column of a matrix, less its weighted mean; and that mean.

    The first row is taken off first. So a constant column becomes exactly 0, and not rounding
    noise that a flow would in the end fit.
    """
    moved = values - values[0]
    mean = shares @ moved
    moved -= mean
    return moved, values[0] + mean


def centred_where_full(X: Any, shares: Array) -> tuple[Any, Array]:
    """Like `centred`, for the columns of a sparse X that have no zero. The others stay."""
    A, means = sparse.csc_array(X, copy=True), np.zeros(X.shape[1])
    A.sum_duplicates()
    full = np.flatnonzero(np.diff(A.indptr) == X.shape[0])
    places = A.indptr[full] + np.arange(X.shape[0])[:, None]
    A.data[places], means[full] = centred(A.data[places], shares)
    return A, means
