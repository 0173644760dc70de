"""The distances between two paths in the main theorem of Berthier and Pillaud-Vivien."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.sparse.linalg import LinearOperator, lsqr

from convexflow.errors import warn_inaccurate
from convexflow.flows.path import Path, solution_of
from convexflow.flows.problem import Problem
from convexflow.inputs import Array, largest
from convexflow.operators import blocks
from convexflow.sets.description import describe_set

# Gauss's rule on [0, 1].
_POINTS, _WEIGHTS = (np.array(leggauss(8)) + np.array([[1.0], [0.0]])) / 2
# A piece is halved until its integral changes by ≤ _CHANGE·(the whole integral), at most _HALVINGS
# times. That is ample at the kinks of the absolute value in the loss.
_CHANGE = 1e-6
_HALVINGS = 10
# The grid may rank the peaks of ‖Δw‖ wrongly, so the highest _PEAKS are all refined.
_PEAKS = 8
# Each refinement is 4 times finer, so a peak is located to 4^−_ZOOMS ≈ 1e-3 of the grid.
_ZOOMS = 5
# Unit columns are dependent if σ_min ≤ _SINGULAR·σ_max: M is then singular to rounding.
_SINGULAR = 1e-8
# Up to _DENSE_COLUMNS columns the singular values take seconds. Beyond, LSQR seeks a null vector.
_DENSE_COLUMNS = 2000
# LSQR solves Bu = Bv to the relative residual _RESIDUAL. If the columns are independent, that
# leaves an error of at most _RESIDUAL / _SINGULAR = 1e-6.
_RESIDUAL = 1e-14
# So for a Gaussian v, ‖u − v‖∞ > _NULL_PART shows a part in the null space.
_NULL_PART = 1e-4

# From x on two paths, with a column for each time, to a row of integrands for each time.
_Integrand = Callable[[Array, Array], Array]


def distances(path: Path, limit: Path, horizon: float) -> tuple[float, float, float]:
    """Return max ‖Δw‖, the norm of Δ∇ℓ in L²(s ds), and that of Δℓ in L¹(s ds), up to `horizon`."""
    edges = _edges(path, limit, horizon)
    starts, lengths = edges[:-1], np.diff(edges)
    grid = np.append((starts[:, None] + lengths[:, None] * np.arange(8) / 8).ravel(), horizon)
    loss = solution_of(path).problem.loss
    unit = (largest(loss.force) or 1.0) * (loss.A.norm or 1.0)

    def integrand(x: Array, y: Array) -> Array:
        if loss.is_quadratic:
            change, middle = loss.A.apply(x - y), loss.A.apply((x + y) / 2) - loss.b[:, None]
            gap = (change * middle).sum(axis=0)
        else:
            first, second = loss.A.apply(x).T, loss.A.apply(y).T
            change = (loss.residuals(first) - loss.residuals(second)).T
            gap = loss.misfits(first) - loss.misfits(second)
        return np.column_stack([((loss.A.adjoint(change) / unit) ** 2).sum(axis=0), np.abs(gap)])

    gradient, value = _integrate(path, limit, edges, integrand)
    return _largest_distance(path, limit, grid), unit * math.sqrt(gradient), float(value)


def primal_distance(path: Path, limit: Path, horizon: float) -> float:
    """Return the norm of Δx in L²(s ds), up to `horizon`."""
    loss = solution_of(path).problem.loss
    unit = (largest(loss.force) or 1.0) / (loss.A.norm or 1.0)

    def integrand(x: Array, y: Array) -> Array:
        return np.asarray((((x - y) / unit) ** 2).sum(axis=0)[:, None])

    return unit * math.sqrt(_integrate(path, limit, _edges(path, limit, horizon), integrand)[0])


def has_unique_primal(problem: Problem) -> bool:
    """Return whether the loss is a quadratic with M invertible, on the space that x is in."""
    A, C = problem.loss.A, problem.set
    form = None if C is None or problem.is_inverse else describe_set(C).spectral
    # On a set of symmetric matrices, that space has one coordinate for each pair of entries.
    # Column j of the matrix to test is the sum of the columns first[j] and second[j] of A.
    first = second = np.arange(A.shape[1])
    if form is not None and not form.singular:
        places, upper = first.reshape(problem.shape), np.triu_indices(problem.shape[0])
        first, second = places[upper], places.T[upper]
    if not problem.loss.is_quadratic or A.shape[0] < len(first):
        return False
    lengths = A.column_norms[first] + A.column_norms[second]
    if not lengths.all():
        return False

    def apply(v: Array) -> Array:
        x = np.zeros((A.shape[1], *v.shape[1:]))
        x[first] += (v.T / lengths).T
        x[second] += (v.T / lengths).T
        return A.apply(x)

    def adjoint(z: Array) -> Array:
        w = A.adjoint(z)
        return np.asarray((w[first] + w[second]) / lengths)

    if len(first) <= _DENSE_COLUMNS:
        values = np.linalg.svd(apply(np.eye(len(first))), compute_uv=False)
        return bool(values[-1] > _SINGULAR * values[0])
    # The solution of least norm of Bu = Bv is v, less its part in the null space of B.
    v = np.random.default_rng(0).standard_normal(len(first))
    B = LinearOperator((A.shape[0], len(v)), apply, adjoint, dtype=float)
    u, status = lsqr(B, apply(v), atol=0, btol=_RESIDUAL, conlim=1 / _SINGULAR)[:2]
    is_found = largest(u - v) <= _NULL_PART
    if status == 7 and not is_found:  # The iterations ran out.
        warn_inaccurate("Whether M is invertible could not be decided, so primal_error is NaN.")
    return is_found


def _edges(path: Path, limit: Path, horizon: float) -> Array:
    """Return the steps and jumps of both paths. Between them each integrand varies slowly."""
    marks = [
        mark for one in (path, limit) for mark in (one.times, solution_of(one).trajectory.nodes())
    ]
    return np.unique(np.minimum(np.concatenate([*marks, [horizon]]), horizon))


def _integrate(path: Path, limit: Path, edges: Array, integrand: _Integrand) -> Array:
    """Return the integral of each column against s ds."""
    starts, lengths = edges[:-1], np.diff(edges)
    coarse = _pieces(path, limit, starts, lengths, integrand)
    totals = np.zeros(coarse.shape[1])
    for _ in range(_HALVINGS):
        starts, lengths = np.append(starts, starts + lengths / 2), np.tile(lengths / 2, 2)
        halves = _pieces(path, limit, starts, lengths, integrand)
        fine = halves[: len(coarse)] + halves[len(coarse) :]
        is_open = (np.abs(fine - coarse) > _CHANGE * (totals + fine.sum(axis=0))).any(axis=1)
        totals += fine[~is_open].sum(axis=0)
        both = np.tile(is_open, 2)
        starts, lengths, coarse = starts[both], lengths[both], halves[both]
        # Where the paths agree to rounding, every piece would split for ever.
        if not 0 < len(starts) <= 4 * len(edges):
            break
    return np.asarray(totals + coarse.sum(axis=0))


def _pieces(path: Path, limit: Path, starts: Array, lengths: Array, integrand: _Integrand) -> Array:
    """Return the integrals over each piece, as its row."""
    times = (starts[:, None] + lengths[:, None] * _POINTS).ravel()
    rows = []
    for block in blocks(len(times), max(solution_of(path).problem.loss.A.shape)):
        x, y = (solution_of(one).trajectory.primal(times[block]).T for one in (path, limit))
        rows.append(integrand(x, y))
    weighted = (np.concatenate(rows) * times[:, None]).reshape(len(starts), len(_POINTS), -1)
    return np.asarray(lengths[:, None] * (_WEIGHTS @ weighted))


def _largest_distance(path: Path, limit: Path, grid: Array) -> float:
    def measure(times: Array) -> Array:
        lengths = np.empty(len(times))
        for block in blocks(len(times), len(solution_of(path).problem.w0)):
            change = solution_of(path).trajectory.dual(times[block]) - solution_of(
                limit
            ).trajectory.dual(times[block])
            scale = largest(change) or 1.0
            lengths[block] = scale * np.linalg.norm(change / scale, axis=1)
        return lengths

    values = measure(grid)
    padded = np.pad(values, 1)
    peaks = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    peaks = peaks[np.argsort(values[peaks])[-_PEAKS:]]
    low, high = grid[np.maximum(peaks - 1, 0)], grid[np.minimum(peaks + 1, len(grid) - 1)]
    best, rows = float(values.max()), np.arange(len(peaks))
    for _ in range(_ZOOMS):
        times = np.linspace(low, high, 9, axis=1)
        values = measure(times.ravel()).reshape(times.shape)
        best, top = max(best, float(values.max())), values.argmax(axis=1)
        low, high = times[rows, np.maximum(top - 1, 0)], times[rows, np.minimum(top + 1, 8)]
    return best
