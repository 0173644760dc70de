"""The problem in the units of the steps, and the fit of its data by a few columns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from convexflow.errors import ConvergenceError
from convexflow.flows.problem import Problem
from convexflow.inputs import Array, Indices, Mask, largest, norm
from convexflow.losses.terms import Metric
from convexflow.numerics.hull.weights import NonNegativeFit
from convexflow.numerics.newton.bounded import BoundedNewton, Columns, factor_cost
from convexflow.numerics.newton.curvature import Curvature
from convexflow.numerics.tolerances import ROUNDING, TIE
from convexflow.operators import LinearMap
from convexflow.sets.groups import Groups

# A unit column within _DEPENDENT of a span is in it: the rounding of two passes of Gram–Schmidt.
_DEPENDENT = 1e-14
# The floor of the curvature in a Jacobian, as in the fit.
_DAMPING = 1e-10
# From a fit nearby, Newton's method takes at most _WHOLE_STEPS steps to one whose square is
# rounding. They serve where a factor costs no more gradients than that.
_WHOLE_STEPS = 7


@dataclass(frozen=True)
class Fit:
    """The fit by the rows of `normals`, with `weights` λ, and by the free columns, with `free`.

    `terms` is the size of the terms of the residual.
    """

    normals: Array
    weights: Array
    free: Array
    residual: Array
    terms: float

    @property
    def contributions(self) -> Array:
        """λ_g‖c_g‖: what each group adds to the fit."""
        return np.asarray(self.weights * np.sqrt(np.vecdot(self.normals, self.normals)))


class Span(ABC):
    """The flow ξ′ = residual, u = u0 + Bᵀξ, on unit balls laid end to end.

    z = length·expand(ξ) and s = clock·t. These units give ‖residual‖ = 1 at x = 0, and ‖B_g‖ ≤ 1
    for each group. If ξ gains rows, an earlier one is continued by zeros. A group of radius 0 is
    not penalised, and its u stays 0.
    """

    def __init__(self, problem: Problem, groups: Groups) -> None:
        self._loss, self._A, self._groups = problem.loss, problem.loss.A, groups
        self.tol = problem.tol
        self.radii = radii = np.repeat(groups.radii, groups.sizes)
        inverses = np.divide(1.0, radii, out=np.zeros(len(radii)), where=radii > 0)
        self.margins = inverses * (0.0 if groups.margins is None else groups.margins[groups.order])
        self.balls = Groups(groups.sizes, groups.radii, np.arange(len(radii)))
        columns = self._A.column_norms[groups.order] * inverses
        self.length = 1 / (largest(self.balls.norms(columns)) or 1.0)
        self.size = norm(problem.loss.force) or 1.0
        self.clock, self._unit = self.length / self.size, self.size / problem.loss.stiffness
        self.column_norms, self._scales = self.length * columns, self.length * inverses
        self.u0 = problem.w0[groups.order] * inverses
        self._free = groups.order[radii == 0]

    @property
    @abstractmethod
    def rows(self) -> int:
        """The entries of ξ."""

    @abstractmethod
    def columns(self, members: Indices) -> Array:
        """Return some columns of B, as rows. ξ may gain entries by that."""

    @abstractmethod
    def image(self, xi: Array) -> Array:
        """Return Bᵀξ, for a vector or for each row of a matrix."""

    @abstractmethod
    def expand(self, xi: Array) -> Array:
        """Return the vector of the data's space that has these coefficients."""

    @abstractmethod
    def fit(self, normals: Array, near: Fit) -> Fit:
        """Return the fit with weights of any sign, from one that is `near`."""

    @abstractmethod
    def first_fit(self, normals: Array, weights: Array, most_entries: int) -> tuple[Mask, Fit]:
        """Return which normals the fit with λ ≥ 0 uses, and that fit by them alone.

        It takes those with positive `weights` first, and another only if that lowers the loss by
        more than rounding. So of two equal groups one is used, and it stays the same one.
        """

    def linearised(self, fit: Fit) -> tuple[Metric, Array]:
        """Return a root of the Hessian in ξ, and the rows of all that the fit is free to move."""
        return Metric(np.ones(len(fit.residual))), fit.normals

    def response(self, fit: Fit) -> Callable[[Array], Array]:
        """Return the map from moves of the fitted values to those of minus the residual."""
        return lambda moves: moves

    def way_left(self, velocity: Array) -> float:
        """Bound ‖r − least r‖ below by ‖g‖² / ‖Ag‖, for the slopes g of columns of length 1."""
        used = np.flatnonzero(self.column_norms)
        slopes, entries = velocity[used] / self.column_norms[used], self._groups.order[used]
        x = np.zeros(len(self.u0))
        x[entries] = slopes / self._A.column_norms[entries]
        return float(slopes @ slopes) / (norm(self._A.apply(x)) or 1.0)

    def excess(self, dual: Array) -> Array:
        """Return the part beyond the ℓ1 weights."""
        return np.asarray(dual - dual.clip(-self.margins, self.margins))

    def point(self, members: Indices, values: Array, free: Array) -> Array:
        """Return x, from the λ_g u_g of the groups in use."""
        x = np.zeros(len(self.u0))
        x[self._groups.order[members]] = self._unit * self._scales[members] * values
        x[self._free] = self._free_part(x, free)
        return x

    def _free_part(self, x: Array, free: Array) -> Array:
        return self._unit * free


