"""The check of a path against the equations of its flow, whatever computed it.

It reads w and x as a user does, so that an error made in forming w0 + Aᵀz is seen too. The full
form takes every step. The driver's form takes the start, the end and a few steps. It calls an
oracle that is no formula only at the end, and only if each step has cost as much.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from convexflow.errors import AccuracyWarning, ConvergenceError, divert_inaccuracy
from convexflow.flows.problem import Problem
from convexflow.flows.report import Check, allowed
from convexflow.flows.trajectory import Trajectory
from convexflow.inputs import Array, largest, norm, normalized
from convexflow.numerics.tolerances import FEASIBLE, ROUNDING, SHORT_SUM, SOLVED
from convexflow.operators import LinearMap, blocks
from convexflow.potentials.base import domain_of
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.box import is_whole_space
from convexflow.sets.derived.by_support import flat_support_point
from convexflow.sets.description import Cost, describe_set
from convexflow.sets.plan import basis

# x is tested in a second scale if its entries are over _APART times those of a fit by long columns.
_APART = 100.0
# The driver checks 1 + steps // _STEPS_EACH steps, so that its cost is a fixed fraction of theirs.
_STEPS_EACH = 100
# The full check calls the oracles at up to _ORACLE_TIMES times.
_ORACLE_TIMES = 64
# A dense factorisation, of A at rest or within a projection, may take _QR_WORK products.
_QR_WORK = 2**30
# On a polar, w is moved towards x by these fractions of its size, and then shrunk into the set.
_TILTS = (1e-3, 3e-2, 1.0, 30.0)
# Gauss's rule on [0, 1], exact for degree 7. Where x is constant on each step, one point is enough.
_GAUSS = [((t + 1) / 2, weights / 2) for t, weights in map(np.polynomial.legendre.leggauss, (4, 1))]


IS_CHECKED = ContextVar("is_checked", default=True)


@contextmanager
def unchecked() -> Iterator[None]:
    """Leave out the driver's check, for the laws: they name the fault of an oracle behind it."""
    token = IS_CHECKED.set(False)
    try:
        yield
    finally:
        IS_CHECKED.reset(token)


@dataclass(frozen=True)
class Claim:
    """A computed flow up to `horizon`, with its breakpoints, and what it says of itself.

    One that `stays_at_zero` has a w that is all error, and so exposes no face that could be tested.
    Of one that is no mirror flow, only the loss is known to fall.
    """

    problem: Problem
    trajectory: Trajectory
    times: list[float]
    horizon: float
    is_exact: bool
    at_rest: bool
    stays_at_zero: Callable[[], bool]
    is_coarse: bool = False
    is_mirror_flow: bool = True

    def nodes(self) -> Array:
        nodes = np.concatenate([self.trajectory.nodes(), self.times, [self.horizon]])
        return np.unique(nodes[nodes <= self.horizon])


def full_check(claim: Claim, least_residual: Callable[[], Array | None]) -> Check:
    """Check every step. `least_residual` gives the residual at a minimiser, if that is found."""
    nodes = claim.nodes()
    if claim.is_exact and claim.at_rest and claim.horizon:
        # Such a path may be read at any later time.
        nodes = np.append(nodes, 2 * claim.horizon)
    s = np.sort(np.append(nodes, (nodes[:-1] + nodes[1:]) / 2))
    s = s[np.unique(np.linspace(0, len(s) - 1, _ORACLE_TIMES).round().astype(int))]
    return _check(claim, (nodes[:-1], nodes[1:]), s, least_residual)


def cheap_check(claim: Claim) -> Check:
    """Check the start, the end, and the longest of three steps at a few evenly spaced places.

    The exact method has certified each segment, so its path is read only at its end.
    """
    if claim.is_exact:
        return _check(claim, None, np.array([claim.horizon]), None)
    nodes = claim.nodes()
    lengths, count = np.diff(nodes), 1 + len(nodes) // _STEPS_EACH
    firsts = (np.arange(1, 2 * count, 2) * len(lengths)) // (2 * count)
    chosen = [k + int(lengths[k : k + 3].argmax()) for k in firsts if len(lengths)]
    starts, ends = nodes[:-1][chosen], nodes[1:][chosen]
    return _check(claim, (starts, ends), np.unique(np.append(ends, [0.0, claim.horizon])), None)


def _check(
    claim: Claim,
    spans: tuple[Array, Array] | None,
    s: Array,
    least: Callable[[], Array | None] | None,
) -> Check:
    """Check the steps with some starts and ends, and the points at the times s."""
    problem, defect, rise = claim.problem, 0.0, 0.0
    with np.errstate(all="ignore"):
        steps = None if spans is None else _Steps(claim, *spans)
        sizes = largest(problem.w0) if steps is None else steps.size_at(s)
        points = _Points(claim, s, sizes, is_cheap=least is None)
        rest = _or_nan(lambda: points.rest(least and least())) if claim.at_rest else 0.0
        if steps is not None:
            defect, rise = steps.defect, _rise(problem, [points.losses(), *steps.losses])
        defect, gap = (defect, _or_nan(points.gap)) if claim.is_mirror_flow else (math.nan,) * 2
    return Check(defect, gap, rise, rest, problem.tol, claim.is_exact)


