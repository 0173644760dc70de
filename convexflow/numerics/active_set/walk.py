"""The event loop: move in a straight line until a variable enters, then minimise again.

With the velocity v and the reduced costs d, a segment lasts min {−dⱼ / (Sᵀv)ⱼ} over the parked
variables whose dⱼ moves towards 0. This follows the limiting flow of "Incremental Learning in
Mirror Flows" from event to event; the form with bounds and equalities is our own.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dasum, daxpy, ddot, dnrm2

from convexflow.deadline import check_time
from convexflow.errors import ConvergenceError
from convexflow.inputs import EPSILON, Array, Indices, Mask
from convexflow.numerics.active_set.exchange import Ties, exchange
from convexflow.numerics.active_set.pool import Pool
from convexflow.numerics.active_set.pricing import next_vertices
from convexflow.numerics.active_set.screening import NO_ROOM, Screen
from convexflow.numerics.active_set.subproblem import Subproblem
from convexflow.numerics.active_set.system import Costs, System
from convexflow.numerics.tolerances import (
    DOUBTFUL,
    FEASIBLE,
    ROUNDING,
    SAME_TIME,
    SOLVED,
)

# After _PATIENCE pivots in a row that gain nothing, ties go by index (Bland's rule).
_PATIENCE = 50
# One time takes a few pivots for each row and column. _PIVOTS_EACH for each is a numerical cycle.
_PIVOTS_EACH = 200
# Inactive vertices that stay at hand, since they often come back and then spare the oracle.
_SPARE_VERTICES = 144
# With at least _CROWDED active vertices, an event takes enough pivots to pay for a tableau.
_CROWDED = 12


@dataclass(slots=True)
class Segment:
    """A stretch of time, up to `end`, over which the state moves at a constant velocity."""

    time: float
    end: float
    state: Array
    velocity: Array
    # The active variables, those of them that sit on a bound all the same, and how many changes
    # of parked values came before.
    ids: Indices
    values: Array
    on_bound: dict[int, float]
    changes: int
    # The number of events up to this one. A pivot that leaves the residual as it is makes none.
    events: int
    # The length of the way so far, the size of the terms in the residual, the residual's jump at
    # the start, and the duality gap.
    travel: float
    scale: float
    jump: float
    gap: float
    # The rate at which the cost that ends the segment nears zero, for a column of unit length.
    approach: float


@dataclass(frozen=True)
class Past:
    """Checked segments that another loop has found, and their changes of parked values."""

    segments: list[Segment]
    changes: list[tuple[int, float, float]]


class Walk:
    """A flow in the variables of a system, from parked values and active ones that fit the costs.

    `active` lists variables, and `artificial` the equalities that they leave uncovered. With
    `whole`, no column is screened out. With a `past`, the walk starts at its last segment.
    """

    def __init__(
        self,
        system: System,
        costs: Costs,
        parked: Array,
        active: Indices | None = None,
        artificial: Indices | None = None,
        *,
        whole: bool = False,
        past: Past | None = None,
    ) -> None:
        self.system, self.costs, self.first_parked = system, costs, parked
        self.segments: list[Segment] = []
        # The segments that hold for all columns, and not only for those of the pool.
        self.checked = 0
        self._time, self._travel, self._state = 0.0, 0.0, np.zeros(len(system.target))
        parked, changes = parked.copy(), []
        if past is not None:
            *self.segments, last = past.segments
            self.checked, changes, active = (
                len(self.segments),
                past.changes[: last.changes],
                last.ids,
            )
            self._time, self._travel, self._state = last.time, last.travel, last.state
            for variable, _, value in changes:
                parked[variable] = value
        self._screen = Screen(system, costs, parked)
        self._screen.is_whole |= whole
        self._pool = pool = Pool(system, costs, parked)
        if active is not None:
            pool.add(active[active < len(parked)], self._state)
            for variable in active[active >= len(parked)]:
                pool.add_vertex(int(variable), self._state)
        if artificial is not None:
            pool.add_artificials(artificial, self._state)
        self.subproblem = Subproblem(system, pool, parked, np.arange(len(pool.ids)), changes)
        if self._screen.is_whole:
            self._stock(np.flatnonzero(self._screen.listed))
        else:
            self._screen.look([self._state], self._direction(), pool.ids)
            self._stock(self._screen.nearest(0))
            self._screen.forget()

    def run(self, enough: Callable[[Segment], bool] = lambda segment: False) -> Segment:
        """Walk until rest or to the first segment that is `enough`, and return the last segment."""
        for _ in self.steps(enough):
            pass
        return self.segments[-1]

    def steps(self, enough: Callable[[Segment], bool]) -> Iterator[bool]:
        """Take the steps of `run`. After each, yield whether it is the last."""
        screen, done = self._screen, False
        while not done:
            self._find_segment()
            last = self.segments[-1]
            done = last.end == math.inf or enough(last)
            if screen.is_whole:
                self.checked = len(self.segments)
                if self.system.vertices.blocks:
                    self._drop_stale_vertices()
            elif done or len(self.segments) - self.checked >= screen.batch:
                done = self._check_batch(done)
            yield done

    def settle(self) -> Segment:
        """Return the segment of a `whole` walk at which z equals the residual b − Ax.

        That z minimises ½‖z − b‖² + h*(w0 + Aᵀz), the dual of ℓ(x) − ⟨w0, x⟩ + h(x). The velocity
        for the target b − z is its steepest descent, and a step of length 1 ends at the minimum
        on the face. The value falls at each step, so no face is met twice at its minimum.
        """
        m = self.system.equalities
        for _ in range(_PIVOTS_EACH * (len(self._state) + len(self._pool.ids))):
            check_time()
            self.segments.clear()
            self._time = 0.0
            self.subproblem.aim(np.concatenate([np.zeros(m), self._state[m:]]))
            self._find_segment(longest=1.0)
            if not self.segments[0].velocity.any():
                return self.segments[0]
            if self.system.vertices.blocks:
                self._drop_stale_vertices()
        raise ConvergenceError("The active-set method went round in a cycle.")

    @property
    def is_screened(self) -> bool:
        """Whether all columns were held against the segments in batches, by products with A."""
        return not self._screen.is_whole

    def point(self, segment: Segment) -> Array:
        """Return all variables during a segment, with the generators summed into their blocks."""
        return self.points([segment])[:, 0]

    def points(self, segments: list[Segment], ids: Indices | None = None) -> Array:
        """Return `point` for consecutive segments, as columns; or only its rows `ids`, sorted."""
        count, first = len(self.first_parked), segments[0].changes
        ids = np.arange(count) if ids is None else ids
        places, parked = np.zeros(count, dtype=np.intp), self.first_parked.copy()
        places[ids] = np.arange(len(ids))
        for variable, _, value in self.subproblem.changes[:first]:
            parked[variable] = value
        u = np.repeat(parked[ids, None], len(segments), axis=1)
        changes = self.subproblem.changes[first : segments[-1].changes]
        since = np.searchsorted([s.changes for s in segments], first + 1 + np.arange(len(changes)))
        for column, (variable, _, value) in zip(since.tolist(), changes, strict=True):
            u[places[variable], column:] = value
        active = np.concatenate([segment.ids for segment in segments])
        values = np.concatenate([segment.values for segment in segments])
        columns = np.repeat(np.arange(len(segments)), [len(segment.ids) for segment in segments])
        listed, found = (active >= 0) & (active < count), active >= count
        u[places[active[listed]], columns[listed]] = values[listed]
        if found.any():
            used, rows = np.unique(active[found], return_inverse=True)
            weights = sparse.csc_array(
                (values[found], (rows, columns[found])), (len(used), u.shape[1])
            )
            u += (self.system.vertices.matrix(used) @ weights).toarray()[ids]
        return u

    def _direction(self) -> Array:
        return self.subproblem.velocity / (self.subproblem.speed or 1.0)

    def _find_segment(self, longest: float = math.inf) -> None:
        """Let in all that ties at this time, record the segment that follows, and go to its end."""
        fit, pool = self.subproblem, self._pool
        refused: list[int] = []
        pivots = stalls = 0
        while True:
            check_time()
            slot, reach, rates = self._next_entry(by_index=stalls > _PATIENCE)
            duration = reach / fit.speed if slot >= 0 else math.inf
            if slot >= 0 and not fit.is_real(slot, abs(rates[slot]) * fit.speed):
                pool.unpark(slot)
                refused.append(slot)
                continue
            if duration > SAME_TIME * self._time:
                break
            misfit = fit.misfit
            if self._enter(slot, by_index=stalls > _PATIENCE):
                self._readmit(refused)
            else:
                pool.unpark(slot)
                refused.append(slot)
            stalls = 0 if fit.misfit < misfit * (1 - SOLVED) else stalls + 1
            pivots += 1
            if pivots > _PIVOTS_EACH * (len(self._state) + len(self._pool.ids) * (not stalls) + 8):
                raise ConvergenceError(
                    f"The face at s = {self._time:.6g} did not settle in {pivots} pivots."
                )
        self._readmit(refused)
        if duration > longest and fit.speed:
            slot, duration, reach = -1, longest, longest * fit.speed
        self._record(duration, abs(rates[slot]) * fit.speed if slot >= 0 else 0.0)
        if duration < math.inf:
            self._time += duration
            self._travel += reach
            self._state = self._state + duration * fit.velocity
            if len(rates):
                daxpy(rates, pool.cost, len(rates), reach)
        if slot >= 0 and longest == math.inf:
            self._enter(slot, by_index=False)

    def _enter(self, slot: int, *, by_index: bool) -> bool:
        fit, ids, listed = self.subproblem, self._pool.ids, len(self.first_parked)
        is_crowded = ids[slot] >= listed and fit.qr.count >= _CROWDED and not by_index
        if is_crowded and ids[fit.slots].min() >= listed:
            ties = Ties(self.system, self.costs, self._pool, self._state, self._travel)
            return fit.enter(slot, by_index=False, shortcut=partial(exchange, fit, ties))
        return fit.enter(slot, by_index=by_index)

    def _readmit(self, refused: list[int]) -> None:
        while refused:
            slot = refused.pop()
            self._pool.park(slot, self._pool.parked[slot])

    def _next_entry(self, *, by_index: bool) -> tuple[int, float, Array]:
        """Return the next slot to enter or −1, its distance, and each cost's rate per distance."""
        pool, system = self._pool, self.system
        if not self.subproblem.speed:
            return -1, math.inf, self._state
        direction = self._direction()
        slot, reach, rates = self._next_in_pool(direction, by_index)
        if system.vertices.blocks and reach > SAME_TIME * self._time * self.subproblem.speed:
            found = next_vertices(system, self.costs, self._state, direction, reach, self._travel)
            if new := [variable for variable in found if variable not in pool.ids]:
                for variable in new:
                    pool.add_vertex(variable, self._state)
                return self._next_in_pool(direction, by_index)
        return slot, reach, rates

    def _next_in_pool(self, direction: Array, by_index: bool) -> tuple[int, float, Array]:
        pool = self._pool
        rates = pool.columns.dot(direction)
        if not len(rates):
            return -1, math.inf, rates
        if len(pool.loose):
            pool.side[pool.loose] = np.sign(rates[pool.loose])
            pool.cost[pool.loose] = 0.0
        inward, room = rates * pool.side, pool.cost * pool.side
        np.negative(room, out=room)
        np.putmask(room, room <= pool.slack + ROUNDING * self._travel, NO_ROOM)
        urgency = inward / room
        slot = int(urgency.argmax())
        # argmax takes a NaN for the largest, so refusing that slot would not pass it over.
        if math.isnan(urgency[slot]):
            raise ConvergenceError("The data overflows float64 in a pivot. Scale it nearer to 1.")
        if inward[slot] <= self.system.rounding:
            inward[inward <= self.system.rounding] = 0.0
            slot = int((inward / room).argmax())
        if not inward[slot]:
            return -1, math.inf, rates
        if room[slot] > NO_ROOM:
            return slot, float(room[slot] / inward[slot]), rates
        if by_index:
            tied = np.flatnonzero((room == NO_ROOM) & (inward > self.system.rounding))
            slot = int(tied[pool.ids[tied].argmin()])
        return slot, 0.0, rates

    def _record(self, duration: float, approach: float) -> None:
        fit, pool, m = self.subproblem, self._pool, self.system.equalities
        slots, (scaled, near) = fit.slots, fit.clean_values()
        ids, values = pool.ids[slots], scaled / pool.unit[slots]
        events, jump, gap = 0, 0.0, 0.0
        if self.segments:
            previous = self.segments[-1]
            jump = dnrm2(fit.velocity - previous.velocity, len(fit.velocity) - m, m)
            # With no equalities, whatever `is_real` lets in makes an event. With them, a pivot may
            # leave the point where it was, and move the residual only by the error of the solve.
            noise = self.system.rounding * fit.scale / 4
            if m:
                noise = max(4 * noise, min(FEASIBLE * fit.scale, DOUBTFUL**0.5 * fit.misfit))
            events = previous.events + (jump > noise)
        if len(slots):
            # Complementarity fails by each active cost, known to its rounding, times its value.
            travel = self._travel + (duration * fit.speed if duration < math.inf else 0.0)
            masses = np.abs(scaled)
            if fit.has_parked_values:
                masses += np.abs(pool.parked[slots])
            blur = ddot(pool.size[slots], masses) + travel * dasum(masses)
            gap = ddot(np.abs(pool.cost[slots]), masses) + EPSILON * blur
        self.segments.append(
            Segment(
                self._time, self._time + duration, self._state, fit.velocity, ids, values,
                {int(ids[i]): values[i] for i in near}, len(fit.changes), events, self._travel,
                fit.scale, jump, gap, approach,
            )
        )  # fmt: skip

    def _check_batch(self, done: bool) -> bool:
        """Check the new segments against all columns, and roll back to the first that fails.

        Each cost is linear along a segment, so its two ends decide. Return whether to stop.
        """
        screen, batch = self._screen, self.segments[self.checked :]
        resting = batch[-1].end == math.inf
        states = [segment.state for segment in batch] + [self._state] * (not resting)
        screen.look(states, self._direction(), self._pool.ids)
        if len(states) > 1:
            screen.audit(self._idle(batch), self._travel)
        failure = screen.first_violation(self._travel) if len(states) > 1 else None
        if failure is None and resting and self.subproblem.speed and len(moving := screen.moving()):
            failure = len(batch), moving
        node = len(batch) if failure is None else failure[0] - 1
        self.checked += node
        if failure is not None:
            self._roll_back()
            screen.batch = max(4, (screen.batch + node) // 2)
        elif not done:
            screen.batch = min(screen.longest, 2 * screen.batch)
        if failure is not None or not done:
            wanted = np.concatenate([screen.nearest(node), *(failure[1:] if failure else ())])
            # With no progress the pool only grows, so the same failure cannot come again.
            self._stock(wanted, clear=node > 0)
        screen.forget()
        return done and failure is None

    def _idle(self, batch: list[Segment]) -> Indices:
        """Return the variables of the pool that stayed parked in one place through a batch."""
        idle = np.zeros(len(self.first_parked), dtype=bool)
        active = np.concatenate([self._pool.ids[self.subproblem.slots], *(s.ids for s in batch)])
        for ids, value in ((self._pool.ids, True), (active, False)):
            idle[ids[(ids >= 0) & (ids < len(idle))]] = value
        idle[[variable for variable, _, _ in self.subproblem.changes[batch[0].changes :]]] = False
        return np.flatnonzero(idle)

    def _roll_back(self) -> None:
        segment, pool = self.segments[self.checked], self._pool
        del self.segments[self.checked :]
        self._time, self._travel, self._state = segment.time, segment.travel, segment.state
        self.subproblem.restore(pool.slots(segment.ids), segment.changes)
        pool.cost[:] = pool.start + pool.columns @ self._state

    def _drop_stale_vertices(self) -> None:
        pool = self._pool
        spare = np.flatnonzero((pool.ids >= len(self.first_parked)) & (pool.side != 0))
        if len(spare) > 2 * _SPARE_VERTICES:
            kept = np.ones(len(pool.ids), dtype=bool)
            kept[spare[np.argsort(pool.cost[spare])[:-_SPARE_VERTICES]]] = False
            self._keep(kept)

    def _keep(self, kept: Mask) -> None:
        kept[self.subproblem.slots] = True
        self.subproblem.slots[:] = self._pool.keep(kept)[self.subproblem.slots]

    def _stock(self, ids: Indices, *, clear: bool = False) -> None:
        """Put listed variables into the pool; with `clear`, in place of all the inactive others."""
        count, pool = len(self.first_parked), self._pool
        wanted = np.zeros(count + 1, dtype=bool)
        wanted[ids] = True
        held = np.where((pool.ids >= 0) & (pool.ids < count), pool.ids, count)
        if clear:
            self._keep(wanted[held])
        wanted[held] = False
        if wanted.any():
            pool.add(np.flatnonzero(wanted), self._state)
