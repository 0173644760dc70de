"""Newton's method on the graph of ∂h, for columns of very different lengths.

Each y gives the point u = prox(y) and its subgradient (y − u) / c. An implicit step is a root in
(y, d) of the tilt slope + Bᵀd − (y − u) / c and of the misfit target − Bu − d, where the rows of
equalities have no d. Any c will do, so it is chosen for ‖y‖ ≈ ‖u‖, which keeps all digits of u.
The method of multipliers loses them: a short column needs a large c, and a long one magnifies the
rounding that comes of it. But it converges from anywhere, so it starts the steps that fail here.
"""

import math
from contextlib import suppress

import numpy as np
from scipy.linalg import qr, solve_triangular

from convexflow.deadline import check_time
from convexflow.inputs import EPSILON, Array, largest, norm
from convexflow.numerics.proximal.model import MARGIN, Model, Prox
from convexflow.numerics.proximal.solver import ProximalSolver, Solution
from convexflow.numerics.tolerances import DOUBTFUL, FORMULA, ROUNDING, SOLVED, TIE

# A move above _POOR·(the last move) calls for a new Jacobian, of which a solve takes _JACOBIANS.
_POOR = 0.1
_JACOBIANS = 4
# Moves that shrink by _POOR reach rounding within _STEPS steps.
_STEPS = 16
# The step of the prox, and its Jacobian, are kept while the ideal step is within this factor.
_KEPT = 4.0
# Central differences have the length _DIFFERENCE·‖y‖, about ∛ε, or less beside a kink.
_DIFFERENCE = 1e-5


def _jacobian(prox: Prox, y: Array, u: Array, step: float, size: float) -> tuple[Array, float]:
    """Return the Jacobian of u = prox(y) and its error, by differences on the scale of `size`."""

    def around(move: Array) -> tuple[Array, Array]:
        check_time()
        return prox(y + move, step), prox(y - move, step)

    length, probes = _DIFFERENCE, 2 * size * np.random.default_rng(0).standard_normal((2, len(y)))
    while length > SOLVED:
        # A second difference is about length² on a curve, and length across a kink.
        bend = max(norm(np.add(*around(length * probe)) - 2 * u) for probe in probes)
        if bend <= MARGIN * size * math.sqrt(EPSILON * length):
            break
        length /= 10
    moves = length * size * np.eye(len(y))
    J = np.array([np.subtract(*around(move)) for move in moves]) / (2 * length * size)
    return (J + J.T) / 2, 4 * max(norm(J - J.T), EPSILON / length)


class Tangent:
    """Newton's system at one y. With J = VΛVᵀ the unknown is q, for δu = V√Λ·q.

    It minimises ‖misfit − Bδu‖² + ⟨q, (I − Λ)q⟩ / c − 2⟨tilt, δu⟩ under the equalities, by a QR
    factorisation: normal equations would square the ratio of the columns.
    """

    def __init__(self, model: Model, y: Array, u: Array, step: float) -> None:
        J, error = np.diag(1.0 * (y == u)), ROUNDING
        for piece in model.pieces:
            k, size = piece.span, norm(y[piece.span]) or norm(y) or norm(model.target) or 1.0
            J[k, k], found = _jacobian(piece.prox, y[k], u[k], step, size)
            error = max(error, found)
        values, vectors = np.linalg.eigh(J)
        kept = values > error
        values = np.where(values > 1 - error, 1.0, values)[kept]
        self._roots, self._bends = vectors[:, kept] * np.sqrt(values), np.diag(np.sqrt(1 - values))
        self._B, self._n = model.B.dense(), model.n
        self._fitted, bound = np.split(self._B @ self._roots, [model.n])
        left, values, right = np.linalg.svd(bound)
        rank = int((values > error).sum())
        self._mend, free = right[:rank].T / values[:rank] @ left[:, :rank].T, right[rank:].T
        # Where neither the loss nor a curve holds u, it stays.
        held = np.vstack([self._fitted, self._bends]) @ free
        values, right = np.linalg.svd(held, full_matrices=False)[1:]
        self._free, self._c = free @ right[values > min(error, TIE)].T, math.nan

    def step(self, c: float, tilt: Array, misfit: Array) -> tuple[Array, Array]:
        """Return the moves of y and of d."""
        n, roots, free = self._n, self._roots, self._free
        if c != self._c:
            self._c, self._rows = c, np.vstack([self._fitted, self._bends / math.sqrt(c)])
            self._Q, self._R = qr(self._rows @ free, mode="economic", check_finite=False)
        q, pull = self._mend @ misfit[n:], tilt @ roots
        left = np.append(misfit[:n], np.zeros(len(q))) - self._rows @ q
        if free.size:
            t = left @ self._Q + solve_triangular(self._R, pull @ free, "T", check_finite=False)
            q += free @ solve_triangular(self._R, t, check_finite=False)
            left -= self._Q @ t
        in_d, in_u = np.append(left[:n], -(pull + left @ self._rows) @ self._mend), roots @ q
        in_y = in_u + c * (tilt + in_d @ self._B)
        # δu = Jδy has more digits, where J is not small.
        return in_y + in_u - roots @ (in_y @ roots), in_d


