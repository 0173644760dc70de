"""The stored steps, and w and x between them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from convexflow.flows.methods.bdf import lagrange_weights
from convexflow.flows.problem import Problem
from convexflow.flows.trajectory import Trajectory
from convexflow.inputs import EPSILON, Array, Indices, Shape, largest, norm

# A point with fewer entries is stored as it is.
_SMALL = 256
# Entries and singular values below this, relative to the largest, are rounding.
_NEGLIGIBLE = 64 * EPSILON
# The size of w is taken to be at least this much of the distance that it could have gone.
_FAINT = 1e-3


@dataclass(frozen=True)
class Packed:
    """A flat point, held as its non-zero entries or as two factors where that is smaller."""

    size: int
    values: Array
    indices: Indices | None = None
    right: Array | None = None

    @classmethod
    def of(cls, x: Array, shape: Shape) -> "Packed":
        if x.size < _SMALL:
            return cls(x.size, x)
        indices = np.flatnonzero(x)
        if 3 * len(indices) < x.size:
            return cls(x.size, x[indices], indices)
        if len(shape) == 2:
            left, values, right = np.linalg.svd(x.reshape(shape), full_matrices=False)
            rank = int((values > _NEGLIGIBLE * values[0]).sum())
            if 2 * rank * sum(shape) < x.size:
                return cls(x.size, left[:, :rank] * values[:rank], right=right[:rank].copy())
        return cls(x.size, x)

    def dense(self) -> Array:
        if self.right is not None:
            return (self.values @ self.right).ravel()
        if self.indices is None:
            return self.values
        x = np.zeros(self.size)
        x[self.indices] = self.values
        return x


@dataclass(frozen=True)
class Interpolant(Trajectory):
    """On the step that ends at node k, the polynomial through the nodes `stencils[k]`.

    On a step that crosses a jump, x instead switches from its first value to its last at the time
    `switches[k]`, and z goes straight to and from `corners[k]`. A polynomial leaves the set, so x
    is put back by one more `prox`, with the step `ratio` / max|w|. With `chords`, x is linear
    between nodes instead.
    """

    problem: Problem
    times: Array
    states: Array
    points: list[Packed]
    stencils: list[list[int]]
    switches: dict[int, float]
    corners: dict[int, tuple[float, Array]]
    prox: Callable[[Array, float], Array] | None
    ratio: float
    chords: bool

    def dual(self, s: Array) -> Array:
        z = np.empty((len(s), self.states.shape[1]))
        for k, chosen in self._steps(s):
            if k in self.corners:
                time, corner = self.corners[k]
                ends = np.where(s[chosen] < time, k - 1, k)
                shares = (s[chosen] - time) / (self.times[ends] - time)
                z[chosen] = corner + shares[:, None] * (self.states[ends] - corner)
                continue
            stencil = self.stencils[k]
            weights = lagrange_weights(self.times[stencil], s[chosen])
            z[chosen] = self.states[k - 1] + weights @ (self.states[stencil] - self.states[k - 1])
        return self.problem.dual(z)

    def primal(self, s: Array) -> Array:
        x = np.empty((len(s), self.problem.h.size))
        for k, chosen in self._steps(s):
            stencil = [k, k - 1] if self.chords else self.stencils[k]
            points = np.array([self.points[index].dense() for index in stencil])
            if k in self.switches:
                x[chosen] = points[(s[chosen] < self.switches[k]).astype(int)]
            else:
                weights = lagrange_weights(self.times[stencil], s[chosen])
                x[chosen] = points[1] + weights @ (points - points[1])
        if self.prox is not None:
            # A w that is all rounding must not count for more than it is.
            loss = self.problem.loss
            floors = largest(self.problem.w0) + _FAINT * s * loss.A.norm * norm(loss.force)
            for row, w, floor in zip(x, self.dual(s), floors, strict=True):
                step = self.ratio / (floor + largest(w) or 1.0)
                row[:] = self.prox(row + step * w, step)
        return x

    def nodes(self) -> Array:
        return self.times

    def _steps(self, s: Array) -> list[tuple[int, Indices]]:
        """Group the times by the node that ends their step."""
        ends = np.clip(np.searchsorted(self.times, s, side="right"), 1, len(self.times) - 1)
        order = np.argsort(ends, kind="stable")
        nodes, firsts = np.unique(ends[order], return_index=True)
        return list(zip(nodes.tolist(), np.split(order, firsts[1:]), strict=False))
