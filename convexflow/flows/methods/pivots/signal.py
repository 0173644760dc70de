"""The exact flow that denoises a signal y by its total variation.

x(s) is the mean of y on each piece of the prox of the norm at 1 / s, and a cut between two pieces
never closes. So the flow is one time for each cut. The first few are found by splitting pieces, at
a pass over each. All are found in O(d log d) by merging neighbours off a heap, from s = ∞ down.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from convexflow.deadline import check_time
from convexflow.flows.method import Method
from convexflow.flows.methods.pivots.rounding import note_limit
from convexflow.flows.piece import Change, Changes, Names, Piece, StepError
from convexflow.flows.problem import Problem, Request
from convexflow.flows.run import Run
from convexflow.flows.trajectory import Summable
from convexflow.inputs import EPSILON, Array, Indices, largest, norm
from convexflow.numerics.tolerances import SAME_TIME, SHORT_SUM, SOLVED, TIE
from convexflow.operators import isotropic_gain
from convexflow.sets.description import describe_set

# A sample costs the heap as much as _HEAP_WORK samples cost a pass, and so does a call of a pass.
_HEAP_WORK = 200
# The heap reads the clock at every _CLOCK_EVERY merges.
_CLOCK_EVERY = 2**12


def signal_weight(request: Request) -> float:
    """Return a if this is the inverse flow of a·Σ|xᵢ₊₁ − xᵢ| with AᵀA = cI. Else return 0."""
    K, loss = request.description.support_of, request.loss
    if K is None or loss is None or not (loss.is_quadratic and K.polyhedral):
        return 0.0
    form = describe_set(K).lifting
    L, size = form.L, form.size
    if (
        form.blocks
        or len(form.e)
        or form.shift.any()
        or (form.variables, L.nnz) != (size - 1, 2 * size - 2)
    ):
        return 0.0
    weights = L.diagonal(-1) * form.upper
    is_even = (form.lower == -form.upper).all() and (L.diagonal() == -L.diagonal(-1)).all()
    is_even = (
        is_even and (np.abs(weights) == largest(weights)).all() and largest(weights) < math.inf
    )
    return largest(weights) if is_even and isotropic_gain(loss.A) else 0.0


class Cuts(Summable):
    """The cut k, between the samples k and k + 1, splits starts[k] ≤ i < stops[k] at times[k].

    The means of y on its two sides then differ by jumps[k]. w′ = gain·(y − x), for a y of mean 0.
    """

    def __init__(self, y: Array, level: float, gain: float, weight: float) -> None:
        self.y, self._level, self._gain, self._weight = y, level, gain, weight
        self.signs, self.clock = np.sign(np.diff(y)), weight / gain
        self.times, self.jumps = np.full(len(y) - 1, np.inf), np.zeros(len(y) - 1)
        self.starts, self.stops = np.zeros((2, len(y) - 1), dtype=np.intp)
        # The times of the events, of which the last is the time of rest if `is_whole`.
        self.events, self.is_whole = np.zeros(1), False

    def _pieces(self, s: float) -> tuple[Indices, Indices, Array]:
        """Return the cuts at a time, and the lengths and the means of the pieces."""
        cuts = np.flatnonzero(self.times <= s)
        ends = np.concatenate([[0], cuts + 1, [len(self.y)]])
        return cuts, np.diff(ends), np.add.reduceat(self.y, ends[:-1]) / np.diff(ends)

    def __call__(self, s: Array) -> Array:
        # A time that the user typed may fall a rounding error short of the event that it means.
        pieces = (self._pieces(time * (1 + SOLVED)) for time in s.tolist())
        return np.array([(means + self._level).repeat(lengths) for _, lengths, means in pieces])

    def w(self, s: Array) -> Array:
        rows = np.empty((len(s), len(self.y)))
        for row, time in zip(
            rows, s.clip(max=self.events[-1]) if self.is_whole else s, strict=True
        ):
            cuts, lengths, means = self._pieces(time)
            # On a piece w adds up to the difference of the signs at its ends.
            totals = -self._weight * np.diff(self.signs[cuts], prepend=0.0, append=0.0)
            row[:] = time * self._gain * (self.y - means.repeat(lengths))
            row += (totals / lengths).repeat(lengths)
        return rows

    def nodes(self) -> Array:
        return self.events

    def combined(self, s: Array, factors: Array) -> Array:
        """Each cut adds a wavelet of Haar's kind to x, from its time on."""
        order, cuts = np.argsort(s), np.flatnonzero(self.times < np.inf)
        later = np.append(factors[order][::-1].cumsum()[::-1], 0.0)
        jumps = self.jumps[cuts] * later[(s[order] * (1 + SOLVED)).searchsorted(self.times[cuts])]
        starts, stops, size = self.starts[cuts], self.stops[cuts], len(self.y)
        left = -jumps * (stops - cuts - 1) / (stops - starts)
        places, steps = np.concatenate([starts, cuts + 1, stops]), [left, jumps, -left - jumps]
        moves = np.bincount(places, np.concatenate(steps), size + 1)[:size].cumsum()
        return np.asarray(moves + factors.sum() * (self._level + self.y.mean()))

    def falls(self, cuts: Indices) -> Array:
        """Return by how much each cut lowers the loss."""
        left, right = cuts + 1 - self.starts[cuts], self.stops[cuts] - cuts - 1
        return np.asarray(self._gain / 2 * left * (right / (left + right)) * self.jumps[cuts] ** 2)

    def split(self, is_past: Callable[[float, int], bool]) -> float:
        """Find the first cuts, up to a tie or the heap's cost. Return the time of the next."""
        pending, work, count = [self._first_cut(0, len(self.y))], 0, 0
        while pending[0][0] < math.inf and work < _HEAP_WORK * len(self.y):
            check_time()
            time, cut, start, stop, is_tied = pending[0]
            is_tied |= any(other[0] <= time * (1 + TIE) for other in pending[1:3])
            if is_tied or is_past(time, count := count + 1):
                break
            heapq.heappop(pending)
            self.times[cut], self.starts[cut], self.stops[cut] = time, start, stop
            self.jumps[cut] = self.y[cut + 1 : stop].mean() - self.y[start : cut + 1].mean()
            for piece in (start, cut + 1), (cut + 1, stop):
                heapq.heappush(pending, self._first_cut(*piece))
            work += stop - start + 100 * _HEAP_WORK
            if pending[0][0] <= time * (1 + TIE):
                self.times[cut] = math.inf
                return time
        return pending[0][0]

    def _first_cut(self, start: int, stop: int) -> tuple[float, int, int, int, bool]:
        """Within a piece, p = (the line between the signs at its ends) − s·Σ(y − mean) meets ±1."""
        y, ends = self.y[start:stop], np.pad(self.signs[max(start - 1, 0) : stop], (not start, 1))
        if not np.ptp(y):
            return math.inf, 0, start, stop, False
        rates = -(y - y.mean()).cumsum()[:-1]
        line = np.linspace(ends[0], ends[stop - start], len(y) + 1)[1:-1]
        with np.errstate(divide="ignore"):
            times = (1 - np.sign(rates) * line) / np.abs(rates)
        # Only a cut with the sign of its own two samples can open.
        times[np.sign(rates) * self.signs[start : stop - 1] <= 0] = np.inf
        first = int(times.argmin())
        is_tied = np.count_nonzero(times <= times[first] * (1 + TIE)) > 1
        return self.clock * float(times[first]), start + first, start, stop, bool(is_tied)

    def merge(self) -> None:
        """Find all other cuts. At λ = 1 / s a piece has the value mean + λ·(its pull) / length."""
        size, noise = len(self.y), SHORT_SUM * largest(self.y)
        # Each list is read at the first sample of a piece, but `first` at its last.
        sums, stop, first = self.y.tolist(), list(range(1, size + 1)), list(range(size))
        signs, found = [0.0, *self.signs.tolist(), 0.0], []

        def closing(cut: int, now: float) -> float:
            a, b, c = first[cut], cut + 1, stop[cut + 1]
            sign = signs[b]
            gap = sign * (sums[b] / (c - b) - sums[a] / (b - a))
            rate = (1 - sign * signs[a]) / (b - a) + (1 - sign * signs[c]) / (c - b)
            if not (sign and rate):
                return now if gap <= noise * bool(now) else math.inf
            return max(gap / rate, now)

        due = [closing(cut, 0.0) for cut in range(size - 1)]
        heap = sorted(zip(due, range(size - 1), strict=True))
        while heap:
            now, cut = heapq.heappop(heap)
            if due[cut] != now:
                continue
            a, b, c = first[cut], cut + 1, stop[cut + 1]
            found.append((cut, a, c, now, sums[b] / (c - b) - sums[a] / (b - a)))
            due[cut], sums[a], stop[a], first[c - 1] = -1.0, sums[a] + sums[b], c, a
            for other in a - 1, c - 1:
                if 0 <= other < size - 1:
                    due[other] = closing(other, now)
                    heapq.heappush(heap, (due[other], other))
            if not len(found) % _CLOCK_EVERY:
                check_time()
        table = np.array(found)
        table = table[(self.times[table[:, 0].astype(np.intp)] == np.inf) & (table[:, 3] > 0)]
        cuts, starts, stops = table[:, :3].astype(np.intp).T
        self.starts[cuts], self.stops[cuts], self.jumps[cuts] = starts, stops, table[:, 4]
        self.times[cuts] = self.clock / table[:, 3]


