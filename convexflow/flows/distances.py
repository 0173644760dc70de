"""The three distances between two paths in the main theorem of Berthier and Pillaud-Vivien."""

import math

import numpy as np
from numpy.polynomial.legendre import leggauss

from convexflow.flows.path import Path, solution_of
from convexflow.inputs import Array, largest
from convexflow.operators import blocks

# Gauss's rule on [0, 1].
_POINTS, _WEIGHTS = (np.array(leggauss(8)) + np.array([[1.0], [0.0]])) / 2
# A piece is halved until that changes its integral by less than this much of the whole. The
# absolute value in the loss has kinks, where this many halvings are ample.
_CHANGE = 1e-6
_HALVINGS = 10
# The grid may rank the peaks of ‖Δw‖ wrongly, so this many of the highest are refined.
_PEAKS = 8
# Each refinement is 4 times finer, so this many locate a peak to 1e-3 of the grid.
_ZOOMS = 5


def distances(path: Path, limit: Path, horizon: float) -> tuple[float, float, float]:
    """Return max ‖Δw‖, the norm of Δ∇ℓ in L²(s ds), and that of Δℓ in L¹(s ds), up to `horizon`."""
    # Between the steps and jumps of both paths, each integrand is smooth and varies slowly.
    marks = [
        mark for one in (path, limit) for mark in (one.times, solution_of(one).trajectory.nodes())
    ]
    edges = np.unique(np.minimum(np.concatenate([*marks, [horizon]]), horizon))
    starts, lengths = edges[:-1], np.diff(edges)
    grid = np.append((starts[:, None] + lengths[:, None] * np.arange(8) / 8).ravel(), horizon)
    dual = _largest_distance(path, limit, grid)

    loss = solution_of(path).problem.loss
    unit = (largest(loss.force) or 1.0) * (loss.A.norm or 1.0)
    coarse, totals = _integrals(path, limit, starts, lengths, unit), np.zeros(2)
    for _ in range(_HALVINGS):
        starts, lengths = np.append(starts, starts + lengths / 2), np.tile(lengths / 2, 2)
        halves = _integrals(path, limit, starts, lengths, unit)
        fine = halves[: len(coarse)] + halves[len(coarse) :]
        is_open = (np.abs(fine - coarse) > _CHANGE * (totals + fine.sum(axis=0))).any(axis=1)
        totals += fine[~is_open].sum(axis=0)
        both = np.tile(is_open, 2)
        starts, lengths, coarse = starts[both], lengths[both], halves[both]
        # Where the paths agree to rounding, every piece would split for ever.
        if not 0 < len(starts) <= 4 * len(edges):
            break
    totals += coarse.sum(axis=0)
    return dual, unit * math.sqrt(totals[0]), float(totals[1])


def _integrals(path: Path, limit: Path, starts: Array, lengths: Array, unit: float) -> Array:
    """Return ∫‖Δ∇ℓ / unit‖² s ds and ∫|Δℓ| s ds over each piece, as its row."""
    loss = solution_of(path).problem.loss
    times = (starts[:, None] + lengths[:, None] * _POINTS).ravel()
    values = np.empty((len(times), 2))
    for block in blocks(len(times), max(loss.A.shape)):
        x, y = (solution_of(one).trajectory.primal(times[block]).T for one in (path, limit))
        if loss.is_quadratic:
            change, middle = loss.A.apply(x - y), loss.A.apply((x + y) / 2) - loss.b[:, None]
            values[block, 1] = np.abs((change * middle).sum(axis=0))
        else:
            first, second = loss.A.apply(x).T, loss.A.apply(y).T
            change = (loss.residuals(first) - loss.residuals(second)).T
            values[block, 1] = np.abs(loss.misfits(first) - loss.misfits(second))
        values[block, 0] = ((loss.A.adjoint(change) / unit) ** 2).sum(axis=0)
    weighted = (values * times[:, None]).reshape(len(starts), len(_POINTS), 2)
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
