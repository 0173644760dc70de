"""Least squares over the active variables, within their bounds and the equalities.

It minimises ½‖Su − target‖² by steps towards the unconstrained minimiser, each of which parks the
first variable that meets a bound. Without equalities this is bounded-variable least squares: see
``method="bvls"`` of `scipy.optimize.lsq_linear`, which credits Stark and Parker (1995).
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import daxpy, ddot, dnrm2
from scipy.linalg.lapack import dgeqrf, dpotrs

from convexflow.deadline import check_time
from convexflow.errors import ConvergenceError
from convexflow.inputs import Array, Indices, norm
from convexflow.numerics.active_set.pool import Pool
from convexflow.numerics.active_set.system import System
from convexflow.numerics.linalg.cholesky import changed_by_rank_one
from convexflow.numerics.linalg.qr import UpdatedQR
from convexflow.numerics.tolerances import DOUBTFUL, FEASIBLE, FORMULA, SOLVED

# With at most _FEW_EQUALITIES equalities, to factor again costs less than to update.
_FEW_EQUALITIES = 48
# What is updated is recomputed after _FRESH updates, before their rounding errors add up.
_FRESH = 256
# The remainder is made orthogonal to all columns at least once in _FULL_PASS additions.
_FULL_PASS = 8
# Each refinement of the multipliers gains the digits that their condition number leaves.
_MAX_REFINEMENTS = 4
# Equalities with terms < _FAINT·(those of the fit) lose digits in it, so they get a refinement.
_FAINT = 1e-3

# From the goal of the active values to other slots and their values: see `exchange`.
Shortcut = Callable[[Array], tuple[Indices, Array]]


class Subproblem:
    """The active variables, at the minimum over them. Values are in the scale of the pool.

    Their columns are independent, and their rows of the equalities have full rank. `velocity` is
    the multipliers of the equalities and then the residual, so it is orthogonal to those columns.
    `scale` is the size of the terms in the residual. `changes` logs each new parked value.
    """

    velocity: Array
    # The lengths of the velocity and of the residual.
    speed: float
    misfit: float
    scale: float
    # What the active variables must fit, the size of its terms, the number of its updates, and its
    # part orthogonal to the active columns, or None when that is out of date.
    _target: Array
    _base: float
    _updates: int
    _remainder: Array | None

    def __init__(
        self,
        system: System,
        pool: Pool,
        parked: Array,
        active: Indices,
        changes: list[tuple[int, float, float]],
    ) -> None:
        self._system, self._pool, self._m = system, pool, system.equalities
        self._least_extent = np.inf if system.extents is None else system.extents.min()
        self.parked = parked
        self._offset: Array | None = None
        self._starts_off_zero = bool(parked.any())
        self.changes = changes
        rows = len(system.target)
        self.qr = UpdatedQR(rows)
        self._slots = np.zeros(rows + 1, dtype=np.intp)
        # Qᵀ target, then the value and the two bounds of each active variable.
        self._table = np.zeros((4, rows + 1))
        # The Cholesky factor of Q₁ᵀQ₁, where Q₁ is Q's part in the equalities, and its updates.
        self._triangle: Array | None = None
        self._age = 0
        for slot in active:
            self._append(slot, self.qr.split(pool.columns[slot]))
        self._retarget()
        self._accept(self._solve())

    @property
    def slots(self) -> Indices:
        return self._slots[: self.qr.count]

    @property
    def values(self) -> Array:
        return self._table[1, : self.qr.count]

    @property
    def has_parked_values(self) -> bool:
        """Whether a variable may be parked anywhere but at zero."""
        return self._starts_off_zero or bool(self.changes)

    def is_real(self, slot: int, rate: float) -> bool:
        """Return whether a variable's velocity is above the rounding error that it may carry."""
        if rate > DOUBTFUL * self.scale:
            return True
        along, remainder, length = self.qr.split(self._pool.columns[slot])
        # A column is known up to the errors of the active columns that make up most of it.
        blur = self._system.rounding * (1 + np.abs(self.qr.solve(along)).sum())
        if self._system.from_gram:
            noise = blur * self.scale
        else:
            noise = self._system.rounding * length * self.scale + blur * self.speed
        return bool(length > blur and self._pool.side[slot] * (remainder @ self.velocity) > noise)

    def enter(self, slot: int, *, by_index: bool, shortcut: Shortcut | None = None) -> bool:
        """Activate a variable and minimise again. Return False if it left at once.

        With `by_index` the first of several blocking variables leaves, which rules out cycles.
        A `shortcut` may name other active columns, of the same span, for a part of the way.
        """
        pool = self._pool
        column, value = pool.columns[slot], pool.parked[slot]
        self._append(slot, self.qr.split(column))
        if value:
            self._move_target(column, value)
        goal = self._solve()
        if shortcut is not None and goal[-1] > 0:
            return self._descend(self._cut_short(goal, shortcut), None, by_index)
        return self._descend(goal, value, by_index)

    def _cut_short(self, goal: Array, shortcut: Shortcut) -> Array:
        """Go towards the minimum over vertices, face by face, and return the last goal."""
        while goal.min() < -self._system.rounding * self.scale:
            check_time()
            slots, values = shortcut(goal)
            if (slots != self.slots).any():
                self._swap(slots, values)
                goal = self._solve()
            if (blocking := self._blocking(goal, by_index=False)) is None:
                break
            self._park(*blocking)
            goal = self._solve()
        return goal

    def _swap(self, slots: Indices, values: Array) -> None:
        """Make other vertices the active ones, with these weights."""
        pool = self._pool
        pool.side[self.slots], pool.cost[self.slots] = 1.0, 0.0
        pool.side[slots], self.slots[:], self.values[:] = 0.0, slots, values
        self.qr.replace(pool.columns[slots])
        self._remainder = self._triangle = None

    def aim(self, offset: Array) -> None:
        """Fit the target less `offset` from now on, and minimise again."""
        self._offset = offset
        self._retarget()
        self._descend(self._solve(), None, by_index=False)

    def _descend(self, goal: Array, value: float | None, by_index: bool) -> bool:
        """Go to the minimum. Return False if the newest variable went back to its `value`."""
        first = True
        while True:
            check_time()
            blocking = self._blocking(goal, by_index)
            if blocking is None:
                self._accept(goal)
                return True
            position, bound = blocking
            bounced = first and position == self.qr.count - 1 and bound == value
            self._park(position, bound)
            if bounced:
                self._accept(self._solve())
                return False
            goal, first = self._solve(), False

    def restore(self, active: Indices, changes: int) -> None:
        """Go back to earlier active slots, and to the first so many changes of parked values."""
        pool = self._pool
        while len(self.changes) > changes:
            variable, old, _ = self.changes.pop()
            self.parked[variable] = old
            slot = int(np.argmax(pool.ids == variable))
            pool.parked[slot] = old * pool.unit[slot]
            if slot not in self.slots:
                pool.park(slot, pool.parked[slot])
        for position in np.flatnonzero(~np.isin(self.slots, active))[::-1]:
            slot = self._remove(int(position))
            pool.park(slot, pool.parked[slot])
        for slot in active[~np.isin(active, self.slots)]:
            self._append(slot, self.qr.split(pool.columns[slot]))
        self._retarget()
        self._accept(self._solve())

    def clean_values(self) -> tuple[Array, list[int]]:
        """Return the values, with each that is at a bound up to rounding put on it, and which."""
        if self._room > SOLVED * self.scale:
            return self.values, []
        _, values, lower, upper = self._table[:, : self.qr.count]
        room = np.minimum(values - lower, upper - values)
        near = room <= self._slack(SOLVED)
        noise = self._system.rounding * self.scale
        for position in np.flatnonzero(near & (room > noise)):
            near[position] = room[position] <= noise * dnrm2(self.qr.inverse_row(int(position)))
        bounds = np.where(values - lower <= upper - values, lower, upper)
        return np.where(near, bounds, values), near.nonzero()[0].tolist()

    def _slack(self, tol: float) -> Array:
        """Return how far from a bound each value may be and count as on it.

        A variable whose whole range is lost in the rounding of the fit must still keep its bounds.
        """
        _, _, lower, upper = self._table[:, : self.qr.count]
        ranges, extents = upper - lower, self._system.extents
        if extents is not None:
            ids = self._pool.ids[self.slots]
            listed = (ids >= 0) & (ids < len(extents))
            ranges[listed] = np.minimum(ranges[listed], extents[ids[listed]])
        return np.minimum(tol * self.scale, FEASIBLE * np.where(ranges > 0, ranges, np.inf))

    def _append(self, slot: int, split: tuple[Array, Array, float]) -> None:
        pool, k = self._pool, self.qr.count
        self._slots[k] = slot
        table = self._table
        table[0, k], table[1, k] = 0.0, pool.parked[slot]
        table[2, k], table[3, k] = pool.lower[slot], pool.upper[slot]
        self.qr.append(*split)
        if self._m:
            self._follow(lambda: self.qr.basis[k, : self._m], 1.0)
        pool.unpark(slot)

    def _remove(self, position: int) -> int:
        slot, k = int(self._slots[position]), self.qr.count
        self._slots[position : k - 1] = self._slots[position + 1 : k]
        self._table[:, position : k - 1] = self._table[:, position + 1 : k]
        if self._m:
            self._follow(lambda: self._lost_direction(position), -1.0)
        self.qr.delete(position)
        self._remainder = None
        return slot

    def _lost_direction(self, position: int) -> Array:
        """Return the top of the unit vector that leaves the span of Q with a column."""
        row = self.qr.inverse_row(position)
        return np.asarray(row @ self.qr.basis[:, : self._m] / dnrm2(row))

    def _follow(self, direction: Callable[[], Array], sign: float) -> None:
        """Update `_triangle` as Q gains or loses a direction, where that is the cheaper way."""
        self._age += 1
        if self._triangle is None or self._m <= _FEW_EQUALITIES or self._age > _FRESH:
            self._triangle = None
        else:
            self._triangle = changed_by_rank_one(self._triangle, direction(), sign)

    def _park(self, position: int, bound: float) -> None:
        pool, slot = self._pool, self._remove(position)
        if bound != pool.parked[slot]:
            variable, value = int(pool.ids[slot]), bound / pool.unit[slot]
            self.changes.append((variable, self.parked[variable], value))
            self.parked[variable] = value
        pool.park(slot, bound)
        pool.cost[slot] = 0.0
        if bound:
            self._move_target(pool.columns[slot], -bound)

    def _move_target(self, column: Array, amount: float) -> None:
        self._updates += 1
        # Taking a large term out would leave its rounding error behind.
        if self._updates > _FRESH or abs(amount) > self._base / 2:
            self._retarget()
        else:
            self._target = self._target + amount * column
            self._remainder = None

    def _retarget(self) -> None:
        """Compute what the active variables must fit, given the parked ones."""
        system, ids = self._system, self._pool.ids[self.slots]
        self._target, self._base = system.target, system.target_size
        if self._offset is not None:
            self._target, self._base = self._target - self._offset, self._base + norm(self._offset)
        if self.parked.any():
            resting = self.parked.copy()
            resting[ids[(ids >= 0) & (ids < len(resting))]] = 0.0
            self._target = self._target - system.apply(resting)
            self._base += norm(system.sizes * resting)
        self._updates = 0
        self._remainder = None

    def _solve(self) -> Array:
        """Return the minimiser with no regard to the active bounds, and set the velocity."""
        Q, along = self.qr.basis, self._table[0, : self.qr.count]
        self.velocity = self._remainder = self._project(Q, along)
        if self._m:
            along = along + self._meet_equalities(Q)
        goal = self.qr.solve(along)
        # The least distance from a value to a bound, once `_blocking` has measured it.
        self._room = 0.0
        self.scale = self._base + (dnrm2(goal) if len(goal) else 0.0)
        if self._least_extent < _FAINT * self.scale:
            # The fit resolves an equality only down to its own rounding, but E u does better.
            miss = self._target[: self._m] - goal @ self._pool.columns[self.slots, : self._m]
            goal += self.qr.solve(Q[:, : self._m] @ dpotrs(self._triangle, miss)[0])
        return goal

    def _project(self, Q: Array, along: Array) -> Array:
        """Return the part of the target that is orthogonal to Q, and put Qᵀ target in `along`."""
        remainder = self._remainder
        if remainder is None:
            along[:] = Q.dot(self._target)
            remainder = self._target - along.dot(Q)
        elif len(Q) % _FULL_PASS:
            # Only the last column is new. That will do unless it takes much of the remainder.
            along[-1] = share = ddot(Q[-1], remainder)
            remainder = daxpy(Q[-1], remainder.copy(), len(remainder), -share)
            if 3 * abs(share) < dnrm2(remainder):
                return np.asarray(remainder)
        # A full pass makes the remainder orthogonal relative to its own size.
        again = Q.dot(remainder)
        along += again
        return np.asarray(remainder - again.dot(Q))

    def _meet_equalities(self, Q: Array) -> Array:
        """Add multipliers ν to the top of the target, so that the fit meets the equalities."""
        m = self._m
        top = Q[:, :m]
        if self._triangle is None:
            if len(Q) < m:
                raise ConvergenceError("Rounding has left fewer active variables than equalities.")
            self._triangle, self._age = dgeqrf(top)[0][:m], 0
            if m > _FEW_EQUALITIES:
                self._triangle = np.asfortranarray(np.triu(self._triangle))
        multipliers, along = np.zeros(m), np.zeros(len(Q))
        miss = self.velocity[:m]
        for _ in range(_MAX_REFINEMENTS):
            step = dpotrs(self._triangle, miss)[0]
            multipliers += step
            shifted = self.velocity.copy()
            shifted[:m] += step
            more = Q @ shifted
            along += more
            self.velocity = shifted - more @ Q
            miss = self.velocity[:m] - multipliers
            error, size = dnrm2(miss), self._base + dnrm2(multipliers) + dnrm2(along)
            if error <= FORMULA * size:
                break
        if not error <= FEASIBLE * size:
            raise ConvergenceError("The equalities of this set are too badly conditioned to solve.")
        return along

    def _blocking(self, goal: Array, by_index: bool) -> tuple[int, float] | None:
        """Move towards the goal until a bound blocks. Return the position and that bound."""
        table, k = self._table, self.qr.count
        values, lower, upper = table[1, :k], table[2, :k], table[3, :k]
        excess = np.maximum(lower - goal, goal - upper)
        self._room = -excess[excess.argmax()] if len(excess) else np.inf
        if self._room > 0:
            return None
        outside = (excess > self._system.rounding * self.scale).nonzero()[0]
        if len(outside) < np.count_nonzero(excess > 0):
            outside = (excess > self._slack(self._system.rounding)).nonzero()[0]
        while len(outside):
            bounds = np.where(goal < lower, lower, upper)[outside]
            moves = goal[outside] - values[outside]
            shares = (bounds - values[outside]) / moves
            chosen = 0
            if len(outside) > 1:
                first = (shares <= shares.min() * (1 + SOLVED)).nonzero()[0]
                # Of those that block together, the fastest is the most stable pivot.
                ranks = self._pool.ids[self.slots[outside]] if by_index else -np.abs(moves)
                chosen = first[ranks[first].argmin()]
            position = int(outside[chosen])
            if self._m and excess[position] <= DOUBTFUL * self.scale and self._is_pinned(position):
                outside = np.delete(outside, chosen)
                continue
            values += shares[chosen] * (goal - values)
            np.minimum(np.maximum(values, lower), upper, out=values)
            return position, float(bounds[chosen])
        return None

    def _is_pinned(self, position: int) -> bool:
        """Return whether the equalities alone fix a variable. If it left they would lose rank."""
        top, row = self.qr.basis[:, : self._m], self.qr.inverse_row(position)
        free = row
        for _ in range(2):
            free = free - top @ dpotrs(self._triangle, free @ top)[0]
        return bool(dnrm2(free) <= DOUBTFUL * dnrm2(row))

    def _accept(self, goal: Array) -> None:
        self.values[:] = goal
        if self._room <= 0:
            _, values, lower, upper = self._table[:, : self.qr.count]
            np.minimum(np.maximum(goal, lower), upper, out=values)
        self.speed = dnrm2(self.velocity)
        self.misfit = dnrm2(self.velocity[self._m :]) if self._m else self.speed
        if self.misfit <= self._system.rounding * self.scale:
            self.velocity, self.speed, self.misfit = np.zeros_like(self.velocity), 0.0, 0.0
