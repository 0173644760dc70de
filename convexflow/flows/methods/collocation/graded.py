"""Late steps, where the rows of the residual differ in size by any factor.

If only a part of the data is separable, those rows of r fall like 1 / s and drive the flow. The
others keep their size and cancel in Aᵀr, so their rounding would soon be all of w'. But they move w
only within their own span, where the flow is stiff and damps that rounding.

Elimination with the heavy rows first gives A = LU, in which they are exactly zero in the later
columns of L. With w = w(s₀) + Uᵀz and z' = Lᵀr, each entry of z' then has the rounding of its own
terms. Columns whose x does not respond to w come last, so that their drift stays out of the others.

Source: Hough and Vavasis, "Complete orthogonal decomposition for weighted least squares", 1997.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from convexflow.deadline import check_time
from convexflow.flows.methods.collocation.newton import GradedSystem, System
from convexflow.flows.methods.collocation.scheme import NODES, STAGES
from convexflow.flows.methods.collocation.stepper import Step, Stepper
from convexflow.flows.problem import Problem
from convexflow.inputs import EPSILON, Array, Indices, frozen, largest
from convexflow.losses.datafit import GeneralFit
from convexflow.losses.terms import Terms
from convexflow.numerics.tolerances import SOLVED
from convexflow.operators import LinearMap
from convexflow.potentials.jacobians import jitter


def staircase(A: Array, rows: Array, columns: Array) -> tuple[Array, Array, Indices, Indices]:
    """Return L, U and the places of the pivots: the largest entries of rowsᵢ·|Aᵢⱼ|·columnsⱼ.

    An entry that cancels to SOLVED·(its terms) is zero. U is 1 at its pivots.
    """
    left, terms, weights = A.copy(), np.abs(A), np.outer(rows, columns)
    L, U = np.zeros((len(A), min(A.shape))), np.zeros((min(A.shape), A.shape[1]))
    pivots: list[tuple[int, int]] = []
    while (sizes := np.abs(left) * weights).any():
        check_time()
        i, j = divmod(int(sizes.argmax()), A.shape[1])
        L[:, len(pivots)], U[len(pivots)] = left[:, j], left[i] / left[i, j]
        left -= (update := np.outer(left[:, j], U[len(pivots)]))
        terms += np.abs(update)
        left[np.abs(left) <= SOLVED * terms] = 0.0
        pivots.append((i, j))
    pivot_rows, pivot_columns = np.array(pivots, dtype=np.intp).reshape(-1, 2).T
    return L[:, : len(pivots)], U[: len(pivots)], pivot_rows, pivot_columns


class _Composed(Terms):
    """v ↦ f(Lv)."""

    def __init__(self, f: Terms, L: Array) -> None:
        super().__init__(L.shape[1])
        self._f, self._L, self._magnitudes, self._squares = f, L, np.abs(L), L**2

    def value(self, u: Array) -> float:
        return self._f.value(self._L @ u)

    def residual(self, u: Array) -> Array:
        return np.asarray(self._f.residual(self._L @ u) @ self._L)

    def curvature(self, u: Array) -> Array:
        return np.asarray(self._f.curvature(self._L @ u) @ self._squares)

    def root(self, u: Array) -> Array:
        """Return a root of the Hessian, with no floor under the curvature of the light rows."""
        fitted = self._L @ u
        if not np.isfinite(v := self._f.residual(fitted)).all():
            return np.zeros(self._L.shape)
        return self._f.metric(fitted, v, 0.0).apply(self._L)

    def sizes(self, u: Array, v: Array, spread: Array) -> Array:
        return np.asarray(_row_sizes(self._f, self._L @ u) @ self._magnitudes)


def _row_sizes(f: Terms, u: Array) -> Array:
    return f.sizes(u, f.residual(u), np.abs(u) + f.unit)


class GradedStepper(Stepper):
    """The steps of the flow `whole` from where `before` has got to. `problem` has A = U.

    Entry j of a defect moves z by about dⱼ / (1 / τ + Hⱼⱼ). That must be within tol of ‖w‖, and of
    the move termsⱼ / Hⱼⱼ that changes rⱼ by its own size.
    """

    def __init__(self, whole: Problem, before: Stepper) -> None:
        loss, s, w = whole.loss, before.state.s, before.problem.dual(before.state.z)
        self._whole, self._since = whole, s
        self._least = EPSILON * largest(_row_sizes(loss.terms, loss.A.apply(before.point)))
        if isinstance(before, GradedStepper):
            self._since, self._least = before._since, before._least
        A = loss.terms.centred(loss.A.dense())
        self._L, self._U, self._rows, self._columns = staircase(A, *self._weights(before))
        self._f = _Composed(loss.terms, self._L)
        fit = GeneralFit(LinearMap(self._U), self._f, loss.shape, loss.labels, loss.public)
        problem = replace(whole, loss=fit, w0=frozen(w))
        super().__init__(problem, fit.residual(before.point), before._settings)
        self.state.s, self.state.noise = s, before.state.noise
        self.dual_scale, self.failures = before.dual_scale, before.failures
        self._tau = before._tau
        # r has the rounding of the heavy rows, so only the last step can predict the next.
        moves = before._A.adjoint(np.vstack([before._last.slopes, before._drift]).T)[self._columns]
        moves = solve_triangular(self._U[:, self._columns], moves, trans="T").T
        self._last, self._drift = replace(before._last, slopes=moves[:-1]), moves[-1]

    def _weights(self, at: Stepper) -> tuple[Array, Array]:
        """Return the roots of the terms of r, and of about the diagonal of J.

        Rows that have fallen faster than ε / s move nothing, so their order does not matter.
        """
        loss, w = self._whole.loss, at.problem.dual(at.state.z)
        least = self._least * (self._since / at.state.s if self._since else EPSILON)
        rows = _row_sizes(loss.terms, loss.A.apply(at.point)) + least
        columns = np.abs(at._jacobian(w).apply(jitter(len(w))[None])[0])
        return np.sqrt(rows), np.sqrt(columns / (largest(columns) or 1.0) + EPSILON**2)

    def is_outgrown(self) -> bool:
        rows, columns = self._weights(self)
        L, U = np.abs(self._L.T) * rows, np.abs(self._U) * columns
        limit, order = self._settings.max_multiplier, np.arange(len(U))
        return bool(
            (L.max(axis=1) > limit * L[order, self._rows]).any()
            or (U.max(axis=1) > limit * U[order, self._columns]).any()
        )

    def is_still(self, horizon: float) -> bool:
        state = self.state
        is_zero = np.abs(state.r) <= min(state.noise, SOLVED) * state.terms
        return self._tau < horizon - state.s and bool(is_zero.all())

    def advance(self, horizon: float) -> Step | None:
        w = self.problem.dual(self.state.z)
        self._curvature = self._f.curvature(self._fitted(w))
        responses = np.abs((self._jacobian(w).apply(self._U) * self._U).sum(axis=1))
        self._stiffness = self._curvature * responses
        if (step := super().advance(horizon)) is not None:
            # z starts anew, so that an entry of w that comes back from afar regains its digits.
            self.problem = replace(self.problem, w0=frozen(self.problem.dual(step.end.z)))
            self.state = replace(step.end, z=0 * step.end.z)
        return step

    def _attempt(self, tau: float) -> tuple[Step | None, float]:
        state = self.state
        dual_scale = self.dual_scale or tau * largest(state.r)
        move = np.minimum(state.terms / self._stiffness, dual_scale)
        noise = state.noise * state.terms
        self._units = (1 / tau + self._stiffness) * move + noise / self.problem.tol
        self._is_stale, self._stiff_part = True, 1 / (1 + 1 / (tau * self._stiffness))
        return super()._attempt(tau)

    def _growth(self, rates: Array, duals: Array) -> Array | float:
        """Return the growth of 1 + τgHⱼⱼ since the start, so that one H serves all stages."""
        if not self._clock.is_log:
            return 1.0
        return np.asarray(1 + self._stiff_part * (self._stiffening(rates, duals) - 1))

    def _stiffening(self, rates: Array, duals: Array) -> Array:
        """Return the growth of gHⱼⱼ. It is g in a heavy row, and 1 in one that falls like 1 / s."""
        fitted = np.nan_to_num(self._mirror_rows(duals)) @ self._U.T
        ratios = np.array([self._f.curvature(u) for u in fitted]) / self._curvature
        return np.asarray(np.nan_to_num(rates * ratios).clip(1.0, rates))

    def _damped(self, tau: float, rows: Array) -> Array:
        assert self._system is not None
        return self._system.solve(tau, rows)

    def _targets(self, tau: float, duals: Array) -> tuple[float, float]:
        return self._settings.graded_defect * self.problem.tol, 1.0

    def _terms(self, w: Array) -> Array:
        return self._sizes(w)

    def _linearise(self, w: Array) -> System:
        root = self._f.root(self._fitted(w))
        H = root.T @ root @ self._jacobian(w).gram(self._A)
        rate = self._rates(self._clock.tau * NODES[STAGES // 2, None])
        return GradedSystem(H * (rate / self._stiffening(rate, w[None])).T)

    def _overdamping(self, decay: float) -> float:
        return 1.0

    @property
    def _first_slope(self) -> Array:
        # No step is short enough to follow the decay of what Newton's method left in a stiff row.
        return np.asarray(self._last.slopes[-1] / self._last.clock.rate(self.state.s))
