"""The time s along a step, as a function of the fraction θ of it.

Where z' falls like 1 / s, z is nearly linear in log s, and a step in that spans many decades. Both
clocks have ds/dθ = τ·g(θ) with g(0) = 1, so the slopes k = g·z' of a step start at z'.
"""

import math
from dataclasses import dataclass

import numpy as np

from convexflow.flows.piece import Reader
from convexflow.inputs import Array


@dataclass(frozen=True)
class Clock:
    """A step that is even in s, or if `is_log` in log s."""

    start: float
    end: float
    is_log: bool = False

    @property
    def tau(self) -> float:
        return float(self.elapsed(self.end)) if self.is_log else self.end - self.start

    def elapsed(self, s: Array | float) -> Array:
        """Return τθ at the time s."""
        since = np.asarray(s - self.start)
        return self.start * np.log1p(since / self.start) if self.is_log else since

    def offset(self, elapsed: Array | float) -> Array:
        """Return s − start where τθ is `elapsed`."""
        if not self.is_log:
            return np.asarray(elapsed)
        return np.asarray(self.start * np.expm1(elapsed / self.start))

    def rate(self, s: Array | float) -> Array:
        """Return g at the time s."""
        return np.asarray(s / self.start if self.is_log else np.ones(np.shape(s)))

    def beyond(self, offsets: Array) -> Array:
        """Return θ − 1 at the times end + offsets."""
        elapsed = self.start * np.log1p(offsets / self.end) if self.is_log else offsets
        return np.asarray(elapsed / (self.tau or math.inf))

    def doublings(self) -> Array:
        """Return times that cut a step in log s into parts on which z is simple in s."""
        return np.geomspace(self.start, self.end, math.ceil(math.log2(self.end / self.start)) + 1)


@dataclass(slots=True, eq=False)
class OnClock:
    """A reader of the time, from one of τθ."""

    read: Reader
    clock: Clock

    def __call__(self, s: Array) -> Array:
        return self.read(self.clock.elapsed(s))
