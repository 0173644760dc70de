"""The check of a batch of the compiled loop's segments, against A, b and w0 as they were given.

The equations are those of `flows.exact.check`: in each segment v = b − Ax and Δz = Δs·v, and at
both ends (x, w) is on the staircase, in one place.

Nearly all columns stay parked, far from a level, and a bound clears them. Take w at every few
states, and let the others be within δ of the chords between those. By Cauchy–Schwarz, each wⱼ is
then within ‖aⱼ‖δ of the range that was seen. Only the columns that this leaves in doubt are
multiplied with all states. The scheme is our own.
"""

import math
from dataclasses import dataclass

import numpy as np

from convexflow.inputs import EPSILON, Array, Indices, Mask, norm
from convexflow.numerics.active_set.tolerances import ROUNDING
from convexflow.numerics.polyhedral.certificates import EXACT
from convexflow.numerics.separable.staircase import Places, Staircase
from convexflow.operators import LinearMap, blocks

# The states between two at which w is taken, on average. More leave too many columns in doubt.
_STRIDE = 12
# For an A with up to this many entries, one product with all states is quicker than the bound.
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
        """Return the first so many segments, and hold on to no others."""
        if count == len(self):
            return self
        table, velocities, places = self.table[:count], self.velocities[:count], self.places[:count]
        states, values = self.states[: count + 1].copy(), self.values[:count].copy()
        return Batch(table, states, velocities.copy(), self.ids, places, values)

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

    def target(self, x: Array) -> tuple[Array, float]:
        """Return b − Ax, and the size of its terms."""
        if not x.any():
            return self.b, norm(self.b)
        return self.b - self.A.apply(x), norm(self.b) + norm(self.A.column_norms * x)


def check(data: Data, batch: Batch, places: Places, x: Array, at_hand: Mask) -> Verdict:
    """Check a batch, before which the coordinates had these places and this x.

    A column that was not `at_hand` must stay clear of its levels, since the loop saw no tie there.
    """
    idle = x.copy()
    idle[batch.ids] = 0.0
    times = batch.times
    sizes = np.maximum.accumulate(_lengths(batch.states))
    is_right, gaps = _check_moved(data, batch, times, sizes, *data.target(idle))
    ids, firsts, ahead = _check_idle(data, batch, times, sizes[-1], places, at_hand)
    sound = len(batch) if is_right.all() else int(is_right.argmin())
    good = min(sound, int(firsts.min(initial=sound)))
    if good == len(batch):
        return Verdict(good, ids, gaps, ahead)
    order = np.argsort(firsts, kind="stable")
    is_faulty = (firsts[at_hand[ids]] == good).any() or not (firsts == good).any()
    return Verdict(good, ids[:0] if is_faulty else ids[order[~at_hand[ids[order]]]], gaps, ahead)


def _check_moved(
    data: Data, batch: Batch, times: Array, sizes: Array, target: Array, target_size: float
) -> tuple[Mask, Array]:
    """Return which segments meet the equations in the coordinates that move, and their gaps."""
    ids, x, v, durations = batch.ids, batch.values, batch.velocities, np.diff(times)
    columns, w0, units = data.A.columns(ids), data.w0[ids], data.units[ids]
    terms = target_size + _lengths(x * units)
    misses = x @ columns.T
    misses += v
    misses -= target
    is_right = _lengths(misses) <= EXACT * terms
    np.multiply(v, durations[:, None], out=misses)
    misses += batch.states[:-1]
    misses -= batch.states[1:]
    speeds = _lengths(v)
    is_right &= _lengths(misses) <= EXACT * sizes[1:] + ROUNDING * times[1:] * speeds

    lowest, highest, least, most = data.stairs.ranges(batch.places, ids)
    is_on = (least <= x) & (x <= most)
    w = batch.states @ columns
    w += w0
    # Large new arrays cost more than the arithmetic, so two that are done with are used again.
    excess = np.subtract(lowest, np.minimum(w[:-1], w[1:], out=least), out=least)
    np.maximum(excess, np.maximum(w[:-1], w[1:], out=most) - highest, out=excess)
    is_on &= excess <= EXACT * np.abs(w0) + sizes[1:, None] * (EXACT * units)
    if batch.rests:
        rates, noise = v[-1] @ columns, EXACT * speeds[-1] * units + ROUNDING * terms[-1] * units
        is_on[-1] &= _stays(rates, noise, lowest[-1], highest[-1])
    # Complementarity fails by each active w's distance from its level, known to its rounding,
    # times the x and the knot that it left.
    knots = data.stairs.knots[:, ids]
    masses = np.abs(x) + np.where(np.isfinite(knots), np.abs(knots), 0.0).max(axis=0)
    masses *= batch.places & 1
    travel = batch.table[:, 2] + durations * speeds
    blur = masses @ (np.abs(w0) + np.abs(w).max(axis=0)) + travel * (masses @ units)
    gaps = np.vecdot(np.maximum(excess, 0.0), masses) + EPSILON * blur
    return is_right & is_on.all(axis=1), gaps


