"""The columns that a walk has at hand."""

import numpy as np

from convexflow.inputs import Array, Indices, Mask, norm, require_size
from convexflow.numerics.active_set.system import Costs, System
from convexflow.numerics.linalg.scaling import power_of_two
from convexflow.operators import LinearMap

_FIELDS = ("unit", "lower", "upper", "parked", "side", "start", "size", "cost", "slack")


class Pool:
    """Dense columns of S, one for each slot, divided by their `unit` to about unit length.

    Bounds, values and costs are in the same scale. `side` is 1 for a variable that may rise from
    where it is `parked`, −1 for one that may fall, and 0 for one that is active or fixed. One that
    may do both is `loose`, and takes the side of its velocity.
    """

    ids: Indices
    columns: Array
    unit: Array
    lower: Array
    upper: Array
    parked: Array
    side: Array
    # The reduced cost at the start, the size of its terms, and the reduced cost now.
    start: Array
    size: Array
    cost: Array
    # A cost within this of zero was a tie at the start.
    slack: Array

    def __init__(self, system: System, costs: Costs, parked: Array) -> None:
        self._system, self._costs, self._parked = system, costs, parked
        # The columns and the fields are views of these, so that a change copies only what changes.
        self._buffer, self._table = np.zeros((0, len(system.target))), np.zeros((len(_FIELDS), 0))
        self.loose: Indices = np.zeros(0, dtype=np.intp)
        self._hold(self.loose)

    def add(self, ids: Indices, state: Array) -> None:
        """Add variables of the system that are not in the pool yet."""
        system, costs = self._system, self._costs
        shape = (len(self.ids) + len(ids), len(state))
        require_size(shape, "The working set of this problem", "Set max_events.")
        bounds = system.lower[ids], system.upper[ids], self._parked[ids]
        starts = costs.values[ids], costs.size[ids]
        self._extend(ids, system.columns(ids), system.sizes[ids], (*bounds, *starts), state)

    def add_vertex(self, variable: int, state: Array) -> None:
        """Add a generator that an oracle gave."""
        system, costs = self._system, self._costs
        block, generator = system.vertices.of(variable)
        column = system.block_column(block, generator)
        unit = float(power_of_two(max(norm(column), norm(system.sizes[block.span] * generator))))
        start = costs.values[block.span].dot(generator) / unit
        size = costs.size[block.span].dot(np.abs(generator)) / unit
        self._hold(np.concatenate([self.ids, [variable]]))
        cost = start + np.divide(column, unit, out=self.columns[-1]).dot(state)
        self._rows[:, -1] = unit, 0.0, np.inf, 0.0, 1.0, start, size, cost, costs.tol * size

    def add_artificials(self, rows: Indices, state: Array) -> None:
        """Add the artificial variables of some equalities."""
        columns = np.zeros((len(rows), len(state)))
        columns[np.arange(len(rows)), rows] = 1.0
        zeros = np.zeros(len(rows))
        self._extend(-1 - rows, columns, zeros, (zeros,) * 5, np.zeros(len(state)))

    def _extend(
        self, ids: Indices, columns: Array, sizes: Array, data: tuple[Array, ...], state: Array
    ) -> None:
        lower, upper, parked, start, size = data
        unit, count = (
            power_of_two(np.maximum(LinearMap(columns.T).column_norms, sizes)),
            len(self.ids),
        )
        self._hold(np.concatenate([self.ids, ids]))
        columns = np.multiply(columns, 1 / unit[:, None], out=self.columns[count:])
        rises, falls = parked < upper, parked > lower
        self.loose = np.concatenate([self.loose, count + np.flatnonzero(rises & falls)])
        start, size = start / unit, size / unit
        self._rows[:, count:] = (
            *(unit, lower * unit, upper * unit, parked * unit, 1.0 * rises - falls),
            *(start, size, start + columns @ state, self._costs.tol * size),
        )

    def _hold(self, ids: Indices) -> None:
        """Have a slot for each of `ids`. Those that exist keep their numbers."""
        if len(ids) > len(self._buffer):
            room, count = len(ids) + len(ids) // 3, len(self.ids)
            self._buffer = np.empty((room, self._buffer.shape[1]))
            self._table = np.empty((len(_FIELDS), room))
            self._buffer[:count], self._table[:, :count] = self.columns, self._rows
        self.ids, self.columns = ids, self._buffer[: len(ids)]
        self._rows: Array = self._table[:, : len(ids)]
        vars(self).update(zip(_FIELDS, self._rows, strict=True))

    def keep(self, kept: Mask) -> Indices:
        """Drop the other slots, and return the new number of each old slot that stays."""
        count = int(kept.sum())
        holes, movers = np.flatnonzero(~kept[:count]), count + np.flatnonzero(kept[count:])
        order, renumbered = np.arange(count), np.arange(len(kept))
        order[holes], renumbered[movers] = movers, holes
        self.loose = renumbered[self.loose[kept[self.loose]]]
        self._buffer[holes], self._table[:, holes] = self._buffer[movers], self._table[:, movers]
        self._hold(self.ids[order])
        return renumbered

    def slots(self, ids: Indices) -> Indices:
        """Return the slots of variables that are in the pool."""
        order = np.argsort(self.ids)
        return order[np.searchsorted(self.ids, ids, sorter=order)]

    def unpark(self, slot: int) -> None:
        """Take a variable out of the search for the next event."""
        self.side[slot] = 0.0
        if len(self.loose):
            self.loose = self.loose[self.loose != slot]

    def park(self, slot: int, value: float) -> None:
        """Put a variable back into that search, resting at a value."""
        self.unpark(slot)
        self.parked[slot] = value
        rises, falls = bool(value < self.upper[slot]), bool(value > self.lower[slot])
        self.side[slot] = rises - falls
        if rises and falls:
            self.loose = np.append(self.loose, slot)
