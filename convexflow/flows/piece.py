"""What a method yields: the pieces of a flow, in the order of time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from convexflow.errors import ConvergenceError
from convexflow.inputs import Array

if TYPE_CHECKING:
    from convexflow.flows.run import Run

# From a vector of times to a flat row for each. A path keeps its readers, so they must pickle.
Reader = Callable[[Array], Array]
# From indices of what is in use to the names that an event lists.
Names = Callable[[Collection[int]], tuple[Hashable, ...]]


class Stalled(ConvergenceError):
    """The steps have shrunk to nothing, as they do where x runs off to infinity."""


@dataclass(slots=True)
class Change:
    """What is in use from `time` on, and the loss and the rank of x there.

    The event lists how `used` differs from the last one, and `entered` and `left` besides. With no
    `names` these are coordinates of x. If `used` is as before and Ax has not jumped, there is no
    event. A change at the time of the last event takes its place, and so does one that `replaces`.
    """

    time: float
    loss: float
    used: frozenset[int] | None = None
    entered: Collection[int] = ()
    left: Collection[int] = ()
    names: Names | None = None
    rank: int | None = None
    is_jump: bool = True
    replaces: bool = False


class Changes(ABC):
    """Many changes at distinct `times`, which are worked out only if the events are read."""

    times: list[float]

    @abstractmethod
    def __iter__(self) -> Iterator[Change]: ...


@dataclass(slots=True)
class StepError:
    """What a step adds to the two errors of a path. `flows/error.py` has the sums.

    For the estimate, in w: `local` has a known direction and `scatter` has none. `peak` and
    `rounding` do not add up: the largest counts, and `rounding` counts in the bound too.

    For the bound, in z: `root_gap` is (2∫gap)^½ and `defect` is ∫‖defect‖, for a curve that is
    within `chord` of what is read. With no `root_gap` there is no bound.
    """

    local: Array | None = None
    scatter: float = 0.0
    peak: float = 0.0
    rounding: float = 0.0
    root_gap: float = math.inf
    defect: float = 0.0
    chord: float = 0.0


@dataclass(frozen=True)
class Lowest:
    """The residual −∇f(Ax) where the loss is at its infimum over the domain, to within `noise`.

    A loss that is no quadratic needs that `x` too.
    """

    residual: Array
    x: Array | None = None
    noise: float = 0.0
    is_attained: bool = True


@dataclass(slots=True)
class State:
    """The end of a piece, for the test of rest: the residual −∇f(Ax), with an error of `noise`.

    A loss that is no quadratic needs `x` too. `is_gliding` says that x is in motion, and so not
    waiting for a jump. If the loss has no minimiser, the flow ends once
    ℓ − inf ℓ ≤ max(closeness, tol)·(ℓ(0) − inf ℓ).

    The test minimises the loss over the domain, unless the method knows a quicker way: `lowest`,
    or `remainder`, which bounds ℓ − min ℓ and the distance that Ax has still to go.
    """

    residual: Array
    x: Array | None = None
    noise: float = 0.0
    is_gliding: bool = False
    closeness: float = 1e-6
    lowest: Callable[[], Lowest] | None = None
    remainder: Callable[[], tuple[float, float]] | None = None


@dataclass(slots=True)
class Piece:
    """The flow from the end of the last piece, or from 0, to the time `end`.

    The first piece has the change at time 0. Pieces may share readers, which then grow with them.

    Attributes
    ----------
    z, w : Reader, optional
        Either will do. Without `w` it is w0 + Aᵀz.
    x : Reader, optional
        By default ∇h*(w).
    nodes : callable, optional
        The ends of the steps, if the piece has many.
    size : float
        The largest entry of w so far, which `tol` is relative to.
    until : float
        If later than `end`, x stays as it is up to this time. It is inf where nothing more moves.
    is_open : bool
        The next piece may revise the last change, so the path must not end here.
    state : callable, optional
        The `State` at `end`, or None where the flow cannot be at rest. It is called at once.
    review : callable, optional
        If this piece is the last, it is called with the run, to add what is known only of a whole.
    """

    end: float
    z: Reader | None = None
    x: Reader | None = None
    w: Reader | None = None
    nodes: Callable[[], Array] | None = None
    changes: Sequence[Change] | Changes = ()
    errors: Sequence[StepError] = ()
    size: float = 0.0
    until: float = 0.0
    is_open: bool = False
    state: Callable[[], State | None] | None = None
    review: Callable[["Run"], None] | None = None


def positions(indices: Collection[int]) -> tuple[Hashable, ...]:
    """The `Names` of what has no labels, such as eigenvalues."""
    return tuple(sorted(indices))
