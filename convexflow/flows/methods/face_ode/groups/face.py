"""The ODE while one set of groups is in use, and the choice of that set."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.optimize import nnls

from convexflow.errors import ConvergenceError
from convexflow.flows.methods.face_ode.groups.span import Span
from convexflow.inputs import EPSILON, Array, Indices

# The rounding of a least-squares residual, relative to its terms.
ROUNDING = 64 * EPSILON
# Lawson and Hanson's method rarely takes in a column more than this many times.
_MOST_ENTRIES = 3


@dataclass(frozen=True)
class Fit:
    """The least-squares fit of the target by the `normals` c_g = B_g u_g, with `weights` λ."""

    u: Array
    normals: Array
    weights: Array
    residual: Array

    @property
    def shares(self) -> Array:
        """λ_g‖c_g‖: what each group adds to the fit."""
        return np.asarray(self.weights * np.linalg.norm(self.normals, axis=0))


class Face:
    """The groups `active`, as functions of the move δ = ξ − origin."""

    def __init__(self, span: Span, active: Indices, origin: Array) -> None:
        self.members, self._sizes = span.balls.members(active), span.balls.sizes[active]
        self._starts = np.cumsum(self._sizes) - self._sizes
        self._B, self._target = span.B[: len(origin), self.members], span.target[: len(origin)]
        self._u = span.u0[self.members] + origin @ self._B

    def sums(self, entries: Array) -> Array:
        """Add up each group, along the last axis."""
        return np.add.reduceat(entries, self._starts, axis=-1) if len(self._starts) else entries

    def normals(self, move: Array) -> tuple[Array, Array]:
        """Return u, and the c_g as columns."""
        u = self._u + move @ self._B
        return u, self.sums(self._B * u)

    def fit(self, move: Array) -> Fit:
        u, normals = self.normals(move)
        weights = np.zeros(0)
        if len(u):
            _, solution, failed = lapack.dgels(normals, self._target)
            weights = solution[: normals.shape[1]]
            if failed or not np.isfinite(weights).all():
                raise ConvergenceError("the groups in use have become dependent")
        return Fit(u, normals, weights, self._target - normals @ weights)

    def velocity(self, _: float, move: Array) -> Array:
        return self.fit(move).residual

    def jacobian(self, _: float, move: Array) -> Array:
        """The residual r = (I − CC⁺)·target changes by −(I − CC⁺) dC λ − C⁺ᵀ dCᵀ r."""
        fit, B = self.fit(move), self._B
        Q, R = np.linalg.qr(fit.normals)
        bending = (B * np.repeat(fit.weights, self._sizes)) @ B.T
        turning = solve_triangular(R, self.sums(B * (fit.residual @ B)).T, trans="T")
        return np.asarray(Q @ (Q.T @ bending - turning) - bending)

    def point(self, move: Array) -> Array:
        """Return λ_g u_g for the `members`."""
        fit = self.fit(move)
        return np.asarray(np.repeat(np.maximum(fit.weights, 0.0), self._sizes) * fit.u)


def groups_in_use(span: Span, xi: Array, tight: Indices, before: Indices) -> Indices:
    """Return the groups of `tight` that the non-negative fit uses.

    It starts from those in use `before`, and takes in another only if that lowers the misfit by
    more than rounding. So of two equal groups one is used, and it stays the same one.
    """
    if not len(tight):
        return tight
    normals = Face(span, tight, xi).normals(np.zeros(len(xi)))[1]
    lengths = np.linalg.norm(normals, axis=0)
    normals /= np.where(lengths > 0, lengths, 1.0)
    used = np.isin(tight, before)
    for _ in range(_MOST_ENTRIES * len(tight) + 1):
        shares = np.zeros(len(tight))
        if used.any():
            try:
                shares[used] = nnls(normals[:, used], span.target)[0]
            except RuntimeError:
                break
        noise = ROUNDING * (1 + shares.sum())
        used = shares > noise
        slopes = np.where(used, 0.0, (span.target - normals @ shares) @ normals)
        if slopes.max() <= noise:
            return np.asarray(tight[used])
        used[slopes.argmax()] = True
    raise ConvergenceError("the fit on a face did not settle")
