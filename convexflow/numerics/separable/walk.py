"""The run of the compiled loop, in checked batches, on the columns that are likely to enter."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from convexflow.gram import CholeskyFactor
from convexflow.inputs import Array, Indices, largest, norm
from convexflow.numerics.linalg.scaling import power_of_two
from convexflow.numerics.separable.check import Batch, Data, check
from convexflow.numerics.separable.gram_walk import GramWalk
from convexflow.numerics.separable.staircase import Staircase
from convexflow.operators import BLOCK_ENTRIES, LinearMap, blocks

try:
    from convexflow.numerics.separable import gram_loop  # noqa: F401
    from convexflow.numerics.separable.equations import Equations
    from convexflow.numerics.separable.loop import Loop

    IS_BUILT = True
except ImportError:
    IS_BUILT = False

# All columns of an A with up to _WHOLE entries (16 MiB) are at hand, so none is screened out.
_WHOLE = 2**21
# Of a larger dense A, _DENSE_FRACTION·(its entries) are at hand, which keeps the memory of a run
# below half of A's.
_DENSE_FRACTION = 1 / 12
# The columns of a sparse A, and its products with a batch, may hold _WORKSPACE entries (32 MiB), or
# as many bytes as A.
_WORKSPACE = 2**22
# Past _LONGEST_BATCH segments a batch saves no more passes over A, and a rollback wastes more.
_LONGEST_BATCH = 144
# The columns that enter in k segments are nearly always among the _COLUMNS_EACH·k nearest.
_COLUMNS_EACH = 10
# With fewer than _GRAM_COLUMNS columns, a start on AᵀA saves less than it takes to set up.
_GRAM_COLUMNS = 150
# The loop and its check square lengths, which neither overflows nor underflows within _SAFE.
_SAFE = (1e-60, 1e60)


class CompiledWalk:
    """A flow from its start. `batches` have passed the check, and `gaps` has an array for each."""

    def __init__(self, A: LinearMap, b: Array, w0: Array, stairs: Staircase) -> None:
        units = power_of_two(A.column_norms)
        flow = stairs.levels, stairs.knots, w0, A.column_norms, units
        self.data = Data(A, b, w0, stairs, units, Equations(*flow))
        self.batches: list[Batch] = []
        self.gaps: list[Array] = []
        n, size = A.shape
        self._all = np.arange(size)
        self._places, self._x = stairs.start.copy(), stairs.first_x.copy()
        self._loop = Loop(*flow, self._places, self._x, n)
        # Those two are the loop's own. These are as in the last segment that passed the check.
        self._good_places, self._good_x = self._places.copy(), self._x.copy()
        self._ids: Indices = self._all[:0]
        self._columns = np.empty((0, n))
        self._at_hand = np.zeros(size, dtype=bool)
        if A.is_dense:
            budget, self._longest = max(_DENSE_FRACTION * n * size, _WHOLE / 2), _LONGEST_BATCH
        else:
            budget = max(_WORKSPACE, 1.5 * A.matrix.nnz)
            self._longest = min(_LONGEST_BATCH, int(budget / size) + 4)
        self._capacity = max(int(min(budget / n, _COLUMNS_EACH * self._longest)), 32)
        self._has_gram = isinstance(A, CholeskyFactor) and size >= _GRAM_COLUMNS
        self._is_whole = n * size <= _WHOLE or size <= self._capacity or self._has_gram

    def run(
        self, count: float, horizon: float, pause: Callable[[], None]
    ) -> Iterator[tuple[Batch, Array]]:
        """Yield batches with their gaps: to rest, past the horizon, for `count` segments, or until
        a doubt. `pause` is called between two calls of the compiled loop."""
        if not self._can_start():
            return
        data, loop = self.data, self._loop
        longest = self._longest if self._is_whole else max(self._capacity // _COLUMNS_EACH, 4)
        length = longest
        if self._is_whole:
            self._ids, self._at_hand[:], start = self._all, True, None
            if self._has_gram:
                lead = GramWalk(data, longest, pause)
                for batch, gaps in lead.run(count, horizon):
                    yield from self._keep(batch, gaps)
                    count -= len(gaps)
                if not count:
                    return
                start = lead.start
            self._columns = np.ascontiguousarray(data.A.dense().T)
            loop.load(self._ids, self._columns, data.b, norm(data.b))
            if start is not None:
                loop.restore(*start)
                loop.load(self._ids, self._columns, data.b, norm(data.b))
        else:
            self._stock(data.w0, data.A.adjoint(data.target(self._x)[0]), self._all[:0], length)
        while True:
            # A few segments are not worth a batch of their own.
            batch = self._next_batch(int(count) if count < 1.2 * length else length, horizon, pause)
            if not len(batch):
                return
            verdict = check(data, batch, self._good_places, self._good_x, self._at_hand)
            good = verdict.good
            yield from self._keep(batch, verdict.gaps[:good])
            count -= good
            if good == len(batch):
                if loop.is_finished or not count or loop.is_in_doubt:
                    return
                length, (w, rates) = min(2 * length, longest), verdict.ahead
            elif not len(verdict.missed):
                return
            else:
                places, x = self._good_places.copy(), self._good_x.copy()
                places[batch.ids], x[batch.ids] = batch.places[good], batch.values[good]
                (time, _, travel, _, _), z = batch.table[good], batch.states[good]
                loop.restore(time, travel, z, places[self._ids], x[self._ids])
                moves, rates = data.A.adjoint(np.array([z, batch.velocities[good]]).T).T
                length, w = max(4, (length + good) // 2), data.w0 + moves
            if not self._is_whole:
                # With no progress the columns at hand only grow, so no failure can come again.
                missed = verdict.missed[: self._capacity // 2]
                self._stock(w, rates, missed if good else np.append(missed, self._ids), length)
                if len(self._ids) > 4 * self._capacity + np.count_nonzero(self._places & 1):
                    return

    def _keep(self, batch: Batch, gaps: Array) -> Iterator[tuple[Batch, Array]]:
        """Keep and yield as many segments of a batch as there are `gaps`."""
        if good := len(gaps):
            self.batches.append(batch.first(good))
            self.gaps.append(gaps)
            self._good_places[batch.ids] = batch.places[good - 1]
            self._good_x[batch.ids] = batch.values[good - 1]
            yield self.batches[-1], gaps

    def _can_start(self) -> bool:
        """Return whether the units are safe, and the first x can be unique."""
        data = self.data
        lowest, highest = data.stairs.w_range(self._places)
        rooms = np.minimum(data.w0 - lowest, highest - data.w0)
        if np.count_nonzero(rooms == 0) > len(data.b):
            return False
        # z must travel about a room divided by the length of its column.
        sizes = np.concatenate([data.units, rooms, [largest(data.b), largest(self._x)]])
        sizes = sizes[(sizes > 0) & (sizes < np.inf)]
        return bool(_SAFE[0] < sizes.min() and sizes.max() < _SAFE[1])

    def _next_batch(self, length: int, horizon: float, pause: Callable[[], None]) -> Batch:
        loop, ids, n = self._loop, self._ids, len(self.data.b)
        length = min(length, BLOCK_ENTRIES // max(n, len(ids)) + 4)
        table, before = np.empty((length, 5)), self._good_places[ids]
        states, velocities = np.empty((length + 1, n)), np.empty((length, n))
        # Of these, only the rows of the few columns that move are ever written.
        places, values = np.empty((len(ids), length), np.int8), np.empty((len(ids), length))
        is_idle = (self._places[ids] == before) & (before & 1 == 0)
        row, slots = 0, is_idle.argsort(kind="stable")
        loop.begin(slots, len(ids) - int(is_idle.sum()))
        while row < length and not (loop.is_finished or loop.is_in_doubt):
            row = loop.run(row, horizon, table, states, velocities, places, values)
            pause()
        moved = ids[slots[: loop.width]]
        places, values = places[: len(moved), :row].T.copy(), values[: len(moved), :row].T.copy()
        return Batch(table[:row], states[: row + 1], velocities[:row], moved, places, values)

    def _stock(self, w: Array, rates: Array, kept: Indices, length: int) -> None:
        """Put the active columns at hand, those `kept`, and the likeliest to enter in a batch."""
        data, is_active = self.data, (self._places & 1).astype(bool)
        lowest, highest = data.stairs.w_range(self._places)
        up, down = (highest - w) / data.units, (w - lowest) / data.units
        up[is_active] = down[is_active] = np.inf
        rates = rates / data.units
        waits = np.where(rates > 0, up, down).clip(0) / np.abs(rates)
        soonest = np.partition(waits, min(2 * length, len(w) - 1))[: 2 * length]
        moves = rates * soonest[soonest < math.inf].max(initial=0.0)
        # The room that is left when the soonest have entered. Velocities turn on the way, so a
        # column that moves away now is trusted to do so only in part.
        rooms = np.minimum(up - np.maximum(moves, moves / 4), down + np.minimum(moves, moves / 4))
        wanted = is_active | (self._places != self._good_places) | (np.minimum(up, down) <= 0)
        wanted[np.argpartition(rooms, self._capacity)[: self._capacity]] = wanted[kept] = True
        self._replace(np.flatnonzero(wanted & ~self._at_hand), np.flatnonzero(~wanted[self._ids]))
        self._loop.load(self._ids, self._columns, *data.target(self._x * ~self._at_hand))

    def _replace(self, new: Indices, free: Indices) -> None:
        """Put new columns into free slots, and into further ones if those are too few."""
        count, n = self._columns.shape
        self._at_hand[self._ids[free[: len(new)]]] = False
        self._at_hand[new] = True
        if (more := len(new) - len(free)) > 0:
            free, columns = np.append(free, count + np.arange(more)), np.empty((count + more, n))
            columns[:count] = self._columns
            self._ids, self._columns = np.append(self._ids, new[:more]), columns
        for run in blocks(len(new), 4 * n):
            self._ids[free[run]], self._columns[free[run]] = (
                new[run],
                self.data.A.columns(new[run]).T,
            )
