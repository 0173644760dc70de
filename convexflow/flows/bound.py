"""The running bound on the error, which docs/error-bound.md derives."""

import math

from convexflow.flows.methods.bdf import Node
from convexflow.inputs import EPSILON, norm


class Bound:
    """An upper bound on the largest distance from the computed z to the true one.

    `latest` is what the last step alone would give.
    """

    def __init__(self, first: Node) -> None:
        # The flow from 0 stays within 2‖z‖ of the end z of an implicit Euler step, during the step.
        reach = norm(first.z) + first.error
        self._at_node, self.largest, self.latest = 2 * reach + first.error, 3 * reach, 0.0

    def add(self, start: Node, end: Node, chord_error: float) -> None:
        """Extend the bound over a step whose polynomial is within `chord_error` of its chord."""
        # e⁺ = (e² + ½h⟨ΔW, ΔX⟩ + h(g + g⁺))^½ + ‖Δz − h(v + v⁺) / 2‖, for the gaps g.
        h, move = end.s - start.s, end.z - start.z
        length = norm(move)
        # ⟨ΔW, ΔX⟩ = −⟨Δz, Δv⟩, and each factor is rooted apart so that their product stays finite.
        turn = max(-float((move / (length or 1.0)) @ (end.v - start.v)), 0.0)
        curved = math.sqrt(h * turn / 2) * math.sqrt(length)
        inexact = math.sqrt(h) * math.sqrt(start.gap + end.gap)
        defect = norm(move - h * (start.v + end.v) / 2) + 4 * EPSILON * norm(end.z)
        self._at_node = math.hypot(self._at_node, curved, inexact) + defect
        self.largest = max(self.largest, self._at_node + chord_error)
        self.latest = curved + 10 * defect
