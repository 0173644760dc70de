"""The implicit step on the matrices of one rank, by Newton's method.

The step asks for z = base + τ(b − AX) with W(z) − level·I zero on the range of X. About a pair with
basis E = [U V], write the change of X as U Y Eᵀ + E Yᵀ Uᵀ, with Y upper triangular. To first order

    (gap_j / weight_i) Y_ij + 2τ (TᵀT Y)_ij = (Uᵀ W(base + τ(b − AX)) E)_ij,

where the rows of T are the UᵀAᵢE. No gap is divided by, so the system stays regular at an event.

For n·d² from 2¹⁶ to 2²⁰, which stays in the cache, it is solved by conjugate gradients until they
are dearer than a factorisation. Other small or dense data is factorised, in rank·d unknowns or in
n, whichever is fewer. Large sparse data, an operator, and large data at a rank above d / 5 take
conjugate gradients, and A is not copied. The system squares the condition number of A.
"""

import math

import numpy as np
from scipy.linalg import lapack

from convexflow.deadline import check_time
from convexflow.flows.methods.face_ode.spectral.embedding import Embedding
from convexflow.flows.methods.face_ode.spectral.state import Breakdown, Node, Split, resplit, split
from convexflow.flows.methods.face_ode.spectral.tolerances import Tolerances
from convexflow.inputs import EPSILON, Array, Indices
from convexflow.numerics.linalg.krylov import conjugate_gradients
from convexflow.numerics.tolerances import SPECTRAL
from convexflow.operators import BLOCK_ENTRIES, blocks

# From the order _THREADED, SciPy's LAPACK wakes threads of its own, which contend with NumPy's.
_THREADED = 128


class Corrector:
    """Solves the steps of one phase. `origin` is W at z = 0. Y is held flat."""

    def __init__(self, data: Embedding, tols: Tolerances, origin: Array, rank: int) -> None:
        self._data, self._tols, self._origin, self._rank = data, tols, origin, rank
        is_lower = np.tri(rank, data.order, -1, dtype=bool)
        self._upper, self._lower = np.flatnonzero(~is_lower), np.flatnonzero(is_lower)
        self._diagonal = slice(None, None, data.order + 1)
        # An entry of Y changes one entry of X twice, or two entries once.
        self._repeats = 1 + np.eye(rank, data.order).ravel()
        # T must stay small beside a large A.
        is_small = len(data.b) * rank * data.order <= BLOCK_ENTRIES
        self._can_factor = data.is_dense and (is_small or 5 * rank <= data.order)
        # How many iterations of conjugate gradients a solve may take.
        self._budget = _break_even(data, rank) if self._can_factor else 2 * len(self._upper)

    def solve(self, guess: Node, last: Node, base: Array, tau: float) -> Node | None:
        """Return the node after `last`, or None if the guess was too far from it."""
        data, node, previous = self._data, guess, last.X
        if not self._rank:
            z = base + tau * data.b
            W = self._origin + data.adjoint(z)
            return Node(z, W, previous, data.b, split(W, previous, 0, 1.0, None), 0.0, 1.0)
        allowed = allowed_drift(data, self._tols, last, tau, guess.unit)
        ridge = ridge_weight(data, self._tols, last, tau)
        for _ in range(data.settings.max_iterations):
            check_time()
            if not node.split.weights[0] > 0:
                break
            node, before = self._iterate(node, previous, ridge, base, tau), node.drift
            if node.drift <= allowed:
                return node
            if self._can_factor:
                # On a badly conditioned face, conjugate gradients may be what fell short.
                self._budget = 0
            if not node.drift < before:
                break
            previous = node.X
        return None

    def _iterate(self, node: Node, previous: Array, ridge: float, base: Array, tau: float) -> Node:
        data, pair, diagonal = self._data, node.split, self._diagonal
        U, E, weights = pair.range, pair.basis, pair.weights
        curvature = ridge * self._repeats
        # Past an event the true curvature is negative. Newton's method does well enough without.
        gaps = pair.gaps if pair.least_gap >= 0 else np.maximum(pair.gaps, 0.0)
        masses = weights if pair.least_weight > 0 else np.maximum(weights, EPSILON * weights[0])
        curvature.reshape(self._rank, -1)[:, self._rank :] += gaps / masses[:, None]
        slope = U.T.dot(node.W + ridge * previous).dot(E).ravel()
        slope[diagonal] -= ridge * weights + pair.level
        if self._budget:
            residual = data.b - data.apply(pair.primal())
            pushed = U.T.dot(data.adjoint(base + tau * residual - node.z)).dot(E).ravel()
            y = self._iterative(pair, curvature, slope + pushed, tau, residual)
        if not self._budget:
            T = data.turned(U, E)
            residual = data.b - T[:, diagonal].dot(weights)
            slope += (base + tau * residual - node.z).dot(T)
            y = self._factored(T, curvature, slope, tau)
            residual -= T.dot(y + y)
        y[diagonal] += weights / 2
        z, moved = base + tau * residual, _change(pair, y)
        W = self._origin + data.adjoint(z)
        pair, drift = resplit(node, W, moved, data.trace, data.settings)
        X = pair.primal()
        moved -= X
        return Node(z, W, X, residual, pair, drift + math.sqrt(np.vdot(moved, moved)), node.unit)

    def _factored(self, T: Array, curvature: Array, slope: Array, tau: float) -> Array:
        """Solve by factorisation, among the unknowns or the measurements, whichever are few."""
        kept, y = self._upper, np.zeros(len(slope))
        if len(kept) <= max(1.5 * len(T), 64):
            # With no column and no slope, the lower entries of Y come out as 0. T is not copied.
            T[:, self._lower] = slope[self._lower] = 0.0
            return self._solve_for(slice(None), T.T.dot(T), curvature, slope, tau)
        # Eliminate the soft unknowns: the others then see measurements of covariance `mixing`.
        is_soft = curvature[kept] > self._data.settings.stiff_curvature * tau * self._data.column**2
        if self._data.trace is not None:
            # The trace binds the diagonal, and only among the unknowns that are kept.
            is_soft &= self._repeats[kept] == 1
        compliance = np.zeros(len(slope))
        compliance[kept[is_soft]] = 1 / curvature[kept[is_soft]]
        kept, mixing = kept[~is_soft], np.eye(len(T))
        for block in blocks(len(slope), 4 * len(T)):
            scaled = T[:, block] * np.sqrt(2 * tau * compliance[block])
            mixing += scaled @ scaled.T
        columns = T.take(kept, axis=1)
        seen = _solve(mixing, np.column_stack([columns, T @ (compliance * slope)]))
        right = slope[kept] - 2 * tau * seen[:, -1] @ columns
        y[kept] = self._solve_for(kept, columns.T @ seen[:, :-1], curvature, right, tau)
        y += compliance * (slope - 2 * tau * (seen @ np.append(y[kept], 1.0)) @ T)
        return y

    def _solve_for(
        self, kept: Indices | slice, gram: Array, curvature: Array, right: Array, tau: float
    ) -> Array:
        """Solve (curvature + 2τ·gram) y = right for some unknowns, keeping any fixed trace."""
        gram *= 2 * tau
        gram.ravel()[:: len(gram) + 1] += curvature[kept]
        if self._data.trace is None:
            return _solve(gram, right)
        normal = self._repeats[kept] - 1
        # This penalty is zero on the constraint, and keeps the matrix regular across it.
        gram += (gram.diagonal() * normal).max() * np.outer(normal, normal)
        free, response = _solve(gram, np.column_stack([right, normal])).T
        return np.asarray(free - (normal @ free) / (normal @ response) * response)

    def _iterative(
        self, pair: Split, curvature: Array, slope: Array, tau: float, residual: Array
    ) -> Array:
        """Solve by conjugate gradients, with products by A alone, and update `residual`.

        Where they turn out dearer than a factorisation, the rest of the phase takes that.
        """
        data, inverse, measured = self._data, np.zeros(len(slope)), np.empty(len(residual))
        typical = tau * data.typical_column**2 * self._repeats
        inverse[self._upper] = 1 / (curvature + typical)[self._upper]

        def precondition(rest: Array) -> Array:
            if data.trace is not None:
                rest[self._diagonal] -= rest[self._diagonal].mean()
            return inverse * rest

        def apply(direction: Array) -> Array:
            measured[:] = data.apply(_change(pair, direction))
            image = pair.range.T.dot(data.adjoint(tau * measured)).dot(pair.basis).ravel()
            return np.asarray(image + curvature * direction)

        def on_step(length: float) -> None:
            residual[:] -= length * measured

        y, is_solved = conjugate_gradients(
            apply, slope, data.settings.iterative_tol, self._budget, precondition, on_step=on_step
        )
        # Any other unfinished solve leaves a drift, so Newton's method goes on or the step is cut.
        if self._can_factor and not is_solved:
            self._budget = 0
        return y


