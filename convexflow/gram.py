"""Small factors of a quadratic: from M = AᵀA and q = Aᵀb, and from a tall A and b.

That of M is Cholesky's with complete pivoting, PᵀMP = RᵀR, from LAPACK's ``dpstrf``.

A quadratic with over four times as many rows as columns, over 256 rows and at most 2000 columns
gives way to the triangular factor of [A b], for every method, and its path is checked against that.
The factor is Cholesky's of AᵀA if, for columns of length 1, LAPACK's estimate of ‖(AᵀA)⁻¹‖₁ is at
most 1e4. Above 16, or for a close fit, one step of refinement on A follows. Else it is
Householder's.
"""

import contextlib
import math
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator

from convexflow.errors import AssumptionError, InputError
from convexflow.inputs import (
    EPSILON,
    Array,
    as_real,
    entry_name,
    frozen,
    largest,
    norm,
    own_sparse,
    require_size,
)
from convexflow.operators import BLOCK_ENTRIES, LinearMap, as_linear_map, blocks

# M may be asymmetric or indefinite by _DEFECT·max|Mᵢⱼ|: the error of long sums.
_DEFECT = 1e-10
# An entry may err by _ERROR_FACTOR·ε for the ε of the type it came in: for float32, above _DEFECT.
_ERROR_FACTOR = 16
# q may be _OFF_SPAN·‖q‖∞ from Span M. The span of a matrix is known far less well than its entries.
_OFF_SPAN = 1e-8
# Forming G = AᵀA, for columns of length 1, costs a relative error of about ε‖G⁻¹‖₁. For ‖G⁻¹‖₁ <
# _HARMLESS that stays below the 1e-11 within which two events are one.
_HARMLESS = 1e4
# For ‖G⁻¹‖₁ ≤ _UNNOTICED it stays below the rounding that the exact flow allows a residual.
_UNNOTICED = 16.0
# ‖b‖² − ‖Qᵀb‖² has lost too many digits when it is below _CANCELLED·‖b‖².
_CANCELLED = 1e-3
# Products of two lengths within _SAFE_LENGTHS neither overflow nor lose digits to underflow.
_SAFE_LENGTHS = (1e-100, 1e100)
# A sparse A with nnz > _FILLED·rows·columns has its AᵀA sooner by dense blocks.
_FILLED = 0.05
# Products with a triangle go through strips of width STRIP, which leave out most of its zeros.
STRIP = 128


class CholeskyFactor(LinearMap):
    """The R of a well-conditioned `gram` = RᵀR, over a row of zeros."""

    def __init__(self, R: Array, gram: Array, lengths: Array) -> None:
        padded = np.zeros((len(R) + 1, len(R)), order="F")
        padded[:-1] = R
        super().__init__(frozen(padded))
        self.gram, self.column_norms = frozen(gram), frozen(lengths)

    def apply_to_rows(self, x: Array) -> Array:
        """Return Rx for each row x, as rows. Coordinates that are zero in all rows cost nothing."""
        products, used = np.empty((len(x), self.shape[0])), np.flatnonzero(x.any(axis=0))
        x = x.take(used, axis=1)
        for first in range(0, self.shape[0], STRIP):
            strip, k = slice(first, first + STRIP), used.searchsorted(first)
            np.matmul(x[:, k:], self.matrix.T[used[k:], strip], out=products[:, strip])
        return products

    def adjoint_to_rows(self, z: Array) -> Array:
        """Return Rᵀz for each row z, as rows."""
        products = np.empty((len(z), self.shape[1]))
        for first in range(0, self.shape[1], STRIP):
            end = first + STRIP
            np.matmul(z[:, :end], self.matrix[:end, first:end], out=products[:, first:end])
        return products


