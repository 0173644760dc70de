"""The ODE while one set of coordinates is in use."""

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from convexflow.flows.methods.face_ode.groups.span import Fit, Span
from convexflow.inputs import Array, Indices


class Face:
    """The coordinates `members`, in rising order, of the groups `active`. B has their columns."""

    def __init__(self, span: Span, members: Indices) -> None:
        self.span, self.members, self.B = span, members, span.columns(members)
        self.active, self.sizes = np.unique(span.balls.owners[members], return_counts=True)
        ends, count = np.append(0, np.cumsum(self.sizes)), len(members)
        self._starts, shape = ends[:-1], (len(self.active), count)
        self._blocks = sparse.csr_array((np.ones(count), np.arange(count), ends), shape=shape)

    def sums(self, entries: Array) -> Array:
        """Add up each group, along the last axis."""
        return np.add.reduceat(entries, self._starts, axis=-1) if len(self._starts) else entries

    def lengths(self, u: Array) -> Array:
        return np.sqrt(self.sums(u**2))

    def normals(self, u: Array) -> Array:
        """Return the c_g = B_g u_g, as rows."""
        self._blocks.data[:] = u
        return np.asarray(self._blocks @ self.B)

    def fit(self, u: Array, near: Fit) -> Fit:
        return self.span.fit(self.normals(u), near)

    def spread(self, weights: Array) -> Array:
        """Return the λ_g of each member."""
        return np.repeat(weights, self.sizes, axis=-1)

    def jacobian(self, fit: Fit) -> Array:
        """Return the derivative of the residual r in u.

        With the Hessian WᵀW and WC = QR, r changes by −Wᵀ((I − QQᵀ)·W·dC·λ + Q·R⁻ᵀ·dCᵀ·r).
        """
        W, moving = self.span.linearised(fit)
        Q, R = np.linalg.qr(W.apply(moving.T))
        bending = W.apply(self.B.T * self.spread(fit.weights))
        self._blocks.data[:] = self.B @ fit.residual
        slopes = np.pad(self._blocks.toarray(), ((0, len(moving) - len(self.active)), (0, 0)))
        return W.adjoint(Q @ (Q.T @ bending - solve_triangular(R, slopes, trans="T")) - bending)