@dataclass
class _Openings(Changes):
    """At `times[k]` the cuts from `firsts[k]` on open, after which the loss is `losses[k]`."""

    times: list[float]
    cuts: Indices
    firsts: Indices
    losses: Array
    names: Names

    def __iter__(self) -> Iterator[Change]:
        parts = np.split(self.cuts, self.firsts[1:])
        for time, loss, cuts in zip(self.times, self.losses.tolist(), parts, strict=True):
            yield Change(time, loss, entered=cuts.tolist(), names=self.names)


@dataclass(frozen=True)
class SignalPivots(Method):
    def pieces(self, problem: Problem) -> Iterator[Piece]:
        loss, gain = problem.loss, isotropic_gain(problem.loss.A) ** 2
        y = loss.A.adjoint(loss.b) / gain
        level = float(np.median(y))
        cuts = Cuts(y - level, level, gain, signal_weight(problem))
        names, review = describe_set(problem.set).lifting.named, partial(_review, cuts)
        start = Change(0.0, loss.value(loss.residual(cuts(np.zeros(1))[0])))

        def piece(changes: Any, until: float) -> Piece:
            end = float(cuts.events[-1])
            return Piece(end, None, cuts, cuts.w, cuts.nodes, changes, until=until, review=review)

        def opened(until: float) -> Piece:
            """Return the cuts that are new, of which those at one time make one event."""
            new = np.flatnonzero((cuts.events[-1] < cuts.times) & (cuts.times < np.inf))
            new = new[np.argsort(cuts.times[new], kind="stable")]
            times = cuts.times[new]
            firsts = np.flatnonzero(np.diff(times, prepend=0.0) > SAME_TIME * times)
            cuts.times[new] = times[firsts].repeat(np.diff(firsts, append=len(new)))
            cuts.events = np.append(cuts.events, times[firsts])
            cuts.is_whole = until == math.inf
            last = loss.value(loss.residual(cuts(cuts.events[-1:])[0]))
            later = np.append(cuts.falls(new)[::-1].cumsum()[::-1], 0.0)
            losses = last + later[np.append(firsts[1:], len(new))]
            changes = _Openings(times[firsts].tolist(), new, firsts, losses, names)
            return piece(changes if len(new) else (), until)

        yield piece([start], 0.0)
        if (problem.horizon, problem.max_events, problem.target_loss) != (None,) * 3:
            yield opened(cuts.split(problem.is_past))
        cuts.merge()
        yield opened(math.inf)


def _review(cuts: Cuts, run: Run) -> None:
    """w = s·gain·(y − x) has the rounding of y, and so has each difference that gives a time."""
    end, size = np.array([run.horizon]), largest(cuts.y)
    run.ledger.size = largest(cuts.w(end))
    error = EPSILON * size * min(run.horizon, cuts.events[-1] if cuts.is_whole else math.inf)
    error *= largest(run.problem.loss.A.column_norms) ** 2
    rounding = math.sqrt(len(cuts.y)) * error + EPSILON * norm(cuts.w(end))
    run.ledger.add(StepError(rounding=rounding, root_gap=0.0))
    note_limit(run, error)
