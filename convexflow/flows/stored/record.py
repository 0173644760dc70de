"""All that is kept of a path, as plain data."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

from convexflow.flows.attempts import Attempt
from convexflow.flows.events import Event
from convexflow.flows.stored.curve import Curve
from convexflow.inputs import Array, Indices, Shape


@dataclass(frozen=True)
class Part:
    """A factor of a product, or the whole point, and the numbers by which it is shown.

    `view` is "entries", "eigenvalues" or "singular values"; or "spectrum", for whichever of the
    last two suits the values of x.
    """

    start: int
    shape: Shape
    view: str


@dataclass(frozen=True, eq=False)
class Plane:
    """The part of a plane set in the window from `lower` to `upper`.

    Its `vertices` run anticlockwise, in the units in which the window is [−1, 1]².
    """

    lower: Array
    upper: Array
    vertices: Array
    polyhedral: bool


@dataclass(frozen=True, eq=False)
class Subject:
    """What a path is a path of. It holds no set, potential or loss."""

    # "limit" if x is in the set, "inverse" if w is, and "smooth" for any other potential.
    kind: str
    shape: Shape
    parts: tuple[Part, ...]
    # The names of the coordinates.
    labels: tuple[Hashable, ...] | None
    # The group of each coordinate and the names of the groups, if those are shown instead.
    groups: Indices | None
    group_labels: tuple[Hashable, ...] | None
    # The times of the integrator's steps.
    nodes: Array
    # w' = −∇ℓ(x) past the horizon, flat, for a path at rest.
    drift: Array | None
    # The set, or the domain of the potential, if it is in the plane and was asked for.
    plane: Plane | None
    # Whether x is a picture under a total variation, and the axis of its colours.
    is_picture: bool = False
    channel_axis: int | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True, eq=False)
class Record:
    """The attributes of a `Path`, its subject, and its values as curves.

    The curves are "dual", "primal" and "excess", which is ℓ − `least_loss`; and for a network "u"
    and "v", or "U" and perhaps "V".
    """

    method: str
    attempts: tuple[Attempt, ...]
    events: tuple[Event, ...]
    horizon: float
    exact: bool
    at_rest: bool
    tol: float
    mu: float | None
    error_bound: float
    error_estimate: float
    least_jump: float
    least_loss: float
    lambdas: Array | None
    subject: Subject
    curves: dict[str, Curve]
    separated: bool = False
