"""The start of a flow on tall data, by the loop on AᵀA. That loop knows x and w, but not z."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise

import numpy as np

from convexflow.gram import STRIP, CholeskyFactor
from convexflow.inputs import Array, norm
from convexflow.numerics.separable import PIVOTS_EACH
from convexflow.numerics.separable.check import Batch, Data, check_whole
from convexflow.numerics.separable.staircase import Places
from convexflow.numerics.tolerances import ROUNDING

# `walk` comes here only if the loops were built.
with suppress(ImportError):
    from convexflow.numerics.separable.gram_loop import GramLoop


class GramWalk:
    """Batches of up to `length` segments, until the first doubt or failed check.

    The last segment of a batch is held back, and found again as the first of the next. So at any
    stop there is a segment with which the QR loop can go on: `start`, or None for the very first.
    """

    def __init__(self, data: Data, length: int, pause: Callable[[], None]) -> None:
        A, stairs = data.A, data.stairs
        assert isinstance(A, CholeskyFactor)
        self._data, self._A, self._length, self._pause = data, A, length, pause
        self._T, self._pivots = A.gram.copy(), np.empty(length + length // 4)
        self._pending = np.empty((len(self._pivots), A.shape[1]))
        tableau = self._T, self._pending, self._pivots
        self._loop = GramLoop(stairs.levels, data.w0, data.units, stairs.start, *tableau)
        self.start: tuple[float, float, Array, Places, Array] | None = None

    def run(self, count: float, horizon: float) -> Iterator[tuple[Batch, Array]]:
        """Yield each batch with the gaps of its good segments, up to `count` of those."""
        data, loop, x = self._data, self._loop, self._data.stairs.first_x
        travel, z, v = 0.0, np.zeros(len(data.b)), data.target(x)[0]
        while count:
            table, places, moves = self._segments(x, v, int(min(count, self._length)) + 1, horizon)
            if not len(table):
                break
            values = self._values(x, places, moves)
            # b − Ax itself would have an error of the size of b, which a long segment adds up.
            products = self._A.apply_to_rows(np.vstack([moves, x]))
            fits = products[:-1]
            velocities, table[:, 3] = v - fits, self._scales(values)
            states = _integrate(table, velocities, travel, z)
            fits += products[-1]
            batch = Batch(table, states, velocities, np.arange(len(x)), places, values)
            gaps = check_whole(data, batch, fits, self._A.adjoint_to_rows(states))
            is_last = loop.is_waiting and len(batch) == 1
            good = min(len(gaps), len(batch) - (not is_last))
            yield batch, gaps[:good]
            if good == len(batch):
                return
            count -= good
            (time, _, travel, _, _), z = table[good], states[good]
            x, v = values[good], velocities[good]
            self.start = time, travel, z, places[good], x
            if len(gaps) < len(batch) or not loop.is_waiting:
                break

    def _segments(
        self, x: Array, v: Array, length: int, horizon: float
    ) -> tuple[Array, Places, Array]:
        """Return the table of the segments from x and its residual v on, their places and moves."""
        loop, shape, row = self._loop, (length, len(x)), 0
        table, places, moves = np.empty((length, 5)), np.empty(shape, np.int8), np.empty(shape)
        self._update_tableau()
        loop.begin(self._data.stairs.knots - x, self._A.adjoint(v), float(self._scales(x)))
        for _ in range(length + PIVOTS_EACH * len(x) // len(self._pivots)):
            row = loop.run(row, horizon, table, places, moves)
            self._pause()
            if loop.is_waiting or loop.is_in_doubt:
                break
            self._update_tableau()
        return table[:row], places[:row], moves[:row]

    def _update_tableau(self) -> None:
        count, self._loop.count = self._loop.count, 0
        columns = self._pending[:count]
        scaled = columns / self._pivots[:count, None]
        for first in range(0, len(self._T) if count else 0, STRIP):
            end = first + STRIP
            self._T[first:end, :end] -= scaled[:, first:end].T @ columns[:, :end]

    def _values(self, x: Array, places: Places, moves: Array) -> Array:
        """Return x + moves, once each parked coordinate is moved exactly to its knot."""
        values = x + moves
        rows, ids = np.divmod(np.flatnonzero((moves != 0) & (places & 1 == 0)), len(x))
        values[rows, ids] = self._data.stairs.knots[places[rows, ids] >> 1, ids]
        moves[rows, ids] = values[rows, ids] - x[ids]
        return values

    def _scales(self, values: Array) -> Array:
        """Return the size of the terms of b − Ax, for each row x."""
        return np.asarray(norm(self._data.b) + np.sqrt(values**2 @ self._data.units**2))


def _integrate(table: Array, v: Array, travel: float, z: Array) -> Array:
    """Return the states from z on, and fill in the table's travel. At an exact fit v becomes 0."""
    speeds, durations = np.sqrt(np.vecdot(v, v)), table[:, 1] - table[:, 0]
    if durations[-1] == math.inf:
        durations[-1] = 0.0
        v[-1] *= speeds[-1] > ROUNDING * table[-1, 3]
    table[:, 2] = np.append(travel, durations * speeds).cumsum()[:-1]
    states = np.empty((len(v) + 1, len(z)))
    states[0] = z
    np.multiply(durations[:, None], v, out=states[1:])
    # `cumsum` would go down each column.
    for before, after in pairwise(states):
        after += before
    return states
