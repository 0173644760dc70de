"""The problem in the span of b and of the groups that have been in use, which z never leaves."""

from dataclasses import replace

import numpy as np

from convexflow.flows.problem import Problem
from convexflow.inputs import Array, Indices, largest, norm
from convexflow.sets.groups import Groups

# A unit column within _DEPENDENT of a span is in it: the rounding of two passes of Gram–Schmidt.
_DEPENDENT = 1e-14


class Span:
    """The flow ξ′ = target − Σ λ_g B_g u_g, u = u0 + Bᵀξ, on unit balls laid end to end.

    z = length·basisᵀξ and s = clock·t. These units give ‖b‖ = 1, and ‖B_g‖ ≤ 1 for each group. The
    basis only grows, so an earlier ξ is continued by zeros.

    A group of radius 0 is not penalised. z is orthogonal to its columns, and its u stays 0.
    """

    def __init__(self, problem: Problem, groups: Groups) -> None:
        self._A, self._b, self._groups = problem.loss.A, problem.loss.b, groups
        self.balls = replace(groups, order=np.arange(len(groups.order)))
        self.radii = radii = np.repeat(groups.radii, groups.sizes)
        inverses = np.divide(1.0, radii, out=np.zeros(len(radii)), where=radii > 0)
        columns = self._A.column_norms[groups.order] * inverses
        self.length = 1 / (largest(self.balls.norms(columns)) or 1.0)
        self.size = norm(self._b) or 1.0
        self.clock = self.length / self.size
        self.column_norms, self._scales = self.length * columns, self.length * inverses
        self.u0 = problem.w0[groups.order] * inverses

        self._free = groups.order[radii == 0]
        free = self._A.columns(self._free)
        self._excluded = _new_directions(np.zeros((0, len(self._b))), free)
        lengths = np.where(free.any(axis=0), self._A.column_norms[self._free], 1.0)
        self._free_fit = np.linalg.pinv(self._excluded @ free / lengths) / lengths[:, None]
        self._is_held = np.zeros(len(groups.sizes), dtype=bool)
        self.basis, self.B = np.zeros((0, len(self._b))), np.zeros((0, len(radii)))
        self._extend(self._b[:, None])

    def include(self, chosen: Indices) -> None:
        """Take in the columns of some groups."""
        new = chosen[~self._is_held[chosen]]
        self._is_held[new] = True
        if len(new):
            self._extend(self._A.columns(self._groups.members(new)))

    def _extend(self, columns: Array) -> None:
        directions = _new_directions(np.vstack([self._excluded, self.basis]), columns)
        if len(directions):
            rows = self._A.adjoint(directions.T).T[:, self._groups.order] * self._scales
            self.basis, self.B = np.vstack([self.basis, directions]), np.vstack([self.B, rows])
        self.target = self.basis @ self._b / self.size

    def metric(self, weak_group: float) -> tuple[Array, Array]:
        """Return R and R⁻¹, such that an error e in ξ moves no group's u by more than ‖Re‖.

        ξ must go far in the directions that only weak groups see, and may err as much more there.
        """
        strengths = self.balls.norms(self.column_norms)
        weakest = strengths[strengths > 0].min(initial=1.0)
        if weakest > weak_group or not len(self.B):
            return np.eye(len(self.B)), np.eye(len(self.B))
        axes, values, _ = np.linalg.svd(np.asarray(np.linalg.qr(self.B.T, mode="r")).T)
        values = np.pad(values, (0, len(axes) - len(values))).clip(weakest, 1.0)
        return (axes * values).T, axes / values

    def dual(self, xi: Array) -> Array:
        """Return u."""
        return np.asarray(self.u0 + xi @ self.B[: len(xi)])

    def expand(self, xi: Array) -> Array:
        """Return the vector of the data's space that has these coefficients."""
        return np.asarray(xi @ self.basis[: len(xi)])

    def point(self, members: Indices, values: Array) -> Array:
        """Return x, from the λ_g u_g of the groups in use."""
        x = np.zeros(len(self.u0))
        x[self._groups.order[members]] = self.size * self._scales[members] * values
        if len(self._free):
            x[self._free] = self._free_fit @ (self._excluded @ (self._b - self._A.apply(x)))
        return x


def _new_directions(known: Array, columns: Array) -> Array:
    """Return orthonormal rows that, with those of `known`, span the columns."""
    columns = columns[:, columns.any(axis=0)]
    if not columns.size:
        return known[:0]
    columns = columns / np.abs(columns).max(axis=0)
    columns /= np.linalg.norm(columns, axis=0)
    for _ in range(2):
        columns -= known.T @ (known @ columns)
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    left = left[:, values > _DEPENDENT * np.sqrt(len(values))]
    # The vector of a small singular value has magnified what rounding left along `known`.
    return np.asarray(np.linalg.qr(left - known.T @ (known @ left))[0].T)
