"""Whether the features still explain a residual, so that a later model may be much better.

The flow takes up a column at a rate in proportion to its units. So a strong predictor in small
units may come after any number of useless ones. Both tests here are blind to units. They need only
be rough: a false alarm costs time, and never changes a score.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr
from scipy.special import fdtrc

from convexflow.inputs import Array, largest
from convexflow.operators import LinearMap

# Pure noise passes the test of single columns with a probability of at most about _SINGLE_LEVEL.
_SINGLE_LEVEL = 0.05
# The level of the F test.
_JOINT_LEVEL = 1e-3
# A column with a score ≤ _FITTED, in standard errors, has been fitted already.
_FITTED = 1e-4
# LSQR's steps. They resolve a few nearly dependent columns, for the cost of as many events.
_STEPS = 50


def has_signal(A: Any, residuals: Array) -> bool:
    """Return whether one column of A, or all together, explain the residuals beyond chance."""
    lengths = LinearMap(A).column_norms
    if not (lengths.any() and residuals.any()):
        return False
    A, scales = A[:, lengths > 0], 1 / lengths[lengths > 0]
    A = A @ sparse.diags_array(scales) if sparse.issparse(A) else A * scales
    r, (rows, columns) = residuals / largest(residuals), A.shape
    # The variance of ⟨a, r⟩: the larger of its estimates for unequal and for equal noise.
    variances = np.maximum((A * A).T @ r**2, np.mean(r**2, axis=0))
    scores = np.abs(A.T @ r) / np.sqrt(np.where(variances > 0, variances, 1.0))
    # P(max |score| > t) ≤ 2·count·exp(−t²/2)
    if scores.max() > math.sqrt(2 * math.log(2 * scores.size / _SINGLE_LEVEL)):
        return True
    if columns >= rows:
        return False
    unfitted = np.count_nonzero(scores > _FITTED, axis=0)
    chances = (_chance(A, each, count) for each, count in zip(r.T, unfitted, strict=True) if count)
    return any(chance < _JOINT_LEVEL / r.shape[1] for chance in chances)


def _chance(A: Any, r: Array, unfitted: int) -> float:
    """Return the p-value of the F test of the least-squares fit of r."""
    left = lsqr(A, r, iter_lim=_STEPS)[3] ** 2
    spare, explained = A.shape[0] - A.shape[1], max(r @ r - left, 0.0)
    return float(fdtrc(unfitted, spare, explained / unfitted / (left / spare))) if left else 0.0
