"""The singular value decomposition of a matrix whose rows differ in size beyond the float range.

It is the one-sided Jacobi method, as in LAPACK's dgesvj. Holding sizes as logarithms is our own.
"""

import numpy as np

from convexflow.deadline import check_time
from convexflow.errors import ConvergenceError
from convexflow.inputs import EPSILON, Array, Indices

# Jacobi's method converges quadratically, and takes about ten sweeps.
_MAX_SWEEPS = 60


def graded_svd(logs: Array, rows: Array) -> tuple[Array, Array, Array]:
    """Write diag(exp(logs)) @ rows as left @ diag(exp(new logs)) @ right, largest first.

    Leading axes are a batch. `rows` has full row rank, `left` is orthogonal and `right` has
    orthonormal rows. One-sided Jacobi rotations, with each row's size kept as a logarithm, find
    every singular value to a relative accuracy that depends only on the condition of `rows`.
    """
    count, width = rows.shape[-2:]
    left = np.broadcast_to(np.eye(count), (*logs.shape, count)).copy()
    logs, rows = _normalised(logs, rows)
    for _ in range(_MAX_SWEEPS):
        check_time()
        if np.abs(rows @ rows.mT - np.eye(count)).max() <= 4 * width * EPSILON:
            order = np.argsort(-logs, axis=-1, kind="stable")
            return (
                np.take_along_axis(left, order[..., None, :], axis=-1),
                np.take_along_axis(logs, order, axis=-1),
                np.take_along_axis(rows, order[..., None], axis=-2),
            )
        # The pairs with one sum modulo count are disjoint, so they rotate together.
        for total in range(count):
            partners = (total - np.arange(count)) % count
            left, logs, rows = _rotate(left, logs, rows, partners)
    raise ConvergenceError("The singular value decomposition of the factor did not converge.")


def _normalised(logs: Array, rows: Array) -> tuple[Array, Array]:
    scales = np.abs(rows).max(axis=-1)
    rows = rows / scales[..., None]
    lengths = np.linalg.norm(rows, axis=-1)
    return logs + np.log(scales) + np.log(lengths), rows / lengths[..., None]


def _rotate(left: Array, logs: Array, rows: Array, partners: Indices) -> tuple[Array, Array, Array]:
    """Make each row orthogonal to its partner."""
    side = np.sign(partners - np.arange(len(partners)))
    others = rows[..., partners, :]
    cosines = (rows * others).sum(axis=-1) * np.abs(side)
    # The sizes of a row and of its partner, relative to the larger.
    own = np.exp(np.minimum(logs - logs[..., partners], 0.0))
    other = own[..., partners]
    gap = own**2 - other**2
    spread = np.abs(gap) + np.hypot(gap, 2 * cosines * own * other)
    # tan θ = ratio · own · other, where the ratio stays of order one however the sizes differ.
    ratio = 2 * cosines * np.where(gap == 0, side, np.sign(gap)) / np.where(spread == 0, 1, spread)
    tangent = ratio * own * other
    cosine = 1 / np.hypot(1, tangent)
    left = cosine[..., None, :] * (left + tangent[..., None, :] * left[..., partners])
    rows = cosine[..., None] * (rows + (ratio * other**2)[..., None] * others)
    return left, *_normalised(logs, rows)
