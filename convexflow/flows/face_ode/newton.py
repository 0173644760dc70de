"""The implicit step on the matrices of one rank, by Newton's method.

The step asks for z = base + τ(b − AX) with W(z) − level·I zero on the range of X. About a pair with
basis E = [U V], write the change of X as U Y Eᵀ + E Yᵀ Uᵀ, with Y upper triangular. To first order

    (gap_j / weight_i) Y_ij + 2τ (TᵀT Y)_ij = (Uᵀ W(base + τ(b − AX)) E)_ij,

where the rows of T are the UᵀAᵢE. No gap is divided by, so the system stays regular at an event.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from convexflow.flows.face_ode.embedding import Embedding
from convexflow.flows.face_ode.gauge import ROUNDING, Gauge
from convexflow.flows.face_ode.state import Breakdown, Node, split
from convexflow.inputs import EPSILON, Array, Indices
from convexflow.operators import BLOCK_ENTRIES

# A rank-deficient face leaves X free in some directions. A pull towards the previous X settles
# them. It costs W less than its slack, but is at least this share of the system's diagonal.
_PULL_FLOOR = 1e-13
# A direction whose curvature is below this share of its measured part is not eliminated first:
# that would cost as many digits.
_STIFF = 1e-4
# The correction is about as large as the tolerance, so a few digits of it are enough.
_ITERATIVE_TOL = 1e-3
_MAX_ITERATIONS = 5


class Corrector:
    """Solves the steps of one phase. `origin` is W at z = 0."""

    def __init__(self, data: Embedding, gauge: Gauge, origin: Array, rank: int) -> None:
        self._data, self._gauge, self._origin, self._rank = data, gauge, origin, rank
        self._upper, self._diagonal = _triangle(rank, data.order)
        self._halves = np.ones((rank, data.order))
        self._halves.flat[self._diagonal] = 0.5
        # T must stay small beside a large A.
        small = len(data.b) * rank * data.order <= BLOCK_ENTRIES
        self._is_direct = data.is_dense and (small or 4 * rank <= data.order)

    def solve(self, guess: Node, last: Node, base: Array, tau: float) -> Node | None:
        """Return the node after `last`, or None if the guess was too far from it."""
        data, gauge, node, unit, previous = self._data, self._gauge, guess, guess.unit, last.X
        if not self._rank:
            z = base + tau * data.b
            W = self._origin + data.adjoint(z)
            return Node(z, W, previous, data.b, split(W, previous, 0, unit, None), 0.0, unit)
        size, stiffness = float(last.split.weights[0]), tau * data.column**2
        allowed = gauge.slack / max(unit, stiffness) + ROUNDING * data.order * size
        pull = max(gauge.slack / size, _PULL_FLOOR * stiffness)
        for _ in range(_MAX_ITERATIONS):
            if not node.split.weights[0] > 0:
                break
            node, before = self._iterate(node, previous, pull, base, tau), node.stray
            if node.stray <= allowed:
                return node
            if not node.stray < before:
                break
            previous = node.X
        return None

    def _iterate(self, node: Node, previous: Array, pull: float, base: Array, tau: float) -> Node:
        data, pair, unit = self._data, node.split, node.unit
        U, E, weights = pair.range, pair.basis, pair.weights
        least = EPSILON * weights[0]
        curvature = np.maximum(pair.all_gaps(), 0.0) / np.maximum(weights, least)[:, None] + pull
        back = (U.T @ previous @ E) * self._halves
        back.flat[self._diagonal] -= weights / 2
        slope = U.T @ node.W @ E + pull * back
        if pair.level:
            slope.flat[self._diagonal] -= pair.level
        if self._is_direct:
            T = data.turned(U, E)
            residual = data.b - T[:, self._diagonal] @ weights
            slope = slope.ravel() + (base + tau * residual - node.z) @ T
            y = self._factored(T, curvature.ravel(), slope, tau)
            residual -= 2 * (T @ y)
            half = U @ ((y.reshape(-1, data.order) @ E.T) + (weights / 2)[:, None] * U.T)
        else:
            residual = data.b - data.apply(pair.primal())
            slope += U.T @ data.adjoint(base + tau * residual - node.z) @ E
            half = U @ (self._iterative(U, E, curvature, slope, tau) @ E.T)
            residual -= data.apply(half + half.T)
            half += pair.primal() / 2
        z, moved = base + tau * residual, half + half.T
        W = self._origin + data.adjoint(z)
        pair = split(W, moved, self._rank, unit, data.trace)
        X = pair.primal()
        moved -= X
        return Node(z, W, X, residual, pair, math.sqrt(np.vdot(moved, moved)), unit)

    def _factored(self, T: Array, curvature: Array, slope: Array, tau: float) -> Array:
        """Solve by Cholesky's method, among the unknowns or the measurements, whichever are few."""
        n, kept, y = len(T), self._upper, np.zeros(len(slope))
        is_wide = len(kept) > max(1.5 * n, 64)
        if is_wide:
            # Eliminate the soft unknowns: the others then see measurements of covariance `mixing`.
            is_soft = curvature[kept] > _STIFF * tau * self._data.column**2
            compliance = np.zeros(len(slope))
            compliance[kept[is_soft]] = 1 / curvature[kept[is_soft]]
            kept = kept[~is_soft]
            columns = T[:, kept]
            mixing = np.eye(n)
            for part in np.array_split(np.arange(len(slope)), 1 + 4 * T.size // BLOCK_ENTRIES):
                span = slice(part[0], part[-1] + 1)
                scaled = T[:, span] * np.sqrt(2 * tau * compliance[span])
                mixing += scaled @ scaled.T
            seen = _solve(mixing, np.column_stack([columns, T @ (compliance * slope)]))
            matrix, right = columns.T @ seen[:, :-1], slope[kept] - 2 * tau * seen[:, -1] @ columns
        else:
            columns = T[:, kept]
            matrix, right = columns.T @ columns, slope[kept]
        matrix *= 2 * tau
        matrix.flat[:: len(kept) + 1] += curvature[kept]
        if self._data.trace is None:
            y[kept] = _solve(matrix, right)
        else:
            y[kept] = _solve_traceless(matrix, right, kept % (self._data.order + 1) == 0)
        if is_wide:
            y += compliance * (slope - 2 * tau * (seen @ np.append(y[kept], 1.0)) @ T)
        return y

    def _iterative(self, U: Array, E: Array, curvature: Array, slope: Array, tau: float) -> Array:
        """Solve by conjugate gradients, with products by A alone."""
        data, inverse = self._data, np.zeros(curvature.shape)
        typical = tau * data.typical_column**2 / self._halves
        inverse.flat[self._upper] = 1 / (curvature + typical).flat[self._upper]

        def precondition(rest: Array) -> Array:
            if data.trace is not None:
                rest.flat[self._diagonal] -= rest.flat[self._diagonal].mean()
            return inverse * rest

        Y, rest = np.zeros(slope.shape), slope
        direction = precondition(rest)
        energy = start = float(np.vdot(rest, direction))
        for _ in range(2 * len(self._upper)):
            if energy <= _ITERATIVE_TOL**2 * start:
                break
            half = U @ (direction @ E.T)
            image = tau * (U.T @ data.adjoint(data.apply(half + half.T))) @ E
            image += curvature * direction
            length = energy / np.vdot(direction, image)
            Y += length * direction
            rest -= length * image
            descent = precondition(rest)
            energy, before = float(np.vdot(rest, descent)), energy
            direction = descent + energy / before * direction
        return Y


@lru_cache(maxsize=64)
def _triangle(rank: int, order: int) -> tuple[Indices, Indices]:
    """Return the flat positions in Y of its upper triangle, and of its diagonal."""
    return np.flatnonzero(np.triu(np.ones((rank, order)))), np.arange(rank) * (order + 1)


def _solve(matrix: Array, right: Array) -> Array:
    """Solve a positive definite system, and overwrite the matrix."""
    if not len(matrix):
        return right
    _, solution, failed = lapack.dposv(matrix.T, right, lower=True, overwrite_a=True)
    if failed:
        raise Breakdown("a Newton system is singular")
    return np.asarray(solution)


def _solve_traceless(matrix: Array, right: Array, marked: Array) -> Array:
    """Minimise ½⟨y, matrix y⟩ − ⟨right, y⟩ with the marked entries of y summing to zero."""
    normal = marked.astype(float)
    # The penalty changes nothing on the constraint, and keeps the matrix regular across it.
    matrix += matrix.diagonal()[marked].max() * np.outer(normal, normal)
    free, response = _solve(matrix, np.column_stack([right, normal])).T
    return np.asarray(free - (normal @ free) / (normal @ response) * response)
