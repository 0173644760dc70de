"""What an integrator is asked to do."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from convexflow.caching import cached_property, state_without
from convexflow.errors import AssumptionError
from convexflow.flows.trajectory import Event
from convexflow.inputs import Array, Shape, entry_name
from convexflow.losses import Datafit
from convexflow.numerics.lifting import Lifting
from convexflow.potentials.base import Potential
from convexflow.potentials.description import Description, describe_potential
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.description import describe_set
from convexflow.sets.groups import Groups


@dataclass(frozen=True)
class Request:
    """All that a plan may depend on. It reads the structure of the loss, if there is one."""

    h: Potential
    loss: Datafit | None
    _: KW_ONLY
    horizon: float | None = None
    tol: float = 1e-6
    max_events: int | None = None
    solver: str | None = None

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
    def is_quadratic(self) -> bool:
        """Whether the loss is a quadratic, as it is taken to be if there is none."""
        return self.loss is None or self.loss.is_quadratic

    @cached_property
    def lifting(self) -> Lifting | None:
        """The standard form of h, if it has one."""
        return self.description.lifting

    def __getstate__(self) -> dict[str, Any]:
        return state_without(self, "lifting")


@dataclass(frozen=True)
class Problem(Request):
    """The checked arguments of a flow. `w0` is flat.

    With no `horizon` the flow runs until the loss is at its minimum. `max_events` counts the
    breakpoints after time 0, and the path then ends at the last of them.
    """

    loss: Datafit
    w0: Array
    step: float | None = None

    @property
    def shape(self) -> Shape:
        return self.h.shape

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

    def cut(self, events: list[Event], horizon: float) -> tuple[list[Event], float]:
        """Return the events that `max_events` allows, and the time at which the path then ends."""
        kept = [event for count, event in enumerate(events) if not self.has_all_events(count - 1)]
        return kept, kept[-1].time if self.has_all_events(len(kept) - 1) else horizon

    def start_error(self) -> AssumptionError:
        """Return the error for a flow that cannot start: the set is empty or w0 is outside."""
        C = self.set
        if C is None:
            return AssumptionError(f"w0 is outside the domain of ∂h* for h = {self.h!r}.")
        if C.is_empty:
            return AssumptionError(f"{C!r} is empty, so it has no flow.")
        w0 = self.w0.reshape(self.shape)
        if self.is_inverse:
            fault, remedy, nearest = f"w0 is not in K = {C!r}", "K.project(w0)", C.project(w0)
        else:
            fault, remedy = f"w0 exposes no face of {C!r}", "C.project_dual(w0)"
            nearest = C.project_dual(w0)
        index = int(np.abs(nearest - w0).argmax())
        if nearest.flat[index] == w0.flat[index]:
            return AssumptionError(f"{fault}: it is on the edge of the valid starts, but not one.")
        side = "above" if w0.flat[index] > nearest.flat[index] else "below"
        if nearest.flat[index] == 0:
            cause = "positive" if side == "above" else "negative"
        else:
            cause = f"{side} {nearest.flat[index]:.6g}"
        return AssumptionError(
            f"{fault}: {entry_name('w0', index, self.shape)} = {w0.flat[index]:.6g} is {cause}. "
            f"The nearest valid start is {remedy}."
        )
