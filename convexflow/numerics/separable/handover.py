"""The compiled loop's segments, restated in the variables of the careful loop."""

from collections.abc import Iterator

import numpy as np

from convexflow.inputs import Array, Indices, norm
from convexflow.numerics.active_set.presolve import Reduced
from convexflow.numerics.active_set.walk import Past, Segment
from convexflow.numerics.separable.check import Batch
from convexflow.numerics.separable.staircase import Places
from convexflow.numerics.separable.walk import CompiledWalk


def as_past(walk: CompiledWalk, form: Reduced) -> Past:
    """Return the checked segments in the variables of `form`, each of which is ± a coordinate."""
    stairs = walk.data.stairs
    signs, coordinates = form.L.adjoint(np.ones(len(stairs.start))), form.source.names[form.kept]
    # The variable of each coordinate's two steps. A support function has one for each sign of x.
    variables = np.zeros((2, len(stairs.start)), dtype=np.intp)
    steps = (signs > 0).astype(np.intp) if stairs.is_support else slice(None)
    variables[steps, coordinates] = np.arange(len(signs))
    past, parked = Past([], []), stairs.first_x.copy()
    for batch, row, gap, places, x in _rows(walk):
        is_active = (places & 1).astype(bool)
        for i in np.flatnonzero(~is_active & (x != parked[batch.ids])):
            j = batch.ids[i]
            past.changes.append((int(variables[0, j]), float(parked[j]), float(x[i])))
            parked[j] = x[i]
        ids: Indices = variables[places[is_active] >> 1, batch.ids[is_active]]
        (time, end, travel, scale, approach), v = batch.table[row].tolist(), batch.velocities[row]
        jump = norm(v - past.segments[-1].velocity) if past.segments else 0.0
        past.segments.append(
            Segment(
                time, end, batch.states[row], v, ids, x[is_active] * signs[ids], {},
                len(past.changes), len(past.segments), travel, scale, jump, gap, approach,
            )
        )  # fmt: skip
    return past


def _rows(walk: CompiledWalk) -> Iterator[tuple[Batch, int, float, Places, Array]]:
    for batch, gaps in zip(walk.batches, walk.gaps, strict=True):
        for row, gap in enumerate(gaps.tolist()):
            yield batch, row, gap, batch.places[row], batch.values[row]
