"""The stored steps, and w and x between them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from convexflow.flows.problem import Problem
from convexflow.flows.trajectory import Polynomial, by_interval
from convexflow.inputs import Array, Indices, Shape, largest, norm
from convexflow.numerics.tolerances import ROUNDING
from convexflow.sets.description import Cost

# A point with under _SMALL entries is stored as it is: packing would save less than it costs.
_SMALL = 256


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
            rank = int((values > ROUNDING * values[0]).sum())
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


@dataclass(eq=False)
class Interpolant:
    """On the step that ends at node k, the polynomial through the nodes `stencils[k]`.

    On a step that crosses a jump, x instead switches from its first value to its last at the time
    `switches[k]`, and z goes straight to and from `corners[k]`. A polynomial leaves the set, so x
    is put back by one more `prox`, with the step `ratio` / max|w|. With `chords`, x is linear
    between nodes instead.

    All pieces of a flow read one, since a jump may be found, and its x sharpened, some steps late.
    """

    problem: Problem
    prox: Callable[[Array, float], Array] | None
    chords: bool
    min_dual_speed: float
    ratio: float = 0.0
    times: list[float] = field(default_factory=list)
    states: list[Array] = field(default_factory=list)
    points: list[Packed] = field(default_factory=list)
    stencils: list[list[int]] = field(default_factory=list)
    switches: dict[int, float] = field(default_factory=dict)
    corners: dict[int, tuple[float, Array]] = field(default_factory=dict)

    def z(self, s: Array) -> Array:
        z = np.empty((len(s), len(self.states[0])))
        for k, chosen in self._steps(s):
            if k not in self.corners:
                z[chosen] = self._through(self.stencils[k], self.states.__getitem__)(s[chosen])
                continue
            time, corner = self.corners[k]
            for end, side in ((k - 1, chosen[s[chosen] < time]), (k, chosen[s[chosen] >= time])):
                if len(side):
                    z[side] = Polynomial([time, self.times[end]], [corner, self.states[end]])(
                        s[side]
                    )
        return z

    def x(self, s: Array) -> Array:
        x = np.empty((len(s), self.problem.h.size))
        for k, chosen in self._steps(s):
            if k in self.switches:
                is_early = (s[chosen] < self.switches[k])[:, None]
                x[chosen] = np.where(is_early, self.points[k - 1].dense(), self.points[k].dense())
            else:
                stencil = [k, k - 1] if self.chords else self.stencils[k]
                x[chosen] = self._through(stencil, lambda i: self.points[i].dense())(s[chosen])
        if self.prox is not None:
            # A w that is all rounding must not count for more than it is.
            loss = self.problem.loss
            floors = largest(self.problem.w0) + self.min_dual_speed * s * loss.A.norm * norm(
                loss.force
            )
            self._mirror(x, duals := self.problem.dual(self.z(s)))
            for row, w, floor in zip(x, duals, floors, strict=True):
                step = self.ratio / (floor + largest(w) or 1.0)
                row[:] = self.prox(row + step * w, step)
        return x

    def _mirror(self, x: Array, w: Array) -> None:
        """If h is smooth, read from w the entries that Ax does not show: no step follows those."""
        h, A = self.problem.description, self.problem.loss.A
        if h.smooth and h.cost("mirror_map") is Cost.FORMULA:
            with np.errstate(all="ignore"):
                seen = self.problem.tol * np.linalg.norm(A.apply(x.T), axis=0)[:, None]
                other = h.mirror_rows(w)
                np.copyto(x, other, where=np.abs(other - x) * A.column_norms <= seen)

    def nodes(self) -> Array:
        return np.array(self.times)

    def _through(self, stencil: list[int], value: Callable[[int], Array]) -> Polynomial:
        return Polynomial([self.times[k] for k in stencil], [value(k) for k in stencil])

    def _steps(self, s: Array) -> Iterator[tuple[int, Indices]]:
        """Group the times by the node that ends their step."""
        return ((k + 1, chosen) for k, chosen in by_interval(self.nodes()[:-1], s))
