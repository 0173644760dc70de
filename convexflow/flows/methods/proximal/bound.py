"""What an implicit step adds to the bound on the error: see docs/internals/error-bound.md."""

import math

from convexflow.flows.methods.bdf import Node
from convexflow.flows.piece import StepError
from convexflow.inputs import norm
from convexflow.numerics.tolerances import FORMULA


def first_step_error(first: Node) -> StepError:
    """The flow from 0 stays within 2‖z‖ of the end z of an implicit Euler step, during the step."""
    length = norm(first.z) + first.error
    return StepError(root_gap=0.0, defect=2 * length + first.error, chord=length)


def step_error(start: Node, end: Node) -> tuple[StepError, float]:
    """Return the terms for the chord of a step, and what `root_gap` would be with exact solves.

    With the gaps g of the two solves, 2∫gap ≤ ½h⟨ΔW, ΔX⟩ + h(g + g⁺), and ⟨ΔW, ΔX⟩ = −⟨Δz, Δv⟩.
    """
    h, move = end.s - start.s, end.z - start.z
    length = norm(move)
    turn = max(-float((move / (length or 1.0)) @ (end.v - start.v)), 0.0)
    # Each factor is rooted apart, so that their product stays finite.
    curved = math.sqrt(h * turn / 2) * math.sqrt(length)
    inexact = math.sqrt(h) * math.sqrt(start.gap + end.gap)
    defect = norm(move - h * (start.v + end.v) / 2) + FORMULA * norm(end.z)
    return StepError(root_gap=math.hypot(curved, inexact), defect=defect), curved
