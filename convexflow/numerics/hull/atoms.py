"""The minimum of γ(x) + τℓ(x) − ⟨w, x⟩, for the gauge γ of a compact set with `support_point`.

With x = Σ μᵢaᵢ over atoms aᵢ of the set, it is τℓ(x) + Σ μᵢ(1 − ⟨w, aᵢ⟩) over μ ≥ 0. At its minimum
W = w − τ∇ℓ(x) has ⟨W, a⟩ ≤ 1 for every atom, with equality on those in use. So the atoms in use are
fitted by non-negative least squares, and the support point of W is the next to bring in. For a loss
that is no quadratic, each of Newton's models is minimised in that way.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from convexflow.errors import ConvergenceError
from convexflow.inputs import Array, largest, norm
from convexflow.losses import Datafit
from convexflow.losses.terms import Metric
from convexflow.numerics.hull.weights import ratio_test
from convexflow.numerics.linalg.qr import UpdatedQR
from convexflow.numerics.newton.escape import has_escape, keeps_falling
from convexflow.numerics.newton.proximal import LEAST_DAMPING, Trial, next_damping, residual_size
from convexflow.numerics.tolerances import DOUBTFUL, FORMULA, ROUNDING, SHORT_SUM, SOLVED
from convexflow.operators import LinearMap

# With k atoms in use, the search ends when the violation has not halved in _PATIENCE·(k + 1) calls.
_PATIENCE = 40
# The factor is renewed after _RENEWAL + k deletions, each of which adds a rounding error to it.
_RENEWAL = 100
# To gather an entry of a dense A reads a cache line, and costs _GATHER times what it does in A·x.
_GATHER = 16
# Each long step of Newton's method divides a slope by about 2.7, so these go far below rounding.
_MAX_MODELS = 200


@dataclass(frozen=True)
class Fit:
    """A non-negative combination x of atoms, with its residual v, and W = w + τ·slope for Aᵀv.

    `support` is σ(W), and `excess` is how far that is above what was asked for and rounding.
    """

    x: Array
    v: Array
    slope: Array
    W: Array
    support: float
    excess: float


class AtomPool:
    """Solves one problem after another for a loss, each from the atoms that the last one used.

    `oracle` maps a flat direction to a flat support point.
    """

    def __init__(self, loss: Datafit, oracle: Callable[[Array], Array]) -> None:
        self._loss, self._oracle = loss, oracle
        n, size = loss.A.shape
        # The atoms in use and their images under A, as rows, and their weights.
        self._atoms, self._images, self._weights = (
            np.zeros((0, size)),
            np.zeros((0, n)),
            np.zeros(0),
        )
        self._factor, self._deletions = UpdatedQR(n), 0
        self._damping = LEAST_DAMPING

    def step(
        self, w: Array, tau: float, slack: float, accuracy: float, models: int | None = None
    ) -> Fit:
        """Return the minimiser, with σ(W) ≤ 1 + slack and each entry of τ∇ℓ(x) to `accuracy`.

        If that takes more than so many `models`, raise `ConvergenceError` and keep the old atoms.
        """
        return self._minimise(w, tau, 1.0, slack, accuracy, models or _MAX_MODELS)

    def lowest(self) -> Fit:
        """Minimise the loss alone over the cone of the atoms, or come near its infimum."""
        A = self._loss.A
        accuracy = SOLVED * largest(A.adjoint(self._loss.force))
        return self._minimise(np.zeros(A.shape[1]), 1.0, 0.0, 0.0, accuracy, _MAX_MODELS)

    @property
    def mass(self) -> float:
        """The sum of the weights, which bounds γ(x)."""
        return float(self._weights.sum())

    @property
    def fitted(self) -> Array:
        return self._weights @ self._images

    def is_stationary(self, slope: Array, v: Array) -> bool:
        """Return whether Aᵀv is rounding, which atoms at a small angle magnify."""
        loss, columns = self._loss, self._loss.A.column_norms
        terms = norm(loss.b) if loss.is_quadratic else residual_size(loss, self.fitted, v)
        if (np.abs(slope) > DOUBTFUL * terms * columns).any():
            return False
        level = max(SHORT_SUM, FORMULA / self._factor.least_sine())
        return bool((np.abs(slope) <= level * terms * columns).all())

    def escapes(self) -> bool:
        """Return whether the loss falls for ever along a combination of the atoms in use."""
        terms, everyone = self._loss.terms, np.ones(len(self._weights), dtype=bool)
        if terms.recession is None:
            return keeps_falling(terms, self.fitted, self.fitted)
        return has_escape(terms.recession, self._images.T, everyone, ~everyone)

    def _minimise(
        self, w: Array, tau: float, level: float, slack: float, accuracy: float, models: int
    ) -> Fit:
        """Minimise level·γ(x) + τℓ(x) − ⟨w, x⟩."""
        loss = self._loss
        if loss.is_quadratic:
            return self._least_squares(None, loss.b, w, tau, level, slack)
        u, start = self.fitted, (self._atoms, self._images, self._weights)
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            for _ in range(models):
                v = loss.terms.residual(u)
                metric = loss.terms.metric(u, v, self._damping)
                target = metric.apply(u) + metric.whiten(v)
                fit = self._least_squares(metric, target, w, tau, level, slack)
                trial = Trial(loss, metric, u, v, fit.x)
                if trial.error < math.inf:
                    defect = loss.A.adjoint(loss.terms.residual(trial.fitted) - fit.v)
                    if tau * largest(defect) <= accuracy or trial.error <= SHORT_SUM * trial.size:
                        return fit
                length = trial.length()
                u, self._damping = u + length * trial.move, next_damping(self._damping, length)
        self._atoms, self._images, self._weights = start
        raise ConvergenceError(
            f"Newton's method on {loss.origin!r} did not converge on the atoms.{loss.terms.advice}"
        )

    def _least_squares(
        self, metric: Metric | None, target: Array, w: Array, tau: float, level: float, slack: float
    ) -> Fit:
        """Take ½‖metric·Ax − target‖² for the loss."""
        A, atoms, images = self._loss.A, list(self._atoms), list(self._images)
        columns = self._images if metric is None else metric.apply(self._images.T).T
        if metric is not None or self._deletions > _RENEWAL + len(atoms):
            self._factor, self._deletions = UpdatedQR.of(columns), 0
        fit = _PricedFit(self._factor, self._weights, target - self._weights @ columns)
        dropped = fit.settle(columns, (level - self._atoms @ w) / tau)
        record, waited, length = math.inf, 0, norm(w)
        while True:
            for position in dropped:
                del atoms[position], images[position]
            self._deletions += len(dropped)
            v = fit.residual if metric is None else metric.adjoint(fit.residual)
            W = w + tau * (slope := A.adjoint(v))
            atom = self._oracle(W) if W.any() else W
            support = float(atom @ W)
            if (excess := support - level - slack) <= 0:
                break
            image = _image(A, atom)
            column = image if metric is None else metric.apply(image)
            # With no gauge the residual of a perfect fit is itself the rounding of the target.
            terms = FORMULA * norm(fit.residual) if level else ROUNDING * norm(target)
            excess -= FORMULA * norm(atom) * length + tau * norm(column) * terms
            record, waited = (excess, 0) if excess < record / 2 else (record, waited + 1)
            if excess <= 0 or waited > _PATIENCE * (len(atoms) + 1):
                break
            if (found := fit.add(column, (support - level) / tau)) is None:
                break
            dropped = found
            atoms.append(atom)
            images.append(image)
        self._atoms = np.array(atoms).reshape(-1, len(w))
        self._images, self._weights = np.array(images).reshape(-1, len(v)), fit.weights
        return Fit(self._weights @ self._atoms, v, slope, W, support, max(excess, 0.0))


def _image(A: LinearMap, atom: Array) -> Array:
    if not A.is_dense or _GATHER * len(used := atom.nonzero()[0]) > len(atom):
        return A.apply(atom)
    return np.asarray(A.columns(used) @ atom[used])


class _PricedFit:
    """The least ½‖r‖² + Σ priceᵢ·weightᵢ over weights ≥ 0, where r = target − Σ weightᵢ·columnᵢ.

    The gain of a column, ⟨column, r⟩ − price, is zero on those in use. r is updated along with the
    weights, so that this holds even where r is far smaller than the target. Each method returns the
    positions that it drops, in turn.
    """

    def __init__(self, factor: UpdatedQR, weights: Array, residual: Array) -> None:
        self._factor, self.weights, self.residual = factor, weights, residual

    def settle(self, columns: Array, prices: Array) -> list[int]:
        """Minimise over the columns in use, with one step of iterative refinement."""
        dropped: list[int] = []
        kept = list(range(len(prices)))
        for _ in range(2):
            for position in self._cancel((columns @ self.residual - prices)[kept]):
                dropped.append(position)
                del kept[position]
        return dropped

    def add(self, column: Array, gain: float) -> list[int] | None:
        """Bring in a column with a positive gain. Return None if that can only be rounding."""
        factor, weight, dropped = self._factor, 0.0, []
        along, remainder, length = factor.split(column)
        if length <= ROUNDING * norm(column) or len(along) == len(column):
            # The column is a combination of the others, and cheaper: it takes the place of one.
            shares = factor.solve(along)
            shares[np.abs(shares) <= SOLVED * largest(shares)] = 0.0
            if not (shares > 0).any():
                return None
            self.weights, weight, spent = ratio_test(self.weights, -shares, math.inf)
            assert spent is not None
            factor.delete(spent)
            dropped.append(spent)
            along, remainder, length = factor.split(column)
        factor.append(along, remainder, length)
        self.weights, gains = np.concatenate([self.weights, [weight]]), np.zeros(factor.count)
        gains[-1] = gain
        return dropped + self._cancel(gains)

    def _cancel(self, gains: Array) -> list[int]:
        """Move the weights until these gains are zero, dropping each one that runs out."""
        factor, dropped = self._factor, []
        while factor.count:
            along = factor.solve(gains, transposed=True)
            self.weights, fraction, spent = ratio_test(self.weights, factor.solve(along))
            self.residual = self.residual - (fraction * along).dot(factor.basis)
            if spent is None:
                break
            factor.delete(spent)
            dropped.append(spent)
            gains = (1 - fraction) * np.concatenate([gains[:spent], gains[spent + 1 :]])
        return dropped
