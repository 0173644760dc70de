"""What a method is asked to do."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from convexflow.caching import cached_property, state_without
from convexflow.inputs import Array, Shape, as_number, as_tolerance
from convexflow.losses import Datafit
from convexflow.numerics.lifting import Lifting
from convexflow.numerics.tolerances import SAME_TIME
from convexflow.potentials.base import Potential
from convexflow.potentials.description import Description, describe_potential
from convexflow.sets.algebra.polar import atoms_of
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.description import describe_set
from convexflow.sets.groups import Groups

DEFAULT_TOL = 1e-6


def checked_tol(tol: float | None) -> float:
    return DEFAULT_TOL if tol is None else as_tolerance(as_number(tol, "tol", positive=True), 0.0)


@dataclass(frozen=True)
class Request:
    """All that a plan may depend on. It reads the structure of the loss, if there is one."""

    h: Potential
    loss: Datafit | None
    _: KW_ONLY
    horizon: float | None = None
    tol: float = DEFAULT_TOL
    max_events: int | None = None
    solver: str | None = None
    # Whether the user gave no tol.
    may_loosen: bool = False

    @property
    def description(self) -> Description:
        return describe_potential(self.h)

    @property
    def set(self) -> ClosedConvexSet | None:
        """C if h = ι_C, or K if h = σ_K."""
        return self.description.support_of or self.description.indicator_of

    @property
    def is_inverse(self) -> bool:
        """Whether this is an inverse scale space flow: h = σ_K."""
        return self.description.support_of is not None

    @property
    def is_from_zero(self) -> bool:
        """Whether w0 = 0, as it is taken to be if there is none."""
        return True

    @cached_property
    def atoms(self) -> ClosedConvexSet | None:
        """P if h is the gauge of a user's compact set P that gives `support_point`."""
        K = self.description.support_of
        return None if K is None else atoms_of(K)

    @property
    def is_quadratic(self) -> bool:
        """Whether the loss is a quadratic, as it is taken to be if there is none."""
        return self.loss is None or self.loss.is_quadratic

    @cached_property
    def lifting(self) -> Lifting | None:
        """The standard form of h, if it has one."""
        return self.description.lifting

    def __getstate__(self) -> dict[str, Any]:
        return state_without(self, "lifting", "atoms")


@dataclass(frozen=True)
class Problem(Request):
    """The checked arguments of a flow. `w0` is flat.

    With no `horizon` the flow runs until the loss is at its minimum. `max_events` counts the
    breakpoints after time 0, and the path then ends at the last of them.
    """

    loss: Datafit
    w0: Array
    step: float | None = None
    target_loss: float | None = None

    @property
    def shape(self) -> Shape:
        return self.h.shape

    @property
    def is_from_zero(self) -> bool:
        return not self.w0.any()

    @property
    def labelled_groups(self) -> Groups | None:
        """The groups that events and plots show in place of the coordinates, if there are any."""
        groups = describe_set(self.set).groups if self.is_inverse else None
        return groups if groups is not None and groups.labels is not None else None

    def dual(self, z: Array) -> Array:
        """Return w0 + Aᵀz, for one state or for each row of a matrix of them."""
        return self.w0 + self.loss.A.adjoint(z.T).T

    def has_all_events(self, breakpoints: int) -> bool:
        """Return whether this many breakpoints after time 0 end the path."""
        return self.max_events is not None and breakpoints >= self.max_events

    def is_past(self, time: float, breakpoints: int) -> bool:
        """Return whether the event of this time and number is past the end of the path.

        Only the driver ends a path. A method that works in batches asks this to keep them short.
        """
        is_late = self.horizon is not None and time > self.horizon * (1 + SAME_TIME)
        return is_late or self.has_all_events(breakpoints - 1)