class GraphSolver:
    """A `ProximalSolver` for a dense B. It leaves a prox that proves inexact to that one."""

    def __init__(self, model: Model) -> None:
        self._model, self._safe = model, ProximalSolver(model)
        self._B = model.B.dense()
        self._magnitudes = np.abs(self._B)
        self._probe = np.random.default_rng(0).standard_normal(self._B.shape[1])
        self._tangent: Tangent | None = None
        self._step = 0.0

    def solve(
        self, w: Array, tau: float, accuracy: float, guess: tuple[Array, Array] | None = None
    ) -> Solution:
        """Return what `ProximalSolver.solve` does."""

        def newton(start: tuple[Array, Array] | None) -> Solution | None:
            if start is not None and self._model.precision <= ROUNDING:
                with suppress(np.linalg.LinAlgError):
                    return self._newton(w, tau, accuracy, start)
            self._tangent = None
            return None

        if found := newton(guess):
            return found
        rough = self._safe.solve(w, tau, accuracy, guess)
        return newton((rough.state, rough.shift)) or rough

    def _newton(
        self, w: Array, tau: float, accuracy: float, guess: tuple[Array, Array]
    ) -> Solution | None:
        """Return the step if whole Newton steps reach it. y is moved, and never formed again."""
        model, B, n = self._model, self._B, self._model.n
        unit = tau * model.sigma
        weight = unit * model.sigma
        slope, (u, d) = model.slope(w) / weight, model.unpacked(guess, unit)
        force, size = slope + d @ B, max(norm(u), norm(model.target))
        load = norm(force) + DOUBTFUL * norm(self._terms(slope, d))
        if not 0 < (ideal := size / (load * weight or math.inf)) < math.inf:
            return None
        if not ideal / _KEPT < self._step < _KEPT * ideal:
            self._step, self._tangent = ideal, None
        c, last, jacobians = self._step * weight, math.inf, 0
        y = u + c * force
        for count in range(_STEPS):
            u = model.prox(y, self._step)
            tilt, misfit = slope + d @ B - (y - u) / c, model.target - B @ u
            misfit[:n] -= d[:n]
            size = norm(y) + norm(model.target)
            terms = size / c + self._terms(slope, d)
            backward = max(norm(misfit) / size, largest(tilt / terms))
            if self._tangent is None:
                self._tangent, jacobians = Tangent(model, y, u, self._step), jacobians + 1
            in_y, in_d = self._tangent.step(c, tilt, misfit)
            error, move = max(norm(in_d[:n]), norm(misfit)), norm(in_y)
            # A tilt on a short column moves the fit as much as a larger one on a long column.
            drift = norm(tilt / model.column_norms)
            is_near = count and n == len(d) and max(error, drift) * unit <= accuracy
            if is_near or backward <= (MARGIN * EPSILON if move > _POOR * last else FORMULA):
                x, d = model.point(u), d + in_d
                felt = norm(in_d[:n] @ B[:n]) + EPSILON * norm(terms)
                noise = EPSILON * (size + self._response(self._tangent, c, terms))
                error = max(error, noise)
                return Solution(
                    x, d[:n] * unit, np.append(u, d[n:] * weight), error * unit,
                    noise * unit, 2 * weight * norm(tilt + in_d @ B) * norm(u), 0 * x,
                    min(felt / error, 1.0),
                )  # fmt: skip
            if not move < norm(y) or (move > _POOR * last and jacobians == _JACOBIANS):
                break
            if move > _POOR * last:
                self._tangent, last = None, math.inf
            else:
                y, d, last = y + in_y, d + in_d, move
        self._tangent = None
        return None

    def _response(self, tangent: Tangent, c: float, terms: Array) -> float:
        """Return how far a tilt of that size moves d. The tangent may miss the shortest columns."""
        lengths = self._model.column_norms
        in_d = tangent.step(c, self._probe * terms, 0 * self._model.target)[1]
        return norm(in_d[: self._model.n]) + norm((terms / lengths)[lengths < DOUBTFUL])

    def _terms(self, slope: Array, d: Array) -> Array:
        return np.asarray(np.abs(slope) + np.abs(d) @ self._magnitudes)
