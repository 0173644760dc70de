"""What the event loop asks of a polyhedron."""

from dataclasses import dataclass
from typing import Protocol

from convexflow.inputs import Array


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