def triangular_factor(A: LinearMap, b: Array) -> tuple[LinearMap, Array]:
    """Return the R and c of a tall [A b] = Q [R c], so that ‖Ax − b‖ = ‖Rx − c‖.

    They come from AᵀA where the condition number allows, and else from Householder's method. The
    last row keeps the part of b that no x fits, and so the size of b's rounding error.
    """
    if (found := _by_cholesky(A, b)) is not None:
        return found
    n, size = A.shape
    triangle, length = np.empty((0, size + 1)), max(size, BLOCK_ENTRIES // size)
    for start in range(0, n, length):
        block = slice(start, start + length)
        rows = np.column_stack([A.rows(block), b[block]])
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, rows]), mode="r"))
    return LinearMap(frozen(triangle[:, :-1].copy())), frozen(triangle[:, -1].copy())


def _by_cholesky(A: LinearMap, b: Array) -> tuple[LinearMap, Array] | None:
    """Return those factors from the normal equations, or None if they would lose digits."""
    if not (A.is_dense or A.is_sparse):
        return None
    with np.errstate(all="ignore"):
        gram, right = _gram(A), A.adjoint_of_target(b)
    lengths, size = np.sqrt(gram.diagonal()), norm(b)
    least, most = min(lengths.min(), size), max(lengths.max(), size)
    if not _SAFE_LENGTHS[0] < least <= most < _SAFE_LENGTHS[1]:
        return None
    try:
        R: Array = np.asarray(np.linalg.cholesky(gram.T)).T
    except np.linalg.LinAlgError:
        return None
    # With 1 for ‖G‖₁, LAPACK estimates 1 / ‖G⁻¹‖₁.
    reciprocal = linalg.lapack.dpocon(R / lengths, 1.0)[0]
    if not reciprocal * _HARMLESS > 1:
        return None
    fitted = linalg.blas.dtrsv(R, right, trans=1)
    rest = size**2 - fitted @ fitted
    if reciprocal * _UNNOTICED < 1 or rest < _CANCELLED * size**2:
        # One refinement on the data itself, after which an exact fit is exact in R too.
        x = linalg.blas.dtrsv(R, fitted)
        residual = b - A.apply(x)
        correction = linalg.blas.dtrsv(R, A.adjoint(residual), trans=1)
        fitted, rest = R @ x + correction, norm(residual) ** 2 - correction @ correction
    c = np.append(fitted, math.sqrt(max(rest, 0.0)))
    return CholeskyFactor(R, gram, lengths), frozen(c)


def _gram(A: LinearMap) -> Array:
    """Return AᵀA for a dense or a sparse A."""
    n, size = A.shape
    if A.is_dense:
        return np.asarray(A.matrix.T @ A.matrix)
    if A.matrix.nnz <= _FILLED * n * size:
        return np.asarray((A.matrix.T @ A.matrix).toarray())
    gram = np.zeros((size, size))
    for block in blocks(n, size):
        rows = A.rows(block)
        gram += rows.T @ rows
    return gram


def factor_quadratic(M: Any, q: Array, precision: float) -> tuple[LinearMap, Array]:
    """Return A and b, or raise the error that says why there are none."""
    size = q.size
    if sparse.issparse(M):
        M = own_sparse(M)
    elif not isinstance(M, LinearOperator):
        M = as_real(M, "M")
    if tuple(M.shape) not in {(size, size), q.shape * 2}:
        raise InputError(
            f"M has shape {M.shape}, but q has shape {q.shape}: M must be {(size, size)}."
        )
    if sparse.issparse(M) and M.ndim == 2 and M.count_nonzero() == np.count_nonzero(M.diagonal()):
        return _factor_diagonal(as_linear_map(M, "M")[0].matrix.diagonal(), q)
    require_size((size, size), "Factoring M", "Give its factor: LeastSquares(A, b).")
    matrix = as_linear_map(M.reshape(size, size) if M.ndim > 2 else M, "M")[0].dense()
    _require_symmetric(matrix, max(_DEFECT, _ERROR_FACTOR * precision))

    # With a unit diagonal the units of each coordinate do not matter. That scaling blows up a row
    # that holds only rounding errors, so one common scale is the second try.
    own_scales = np.sqrt(np.abs(matrix.diagonal()))
    common_scale = np.sqrt(largest(matrix)) or 1.0
    own_scales[own_scales == 0] = common_scale
    # Data of a lower precision counts as exact where it can, as its float64 copy would.
    tries = [
        (scales, rounding)
        for rounding in dict.fromkeys((EPSILON, precision))
        for scales in (own_scales, np.full(size, common_scale))
    ]
    for scales, rounding in tries[:-1]:
        with contextlib.suppress(AssumptionError):
            return _factor(matrix, q, scales, rounding)
    return _factor(matrix, q, *tries[-1])


