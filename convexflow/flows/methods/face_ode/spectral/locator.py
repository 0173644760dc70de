"""The two ways in which a phase ends at an event, and the search for their time."""

import math
from collections.abc import Callable
from enum import Enum, auto

from convexflow.deadline import check_time
from convexflow.flows.methods.face_ode.spectral.state import Node
from convexflow.flows.methods.face_ode.spectral.tolerances import Tolerances


class End(Enum):
    """Why a phase ended."""

    GAP = auto()
    WEIGHT = auto()
    HORIZON = auto()
    STUCK = auto()


class EventLocator:
    """Looks for an event in the step from the node `start`, which ends at the flow's time `s`."""

    def __init__(self, tols: Tolerances, start: Node, s: float) -> None:
        self._tols, self._start, self._s = tols, start, s

    def margin(self, node: Node, kind: End) -> float:
        """Return the least gap or the least weight, in units of what is negligible for it."""
        if kind is End.GAP:
            return node.split.least_gap / self._tols.slack
        largest_weight = float(self._start.split.weights[0])
        return node.split.least_weight / self._tols.weight_slack(largest_weight, self._s)

    def violation(self, node: Node) -> End | None:
        """Return a kind of event that the node is past."""
        if node.split.least_gap < -self._tols.slack:
            return End.GAP
        if node.split.least_weight < 0 and self.margin(node, End.WEIGHT) < -1:
            return End.WEIGHT
        return None

    def locate(
        self, curve: Callable[[float], Node], low: float, high: float, node: Node, kind: End
    ) -> tuple[End, float, Node]:
        """Return the first event on a curve from the start at `low` to a node past one."""
        t, node = self._root(curve, low, high, node, kind)
        earlier = self.violation(node)
        if earlier is None or earlier is kind:
            return kind, t, node
        return earlier, *self._root(curve, low, t, node, earlier)

    def _root(
        self, curve: Callable[[float], Node], low: float, high: float, node: Node, kind: End
    ) -> tuple[float, Node]:
        """Use the Illinois rule, with a bisection once the same end has moved three times."""
        first, settings = self.margin(self._start, kind), self._tols.settings
        if first <= -1:
            return low, curve(low)
        # A margin that starts at zero has a root there, which is not the one that is sought.
        level = 0.0 if first > settings.departure else (first - 1) / 2
        above, below, side = first - level, self.margin(node, kind) - level, 0
        while True:
            check_time()
            t = low + (high - low) * (0.5 if abs(side) > 2 else above / (above - below))
            node = curve(t)
            margin = self.margin(node, kind)
            if margin > settings.departure:
                level, below = 0.0, below + level
            margin -= level
            if abs(margin) <= settings.root_tol or not low < t < high or math.isnan(margin):
                return t, node
            if margin > 0:
                low, above, below = t, margin, below / 2 if side > 0 else below
                side = max(side, 0) + 1
            else:
                high, below, above = t, margin, above / 2 if side < 0 else above
                side = min(side, 0) - 1
