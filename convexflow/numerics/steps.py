"""The implicit step: what an inner solver gives the implicit integrator."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from convexflow.inputs import Array


@dataclass(frozen=True)
class Step:
    """A flat point x of dom h, and a state z with x ∈ ∂h*(W) for W = w0 + Aᵀz, nearly.

    `gap` bounds h(x) + h*(W) − ⟨W, x⟩. `error` is the solver's estimate of the distance from z to
    the exact step's z, which is above the accuracy asked for when the solver is at its limit.
    `state` is what a `WarmStepper` would start a step nearby from. The error in w is at most
    `damping`·‖A‖·`error`: along a long column that is in use, x takes up most of it.
    """

    x: Array
    z: Array
    gap: float = 0.0
    error: float = 0.0
    state: Array | None = None
    damping: float = 1.0


class Stepper(Protocol):
    """A solver for the implicit steps of one flow. It may keep a warm start between calls."""

    def solve(self, z: Array, tau: float, accuracy: float) -> Step:
        """Minimise h(x) + τℓ(x) − ⟨w0 + Aᵀz, x⟩, and move z by τ(b − Ax).

        `accuracy` is the error wanted in the new z, in the Euclidean norm. A failed solve raises
        `ConvergenceError`, and the integrator may try again with another τ.
        """
        ...


@runtime_checkable
class WarmStepper(Stepper, Protocol):
    """A stepper that takes a guess, which the integrator extrapolates from the last steps."""

    def guess(self, z: Array, state: Array) -> None:
        """Start the next solve from this new z and this state."""
        ...