class QuadraticSpan(Span):
    """z never leaves the span of b and of the columns that have been in use, and ξ is in a basis.

    The free columns are projected out.
    """

    def __init__(self, problem: Problem, groups: Groups) -> None:
        super().__init__(problem, groups)
        self._b, free = problem.loss.b, self._A.columns(self._free)
        self._excluded = _new_directions(np.zeros((0, len(self._b))), free)
        lengths = np.where(free.any(axis=0), self._A.column_norms[self._free], 1.0)
        self._free_fit = np.linalg.pinv(self._excluded @ free / lengths) / lengths[:, None]
        self._is_held = np.zeros(len(self.u0), dtype=bool)
        self._basis, self._B = np.zeros((0, len(self._b))), np.zeros((0, len(self.u0)))
        self._extend(self._b[:, None])

    @property
    def rows(self) -> int:
        return len(self._basis)

    def columns(self, members: Indices) -> Array:
        if len(new := members[~self._is_held[members]]):
            self._is_held[new] = True
            self._extend(self._A.columns(self._groups.order[new]))
        return np.ascontiguousarray(self._B[:, members].T)

    def _extend(self, columns: Array) -> None:
        directions = _new_directions(np.vstack([self._excluded, self._basis]), columns)
        if len(directions):
            rows = self._A.adjoint(directions.T).T[:, self._groups.order] * self._scales
            self._basis, self._B = np.vstack([self._basis, directions]), np.vstack([self._B, rows])
        self._target = self._basis @ self._b / self.size

    def image(self, xi: Array) -> Array:
        return xi @ self._B[: xi.shape[-1]]

    def expand(self, xi: Array) -> Array:
        return xi @ self._basis[: xi.shape[-1]]

    def fit(self, normals: Array, near: Fit | None = None) -> Fit:
        weights = np.zeros(0)
        if len(normals):
            _, solution, failed = lapack.dgels(normals.T, self._target)
            weights = solution[: len(normals)]
            if failed or not np.isfinite(weights).all():
                raise ConvergenceError("the groups in use have become dependent")
        return Fit(normals, weights, weights[:0], self._target - weights @ normals, 1.0)

    def first_fit(self, normals: Array, weights: Array, most_entries: int) -> tuple[Mask, Fit]:
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        units, fit = normals / np.where(lengths > 0, lengths, 1.0), NonNegativeFit(self._target)
        used: list[int] = []
        for _ in range(most_entries + 1):
            slopes, noise = units @ fit.residual, ROUNDING * (1 + fit.weights.sum())
            if slopes.max(initial=0.0) <= noise:
                chosen = np.isin(np.arange(len(units)), np.array(used)[fit.weights > noise])
                return chosen, self.fit(normals[chosen])
            preferred = slopes * (weights > 0)
            used.append(int((preferred if preferred.max() > noise else slopes).argmax()))
            for spent in fit.add(units[used[-1]]):
                del used[spent]
        raise ConvergenceError("the fit on a face did not settle")

    def _free_part(self, x: Array, free: Array) -> Array:
        if not len(self._free):
            return free
        return np.asarray(self._free_fit @ (self._excluded @ (self._b - self._A.apply(x))))


