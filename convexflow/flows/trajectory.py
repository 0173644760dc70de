"""What an integrator hands to `Path`: its events, and w and x as functions of time."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from convexflow.inputs import Array
from convexflow.potentials.description import Rows


@dataclass(frozen=True)
class Event:
    """A change of the face in use. The first event of a path is its start.

    Attributes
    ----------
    time : float
    entered, left : tuple
        What came into use and what went out of it: coordinates (by name where the data has
        names), generators, inequalities or vertices; on a matrix set, the positions of
        eigenvalues or singular values. Both are empty where the set gives no way to tell.
    loss : float
        The loss just after.
    rank : int or None
        The rank of x just after, on a matrix set.
    """

    time: float
    entered: tuple[Hashable, ...]
    left: tuple[Hashable, ...]
    loss: float
    rank: int | None = None


class Trajectory(ABC):
    """A computed flow, which must pickle. Each method maps a vector of valid times to flat rows."""

    @abstractmethod
    def dual(self, s: Array) -> Array: ...

    @abstractmethod
    def primal(self, s: Array) -> Array:
        """Return x, continuous from the right."""

    def nodes(self) -> Array:
        """Return the times between which the trajectory is smooth and simple: its steps."""
        return np.zeros(1)

    def z_at(self, s: Array) -> Array | None:
        """Return z, with w = w0 + Aᵀz, if the flow is exact. It may be far shorter than w."""
        return None


class Joined(Trajectory):
    """One trajectory up to a time, then another, whose own clock starts there."""

    def __init__(self, first: Trajectory, time: float, second: Trajectory) -> None:
        self.first, self.time, self.second = first, time, second

    def _read(self, first: Rows, second: Rows, s: Array) -> Array:
        late = s >= self.time
        early_rows = first(np.append(s[~late], 0.0))
        rows = np.empty((len(s), early_rows.shape[1]))
        rows[~late] = early_rows[:-1]
        if late.any():
            rows[late] = second(s[late] - self.time)
        return rows

    def dual(self, s: Array) -> Array:
        return self._read(self.first.dual, self.second.dual, s)

    def primal(self, s: Array) -> Array:
        return self._read(self.first.primal, self.second.primal, s)

    def nodes(self) -> Array:
        early = self.first.nodes()
        return np.concatenate([early[early < self.time], self.time + self.second.nodes()])
