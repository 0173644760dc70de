"""The graph of ∂h for one coordinate, which is a staircase of at most two steps."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from convexflow.caching import cached_property
from convexflow.inputs import Array
from convexflow.numerics.lifting import Lifting

Places: TypeAlias = NDArray[np.int8]


@dataclass(frozen=True)
class Staircase:
    """For each coordinate, four `levels` of w (the outer ones infinite) and three `knots` of x.

    At the place 2i it is parked: x = knots[i], and w is between levels[i] and levels[i + 1].
    At the place 2i + 1 it is active: w = levels[i + 1], and x is between knots[i] and knots[i + 1].
    `start` is the place at w0, which is a parked one.
    """

    levels: Array
    knots: Array
    start: Places
    is_support: bool

    @cached_property
    def first_x(self) -> Array:
        """x at `start`, which must not be changed."""
        return _pick(self.knots, self.start >> 1)

    def w_range(self, places: Places) -> tuple[Array, Array]:
        """Return the least and the greatest w of each coordinate, at these places."""
        return _pick(self.levels, (places + 1) >> 1), _pick(self.levels[1:], places >> 1)


def _pick(table: Array, rows: Places) -> Array:
    """Return the entry in the given row of each column."""
    return table.take(rows * np.intp(len(rows)) + np.arange(len(rows)))


def is_box(lifting: Lifting) -> bool:
    """Return whether a set's lifting is just lower ≤ x ≤ upper, with the coordinates as names."""
    L, size = lifting.L, lifting.size
    if len(lifting.e) or lifting.blocks or not lifting.variables == L.nnz == size:
        return False
    each = np.arange(size)
    is_identity = (L.indices == each) & (L.indptr[:-1] == each) & (L.data == 1)
    return bool((is_identity & (lifting.names == each) & (lifting.shift == 0)).all())


def of_support(lower: Array, upper: Array, w0: Array) -> Staircase | None:
    """Return that of the support function of a box, or None if w0 is not in the box."""
    if not ((lower <= w0) & (w0 <= upper)).all():
        return None
    levels, size = np.empty((4, len(w0))), len(w0)
    levels[0], levels[1], levels[2], levels[3] = -np.inf, lower, upper, np.inf
    knots = np.array([[-np.inf], [0.0], [np.inf]]).repeat(size, axis=1)
    return Staircase(levels, knots, np.full(size, 2, dtype=np.int8), is_support=True)


def of_indicator(lower: Array, upper: Array, w0: Array) -> Staircase | None:
    """Return that of the indicator of a box, or None if w0 exposes no face of it.

    Where w0 = 0, x starts nearest to 0. If that is between the bounds, it is a knot of its own.
    """
    x = np.where(w0 < 0, lower, np.where(w0 > 0, upper, np.clip(0.0, lower, upper)))
    if not (np.isfinite(x) & (lower <= upper)).all():
        return None
    is_fixed, is_between = lower == upper, (lower < x) & (x < upper)
    levels = np.empty((4, len(w0)))
    levels[0], levels[3] = -np.inf, np.inf
    levels[1], levels[2] = np.where(is_fixed, -np.inf, 0.0), np.where(is_between, 0.0, np.inf)
    knots = np.array([lower, np.where(is_between, x, upper), upper])
    start = np.where((x == lower) & ~is_fixed, 0, 2).astype(np.int8)
    return Staircase(levels, knots, start, is_support=False)
