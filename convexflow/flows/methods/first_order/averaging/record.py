"""What is kept of the averaged steps: z on chords, and means of x whose loss does not rise."""

from dataclasses import dataclass, field

import numpy as np

from convexflow.inputs import Array
from convexflow.losses import Datafit


@dataclass(frozen=True)
class Mean:
    """The mean of x, and of Ax, from the time `start` to `end`."""

    start: float
    end: float
    x: Array
    fitted: Array

    def then(self, later: "Mean") -> "Mean":
        weight = (later.end - later.start) / (later.end - self.start)
        x, fitted = (
            a + weight * (b - a) for a, b in ((self.x, later.x), (self.fitted, later.fitted))
        )
        return Mean(self.start, later.end, x, fitted)


@dataclass(eq=False)
class Record:
    """z is linear between `times`, and x is each of `means` from its start to the next."""

    loss: Datafit
    states: list[Array]
    times: list[float] = field(default_factory=lambda: [0.0])
    means: list[Mean] = field(default_factory=list)
    pending: Mean | None = None

    def add(self, mean: Mean, z: Array) -> None:
        """Noise raises the loss of a short mean. So x stays until the mean since is no worse."""
        self.pending = mean if self.pending is None else self.pending.then(mean)
        if not self.means or self.value(self.pending) <= self.value(self.means[-1]):
            self.means.append(self.pending)
            self.pending = None
        # The time comes last, so that an interrupt finds no node without its values.
        self.states.append(z)
        self.times.append(mean.end)

    def end_with(self, mean: Mean) -> None:
        """Take a mean up to the end in place of those within it, unless the loss would rise."""
        kept = [each for each in self.means if each.start < mean.start]
        if kept and self.value(mean) <= self.value(kept[-1]):
            self.means = [*kept, mean]

    def value(self, mean: Mean) -> float:
        return float(self.loss.misfits(mean.fitted[None])[0])

    def nodes(self) -> Array:
        return np.array(self.times)

    def z(self, s: Array) -> Array:
        times = self.nodes()
        at = times.searchsorted(s, side="right").clip(1, len(times) - 1)
        early, late = (np.array([self.states[k] for k in ends]) for ends in (at - 1, at))
        fractions = (s - times[at - 1]) / (times[at] - times[at - 1])
        return np.asarray(early + fractions[:, None] * (late - early))

    def x(self, s: Array) -> Array:
        at = np.searchsorted([mean.start for mean in self.means], s, side="right") - 1
        return np.array([self.means[k].x for k in at])
