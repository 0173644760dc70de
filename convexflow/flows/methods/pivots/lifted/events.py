"""What entered and what left at each event of an exact flow."""

from collections.abc import Hashable, Sequence
from functools import cache

import numpy as np

from convexflow.flows.problem import Problem
from convexflow.flows.trajectory import Event
from convexflow.numerics.active_set.presolve import Reduced
from convexflow.numerics.active_set.walk import Segment, Walk
from convexflow.numerics.lifting import Lifting


def list_events(
    problem: Problem, given: Lifting, form: Reduced, walk: Walk, phases: list[Segment]
) -> list[Event]:
    """Return the events. A variable is in use while it is strictly between its bounds.

    One that jumps from bound to bound both enters and leaves.
    """
    # A variable whose bounds are out of reach may have been eliminated. It is always in use.
    gone = (np.isfinite(given.lower) | np.isfinite(given.upper)) & (given.names >= 0)
    gone[form.kept] = False
    names, listed = given.names[form.kept], len(form.kept)
    labels = problem.loss.labels if form.source.coordinates else None

    @cache
    def vertex(variable: int) -> tuple[float, ...]:
        return tuple(walk.system.vertices.of(variable)[1][:-1].tolist())

    def named(variables: set[int], more: Sequence[int] = ()) -> tuple[Hashable, ...]:
        if not (variables or more):
            return ()
        if len(variables) == 1 and not more and 0 <= (i := min(variables)) < listed:
            index = names.item(i)
            return () if index < 0 else (index if labels is None else labels[index],)
        indices = sorted({*more, *(names.item(i) for i in variables if 0 <= i < listed)} - {-1})
        vertices = [vertex(i) for i in sorted(variables) if i >= listed]
        return (*(indices if labels is None else [labels[i] for i in indices]), *vertices)

    parked = walk.first_parked.copy()
    # Variables that wait between their bounds, where a tie at the start left them.
    between = (form.lower < parked) & (parked < form.upper) & (names >= 0)
    waiting = set(np.flatnonzero(between).tolist())
    events: list[Event] = []
    before: set[int] = set()
    previous, m = None, walk.system.equalities
    for phase in phases:
        loss = problem.loss.value(phase.velocity[m:])
        if previous and _only_adds_one(previous, phase) and phase.ids.item(-1) not in waiting:
            entered = {phase.ids.item(-1)}
            events.append(Event(phase.time, named(entered), (), loss))
            before |= entered
            previous = phase
            continue
        stood: dict[int, float] = previous.on_bound.copy() if previous else {}
        first = previous.changes if previous else 0
        for i, old, new in walk.subproblem.changes[first : phase.changes]:
            stood.setdefault(i, old)
            parked[i] = new
            waiting.discard(i)
        in_use = set(phase.ids.tolist())
        in_use.update(waiting)
        in_use.difference_update(phase.on_bound)
        entered, left = in_use - before, before - in_use
        for i in (*stood, *phase.on_bound) if previous else ():
            is_idle = 0 <= i < listed and i not in in_use and i not in before
            if is_idle and stood.get(i, parked[i]) != phase.on_bound.get(i, parked[i]):
                entered.add(i)
                left.add(i)
        more = () if previous else given.names[gone].tolist()
        events.append(Event(phase.time, named(entered, more), named(left), loss))
        before, previous = in_use, phase
    return events


def _only_adds_one(before: Segment, after: Segment) -> bool:
    """Return whether one more variable is active and all else is as it was, as at most events."""
    if before.on_bound or after.on_bound or before.changes != after.changes:
        return False
    return len(after.ids) > 0 and after.ids[:-1].tobytes() == before.ids.tobytes()
