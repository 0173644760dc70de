"""w and x as functions of time: the readers of all pieces, and the readers that methods share."""

from abc import ABC, abstractmethod
from bisect import bisect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from convexflow.flows.piece import Reader
from convexflow.flows.problem import Problem
from convexflow.inputs import Array, Indices
from convexflow.operators import blocks


class Summable(ABC):
    """A reader that is quicker at a sum of many of its rows than at the rows."""

    @abstractmethod
    def __call__(self, s: Array) -> Array: ...

    @abstractmethod
    def combined(self, s: Array, factors: Array) -> Array:
        """Return factors @ self(s)."""


class Span(NamedTuple):
    """The readers of a `Piece`, from `start` to the start of the next span."""

    start: float
    z: Reader | None
    x: Reader | None
    w: Reader | None
    nodes: Callable[[], Array] | None


class Trajectory:
    """A computed flow up to the node `end`. It maps a vector of valid times to flat rows."""

    def __init__(self, problem: Problem, spans: list[Span], end: float) -> None:
        self._problem, self.spans, self._end = problem, spans, end
        self._starts = np.array([span.start for span in spans])

    def dual(self, s: Array) -> Array:
        problem = self._problem
        if len(self.spans) == 1 and (read := self.spans[0].w) is not None:
            return read(s)
        rows, (n, size) = np.empty((len(s), len(problem.w0))), problem.loss.A.shape
        for block in blocks(len(s), max(n, size)):
            times, w = s[block], rows[block]
            z, is_by_z = np.empty((len(times), n)), np.zeros(len(times), dtype=bool)
            for index, chosen in by_interval(self._starts, times):
                span = self.spans[index]
                if span.w is not None:
                    w[chosen] = span.w(times[chosen])
                else:
                    assert span.z is not None
                    z[chosen], is_by_z[chosen] = span.z(times[chosen]), True
            if is_by_z.any():
                w[is_by_z] = problem.dual(z[is_by_z])
        return rows

    def primal(self, s: Array) -> Array:
        """Return x, continuous from the right."""
        if len(self.spans) == 1 and (read := self.spans[0].x) is not None:
            return read(s)
        rows, is_mirrored = np.empty((len(s), len(self._problem.w0))), np.zeros(len(s), dtype=bool)
        for index, chosen in by_interval(self._starts, s):
            if (read := self.spans[index].x) is None:
                is_mirrored[chosen] = True
            else:
                rows[chosen] = read(s[chosen])
        if is_mirrored.any():
            rows[is_mirrored] = self._problem.description.mirror_points(self.dual(s[is_mirrored]))
        return rows

    def nodes(self) -> Array:
        """Return the times between which the trajectory is smooth and simple: its steps."""
        inner = (span.nodes() for span in self.spans if span.nodes is not None)
        times = np.unique(np.concatenate([self._starts, [self._end], *inner]))
        return times[times <= self._end]

    @property
    def is_broken_line(self) -> bool:
        """Whether w and x are both linear between the nodes."""
        first, *others = self.spans
        return not others and isinstance(first.x, BrokenLine) and isinstance(first.w, BrokenLine)

    @property
    def quick_sum(self) -> Callable[[Array, Array], Array] | None:
        """Σ factors[k]·x(s[k]), if one reader has all of x and can add it up unread."""
        read = self.spans[0].x
        return read.combined if len(self.spans) == 1 and isinstance(read, Summable) else None

    def z_at(self, s: Array) -> Array | None:
        """Return z, with w = w0 + Aᵀz, if one reader has it all. It may be far shorter than w."""
        read = self.spans[0].z
        return read(s) if len(self.spans) == 1 and read is not None else None


def by_interval(starts: Array, s: Array) -> Iterator[tuple[int, Indices]]:
    """Yield each k with the places of the times in starts[k] ≤ s < starts[k + 1]."""
    owners = np.maximum(starts.searchsorted(s, side="right") - 1, 0)
    if len(s) == 1:
        return iter([(owners.item(), np.zeros(1, dtype=np.intp))])
    order = np.argsort(owners, kind="stable")
    indices, firsts = np.unique(owners[order], return_index=True)
    return zip(indices.tolist(), np.split(order, firsts[1:]), strict=False)


def lagrange_weights(nodes: Array, s: Array | float) -> Array:
    """Return Lᵢ(s) = Π (s − tⱼ) / (tᵢ − tⱼ) over j ≠ i, as a row for each of s."""
    same = np.eye(len(nodes), dtype=bool)
    ratios = (np.asarray(s)[..., None, None] - nodes) / (nodes[:, None] - nodes + same)
    return np.asarray(np.where(same, 1.0, ratios).prod(axis=-1))


@dataclass(slots=True, eq=False)
class Polynomial:
    """The polynomial that is `base` + `values[i]` at the time `start` + `times[i]`.

    A late, short step keeps its digits by giving its times from `start`, and its values from
    `base`.
    """

    times: Sequence[float] | Array
    values: Sequence[Array] | Array
    start: float = 0.0
    base: Array | float = 0.0

    def weights(self, s: Array) -> Array:
        nodes, s = np.asarray(self.times), s - self.start
        parts = [lagrange_weights(nodes, s[block]) for block in blocks(len(s), len(nodes) ** 2)]
        return np.concatenate(parts)

    def __call__(self, s: Array) -> Array:
        values = np.asarray(self.values)
        return np.asarray(self.base + (values[0] + self.weights(s) @ (values - values[0])))


@dataclass(slots=True, eq=False)
class BrokenLine:
    """origin + unit·(the straight lines between `rows`, which are at rising `times`)."""

    unit: float
    origin: Array | float = 0.0
    times: list[float] = field(default_factory=list)
    rows: list[Array] = field(default_factory=list)

    def append(self, time: float, row: Array) -> None:
        # The time comes last, so that an interrupt finds no node without its row.
        self.rows.append(row)
        self.times.append(time)

    def nodes(self) -> Array:
        return np.array(self.times)

    def __call__(self, s: Array) -> Array:
        result, times = np.empty((len(s), len(self.rows[0]))), self.times
        for row, time in zip(result, s.tolist(), strict=True):
            k = min(bisect(times, time), len(times) - 1)
            np.subtract(self.rows[k], self.rows[k - 1], out=row, dtype=float)
            row *= (time - times[k - 1]) / (times[k] - times[k - 1])
            row += self.rows[k - 1]
        result *= self.unit
        return np.add(result, self.origin, out=result)


@dataclass(slots=True, eq=False)
class Constant:
    value: Array

    def __call__(self, s: Array) -> Array:
        return np.tile(self.value, (len(s), 1))


@dataclass(slots=True, eq=False)
class Shifted:
    """A reader whose own clock starts at `start`."""

    read: Reader
    start: float

    def __call__(self, s: Array) -> Array:
        return self.read(s - self.start)
