"""x and the events of a careful walk, from its few active variables."""

from collections.abc import Collection, Hashable, Sequence

import numpy as np

from convexflow.flows.piece import Change
from convexflow.flows.problem import Problem
from convexflow.inputs import Array, Indices
from convexflow.numerics.active_set.presolve import Reduced
from convexflow.numerics.active_set.walk import Segment, Walk
from convexflow.numerics.lifting import Lifting
from convexflow.operators import LinearMap


class WalkPoints:
    """x in each segment. It does not hold on to the walk."""

    def __init__(self, form: Reduced, walk: Walk) -> None:
        self._L, self._shift, self._parked = form.L, form.shift, walk.first_parked
        self._active: list[tuple[Indices, Array, int]] = []
        self.complete(walk)

    def append(self, segment: Segment) -> None:
        self._active.append((segment.ids, segment.values, segment.changes))

    def complete(self, walk: Walk) -> None:
        """Take the changes of parked values and the vertices that the walk has found so far."""
        changes, vertices = walk.subproblem.changes, walk.system.vertices
        self._changed = np.array([variable for variable, _, _ in changes], dtype=np.intp)
        self._changed_to = np.array([value for _, _, value in changes])
        ids = len(self._parked) + np.arange(len(vertices.found))
        self._vertices = LinearMap(vertices.matrix(ids)) if len(ids) else None

    def __call__(self, segment: int) -> Array:
        ids, values, changes = self._active[segment]
        count = len(self._parked)
        extra = 0 if self._vertices is None else self._vertices.shape[1]
        u = np.concatenate([self._parked, np.zeros(extra)])
        u[self._changed[:changes]] = self._changed_to[:changes]
        u[ids[ids >= 0]] = values[ids >= 0]
        if self._vertices is not None:
            u = u[:count] + self._vertices.apply(u[count:])
        return self._L.apply(u) + self._shift


class VariablesInUse:
    """A variable is in use while it is strictly between its bounds.

    One that jumps from bound to bound both enters and leaves.
    """

    def __init__(self, problem: Problem, given: Lifting, form: Reduced, walk: Walk) -> None:
        self._walk, self._names = walk, given.names[form.kept]
        self._labels = problem.loss.labels if form.source.coordinates else given.labels
        # A variable whose bounds are out of reach may have been eliminated. It is always in use.
        gone = (np.isfinite(given.lower) | np.isfinite(given.upper)) & (given.names >= 0)
        gone[form.kept] = False
        self._always = given.names[gone].tolist()
        self._parked = parked = walk.first_parked.copy()
        # Variables that wait between their bounds, where a tie at the start left them.
        between = (form.lower < parked) & (parked < form.upper) & (self._names >= 0)
        self._waiting = set(np.flatnonzero(between).tolist())
        self._used: set[int] = set()
        self._previous: Segment | None = None
        self._vertices: dict[int, tuple[float, ...]] = {}

    def change(self, segment: Segment, loss: float) -> Change:
        """Return what entered and what left since the last segment."""
        previous, self._previous = self._previous, segment
        if previous is None:
            self._used = self._in_use(segment, 0, {})
            # No variable has the number −1, which stands for those that are always in use.
            return Change(0.0, loss, entered=(*self._used, -1), names=self._first_names)
        if _only_adds_one(previous, segment) and (new := segment.ids.item(-1)) not in self._waiting:
            self._used.add(new)
            return Change(segment.time, loss, entered=(new,), names=self._named)
        stood, before = previous.on_bound.copy(), self._used
        self._used = used = self._in_use(segment, previous.changes, stood)
        entered, left, parked = used - before, before - used, self._parked
        for i in (*stood, *segment.on_bound):
            is_idle = 0 <= i < len(parked) and i not in used and i not in before
            if is_idle and stood.get(i, parked[i]) != segment.on_bound.get(i, parked[i]):
                entered.add(i)
                left.add(i)
        return Change(segment.time, loss, entered=entered, left=left, names=self._named)

    def _in_use(self, segment: Segment, first: int, stood: dict[int, float]) -> set[int]:
        """Apply the changes of parked values from `first` on, and note where each `stood`."""
        for i, old, new in self._walk.subproblem.changes[first : segment.changes]:
            stood.setdefault(i, old)
            self._parked[i] = new
            self._waiting.discard(i)
        return self._waiting.union(segment.ids.tolist()).difference(segment.on_bound)

    def _first_names(self, variables: Collection[int]) -> tuple[Hashable, ...]:
        return self._named(variables, self._always) if variables else ()

    def _named(self, variables: Collection[int], more: Sequence[int] = ()) -> tuple[Hashable, ...]:
        if not variables:
            return ()
        names, labels, listed = self._names, self._labels, len(self._names)
        indices = sorted({*more, *(names.item(i) for i in variables if 0 <= i < listed)} - {-1})
        vertices = [self._vertex(i) for i in sorted(variables) if i >= listed]
        return (*(indices if labels is None else [labels[i] for i in indices]), *vertices)

    def _vertex(self, variable: int) -> tuple[float, ...]:
        if variable not in self._vertices:
            generator = self._walk.system.vertices.of(variable)[1]
            self._vertices[variable] = tuple(generator[:-1].tolist())
        return self._vertices[variable]


def _only_adds_one(before: Segment, after: Segment) -> bool:
    """Return whether one more variable is active and all else is as it was, as at most events."""
    if before.on_bound or after.on_bound or before.changes != after.changes:
        return False
    return len(after.ids) > 0 and after.ids[:-1].tobytes() == before.ids.tobytes()