def _or_nan(figure: Callable[[], float]) -> float:
    """An oracle that falls short says nothing of the path."""
    try:
        with divert_inaccuracy():
            return figure()
    except (ConvergenceError, AccuracyWarning):
        return math.nan


def _worst(errors: Array | float, sizes: Array | float) -> float:
    """Return the largest errors / sizes. Zero is no error at any size, and NaN is a fault."""
    worst = float(np.max(np.where(errors == 0, 0.0, errors / np.asarray(sizes)), initial=0.0))
    return math.inf if math.isnan(worst) else worst


def _is_finite(problem: Problem) -> bool:
    """Return whether h is finite, so that at rest the gradient is zero."""
    if (K := problem.description.support_of) is not None:
        return describe_set(K).bounded
    return is_whole_space(domain_of(problem.h))


def _outside_range(A: LinearMap, r: Array) -> Array | None:
    """Return the part of r that is orthogonal to the columns of A, unless A is too large."""
    if math.prod(A.shape) * min(A.shape) > _QR_WORK:
        return None
    unit = A.dense() / np.where(A.column_norms > 0, A.column_norms, 1.0)
    Q, R, _ = linalg.qr(unit, mode="economic", pivoting=True)
    Q = Q[:, np.abs(R.diagonal()) > FEASIBLE]
    return np.asarray(r - Q @ (r @ Q))


def _lengths(rows: Array) -> Array:
    return np.array([norm(row) for row in rows])


def _losses(problem: Problem, s: Array, fitted: Array, residuals: Array) -> Array:
    """Return the rows s, ℓ and ‖r‖·‖Ax‖, which is how much a relative error of x can move ℓ."""
    return np.array([s, problem.loss.misfits(fitted), _lengths(residuals) * _lengths(fitted)])


def _rise(problem: Problem, samples: list[Array]) -> float:
    table = np.concatenate(samples, axis=1)
    _, values, terms = table[:, np.argsort(table[0], kind="stable")]
    rises = values - np.minimum.accumulate(values) - SOLVED * np.abs(values)
    # Where the loss hardly falls, x may still err by what tol allows.
    unit = norm(problem.loss.force) ** 2 / problem.loss.stiffness
    floor = terms + problem.tol * unit
    return _worst(np.maximum(rises, 0.0), values[0] - values.min() + floor)


class _Steps:
    """The `defect`, summed over some steps, and the `losses` at the points of their quadrature."""

    def __init__(self, claim: Claim, starts: Array, ends: Array) -> None:
        problem, path, loss = claim.problem, claim.trajectory, claim.problem.loss
        A, (t, weights) = loss.A, _GAUSS[claim.is_exact]
        self.losses: list[Array] = []
        self.defect, self._ends, self._sizes = 0.0, ends, [np.full(1, largest(problem.w0))]
        total, travel = np.zeros(len(problem.w0)), 0.0
        for k in blocks(len(starts), len(t) * max(A.shape)):
            h, count = ends[k] - starts[k], len(starts[k])
            s = (starts[k, None] + h[:, None] * t).ravel()
            fitted = A.apply(path.primal(s).T).T
            residuals = loss.residuals(fitted)
            self.losses.append(_losses(problem, s, fitted, residuals))
            mean = weights @ residuals.reshape(count, len(t), -1)
            before, after = np.split(path.dual(np.append(starts[k], ends[k])), 2)
            before[starts[k] == 0] = problem.w0
            defects = total + np.cumsum(after - before - A.adjoint(mean.T * h).T, axis=0)
            # The terms of entry j of ∫Aᵀr are ‖Aⱼ‖·∫(the terms of r).
            travels = travel + np.cumsum(h * (norm(loss.force) + _lengths(mean)))
            sizes = np.maximum.accumulate(np.abs(after).max(axis=1)).clip(self._sizes[-1][-1])
            terms = sizes[:, None] + travels[:, None] * A.column_norms
            self.defect = max(self.defect, _worst(np.abs(defects), terms))
            self._sizes.append(sizes)
            total, travel = defects[-1], travels[-1]

    def size_at(self, s: Array) -> Array:
        """Return the largest entry of w up to the last end of a step before each time."""
        return np.asarray(np.concatenate(self._sizes)[self._ends.searchsorted(s, side="right")])