def _require_symmetric(matrix: Array, defect: float) -> None:
    skew = np.abs(matrix - matrix.T)
    if skew.max() > defect * largest(matrix):
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise AssumptionError(
            f"M is not symmetric, so not PSD: M[{i}, {j}] = {matrix[i, j]:.12g} but "
            f"M[{j}, {i}] = {matrix[j, i]:.12g}. Its symmetric part is (M + M.T) / 2."
        )


def _factor(matrix: Array, q: Array, scales: Array, precision: float) -> tuple[LinearMap, Array]:
    """Factor by pivoted Cholesky, which keeps equal columns equal and zero columns zero."""
    size = len(matrix)
    unit, linear = matrix / scales / scales[:, None], q.ravel() / scales
    # What M lacks in symmetry shows how far it has been rounded.
    skew = min(_ERROR_FACTOR * largest(unit - unit.T), _DEFECT)
    noise = max(_ERROR_FACTOR * max(size * EPSILON, precision), skew)
    unit = (unit + unit.T) / 2
    # A pivot no larger than the error in M is noise too, and would spoil the rows after it.
    for cut in (noise, max(_DEFECT, noise)):
        triangle, order, rank, _ = linalg.lapack.dpstrf(unit, tol=cut)
        order, triangle = order - 1, np.triu(triangle[:rank])
        rest, tail = order[rank:], triangle[:, rank:]
        remainder = largest(unit[np.ix_(rest, rest)] - tail.T @ tail)
        if remainder <= 2 * cut:
            break
    else:
        raise _not_psd(float(np.linalg.eigvalsh(matrix)[0]))
    b = np.zeros(rank)
    if rank:
        b = linalg.solve_triangular(triangle[:, :rank], linear[order[:rank]], trans="T")
    miss = np.abs(linear[rest] - tail.T @ b)
    if largest(miss) > max(_OFF_SPAN, 4 * cut) * max(largest(linear), largest(b) * (cut > _DEFECT)):
        raise _off_span(q, int(rest[miss.argmax()]))
    factor = np.zeros((max(rank, 1), size))
    factor[:rank, order] = triangle
    return LinearMap(frozen(factor * scales)), b if rank else np.zeros(1)


def _factor_diagonal(diagonal: Array, q: Array) -> tuple[LinearMap, Array]:
    if diagonal.min() < -_DEFECT * largest(diagonal):
        raise _not_psd(float(diagonal.min()))
    roots = np.sqrt(np.maximum(diagonal, 0.0))
    miss = np.where(roots == 0, np.abs(q.ravel()), 0.0)
    if miss.max() > _OFF_SPAN * largest(q):
        raise _off_span(q, int(miss.argmax()))
    b = np.divide(q.ravel(), roots, out=np.zeros(q.size), where=roots > 0)
    return LinearMap(sparse.diags_array(roots)), b


def _not_psd(eigenvalue: float) -> AssumptionError:
    return AssumptionError(
        f"M is not positive semidefinite (PSD): it has the eigenvalue {eigenvalue:.3g}, "
        "so the loss is not convex."
    )


def _off_span(q: Array, index: int) -> AssumptionError:
    return AssumptionError(
        f"q is not in Span M (the mismatch shows at {entry_name('q', index, q.shape)}), so the "
        "loss is not bounded below. If M is only badly conditioned, give its factor: "
        "LeastSquares(A, b)."
    )
