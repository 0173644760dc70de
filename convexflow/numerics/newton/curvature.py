"""An inverse Hessian that is carried from one face to the next.

It is bordered when a variable enters, reduced to a Schur complement when one leaves, and follows
the loss by the update of Broyden, Fletcher, Goldfarb and Shanno, which needs only gradients.
"""

import numpy as np
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dposv, dpotri

from convexflow.inputs import Array, Indices, Mask

# A new variable keeps at least _LEAST_PIVOT of its own curvature. The inverse is of an earlier
# point, so a smaller Schur complement may be all error.
_LEAST_PIVOT = 1e-2


class Curvature:
    """The inverse Hessian of the variables `ids`, if it `is_known`.

    `debt` counts the slow steps that were taken with it since it was last exact.
    """

    def __init__(self) -> None:
        self.ids: Indices = np.zeros(0, dtype=np.intp)
        self.is_known, self.debt = False, 0.0
        self._inverse = np.zeros((0, 0))

    def renew(self, ids: Indices, triangle: Array, scales: Array) -> None:
        """Take the Hessian D·RᵀR·D, for a triangle R and D = diag(scales)."""
        upper = np.triu(dpotri(triangle)[0])
        self._inverse = (upper + np.triu(upper, 1).T) / scales / scales[:, None]
        self.ids, self.is_known, self.debt = ids, True, 0.0

    def keep(self, kept: Mask) -> None:
        """Hold the other variables fixed."""
        if not kept.all():
            rows = self._inverse[~kept]
            cross = rows[:, kept]
            self._inverse, self.ids = self._inverse[kept].compress(kept, axis=1), self.ids[kept]
            if kept.any():
                solved, failed = dposv(rows[:, ~kept], cross)[1:]
                self._add(-cross, solved)
                # Rounding may have left the inverse singular.
                self.is_known &= not failed

    def border(self, new: Indices, columns: Array) -> None:
        """Add variables. Each has a row of second derivatives: in `ids`, and then in the new."""
        count = len(self.ids)
        inverse = np.zeros((count + len(new),) * 2)
        inverse[:count, :count] = self._inverse
        solved, found, pivots = columns @ inverse, np.zeros_like(columns), np.ones(len(new))
        doubts = 0
        for k, column in enumerate(columns):
            found[k] = solved[k] + (found @ column / pivots) @ found
            corner = column[count + k]
            pivots[k] = max(corner - float(column @ found[k]), _LEAST_PIVOT * corner)
            found[k, count + k] = -1.0
            # Each pivot at its floor magnifies the error of the next.
            if (doubts := doubts + (pivots[k] == _LEAST_PIVOT * corner)) > 1:
                self.is_known = False
                return
        self._inverse, self.ids = inverse, np.append(self.ids, new)
        self._add(found / pivots[:, None], found)

    def update(self, step: Array, change: Array) -> None:
        """Take in the change of the gradient over a step."""
        if (product := float(step @ change)) > 0:
            solved, step = self._inverse @ change, step / product
            other = (product + float(change @ solved)) / 2 * step - solved
            self._add(np.array([step, other]), np.array([other, step]))

    def solve(self, vector: Array) -> Array:
        return self._inverse @ vector

    def _add(self, left: Array, right: Array) -> None:
        """Add the symmetric matrix leftᵀ·right in place."""
        self._inverse = dgemm(1.0, left, right, 1.0, self._inverse.T, trans_a=1, overwrite_c=1).T
