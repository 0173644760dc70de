"""What entered and what left at each event of an exact flow."""

from collections.abc import Hashable, Iterable

import numpy as np

from convexflow.flows.problem import Problem
from convexflow.flows.trajectory import Event
from convexflow.inputs import Indices
from convexflow.numerics.active_set.presolve import Reduced
from convexflow.numerics.active_set.walk import Segment, Walk


def list_events(problem: Problem, form: Reduced, walk: Walk, phases: list[Segment]) -> list[Event]:
    """Return the events. A variable is in use while it is strictly between its bounds.

    One that jumps from bound to bound both enters and leaves.
    """
    names, listed = form.source.names[form.kept], len(form.kept)
    labels = problem.loss.labels if form.source.coordinates else None

    def named(variables: Iterable[int]) -> tuple[Hashable, ...]:
        indices: set[int] = set()
        vertices: list[Hashable] = []
        for variable in variables:
            if variable >= listed:
                vertices.append(tuple(walk.system.vertices.of(variable)[1][:-1].tolist()))
            elif names[variable] >= 0:
                indices.add(int(names[variable]))
        ordered = sorted(indices)
        return (*(ordered if labels is None else (labels[i] for i in ordered)), *vertices)

    # Generators from an oracle take the bounds in the last place.
    lower, upper = np.append(form.lower, 0.0), np.append(form.upper, np.inf)
    # Each variable's place: −1 on its lower bound, 1 on its upper bound, and 0 in use.
    places = np.full(listed + len(walk.system.vertices.found), -1, dtype=np.int8)
    parked = np.append(walk.first_parked, np.zeros(len(places) - listed))
    events, m = [], walk.system.equalities
    touched: Indices = np.flatnonzero(parked[:listed] != form.lower)
    changes = 0
    for phase in phases:
        ids, values = phase.ids, phase.values
        if m:
            ids, values = ids[ids >= 0], values[ids >= 0]
        moved = walk.face.changes[changes : phase.changes]
        for variable, _, value in moved:
            parked[variable] = value
        if moved:
            touched = np.concatenate([touched, [variable for variable, _, _ in moved]])
        touched, resting = np.concatenate([touched, ids]), parked[ids]
        parked[ids] = values
        now, slots = parked[touched], np.minimum(touched, listed)
        parked[ids] = resting
        after = np.where(now <= lower[slots], -1, now >= upper[slots])
        before = places[touched]
        places[touched] = after
        differs = (after != before).nonzero()[0]
        rows = list(zip(*(row[differs].tolist() for row in (touched, before, after)), strict=True))
        entered = dict.fromkeys(i for i, old, new in rows if old and (events or not new))
        left = dict.fromkeys(i for i, _, new in rows if new and events)
        loss = problem.loss._value(phase.velocity[m:])
        events.append(Event(phase.time, named(entered), named(left), loss))
        touched, changes = ids, phase.changes
    return events
