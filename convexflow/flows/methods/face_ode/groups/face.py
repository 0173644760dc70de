"""The ODE while one set of groups is in use, and the choice of that set."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from convexflow.errors import ConvergenceError
from convexflow.flows.methods.face_ode.groups.span import Span
from convexflow.inputs import Array, Indices
from convexflow.numerics.hull.weights import NonNegativeFit
from convexflow.numerics.tolerances import ROUNDING


@dataclass(frozen=True)
class Fit:
    """The least-squares fit of the target by the `normals` c_g = B_g u_g, with `weights` λ."""

    u: Array
    normals: Array
    weights: Array
    residual: Array

    @property
    def contributions(self) -> Array:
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


def groups_in_use(
    span: Span, xi: Array, tight: Indices, before: Indices, entries_per_group: int
) -> Indices:
    """Return the groups of `tight` that the non-negative fit uses.

    It takes those in use `before` first, and another only if that lowers the misfit by
    more than rounding. So of two equal groups one is used, and it stays the same one.
    """
    if not len(tight):
        return tight
    normals = Face(span, tight, xi).normals(np.zeros(len(xi)))[1]
    lengths = np.linalg.norm(normals, axis=0)
    normals /= np.where(lengths > 0, lengths, 1.0)
    fit, was_used = NonNegativeFit(span.target), np.isin(tight, before)
    used: list[int] = []
    for _ in range(entries_per_group * len(tight) + 1):
        slopes, noise = fit.residual @ normals, ROUNDING * (1 + fit.weights.sum())
        if slopes.max() <= noise:
            return np.asarray(tight[np.sort(np.array(used, dtype=int)[fit.weights > noise])])
        preferred = slopes * was_used
        used.append(int((preferred if preferred.max() > noise else slopes).argmax()))
        for spent in fit.add(normals[:, used[-1]]):
            del used[spent]
    raise ConvergenceError("the fit on a face did not settle")
