"""One pass of averaged steps, a chunk at a time.

For a loss that is no quadratic, the mean of the gradients at the hopping points is not the gradient
at their mean, however short the steps. So a chunk runs on Newton's model at the last mean, and z is
then corrected to the gradient at the new one.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from convexflow.errors import ConvergenceError
from convexflow.flows.methods.first_order.averaging.record import Mean, Record
from convexflow.flows.methods.first_order.averaging.settings import AveragingSettings
from convexflow.flows.piece import Change, Piece, State
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run
from convexflow.flows.stopping import is_rounding
from convexflow.inputs import Array, largest, norm
from convexflow.numerics.tolerances import ROUNDING
from convexflow.sets.derived.by_support import flat_support_point
from convexflow.sets.overrides import in_a_loop


@dataclass(frozen=True)
class Chunk:
    """Steps of length h, with a row of x, Ax and r for each, and a row of w for each end."""

    h: float
    x: Array
    fitted: Array
    residuals: Array
    w: Array


class Pass:
    """The steps with the mesh ε. `size` is the largest entry of w so far."""

    def __init__(self, problem: Problem, mesh: float, settings: AveragingSettings) -> None:
        assert problem.set is not None
        self._problem, self._mesh, self._settings = problem, mesh, settings
        self._loss, self._maximiser = problem.loss, partial(flat_support_point, problem.set)
        self._quick_maximiser = in_a_loop(problem.set, "support_point")
        self._s, self._w, self.size = 0.0, problem.w0, largest(problem.w0)
        self._z = np.zeros(problem.loss.A.shape[0])
        self._record = Record(problem.loss, [self._z])
        self._fitted = problem.loss.A.apply(first := self._maximiser(problem.w0))
        self._is_sparse = np.count_nonzero(first) < settings.sparse_fraction * len(first)
        self._speed = largest(problem.loss.A.adjoint(problem.loss.terms.residual(self._fitted)))
        most = settings.chunk_entries // max(problem.loss.A.shape)
        self._most = max(min(math.ceil(settings.chunk_factor / math.sqrt(mesh)), most), 1)
        self._count = self._most
        self._damping = settings.damping
        # The mean since the last test of rest, and the noise of that test.
        self._recent: Mean | None = None
        self._noise, self._next_test, self._start_mesh = math.inf, 0.0, mesh

    def pieces(self) -> Iterator[Piece]:
        record, horizon, is_first = self._record, self._problem.horizon, True
        while horizon is None or self._s < horizon:
            self._accept(chunk := self._chunk())
            piece = Piece(self._s, record.z, record.x, None, record.nodes, size=self.size)
            piece.review = self._review
            if is_first:
                piece.changes, is_first = [Change(0.0, self._first_loss())], False
            if self._is_still(chunk):
                piece.until = math.inf
            elif horizon is None and self._s >= self._next_test:
                self._offer_rest(piece, chunk)
            yield piece

    def _chunk(self) -> Chunk:
        """Return the next steps, none of which moves w much further than the mesh allows."""
        count, reach, horizon = self._count, self._mesh * self.size, self._problem.horizon
        # With a fixed number of steps in a chunk, the bias of its noise would not fall with ε.
        fewest = math.ceil(self._mesh ** (-1 / 3))
        while True:
            h = reach / self._speed if self._speed else self._s or 1.0
            if horizon is not None and self._s + count * h >= horizon:
                count = math.ceil((horizon - self._s) / h)
                h = (horizon - self._s) / count
            chunk = self._steps(h, count)
            speed = largest(np.diff(chunk.w, axis=0)) / h
            # A plateau may end at any step, so the next steps are at most twice as long.
            self._speed = max(speed, self._speed / 2)
            if speed * h > self._settings.leniency * reach:
                continue
            self._fitted = chunk.fitted.mean(axis=0)
            if self._loss.is_quadratic:
                return chunk
            defect = self._loss.terms.residual(self._fitted) - chunk.residuals.mean(axis=0)
            kick = h * self._loss.A.adjoint(defect)
            is_small = count * largest(kick) <= reach
            self._damping = self._damping if is_small else min(2 * self._damping, 1.0)
            if is_small or count <= fewest:
                self._count = min(self._most, 2 * count if is_small else max(count, fewest))
                chunk.residuals[:] += defect
                chunk.w[:] += np.arange(count + 1)[:, None] * kick
                return chunk
            count = max(count // 2, fewest)

    def _steps(self, h: float, count: int) -> Chunk:
        A, terms, centre = self._loss.A, self._loss.terms, self._fitted
        x, w = np.empty((count, A.shape[1])), np.empty((count + 1, A.shape[1]))
        fitted, residuals = np.empty((2, count, A.shape[0]))
        w[0], v = self._w, terms.residual(centre)
        W = None if self._loss.is_quadratic else terms.metric(centre, v, self._damping)
        # A user's formula is safest on a direction of size near 1.
        unit = math.ldexp(1.0, -math.frexp(self.size)[1])
        for k in range(count):
            x[k] = point = self._quick_maximiser(unit * w[k])
            if self._is_sparse and A.is_dense:
                u = A.matrix.take(used := point.nonzero()[0], axis=1) @ point[used]
            else:
                u = A.apply(point)
            r = v - (u - centre if W is None else W.adjoint(W.apply(u - centre)))
            fitted[k], residuals[k] = u, r
            if not math.isfinite(r.sum()):
                # The guard names a fault of the oracle.
                self._maximiser(w[k])
                raise ConvergenceError("The gradient is not finite at a point of the set.")
            np.add(w[k], A.adjoint(h * r), out=w[k + 1])
        return Chunk(h, x, fitted, residuals, w)

    def _accept(self, chunk: Chunk) -> None:
        count, horizon = len(chunk.x), self._problem.horizon or math.inf
        times = self._s + chunk.h * np.arange(count + 1)
        if times[-1] > horizon - chunk.h / 2:
            times[-1] = horizon
        allowed = self._settings.chord_tol * self._mesh * self.size
        for first, last in _straight_parts(chunk.w, 0, count, allowed):
            span = slice(first, last)
            self._z = self._z + chunk.h * chunk.residuals[span].sum(axis=0)
            x, fitted = chunk.x[span].mean(axis=0), chunk.fitted[span].mean(axis=0)
            self._record.add(mean := Mean(times.item(first), times.item(last), x, fitted), self._z)
            self._recent = mean if self._recent is None else self._recent.then(mean)
        self._s, self._w = times.item(-1), chunk.w[-1].copy()
        self.size = max(self.size, largest(chunk.w))

    def _first_loss(self) -> float:
        return self._loss.terms.value(self._record.means[0].fitted)

    def _is_still(self, chunk: Chunk) -> bool:
        A, noise = self._loss.A, ROUNDING * norm(self._loss.force)
        return bool(is_rounding(np.ptp(chunk.w, axis=0), noise * chunk.h, A.column_norms).all())

    def _offer_rest(self, piece: Piece, chunk: Chunk) -> None:
        """Give the mean over the last half of the time, with Frank and Wolfe's bound on it."""
        assert self._recent is not None
        loss, mean, mesh = self._loss, self._recent, self._start_mesh
        hop = largest(np.linalg.norm(chunk.residuals - chunk.residuals.mean(axis=0), axis=1))
        noise = self._settings.noise_steps * chunk.h * hop / (mean.end - mean.start)
        r, first = (loss.terms.residual(each.fitted) for each in (mean, self._record.means[0]))
        way = loss.A.apply(self._maximiser(loss.A.adjoint(r))) - mean.fitted
        excess = max(float(r @ way) - noise * norm(way), 0.0)
        if loss.is_quadratic:
            excess = min(excess, max(norm(r) - noise, 0.0) ** 2 / 2)
        if noise <= math.sqrt(mesh) * norm(r) or noise + norm(r) <= mesh * norm(first):
            remainder = excess, math.sqrt(2 * loss.stiffness * excess)
            piece.state = lambda: State(r, mean.x, noise, True, remainder=lambda: remainder)
            piece.review = partial(self._review, rest=mean)
        elif not excess and noise > self._noise / math.sqrt(2):
            # Where w grows, so do the steps, and a longer time alone would not lower the noise.
            self._mesh /= 2
        self._recent, self._noise, self._next_test = None, noise, 2 * self._s

    def _review(self, run: Run, rest: Mean | None = None) -> None:
        if run.at_rest and rest is not None:
            self._record.end_with(rest)
        run.least_jump = math.inf


def _straight_parts(w: Array, first: int, last: int, allowed: float) -> Iterator[tuple[int, int]]:
    """Yield ranges of rows, on each of which w is within `allowed` of its chord."""
    chord = w[first] + np.linspace(0, 1, last - first + 1)[:, None] * (w[last] - w[first])
    departures = np.abs(w[first : last + 1] - chord).max(axis=1)
    if last - first < 2 or departures.max() <= allowed:
        yield first, last
        return
    corner = first + 1 + int(departures[1:-1].argmax())
    yield from _straight_parts(w, first, corner, allowed)
    yield from _straight_parts(w, corner, last, allowed)
