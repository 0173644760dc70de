"""The Birkhoff polytope."""

from typing import Any

import numpy as np
from scipy import sparse

from convexflow.inputs import Array, as_count, require_size
from convexflow.numerics.lifting import Lifting, bounded
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.closed_form import inner, unit
from convexflow.sets.description import Description


class Birkhoff(ClosedConvexSet):
    """The doubly stochastic d×d matrices: the convex hull of the permutation matrices.

    Parameters
    ----------
    d : int
        The number of rows and of columns.

    Examples
    --------
    >>> import convexflow as cf
    >>> cf.Birkhoff(2).support_point([[0, 2], [1, 0]])
    array([[0., 1.],
           [1., 0.]])
    """

    polyhedral = True

    def __init__(self, d: int) -> None:
        super().__init__((as_count(d, "d"),) * 2)
        require_size(self.shape, "A point of this set")

    def __repr__(self) -> str:
        return f"Birkhoff({self.shape[0]})"

    def _build_description(self) -> Description:
        return super()._build_description().having(bounded=True)

    def _is_empty(self) -> bool:
        return False

    def _support_point(self, w: Array, tol: float) -> Array:
        from scipy.optimize import linear_sum_assignment

        permutation = np.zeros(self.shape)
        permutation[linear_sum_assignment(unit(w), maximize=True)] = 1.0
        return permutation

    def _support(self, w: Array, tol: float) -> float:
        return inner(w, self.support_point(w))

    def _project_dual(self, w: Array, tol: float) -> Array:
        return w

    def _contains(self, x: Array, tol: float) -> bool:
        sums = np.concatenate([x.sum(axis=0), x.sum(axis=1)])
        return bool(x.min() >= -tol and np.abs(sums - 1).max() <= tol)

    def _constraints(self, x: Any) -> list[Any]:
        return [x >= 0, x.sum(axis=0) == 1, x.sum(axis=1) == 1]

    def _lifting(self) -> Lifting:
        d = self.shape[0]
        ones, identity = np.ones((1, d)), sparse.eye_array(d)
        sums = sparse.vstack([sparse.kron(identity, ones), sparse.kron(ones, identity)])
        # The sum of the last column follows from the others.
        E = sparse.csr_array(sums)[:-1]
        E.eliminate_zeros()
        return bounded(np.zeros(d * d), np.full(d * d, np.inf), E=E, e=np.ones(2 * d - 1))
