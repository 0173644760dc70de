"""Which columns a walk keeps at hand, and the check of its segments against all the others.

One product with many states costs little more than with one, where A is too large for the cache.
The scheme is our own.
"""

import numpy as np

from convexflow.caching import cached_property
from convexflow.errors import ConvergenceError
from convexflow.inputs import Array, Indices, Mask
from convexflow.numerics.active_set.system import Costs, System
from convexflow.numerics.tolerances import DOUBTFUL, ROUNDING
from convexflow.operators import LinearMap, blocks

# A matrix S with at most _WHOLE entries (1 MiB) stays in the cache, and is held whole.
_WHOLE = 2**17
# Past _LONGEST_BATCH segments a batch saves no more, and a rollback wastes more.
_LONGEST_BATCH = 64
# The pool, and the products of a batch, may each hold _WORKSPACE entries (32 MiB), or as many bytes
# as a sparse A if that is more.
_WORKSPACE = 2**22
# For a dense A they may each hold max(_DENSE_FRACTION·(its entries), _WHOLE).
_DENSE_FRACTION = 1 / 12
# A pool has room for at least _FEWEST columns.
_FEWEST = 32
# A column with no room left is more urgent than any with some, and a rate is at most 1.
NO_ROOM = 1e-300


class Screen:
    """The view of all columns from a few states, taken with one product."""

    def __init__(self, system: System, costs: Costs, parked: Array) -> None:
        self._system, self._costs, self._parked = system, costs, parked
        self.listed: Mask = system.lower < system.upper
        for block in system.vertices.blocks:
            self.listed[block.span] = False
        count, rows = int(self.listed.sum()), len(system.target)
        width, budget = len(parked), float(_WORKSPACE)
        if system.image is not None:
            A = system.image[0]
            width = A.shape[1]
            if A.is_dense:
                budget = max(_DENSE_FRACTION * A.shape[0] * width, _WHOLE)
            elif A.is_sparse:
                budget = max(budget, 1.5 * A.matrix.nnz)
        self.longest = int(np.clip(budget / width, 4, _LONGEST_BATCH))
        self.batch = max(4, 3 * self.longest // 4)
        # The columns that enter in a batch are nearly always among the `wanted` nearest.
        wanted = max(6 * count**0.5, 5 * self.longest)
        self.capacity = int(np.clip(min(wanted, budget / rows), _FEWEST, _WORKSPACE**0.5))
        if system.image is not None and not system.image[0].has_exact_norms:
            # Each column of an operator costs a product, so few are taken on a guess.
            self.longest, self.batch, self.capacity = 4, 4, _FEWEST
        self.is_whole = count * rows <= _WHOLE or count <= 2 * self.capacity
        self._parts: dict[int, tuple[LinearMap, LinearMap]] = {}

    def look(self, states: list[Array], direction: Array, pool: Indices) -> None:
        """Take the view from some states, and along a direction of at most unit length."""
        self._states = np.array([*states, direction]).T
        self._pulled = self._system.pull(self._states)
        self._rises = self.listed & (self._parked < self._system.upper)
        self._falls = self.listed & (self._parked > self._system.lower)
        self._outside = self.listed.copy()
        self._outside[pool[(pool >= 0) & (pool < len(self.listed))]] = False

    def forget(self) -> None:
        """Free the view, so that two are never held at once."""
        del self._pulled

    def first_violation(self, travel: float) -> tuple[int, Indices] | None:
        """Return the first state at which columns outside the pool are wrong, and the worst."""
        system, costs = self._system, self._costs
        slack = costs.tol * costs.size + ROUNDING * travel * system.sizes
        suspects = self._suspects(slack)
        count = self._states.shape[1] - 1
        first, depth = np.full(len(suspects), count), np.zeros(len(suspects))
        for run in blocks(len(suspects), count):
            ids = suspects[run]
            values = costs.values[ids, None] + system.push(self._states, self._pulled, ids)[:, :-1]
            excess = np.maximum(values * self._rises[ids, None], -values * self._falls[ids, None])
            wrong = excess > slack[ids, None]
            wrong[:, 0] = False
            first[run] = np.where(wrong.any(axis=1), wrong.argmax(axis=1), count)
            depth[run] = excess.max(axis=1)
        guilty = np.flatnonzero(first < count)
        if not len(guilty):
            return None
        order = np.lexsort((-depth[guilty] / self._units[suspects[guilty]], first[guilty]))
        return int(first.min()), suspects[guilty[order[: self.capacity // 2]]]

    def audit(self, ids: Indices, travel: float) -> None:
        """Raise if a column that sat idle in the pool is wrong: its running cost has drifted."""
        system, costs = self._system, self._costs
        if not len(ids):
            return
        values = system.push(self._states, self._pulled, ids)[:, :-1]
        highest, lowest = costs.values[ids] + [values.max(axis=1), values.min(axis=1)]
        excess = np.maximum(highest * self._rises[ids], -lowest * self._falls[ids])
        if (excess > (costs.tol + DOUBTFUL) * (costs.size[ids] + travel * system.sizes[ids])).any():
            raise ConvergenceError("The active-set method passed an event.")

    def _suspects(self, slack: Array) -> Indices:
        """Return the columns that the range of each entry of Aᵀz over the batch does not clear."""
        highest, lowest, any_falls = self._costs.values, self._costs.values, self._falls.any()
        for index, (matrix, rows) in enumerate(self._system.factors(self._states, self._pulled)):
            if matrix.is_dense:
                return np.flatnonzero(self._outside)
            if index not in self._parts:
                self._parts[index] = _signed_parts(matrix)
            plus, minus = self._parts[index]
            high, low = _ranges(rows[:, 1:-1])
            highest = highest + plus.adjoint(high) + minus.adjoint(low)
            if any_falls:
                lowest = lowest + plus.adjoint(low) + minus.adjoint(high)
        doubtful = (self._rises & (highest > slack)) | (self._falls & (lowest < -slack))
        return np.flatnonzero(doubtful & self._outside)

    def moving(self) -> Indices:
        """Return the fastest columns outside the pool that the direction takes towards entry."""
        rates = self._inward(self._row(-1))
        ids = np.flatnonzero(self._outside & (rates > self._system.rounding))
        return ids[_least(-rates[ids], self.capacity)]

    def nearest(self, node: int) -> Indices:
        """Return the columns that are likeliest to enter soon after the state numbered `node`."""
        here = self._row(node)
        ahead = self._row(node + 1) - here if node < self._states.shape[1] - 2 else self._row(-1)
        ids = np.flatnonzero(self.listed)
        room = np.maximum(-self._inward(self._costs.values + here)[ids], 0.0)
        rates = self._inward(ahead)[ids]
        rates /= np.abs(rates).max() or 1.0
        urgency = rates / np.maximum(room, NO_ROOM)
        soonest = _least(-urgency, 2 * self.batch)
        reach = urgency[soonest].min()
        if not 0 < reach < NO_ROOM**-0.5:
            half = self.capacity // 2
            return np.asarray(ids[np.union1d(_least(-urgency, half), _least(room, half))])
        # The room that is left when the soonest have entered. Velocities turn on the way, so a
        # column that moves away now is trusted to do so only in part.
        return ids[_least(room - np.maximum(rates, rates / 4) / reach, self.capacity)]

    @cached_property
    def _units(self) -> Array:
        return np.where(self._system.sizes > 0, self._system.sizes, np.inf)

    def _row(self, node: int) -> Array:
        return self._system.push(self._states[:, node], self._pulled[:, node])

    def _inward(self, values: Array) -> Array:
        """Sign costs, or their rates, so that positive calls for entry; per unit of column."""
        signed = values / self._units
        if self._falls.any():
            signed = np.where(self._falls, np.where(self._rises, np.abs(signed), -signed), signed)
        return signed


def _least(values: Array, count: int) -> Indices:
    """Return the positions of the `count` least values."""
    if len(values) <= count:
        return np.arange(len(values))
    stride = count // 16
    if stride > 1 and len(values) > 64 * count:
        # A sample gives a level that a few times `count` values are under, in one pass.
        low = np.flatnonzero(values <= np.partition(values[::stride], 48)[48])
        if len(low) > count:
            return low[values[low].argpartition(count)[:count]]
    return values.argpartition(count)[:count]


def _ranges(rows: Array) -> tuple[Array, Array]:
    """Return the largest and the least entry of each row."""
    if rows.strides[0] < rows.strides[1]:
        return rows.max(axis=1), rows.min(axis=1)
    # NumPy reduces short contiguous rows slowly, so go through pieces that fit in the cache.
    pieces = (np.asfortranarray(rows[run]) for run in blocks(len(rows), 32 * rows.shape[1]))
    high, low = np.hstack([(piece.max(axis=1), piece.min(axis=1)) for piece in pieces])
    return high, low


def _signed_parts(matrix: LinearMap) -> tuple[LinearMap, LinearMap]:
    plus, minus = matrix.matrix.copy(), matrix.matrix.copy()
    plus.data[plus.data < 0] = 0.0
    minus.data[minus.data > 0] = 0.0
    return LinearMap(plus), LinearMap(minus)
