"""The linear system of a Newton iteration: (I + τ a ⊗ H) Δ = G, with H = AJAᵀ.

In the eigenbasis of the Butcher matrix a, it splits into systems I + τγH with complex γ.
"""

from typing import Any, Protocol

import numpy as np
from scipy.linalg.lapack import zgetrf, zgetrs

from convexflow.flows.methods.collocation.scheme import BUTCHER
from convexflow.flows.methods.collocation.settings import CollocationSettings
from convexflow.inputs import Array, largest
from convexflow.losses.maps import weighted
from convexflow.losses.terms import Metric
from convexflow.numerics.linalg.krylov import conjugate_gradients
from convexflow.operators import LinearMap
from convexflow.potentials.jacobians import Jacobian


def _eigenbasis() -> tuple[Any, Any, Any]:
    """Diagonalise a, keeping one of each conjugate pair, which then counts twice."""
    values, vectors = np.linalg.eig(BUTCHER)
    kept = values.imag >= 0
    counts = np.where(values.imag > 0, 2, 1)
    return values[kept, None], np.linalg.inv(vectors)[kept], (vectors * counts)[:, kept]


_GAMMA, _INTO, _BACK = _eigenbasis()


class System(Protocol):
    """A solver for every step length, at one Jacobian."""

    def solve(self, tau: float, defects: Array) -> Array:
        """Return Δ. It and G have a row for each stage."""


class NewtonSystem:
    """The system of a quadratic loss."""

    def __init__(self, A: LinearMap, jacobian: Jacobian, settings: CollocationSettings) -> None:
        self._A, self._jacobian, self._settings = A, jacobian, settings
        self._vectors: Array | None = None
        if A.shape[0] <= settings.max_dense_rows:
            gram = jacobian.gram(A)
            # Without a finite Jacobian, the iteration is Picard's, and needs a short step.
            if not np.isfinite(gram).all():
                gram = np.zeros(gram.shape)
            # The errors of a Jacobian by differences stay in the range of H, which its left
            # singular vectors keep and its symmetric part would tilt.
            self._vectors, values, _ = np.linalg.svd(gram)
            self._shifts = _GAMMA * values

    def solve(self, tau: float, defects: Array) -> Array:
        if self._vectors is None:
            return np.asarray((_BACK @ self._iterate(tau * _GAMMA, _INTO @ defects)).real)
        turned = _INTO @ (defects @ self._vectors) / (1 + tau * self._shifts)
        return np.asarray((_BACK @ turned).real @ self._vectors.T)

    def _product(self, rows: Any) -> Any:
        parts = np.vstack([rows.real, rows.imag])
        parts = self._A.apply(self._jacobian.apply(self._A.adjoint(parts.T).T).T).T
        return parts[: len(rows)] + 1j * parts[len(rows) :]

    def _iterate(self, shifts: Any, right: Any) -> Any:
        """Solve the complex symmetric systems (I + shift·H)Δ = right, a row for each."""
        return conjugate_gradients(
            lambda rows: rows + shifts * self._product(rows),
            right,
            self._settings.iterative_tol,
            self._settings.max_products,
            # The eigenbasis of a is far from orthogonal, so the residual is measured outside it.
            measure=lambda residual: largest((_BACK @ residual).real),
        )[0]


class WeightedSystem(NewtonSystem):
    """The same with H = WᵀW·AJAᵀ, for a root W of the Hessian of f. It is symmetric in W⁻ᵀΔ."""

    def __init__(
        self, A: LinearMap, jacobian: Jacobian, metric: Metric, settings: CollocationSettings
    ) -> None:
        super().__init__(weighted(metric.matrix, A), jacobian, settings)
        self._metric = metric

    def solve(self, tau: float, defects: Array) -> Array:
        # A part of G outside the range of Wᵀ is its own solution.
        white = self._metric.whiten(defects.T).T
        return defects + self._metric.adjoint((super().solve(tau, white) - white).T).T


class GradedSystem:
    """The system for a dense H whose rows differ in size by any factor.

    A decomposition of H would lose the small rows. Elimination on rows of equal size keeps them.
    """

    def __init__(self, H: Array) -> None:
        self._H, self._tau = H if np.isfinite(H).all() else np.zeros(H.shape), 0.0

    def solve(self, tau: float, defects: Array) -> Array:
        if tau != self._tau:
            self._tau, self._sizes = tau, 1 + tau * np.abs(self._H).max(axis=1)
            rows, diagonal = tau * self._H / self._sizes[:, None], np.diag(1 / self._sizes)
            self._factors = [zgetrf(diagonal + gamma * rows)[:2] for gamma in _GAMMA]
        pairs = zip(self._factors, _INTO @ (defects / self._sizes), strict=True)
        return np.asarray((_BACK @ [zgetrs(*lu, right)[0] for lu, right in pairs]).real)
