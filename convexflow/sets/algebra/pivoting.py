"""Projections through a large sparse matrix and a box: total variation, isotonic regression.

The general solver moves one bound at a time on a dense factor. Block principal pivoting moves all
wrong bounds at once on a sparse one. It needs independent columns, and returns None without them.
Source: the block principal pivoting of Kim and Park (2011), as NonNegLeastSquares.jl documents it.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from convexflow.inputs import Array, largest
from convexflow.numerics.tolerances import SHORT_SUM
from convexflow.sets.algebra.linear import Matrix
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.box import Box

# With fewer than _LARGE variables the general solver is as fast.
_LARGE = 100
# The Gram matrix counts as sparse if forming it takes at most _FILL·variables products.
_FILL = 100
# With unit columns, a smaller pivot means columns too near dependence for normal equations.
_LEAST_PIVOT = 1e-8


def project_on_image(adjoint: Matrix, C: ClosedConvexSet, x: Array) -> Array | None:
    """Project a flat x on the image of a box under the transpose of `adjoint`."""
    if not (isinstance(C, Box) and may_pivot(adjoint, C)):
        return None
    u = _solve(adjoint.matrix, x, np.zeros(C.size), C.lower.ravel(), C.upper.ravel())
    return None if u is None else adjoint.adjoint(u)


def project_on_preimage(L: Matrix, C: ClosedConvexSet, x: Array) -> Array | None:
    """Project a flat x on {x : Lx ∈ C}, for a box with one finite end a side, by its dual.

    The answer is x − Lᵀu, where u minimises ½‖Lᵀu − x‖² + σ_C(u).
    """
    if not (isinstance(C, Box) and may_pivot(L, C)):
        return None
    lower, upper = C.lower.ravel(), C.upper.ravel()
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    if (has_lower & has_upper & (lower < upper)).any():
        return None
    ends = np.where(has_lower, lower, np.where(has_upper, upper, 0.0))
    signs = np.where(has_lower, -np.inf, 0.0), np.where(has_upper, np.inf, 0.0)
    u = _solve(L.matrix, x, ends, *signs)
    return None if u is None else x - L.adjoint(u)


def may_pivot(rows: Matrix, C: ClosedConvexSet) -> bool:
    """Return whether C is a box, and the Gram matrix of the rows is large and sparse."""
    count, size = rows.shape
    if not (isinstance(C, Box) and rows.is_sparse and _LARGE <= count <= size):
        return False
    return bool(np.square(np.diff(rows.matrix.indptr), dtype=float).sum() <= _FILL * count)


def _solve(rows: Any, x: Array, cost: Array, lower: Array, upper: Array) -> Array | None:
    """Minimise ½‖rowsᵀu − x‖² + ⟨cost, u⟩ between the bounds, for rows of unit length."""
    gram = sparse.csc_array(rows @ rows.T)
    magnitudes, weight = abs(gram), abs(rows) @ np.abs(x) + np.abs(cost)
    # Each variable is at its lower bound (−1), free (0) or at its upper bound (1).
    sides = np.where(lower == upper, -1, 0)
    seen: set[int] = set()
    # Some problems need a round for every few variables, and the general solver does no better.
    for _ in range(len(sides)):
        free = np.flatnonzero(sides == 0)
        u = np.where(sides < 0, lower, np.where(sides > 0, upper, 0.0))
        if len(free):
            factor = _factor(gram[free][:, free])
            if factor is None:
                return None
            # The later passes refine against the residual, which the Gram matrix has not squared.
            for _ in range(3):
                u[free] += factor.solve((rows @ (x - rows.T @ u) - cost)[free])
        slope = rows @ (rows.T @ u - x) + cost
        released = (sides * slope > SHORT_SUM * (magnitudes @ np.abs(u) + weight)) & (lower < upper)
        slack = SHORT_SUM * largest(u)
        moves = np.where(u < lower - slack, -1, np.where(u > upper + slack, 1, 0))
        if not (released.any() or moves.any()):
            return np.asarray(np.clip(u, lower, upper))
        sides = np.where(released, 0, sides + moves)
        # Block moves can cycle, unless the Gram matrix has no positive entry off its diagonal.
        if (key := hash(sides.tobytes())) in seen:
            return None
        seen.add(key)
    return None


def _factor(gram: Any) -> Any:
    try:
        factor = splu(gram, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    except RuntimeError:
        return None
    return factor if np.abs(factor.U.diagonal()).min() > _LEAST_PIVOT else None