class GeneralSpan(Span):
    """ξ has an entry for each row of the data, and each fit is by Newton's method."""

    def __init__(self, problem: Problem, groups: Groups) -> None:
        super().__init__(problem, groups)
        self._free_rows = np.ascontiguousarray(self._A.columns(self._free).T)
        self._free_values = np.zeros(len(self._free))
        # Of free columns that depend on each other, as the intercepts of classes do, not all move.
        self._free_used = np.zeros(len(self._free), dtype=bool)
        self._curvature, self._is_small = Curvature(), False
        self._held = np.zeros(0, dtype=np.intp), np.zeros((0, self.rows))

    @property
    def rows(self) -> int:
        return self._A.shape[0]

    def columns(self, members: Indices) -> Array:
        """Those of the last face are kept: a column of a tall A in C order is slow to read."""
        last, kept = self._held
        is_old, rows = np.isin(members, last), np.empty((len(members), self.rows))
        rows[is_old], new = kept[last.searchsorted(members[is_old])], members[~is_old]
        rows[~is_old] = (self._A.columns(self._groups.order[new]) * self._scales[new]).T
        self._held = members, rows
        return rows

    def image(self, xi: Array) -> Array:
        return np.asarray(self._A.adjoint(xi.T).T[..., self._groups.order] * self._scales)

    def expand(self, xi: Array) -> Array:
        return xi

    def fit(self, normals: Array, near: Fit) -> Fit:
        if self._is_small and (fit := self._polished(normals, near)) is not None:
            return fit
        return self._solved(normals, near.weights, near.free, -np.inf, np.ones(len(normals), bool))

    def _polished(self, normals: Array, near: Fit) -> Fit | None:
        """Return the fit if whole Newton steps reach it, at a third of the cost of guarded ones."""
        terms = self._loss.terms
        rows = np.vstack([normals, self._free_rows]) if len(self._free) else normals
        values = self._unit * np.append(near.weights, near.free)
        used = np.append(np.ones(len(normals), bool), self._free_used)
        moving, size = rows if used.all() else rows[used], np.inf
        for _ in range(_WHOLE_STEPS if len(moving) else 0):
            with np.errstate(all="ignore"):
                v = terms.residual(u := values @ rows)
                gram = moving @ (bent := terms.bend(u, v, moving.T))
            triangle, step, failed = lapack.dposv(gram, moving @ v)
            last, size = size, largest(step @ moving) / terms.unit
            is_poor = failed or (triangle.diagonal() ** 2 < TIE * gram.diagonal()).any()
            if is_poor or not size < last:
                break
            values[used] += step
            if size**2 <= ROUNDING:
                weights, free = np.split(values / self._unit, [len(normals)])
                return Fit(normals, weights, free, (v - bent @ step) / self.size, near.terms)
        return None

    def first_fit(self, normals: Array, weights: Array, most_entries: int) -> tuple[Mask, Fit]:
        self._curvature = Curvature()
        fit = self._solved(normals, weights.clip(0.0), self._free_values, 0.0, weights > 0)
        self._curvature, used = Curvature(), fit.weights > 0
        self._is_small = factor_cost(self._loss.terms, LinearMap(normals.T)) <= _WHOLE_STEPS
        return used, replace(fit, normals=normals[used], weights=fit.weights[used])

    def _solved(self, normals: Array, weights: Array, free: Array, low: float, used: Mask) -> Fit:
        count, rows = len(normals), np.vstack([normals, self._free_rows])
        face = Columns(
            LinearMap(rows.T), np.arange(len(rows)), self._unit * np.append(weights, free),
            np.append(np.full(count, low), np.full(len(free), -np.inf)), np.full(len(rows), np.inf),
            np.append(used, self._free_used), np.zeros(self.rows), np.zeros(self.rows),
        )  # fmt: skip
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            (newton := BoundedNewton(self._loss, face, self._curvature)).solve()
        weights, self._free_values = np.split(face.values / self._unit, [count])
        self._free_used = face.used[count:]
        return Fit(
            normals, weights, self._free_values, newton.v / self.size, newton.size / self.size
        )

    def linearised(self, fit: Fit) -> tuple[Metric, Array]:
        metric = self._loss.terms.metric(*self._raw(fit), _DAMPING)
        metric = replace(metric, scales=metric.scales / np.sqrt(self._loss.stiffness))
        return metric, np.vstack([fit.normals, self._free_rows[self._free_used]])

    def response(self, fit: Fit) -> Callable[[Array], Array]:
        loss, (u, v) = self._loss, self._raw(fit)
        return lambda moves: loss.terms.bend(u, v, moves) / loss.stiffness

    def _raw(self, fit: Fit) -> tuple[Array, Array]:
        """Return the fitted values and the residual, in the units of the loss."""
        fitted = fit.weights @ fit.normals + fit.free @ self._free_rows
        return self._unit * fitted, self.size * fit.residual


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
