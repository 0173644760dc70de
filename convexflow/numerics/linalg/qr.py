"""A QR factorisation that follows columns as they come and go.

A column is added by Gram–Schmidt with reorthogonalisation, and removed by `scipy.linalg.qr_delete`,
whose documentation credits Daniel, Gragg, Kaufman and Stewart (1976) for such updates.
"""

import numpy as np
from scipy.linalg import qr_delete
from scipy.linalg.blas import dnrm2
from scipy.linalg.lapack import dtrtri, dtrtrs

from convexflow.inputs import Array, require_size

# Gram–Schmidt is repeated if ‖remainder‖ < _TWICE_IS_ENOUGH·‖column‖.
_TWICE_IS_ENOUGH = 0.5
# OpenBLAS inverts a triangle of order ≤ _UNTHREADED on one thread.
_UNTHREADED = 64


class UpdatedQR:
    """The thin factors of a matrix with independent columns. `basis` holds Q by rows."""

    def __init__(self, rows: int) -> None:
        self._Q = np.empty((0, rows))
        self._R = np.zeros((0, 0), order="F")
        self.count = 0
        self.basis = self._Q

    @classmethod
    def of(cls, columns: Array) -> "UpdatedQR":
        """Return the factors of some columns, given as rows."""
        factor = cls(columns.shape[1])
        while len(factor._Q) < len(columns):
            factor._grow()
        factor._resize(len(columns))
        factor.replace(columns)
        return factor

    def split(self, column: Array) -> tuple[Array, Array, float]:
        """Return Qᵀ column, the remainder orthogonal to Q, and the length of that."""
        # On small arrays dot has half the overhead of @, and that is most of an event's cost.
        along = self.basis.dot(column)
        remainder = column - along.dot(self.basis)
        length = dnrm2(remainder)
        if length < _TWICE_IS_ENOUGH * dnrm2(column):
            again = self.basis.dot(remainder)
            along += again
            remainder -= again.dot(self.basis)
            length = dnrm2(remainder)
        return along, remainder, length

    def append(self, along: Array, remainder: Array, length: float) -> None:
        """Add a last column, given its `split`."""
        k = self.count
        if k == len(self._Q):
            self._grow()
        np.divide(remainder, length, out=self._Q[k])
        self._R[:k, k] = along
        self._R[k, k] = length
        self._resize(k + 1)

    def delete(self, position: int) -> None:
        """Remove a column."""
        k = self.count - 1
        if position < k:
            triangle = self._R[: k + 1, : k + 1]
            Q, R = qr_delete(
                self.basis.T, triangle, position, which="col", overwrite_qr=True, check_finite=False
            )
            if not np.may_share_memory(Q, self._Q):
                self._Q[:k] = Q[:, :k].T
            if not np.may_share_memory(R, self._R):
                self._R[:k, :k] = R[:k]
        self._R[k, : k + 1] = 0.0
        self._resize(k)

    def solve(self, right: Array, *, transposed: bool = False) -> Array:
        """Return R⁻¹ right, or R⁻ᵀ right."""
        if not self.count:
            return np.zeros(0)
        # Whole columns of the buffer are contiguous, so LAPACK reads the triangle in place.
        solution: Array = dtrtrs(self._R[:, : self.count], right, 0, int(transposed))[0]
        return solution

    def coordinates(self, columns: Array) -> Array:
        """Return R⁻¹Qᵀ times some columns, given as rows."""
        return _solved(self._R[: self.count, : self.count], self.basis @ columns.T)

    def replace(self, columns: Array) -> None:
        """Factor as many other columns, given as rows."""
        Q, R = np.linalg.qr(columns.T)
        self._Q[: self.count], self._R[: self.count, : self.count] = Q.T, R

    def inverse_row(self, position: int) -> Array:
        """Return a row of R⁻¹. One over its length is that column's distance from the others."""
        unit = np.zeros(self.count)
        unit[position] = 1.0
        return self.solve(unit, transposed=True)

    def least_sine(self) -> float:
        """Return the least sine of the angle between a column and the span of those before it."""
        R = self._R[: self.count, : self.count]
        return float((np.abs(R.diagonal()) / np.hypot.reduce(R, initial=0.0)).min(initial=1.0))

    def _resize(self, count: int) -> None:
        self.count = count
        self.basis = self._Q[:count]

    def _grow(self) -> None:
        k, rows = self._Q.shape
        capacity = min(rows, k + max(64, k // 2))
        require_size((capacity, rows), "The factor of the active columns", "Set max_events.")
        Q, R = np.empty((capacity, rows)), np.zeros((capacity, capacity), order="F")
        Q[:k], R[:k, :k] = self._Q, self._R
        self._Q, self._R = Q, R


def _solved(triangle: Array, right: Array) -> Array:
    """Solve in place and by halves, so that SciPy's BLAS starts no threads beside NumPy's."""
    if len(triangle) <= _UNTHREADED:
        right[:] = dtrtri(triangle)[0] @ right
        return right
    half = len(triangle) // 2
    right[:half] -= triangle[:half, half:] @ _solved(triangle[half:, half:], right[half:])
    _solved(triangle[:half, :half], right[:half])
    return right
