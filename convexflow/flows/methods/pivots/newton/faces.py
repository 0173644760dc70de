"""What the event loop asks of a polyhedron."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from convexflow.flows.methods.pivots.settings import PivotSettings
from convexflow.flows.problem import Problem
from convexflow.inputs import Array
from convexflow.numerics.tolerances import SOLVED

# The error of the residual after Newton's steps, relative to its terms: that of their solves.
RESIDUAL_ERROR = 10 * SOLVED


@dataclass(frozen=True)
class Stage:
    """The minimiser x on a face, and Ax. z moves at `velocity`, which is −∇f(Ax), for `duration`.

    `size` is that of the terms of the velocity. `used` has the indices that events report, and
    `is_named` says whether they are coordinates of x.
    """

    x: Array
    fitted: Array
    velocity: Array
    size: float
    duration: float
    used: frozenset[int]
    is_named: bool


class Faces(Protocol):
    """The faces that one flow passes, from w0 on.

    `is_certified` says that the solver has held each stage against the set, as it was given.
    """

    is_certified: bool

    def settle(self) -> Stage:
        """Minimise over the face that w exposes, or raise `NoMinimiser`."""
        ...

    def advance(self) -> None:
        """Move w to the end of the last stage."""
        ...


MakeFaces = Callable[[Problem, PivotSettings], Faces]
