"""The walk over normals as a method, and the choice of the size that its rounding refers to.

To find the size, `project` is called at distances from 1e-140 upwards, and an exception there is
ignored. Only an unbounded set is asked about points more than about 1e8 times its size away.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, TypeVar

import numpy as np

from convexflow.errors import AccuracyWarning, ConvergenceError, divert_inaccuracy
from convexflow.flows.method import Follow, MultiPass
from convexflow.flows.methods.pivots.normals.oracles import Oracle, Projections, Vertices
from convexflow.flows.methods.pivots.normals.walk import Phase, Walk
from convexflow.flows.methods.pivots.rounding import count_rounding, measured
from convexflow.flows.methods.pivots.segments import Segments, SparsePoints
from convexflow.flows.methods.pivots.settings import PivotSettings
from convexflow.flows.piece import Change, Piece
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run
from convexflow.flows.start import start_error
from convexflow.inputs import Array, largest, norm
from convexflow.numerics.tolerances import ROUNDING, SOLVED
from convexflow.sets.algebra.moved import unmoved

Source = Literal["project", "support_point"]
_T = TypeVar("_T")


@dataclass(frozen=True)
class NormalPivots(MultiPass):
    """The flow by one oracle of K. There is a pass for each guess at the size of K."""

    source: Source
    settings: PivotSettings = field(default_factory=PivotSettings)

    def solve(self, problem: Problem, follow: Follow) -> Run:
        return measured(self._solve, problem, follow, self.settings)

    def _solve(self, problem: Problem, follow: Follow) -> Run:
        return self.walked(problem, lambda walk: follow(_pieces(problem, walk)))

    def walked(self, problem: Problem, read: Callable[[Walk], _T]) -> _T:
        """Return what `read` takes from a walk, at the first guess of the size that suits it."""
        assert problem.set is not None
        # The flow on factor·C + shift is that on C in other units, with no digits lost to the
        # shift.
        C, factor, shift = unmoved(problem.set)
        if self.source == "project" and C.is_empty:
            raise start_error(problem)
        ask, start = getattr(C, self.source), (problem.w0 - shift.ravel()) / factor

        def flat(point: Array) -> Array:
            return np.asarray(ask(point.reshape(C.shape)).ravel())

        try:
            with divert_inaccuracy():
                oracle = (Projections if self.source == "project" else Vertices)(flat, start)
                return self._at_a_size(problem, oracle, factor, start / oracle.units, read)
        except (ConvergenceError, AccuracyWarning) as error:
            raise ConvergenceError(
                f"The {self.source} of {problem.set!r} gave no exact path. {error} The set may be "
                "no polyhedron, its oracle inexact, or the data badly conditioned."
            ) from error

    def _at_a_size(
        self,
        problem: Problem,
        oracle: Oracle,
        factor: float,
        start: Array,
        read: Callable[[Walk], _T],
    ) -> _T:
        units, failures = factor * oracle.units, list[ConvergenceError]()
        for guess in oracle.sizes:
            size = max(guess, norm(start))
            try:
                inside = self._inside(problem, oracle, units, start, size)
                result = read(
                    walk := Walk(oracle, problem.loss, units, inside, size, self.settings)
                )
                if walk.loses_coordinates():
                    raise ConvergenceError(
                        "Some coordinates of w are lost in the rounding of the others."
                    )
                if not failures or walk.largest_dual >= self.settings.min_filling * size:
                    return result
            except ConvergenceError as error:
                failures.append(error)
        raise failures[0]

    def _inside(
        self, problem: Problem, oracle: Oracle, units: Array, start: Array, size: float
    ) -> Array:
        """Return the start, or its projection if the rounding of a shift has put it outside."""
        nearest = oracle.nearest(start, size)
        distance = norm(nearest - start)
        if distance <= SOLVED * size:
            return start
        if distance <= ROUNDING * norm(problem.w0 / units):
            return nearest
        if distance > self.settings.max_oracle_error * size:
            raise start_error(problem)
        raise ConvergenceError(f"w0 is outside it by {distance / size:.1e} of its size.")


def _pieces(problem: Problem, walk: Walk) -> Iterator[Piece]:
    segments = Segments(problem, points := SparsePoints(), SOLVED)
    review = partial(_review, walk, segments)
    for phase in walk.phases():
        points.append(phase.x)
        segments.append(
            phase.time, phase.end, phase.state, phase.velocity, phase.scale,
            gap=phase.gap, jump=phase.jump, approach=phase.approach,
        )  # fmt: skip
        if phase.end == math.inf:
            segments.drift = walk.velocity_at_rest()
        yield segments.piece([_change(problem, phase)] if phase.is_event else (), review)


def _change(problem: Problem, phase: Phase) -> Change:
    """The faces have no names, so an event lists the coordinates of x that are in use."""
    sizes = np.abs(phase.x)
    effects = sizes * problem.loss.A.column_norms
    used = np.flatnonzero((sizes > SOLVED * largest(sizes)) | (effects > SOLVED * phase.scale))
    return Change(phase.time, problem.loss.value(phase.velocity), frozenset(used.tolist()))


def _review(walk: Walk, segments: Segments, run: Run) -> None:
    count_rounding(segments, run)
    if walk.loses_coordinates():
        run.backward_error = math.inf