def allowed_drift(data: Embedding, tols: Tolerances, last: Node, tau: float, unit: float) -> float:
    """Return the drift that the node after `last` may have, if it has this `unit`."""
    rounding = SPECTRAL * data.order * last.split.weights.item(0)
    return float(tols.slack / max(unit, tau * data.column**2) + rounding)


def ridge_weight(data: Embedding, tols: Tolerances, last: Node, tau: float) -> float:
    """Return the weight of the next step's proximal term, about the X of `last`."""
    least = data.settings.min_ridge * (tau * data.column**2)
    return float(max(tols.slack / last.split.weights.item(0), least))


def _break_even(data: Embedding, rank: int) -> int:
    """Return how many iterations of conjugate gradients cost as much as a factorisation.

    Only products with packed Aᵢ, which stay in the cache, are far cheaper than forming T.
    """
    entries = len(data.b) * data.order**2
    overhead = data.settings.overhead_entries
    return (6 + 2 * rank) * entries // (entries + overhead) if data.is_packed else 0


def _change(pair: Split, y: Array) -> Array:
    """Return U Y Eᵀ + E Yᵀ Uᵀ."""
    half: Array = pair.range.dot(y.reshape(pair.rank, -1).dot(pair.basis.T))
    return half + half.T


def _solve(matrix: Array, right: Array) -> Array:
    """Solve a positive definite system, and overwrite the matrix."""
    if not len(matrix):
        return right
    if len(matrix) >= _THREADED:
        return np.asarray(np.linalg.solve(matrix, right))
    solution: Array
    _, solution, failed = lapack.dposv(matrix.T, right, lower=True, overwrite_a=True)
    if failed:
        raise Breakdown("a Newton system is singular")
    return solution