class _Points:
    """w and x at rising times, of which the last is the end. `sizes` bound w so far from below."""

    def __init__(self, claim: Claim, s: Array, sizes: Array | float, *, is_cheap: bool) -> None:
        problem, loss, C = claim.problem, claim.problem.loss, claim.problem.set
        self._claim, self._problem, self._s, self._is_cheap = claim, problem, s, is_cheap
        # A step on faces solves over one face, and a projection over the whole set.
        self._may_solve = not is_cheap or not (
            claim.is_exact or claim.is_coarse or (C is not None and basis(C) == "faces")
        )
        self._w, self._x = claim.trajectory.dual(s), claim.trajectory.primal(s)
        self._fitted = loss.A.apply(self._x.T).T
        self._residuals = loss.residuals(self._fitted)
        sizes = np.maximum.accumulate(np.maximum(np.abs(self._w).max(axis=1), sizes))
        self._sizes = np.where(sizes > 0, sizes, sizes[-1] or 1.0)

    def losses(self) -> Array:
        return _losses(self._problem, self._s, self._fitted, self._residuals)

    def gap(self) -> float:
        """Return it by the sharpest oracle that is worth its cost, or NaN if there is none."""
        if not (np.isfinite(self._w).all() and np.isfinite(self._x).all()):
            return math.inf
        gap = self._gap()
        return (
            0.0
            if gap > allowed("gap", self._problem.tol, self._claim.is_exact)
            and self._claim.stays_at_zero()
            else gap
        )

    def _gap(self) -> float:
        h, C = self._problem.description, self._problem.set
        if C is None and h.smooth and h.cost("prox") is not Cost.FORMULA:
            return self._off_mirror()
        if h.cost("prox") is Cost.FORMULA and (C is None or not describe_set(C).iteration):
            return self._off_graph()
        if self._problem.atoms is not None and not self._claim.is_exact:
            return self._gauge_gap(self._problem.atoms)
        # A projection that is no formula may take a dense factorisation.
        is_slow = self._is_cheap or self._claim.is_coarse or self._problem.h.size**3 > _QR_WORK
        if C is not None and (is_slow or basis(C) == "support_point"):
            known = describe_set(C)
            cost = min(known.cost("support"), known.cost("support_point"))
            if cost is Cost.FORMULA and (known.bounded or basis(C) == "support_point"):
                return self._fenchel_gap()
        return self._off_graph(first=-int(self._is_cheap)) if self._may_solve else math.nan

    def _fit_size(self) -> float:
        """Return the size of Ax. An x that fits less than tol of the data may be all error."""
        loss = self._problem.loss
        least = math.sqrt(self._problem.tol) * norm(loss.force) / loss.stiffness
        if not least and (reach := self._claim.horizon * largest(loss.A.column_norms)):
            # With no data, it is one that would move w by as little.
            least = math.sqrt(self._problem.tol) * self._sizes[-1] / reach
        return max(largest(_lengths(self._fitted)), least)

    def _off_graph(self, first: int = 0) -> float:
        """With p = prox_th(x + tw), the pair (p, w + (x − p) / t) is on the graph of ∂h.

        So for t = ‖x‖ / ‖w‖ both are within ‖x − p‖ / ‖x‖ of a pair with no gap. That hides an
        entry of x which is small since its column is long, so a second t takes x in units of Ax.
        """
        h, columns = self._problem.h, self._problem.loss.A.column_norms
        longest = largest(columns)
        fit = self._fit_size() / longest if longest else 0.0
        scales: list[tuple[float, Array | float]] = [(max(largest(self._x), fit) or 1.0, 1.0)]
        if 0 < _APART * fit < scales[0][0]:
            scales.append((fit, columns / longest))
        gap = 0.0
        for length, weights in scales:
            for x, w, t in list(zip(self._x, self._w, length / self._sizes, strict=True))[first:]:
                nearest = h.prox((x + t * w).reshape(h.shape), t).ravel()
                error = largest(weights * (nearest - x)) - SHORT_SUM * largest(x)
                gap = max(gap, error / length)
        return gap

    def _fenchel_gap(self) -> float:
        """Return |σ(n) − ⟨n, y⟩|, for the one y of x and w that is in the set, and the other n."""
        problem, C = self._problem, self._problem.set
        assert C is not None
        members, normals = (self._w, self._x) if problem.is_inverse else (self._x, self._w)
        supports = np.array([C.support(n.reshape(C.shape)) for n in normals])
        longest = largest(problem.loss.A.column_norms)
        length = max(np.abs(self._x).sum(axis=1).max(), self._fit_size() / (longest or 1.0))
        errors = np.abs(supports - np.vecdot(members, normals))
        return _worst(errors, np.abs(supports) + length * self._sizes)

    def _gauge_gap(self, P: ClosedConvexSet) -> float:
        """Return σ_P(w) − 1, or a lower bound on the gap: ⟨u − w, x⟩ for a few u of K = P°."""

        def support(u: Array) -> float:
            return max(float(u @ flat_support_point(P, u)), 1.0) if u.any() else 1.0

        gaps, values, outside = [0.0], [0.0], 0.0
        for x, w, size in zip(self._x, self._w, self._sizes, strict=True):
            outside = max(outside, support(w) - 1)
            for t in _TILTS if x.any() else ():
                u = w + t * size * (x / largest(x))
                values.append(float(u @ x) / support(u))
                gaps.append(values[-1] - float(w @ x))
        least = self._fit_size() / (largest(self._problem.loss.A.column_norms) or 1.0)
        return max(outside, _worst(max(gaps), max(*values, least * self._sizes[-1])))

    def _off_mirror(self) -> float:
        """Return h(x) + h*(w) − ⟨w, x⟩, or NaN for a potential with no formulas for these."""
        h, known = self._problem.h, self._problem.description
        if {known.cost("value"), known.cost("conjugate")} != {Cost.FORMULA}:
            return math.nan
        pairs = zip(self._x.reshape(-1, *h.shape), self._w.reshape(-1, *h.shape), strict=True)
        values = np.array([(h(x), h.conjugate(w), -np.vdot(w, x)) for x, w in pairs])
        terms = np.abs(values).sum(axis=1) + self._sizes * largest(self._x)
        return _worst(np.abs(values.sum(axis=1)), terms)

    def rest(self, least_residual: Array | None) -> float:
        """Return how far a step of projected gradient descent, or a minimiser, moves r."""
        problem, loss, r = self._problem, self._problem.loss, self._residuals[-1]
        data = norm(loss.force)
        noise = SOLVED * data + ROUNDING * loss.stiffness * norm(loss.A.column_norms * self._x[-1])
        # A perfect fit leaves no residual to compare with: there `left` may be tol·‖force‖.
        slack = 0.0 if self._claim.is_exact else problem.tol * data
        is_fit = norm(r) <= noise + slack * (loss.A.shape[0] <= loss.A.shape[1])
        # No step moves r by more than ‖r‖, which spares a projection on the domain.
        left = norm(r) if is_fit and problem.description.operands else self._descent_step()
        if left > noise:
            # A later x is a sum with terms as large as x(0).
            first = self._claim.trajectory.primal(np.zeros(1))[0]
            noise += ROUNDING * loss.stiffness * norm(loss.A.column_norms * first)
            is_fit |= norm(r) <= noise
        # A small gradient may still be that of a long way, as between two columns that are nearly
        # equal. For a finite h, the residual of a minimiser is orthogonal to all columns.
        is_doubtful = _is_finite(problem) and left > SOLVED * norm(r) and not is_fit
        if is_doubtful and (unfit := _outside_range(loss.A, r)) is not None:
            left, slack = norm(r - unfit), slack * (norm(unfit) <= noise)
        if least_residual is not None:
            left = np.fmax(left, norm(r - least_residual))
        floor = (noise + slack) / allowed("rest", problem.tol, self._claim.is_exact)
        return left if math.isnan(left) else _worst(left, norm(r) + floor)

    def _descent_step(self) -> float:
        """Any d that keeps x in the domain moves r by min(⟨r, Ad⟩ / ‖Ad‖, ‖Ad‖) downhill."""
        problem, loss, x, r = self._problem, self._problem.loss, self._x[-1], self._residuals[-1]
        A, columns = loss.A, np.where(loss.A.column_norms > 0, loss.A.column_norms, 1.0)
        slopes = A.adjoint(r) / columns
        if _is_finite(problem):
            slope, gain = norm(slopes), norm(A.apply(slopes / columns))
            return max(largest(slopes), slope * (slope / gain) if gain else 0.0)
        if problem.atoms is not None:
            gradient = A.adjoint(r)
            move = A.apply(flat_support_point(problem.atoms, gradient)) if gradient.any() else 0 * r
            return max(float(r @ normalized(move)), 0.0)
        domain = domain_of(problem.h)
        known, longest = describe_set(domain), largest(columns)
        is_quick = not problem.is_inverse and known.cost("project") is Cost.FORMULA
        if not is_quick and known.bounded and known.cost("support_point") is Cost.FORMULA:
            points = [domain.support_point((slopes * columns).reshape(domain.shape))]
        elif is_quick or self._may_solve:
            steps = slopes / columns, slopes * (columns / longest) / longest
            points = [domain.project((x + d / loss.stiffness).reshape(domain.shape)) for d in steps]
        else:
            return math.nan
        left = 0.0
        for point in points:
            move = A.apply(point.ravel() - x)
            if length := norm(move):
                left = max(left, min(float(r @ (move / length)), loss.stiffness * length))
        return left
