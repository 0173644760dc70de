"""What is read off the whole of x: when entries enter, its mean, and its spectral filters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from convexflow.errors import InputError
from convexflow.flows.piece import Reader
from convexflow.inputs import Array, Indices, as_number, describe
from convexflow.numerics.tolerances import SOLVED
from convexflow.operators import blocks

# Gauss's rule on [0, 1], exact for degree 7.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
# A weight is taken to be constant on each of _PARTS parts of a step.
_PARTS = 16


@dataclass(frozen=True)
class Primal:
    """x as flat rows of `size` entries. It is smooth between `nodes`, and may jump at `jumps`.

    If `is_stepped` it is constant between the nodes. `groups` has the group of each entry, if any.
    `quick_sum`, if it is given, does the work of `combined`.
    """

    read: Reader
    size: int
    nodes: Array
    jumps: Array
    is_stepped: bool
    groups: Indices | None = None
    quick_sum: Callable[[Array, Array], Array] | None = None

    def combined(self, s: Array, factors: Array) -> Array:
        """Return Σ factors[k]·x(s[k])."""
        s, factors = s[factors != 0], factors[factors != 0]
        if self.quick_sum is not None:
            return self.quick_sum(s, factors)
        parts = (factors[k] @ self.read(s[k]) for k in blocks(len(s), self.size))
        return sum(parts, np.zeros(self.size))

    def entry_times(self, zero: float) -> Array:
        """Return the start of the first step with an entry above zero·(the largest so far)."""
        starts, times, size = self.nodes, np.full(self.size, np.inf), 0.0
        middles = (starts + np.append(starts[1:], starts[-1])) / 2
        for k in blocks(len(starts), self.size):
            rows = np.abs(self.read(middles[k]))
            sizes = np.maximum.accumulate(rows.max(axis=1)).clip(size)
            is_used, size = rows > zero * sizes[:, None], sizes[-1]
            times = np.minimum(times, np.where(is_used, starts[k, None], np.inf).min(axis=0))
        if self.groups is None:
            return times
        firsts = np.full(self.groups.max() + 1, np.inf)
        np.minimum.at(firsts, self.groups, times)
        return firsts

    def averages(self, s: Array) -> Array:
        """Return the mean of x over [0, s] for each s, which is x(0) at 0."""
        t, weights = ([0.5], [1.0]) if self.is_stepped else ((_NODES + 1) / 2, _WEIGHTS / 2)
        rows, total, start = np.empty((len(s), self.size)), np.zeros(self.size), 0.0
        for k in np.argsort(s):
            ends = np.r_[start, self.nodes[(start < self.nodes) & (self.nodes < s[k])], s[k]]
            h = np.diff(ends)[:, None]
            total += self.combined((ends[:-1, None] + h * t).ravel(), (h * weights).ravel())
            rows[k], start = total / s[k] if s[k] else self.read(np.zeros(1))[0], s[k]
        return rows

    def filtered(self, weight: Any) -> Array:
        """Return weight(0)·x(0) + ∫ weight dx, by parts: Σ (aₖ − aₖ₊₁)·x(tₖ).

        aₖ is the weight over (tₖ₋₁, tₖ]: that in its middle, or at tₖ where x jumps.
        """
        if not callable(weight):
            raise InputError(f"weight must be a function of one time, not {describe(weight)}.")
        times = marks = self.nodes
        if not self.is_stepped and len(times) > 1:
            parts = times[:-1, None] + np.diff(times)[:, None] * np.arange(_PARTS) / _PARTS
            times = np.union1d(np.append(parts, times[-1]), self.jumps * (1 - 2 * SOLVED))
            marks = np.append(0.0, (times[:-1] + times[1:]) / 2)
            marks = np.where(np.isin(times, self.jumps), times, marks)
        values = np.array([as_number(_plain(weight(s)), f"weight({s:g})") for s in marks.tolist()])
        return self.combined(times, values - np.append(values[1:], 0.0))


def _plain(value: Any) -> Any:
    """A comparison is a weight of 0 or 1."""
    return float(value) if isinstance(value, bool | np.bool_) else value
