"""The solver's front: linear programmes, faces and flows on a polyhedral lifting."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy import sparse

from convexflow.errors import ConvergenceError
from convexflow.inputs import EPSILON, Array, largest, norm
from convexflow.losses import Quadratic
from convexflow.numerics.active_set.equalities import Groups, weighted_equalities
from convexflow.numerics.active_set.presolve import presolve
from convexflow.numerics.active_set.pricing import best_generator
from convexflow.numerics.active_set.start import Start, Unbounded, find_start
from convexflow.numerics.active_set.system import Costs, Vertices, composed_sizes
from convexflow.numerics.active_set.tolerances import ROUNDING, SOLVED, STACKED
from convexflow.numerics.active_set.walk import Segment, Walk
from convexflow.numerics.lifting import Block, Lifting, bounded, product
from convexflow.operators import LinearMap

_T = TypeVar("_T")
# A polar block is cut by one inequality for each vertex that matters, and each costs a new solve.
_MAX_CUTS = 5000


class _Cut(Exception):
    """A polar block was violated. Its cut has been added, and the solve must start again."""


class Solver:
    """Exact solves on one lifting. They raise `Infeasible` or `Unbounded` where there is no start.

    A polar block, which is an inequality for each vertex of its atom, starts with none, and gains
    those that a solution violates.
    """

    def __init__(self, lifting: Lifting) -> None:
        self.form = presolve(lifting)
        self._groups = Groups.of(self.form)
        # The walk of the last flow, which holds what was computed if it failed.
        self.walk: Walk | None = None
        self._cuts: set[tuple[int, bytes]] = set()

    def image(self, u: Array) -> Array:
        """Return the point x that variables stand for."""
        return self.form.L.apply(u) + self.form.shift

    def maximize(self, w: Array, tol: float) -> Array:
        """Return a maximiser of ⟨w, x⟩ − h(x)."""
        start = self._with_cuts(lambda: self._optimum(w, tol))
        return self.image(start.u)

    def face(self, w: Array, tol: float) -> Lifting:
        """Return the lifting of the set of all maximisers, by complementary slackness."""
        start = self._with_cuts(lambda: self._optimum(w, tol))
        form, costs = self.form, start.costs
        on_bound = (start.parked == form.lower) | (start.parked == form.upper)
        decided = on_bound & (np.abs(costs.values) > costs.tol * costs.size)
        if start.active is not None:
            decided[start.active[start.active < len(decided)]] = False
        values, blocks = start.parked.copy(), []
        for block, original in zip(form.blocks, form.source.blocks, strict=True):
            face = _block_face(block, costs) if block.kind == "cone" else block
            decided[block.span] = face is None
            if face is not None:
                blocks.append(replace(face, start=original.start))
        lower, upper = form.source.lower.copy(), form.source.upper.copy()
        lower[form.kept[decided]] = upper[form.kept[decided]] = values[decided]
        cost = np.zeros(len(lower))
        return replace(form.source, lower=lower, upper=upper, cost=cost, blocks=tuple(blocks))

    def flow(
        self,
        loss: Quadratic,
        w0: Array,
        enough: Callable[[Segment], bool],
        tol: float | None = None,
    ) -> Walk:
        """Walk from w0 until rest or a segment that is `enough`.

        With `tol`, costs within that of zero, relative to the largest entry of w0, start tied.
        """
        return self._with_cuts(lambda: self._flow(loss, w0, enough, tol))

    def _flow(
        self, loss: Quadratic, w0: Array, enough: Callable[[Segment], bool], tol: float | None
    ) -> Walk:
        form, A = self.form, loss._map
        self.walk = None
        sizes = composed_sizes(A, form.L)
        start, vertices = self._start(w0, tol)
        fixed = A.apply(form.shift) if form.shift.any() else np.zeros(len(loss.b))
        size = norm(loss.b) + norm(A.column_norms * form.shift)
        groups = self._groups
        equalities, extents = weighted_equalities(form, groups, sizes, start.u, size, vertices)
        system = replace(
            equalities,
            target=np.concatenate([equalities.target, loss.b - fixed]),
            target_size=equalities.target_size + size,
            rounding=STACKED if len(form.e) or form.solved else ROUNDING,
            extents=np.where(extents > 0, extents, np.inf)[groups.variables]
            if len(form.e)
            else None,
            hard=True,
            image=(A, form.L),
            image_sizes=sizes,
            from_gram=loss._from_gram,
        )
        self.walk = walk = Walk(system, start.costs, start.parked, start.active, start.artificial)
        if not any(block.kind == "polar" for block in form.blocks):
            walk.run(enough)
            return walk
        self.walk = None
        last = walk.run(
            lambda segment: enough(segment) or bool(self._violated(walk.point(segment)))
        )
        self._cut(walk.point(last))
        return walk

    def _optimum(self, w: Array, tol: float) -> Start:
        start = self._start(w, tol)[0]
        self._cut(start.u)
        return start

    def _start(self, w: Array, tol: float | None) -> tuple[Start, Vertices]:
        form = self.form
        values, size, leeway = -form.cost, form.cost_size, np.zeros(len(form.cost))
        if w.any():
            spread = LinearMap(abs(form.L.matrix))
            whole = spread.adjoint(np.full(len(w), largest(w)))
            values = values + form.L.adjoint(w)
            # A flow takes each entry of w0 at its word, since its units may be its own. Only a
            # wrong sign is forgiven relative to the largest entry.
            size = size + (spread.adjoint(np.abs(w)) if tol is None else whole)
            leeway = STACKED * whole
        least = SOLVED if form.solved else 16 * EPSILON
        costs, groups = Costs(values, size, max(least, tol or 0.0)), self._groups
        vertices = Vertices(tuple(b for b in form.blocks if b.kind == "cone"), len(form.kept))
        # An entry of w that is only rounding error must not pull the weights down.
        anchors = np.where(size > leeway, size, 0.0)
        nearest = np.clip(0.0, form.lower, form.upper)
        equalities = weighted_equalities(form, groups, anchors, nearest, 0.0, vertices)[0]
        try:
            coupled = groups.having(anchors > 0)[groups.variables]
            return find_start(equalities, costs, leeway, coupled), vertices
        except Unbounded as error:
            self._cut(error.ray)
            raise

    def _with_cuts(self, solve: Callable[[], _T]) -> _T:
        for _ in range(_MAX_CUTS):
            try:
                return solve()
            except _Cut:
                continue
        raise ConvergenceError(f"{_MAX_CUTS} vertices did not suffice to describe a polar set.")

    def _violated(self, u: Array) -> list[tuple[Block, Array]]:
        """Return the polar blocks that `u` violates, each with its worst generator."""
        worst = [
            (block, best_generator(block, u[block.span]))
            for block in self.form.blocks
            if block.kind == "polar"
        ]
        return [
            (block, generator)
            for block, generator in worst
            if u[block.span] @ generator > SOLVED * (np.abs(u[block.span]) @ np.abs(generator))
            and self._key(block, generator) not in self._cuts
        ]

    def _key(self, block: Block, generator: Array) -> tuple[int, bytes]:
        return int(self.form.kept[block.start]), (generator + 0.0).tobytes()

    def _cut(self, u: Array) -> None:
        """Add ⟨generator, u⟩ + slack = 0 for each violated polar block, and start again if any."""
        violated = self._violated(u)
        if not violated:
            return
        source, count = self.form.source, len(violated)
        slacks = bounded(np.zeros(count), np.full(count, np.inf), names=np.full(count, -1))
        rows = np.hstack([np.zeros((count, source.variables)), np.eye(count)])
        for row, (block, generator) in zip(rows, violated, strict=True):
            row[self.form.kept[block.span]] = generator
            self._cuts.add(self._key(block, generator))
        wider = product([source, slacks]).constrained(sparse.csc_array(rows), np.zeros(count))
        wider = replace(
            wider, L=wider.L[: source.size], shift=source.shift, coordinates=source.coordinates
        )
        self.form = presolve(wider)
        self._groups = Groups.of(self.form)
        raise _Cut


def _block_face(block: Block, costs: Costs) -> Block | None:
    """Return the cone over the vertices whose cost is zero, or None if there are none."""
    values, slack = costs.values[block.span], costs.tol * costs.size[block.span]
    generator = best_generator(block, values)
    if values @ generator < -slack @ np.abs(generator):
        return None
    noise, size = largest(slack[:-1]), largest(values[:-1])
    if size <= noise:
        return block
    direction = values[:-1].reshape(block.atom.shape)
    return replace(block, atom=block.atom.subdifferential(direction, tol=noise / size))