def _check_idle(
    data: Data, batch: Batch, times: Array, size: float, places: Places, at_hand: Mask
) -> tuple[Indices, Indices, Array]:
    """Return the idle columns that fail, the first segment in which each does, and `ahead`."""
    A, w0, states, count = data.A, data.w0, batch.states, len(batch)
    lowest, highest = data.stairs.w_range(places)
    lowest[batch.ids], highest[batch.ids] = -np.inf, np.inf
    slack = np.where(at_hand, EXACT, -EXACT) * (np.abs(w0) + size * data.units)
    floor, ceiling = lowest - slack - w0, highest + slack - w0

    is_bounded = A.is_dense and math.prod(A.shape) > _SMALL
    anchors = _anchors(batch) if is_bounded else np.arange(count + 1)
    products = A.adjoint(np.vstack([states[anchors], batch.velocities[-1]]).T).T
    seen, rates = products[:-1], products[-1]
    blur = A.column_norms * _deviation(states, times, anchors) if is_bounded else 0.0
    is_clear = (seen.min(axis=0) - blur >= floor) & (seen.max(axis=0) + blur <= ceiling)
    suspects, firsts = np.flatnonzero(~is_clear), np.full(len(w0), count)
    for run in blocks(len(suspects), max(A.shape[0], count)):
        ids = suspects[run]
        moves = states @ A.columns(ids) if is_bounded else seen[:, ids]
        is_wrong = ~((moves >= floor[ids]) & (moves <= ceiling[ids]))
        firsts[ids] = np.where(is_wrong.any(axis=0), (is_wrong.argmax(axis=0) - 1).clip(0), count)
    if batch.rests:
        speed, scale = norm(batch.velocities[-1]), batch.table[-1, 3]
        noise = data.units * np.where(at_hand, EXACT * speed + ROUNDING * scale, ROUNDING * speed)
        firsts[(firsts == count) & ~_stays(rates, noise, lowest, highest)] = count - 1
    ids = np.flatnonzero(firsts < count)
    return ids, firsts[ids], np.array([w0 + seen[-1], rates])


def _anchors(batch: Batch) -> Indices:
    """Return the states at which w is taken. They lie closer where the segments are long."""
    marks = np.sqrt(np.diff(batch.table[:, 2])).cumsum()
    even = np.arange(0.0, 1.0, _STRIDE / len(batch)) * marks.max(initial=0.0)
    return np.unique(np.append(marks.searchsorted(even, side="right"), (0, len(batch))))


def _deviation(states: Array, times: Array, anchors: Indices) -> float:
    """Return the largest distance from a state to the chord between the anchors around it."""
    rows = np.arange(len(states) - 1)
    chords = anchors.searchsorted(rows, side="right") - 1
    before, spans = times[anchors[chords]], np.diff(times[anchors])[chords]
    shares = ((times[:-1] - before) / np.where(spans > 0, spans, 1.0)).clip(0, 1)
    weights = np.zeros((len(rows), len(anchors)))
    weights[rows, chords], weights[rows, chords + 1] = 1 - shares, shares
    return float(_lengths(states[:-1] - weights @ states[anchors]).max())


def _stays(rates: Array, noise: Array, lowest: Array, highest: Array) -> Mask:
    """Return which w, moving at these rates for ever, stay in their ranges."""
    stays_below = (rates <= noise) | (highest == np.inf)
    return np.asarray(stays_below & ((rates >= -noise) | (lowest == -np.inf)))


def _lengths(rows: Array) -> Array:
    """Return the length of each row, or NaN where that overflows, so that it excuses nothing."""
    lengths: Array = np.sqrt(np.vecdot(rows, rows))
    lengths[lengths == np.inf] = np.nan
    return lengths
