"""The check of a batch of the compiled loop's segments, against A, b and w0 as they were given.

The equations are those of `pivots/lifted/check.py`: in each segment v = b − Ax and Δz = Δs·v, and
at both ends (x, w) is on the staircase, in one place.

Nearly all columns stay parked, far from a level, and a bound clears them. Take w at every few
states, and let those between two be within δ of their chord. By Cauchy–Schwarz, each wⱼ is then
within ‖aⱼ‖δ of its values at those two. Only the columns that this leaves in doubt are
multiplied with all states. The scheme is our own. The products are taken here, and `equations`
compares their entries.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from convexflow.inputs import Array, Indices, Mask, norm
from convexflow.numerics.polyhedral.certificates import EXACT
from convexflow.numerics.separable.staircase import Places, Staircase
from convexflow.numerics.tolerances import ROUNDING
from convexflow.operators import LinearMap, blocks

if TYPE_CHECKING:
    from convexflow.numerics.separable.equations import Equations

# On average w is computed at one state in _SPACING. A wider gap leaves too many columns in doubt.
_SPACING = 18
# For an A with up to _SMALL entries, one product with all states is quicker than the bound.
_SMALL = 2**15


@dataclass(frozen=True)
class Batch:
    """Consecutive segments, one a row, in the coordinates `ids` that are active or move in them.

    `table` has the time, end, travel, scale and approach of `active_set.walk.Segment`. `states` has
    one more row, for the end of the last. That is its start again if it never ends.
    """

    table: Array
    states: Array
    velocities: Array
    ids: Indices
    places: Places
    values: Array

    def __len__(self) -> int:
        return len(self.table)

    def first(self, count: int) -> "Batch":
        """Return the first so many segments, and hold on to at most one other."""
        table, velocities, places = self.table[:count], self.velocities[:count], self.places[:count]
        states, values = self.states[: count + 1], self.values[:count]
        if count + 1 < len(self):
            states, velocities, values = states.copy(), velocities.copy(), values.copy()
        return Batch(table, states, velocities, self.ids, places, values)

    @property
    def rests(self) -> bool:
        return bool(self.table[-1, 1] == math.inf)

    @property
    def times(self) -> Array:
        """The time of each state."""
        return np.append(self.table[:, 0], self.table[-1, 0 if self.rests else 1])


@dataclass(frozen=True)
class Verdict:
    """How many segments are `good`, and the columns that were `missed` in the next one.

    If some are not good and none was missed, the loop itself is at fault. `gaps` bounds the duality
    gap of each segment, and `ahead` holds w at the end and the last w′.
    """

    good: int
    missed: Indices
    gaps: Array
    ahead: Array


@dataclass(frozen=True)
class Data:
    """The flow of ½‖Ax − b‖² from w0 on a staircase. `units` is each ‖aⱼ‖, up to twice too much."""

    A: LinearMap
    b: Array
    w0: Array
    stairs: Staircase
    units: Array
    equations: "Equations"

    def target(self, x: Array) -> tuple[Array, float]:
        """Return b − Ax, and the size of its terms."""
        if not x.any():
            return self.b, norm(self.b)
        return self.b - self.A.apply(x), norm(self.b) + norm(self.A.column_norms * x)


def check(data: Data, batch: Batch, places: Places, x: Array, at_hand: Mask) -> Verdict:
    """Check a batch, before which the coordinates had these places and this x.

    A column that was not `at_hand` must stay clear of its levels, since the loop saw no tie there.
    """
    idle, columns, gaps = x.copy(), data.A.columns(batch.ids), np.empty(len(batch))
    idle[batch.ids] = 0.0
    fits, moves = batch.values @ columns.T, batch.states @ columns
    sound, size = data.equations.sound(batch, fits, moves, *data.target(idle), gaps)
    ids, firsts, ahead = _check_idle(data, batch, size, places, at_hand)
    if batch.rests:
        moving = np.setdiff1d(_moving(data, batch, ahead[1], places, at_hand), ids)
        ids, firsts = (
            np.append(ids, moving),
            np.append(firsts, np.full(len(moving), len(batch) - 1)),
        )
    good = min(sound, int(firsts.min(initial=sound)))
    if good == len(batch):
        return Verdict(good, ids, gaps, ahead)
    order = np.argsort(firsts, kind="stable")
    is_faulty = (firsts[at_hand[ids]] == good).any() or not (firsts == good).any()
    return Verdict(good, ids[:0] if is_faulty else ids[order[~at_hand[ids[order]]]], gaps, ahead)


def check_whole(data: Data, batch: Batch, fits: Array, moves: Array) -> Array:
    """Return the gaps of the good segments of a batch in all coordinates.

    `fits` has Ax for each segment, and `moves` has Aᵀz for each state. v need not have been made
    orthogonal to the active columns in each segment, so the check is strict about their drift in w.
    """
    gaps = np.empty(len(batch))
    good = data.equations.sound(batch, fits, moves, data.b, norm(data.b), gaps, True)[0]
    if batch.rests and good == len(batch):
        rates, at_hand = data.A.adjoint(batch.velocities[-1]), np.ones(len(data.w0), dtype=bool)
        good -= bool(len(_moving(data, batch, rates, batch.places[-1], at_hand)))
    return gaps[:good]


def _check_idle(
    data: Data, batch: Batch, size: float, places: Places, at_hand: Mask
) -> tuple[Indices, Indices, Array]:
    """Return the idle columns that fail, the first segment in which each does, and `ahead`."""
    A, states, exits, places = data.A, batch.states, data.equations.exits, places.copy()
    places[batch.ids] = -1
    is_bounded = A.is_dense and math.prod(A.shape) > _SMALL
    anchors = _anchors(batch) if is_bounded else None
    seen = states if anchors is None else states[anchors]
    products = A.adjoint(np.concatenate([seen, batch.velocities[-1:]]).T).T
    none = np.zeros(len(states))
    blurs = none if anchors is None else data.equations.blurs(states, batch.times, anchors)
    found = exits(np.arange(len(places)), products[:-1], blurs, size, places, at_hand)
    if is_bounded and found.size:
        runs = (found[0, run] for run in blocks(found.shape[1], max(A.shape[0], len(batch))))
        found = np.hstack(
            [exits(ids, states @ A.columns(ids), none, size, places, at_hand) for ids in runs]
        )
    ahead = products[-2:].copy()
    ahead[0] += data.w0
    return found[0], np.maximum(found[1] - 1, 0), ahead


def _moving(data: Data, batch: Batch, rates: Array, places: Places, at_hand: Mask) -> Indices:
    """Return the columns whose w leaves its range, if it keeps a batch's last rates for ever."""
    places, speed, scale = places.copy(), norm(batch.velocities[-1]), batch.table[-1, 3]
    places[batch.ids] = batch.places[-1]
    lowest, highest = data.stairs.w_range(places)
    noise = data.units * np.where(at_hand, EXACT * speed + ROUNDING * scale, ROUNDING * speed)
    stays_below = (rates <= noise) | (highest == np.inf)
    return np.flatnonzero(~(stays_below & ((rates >= -noise) | (lowest == -np.inf))))


def _anchors(batch: Batch) -> Indices:
    """Return the states at which w is taken. They lie closer where the segments are long."""
    marks = np.sqrt(np.diff(batch.table[:, 2])).cumsum()
    even = np.arange(0.0, 1.0, _SPACING / len(batch)) * marks.max(initial=0.0)
    return np.unique(np.append(marks.searchsorted(even, side="right"), (0, len(batch))))
