"""Means of x over neighbouring steps, where the loss would else rise.

An error δ in w is one of δ / h in the w′ = Aᵀ(b − Ax) of a step of length h. So x is rough on short
steps, though w is within tol. But δ does not grow with the number of steps, since each corrects the
one before, and the mean of x over a time H has only the error δ / H. That mean has the same ∫w′,
and lies in the same convex set. The steps are pooled as in isotonic regression.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

from convexflow.flows.methods.proximal.coarse.sweep import Node
from convexflow.inputs import Array, norm, normalized
from convexflow.losses import Datafit


@dataclass(frozen=True)
class _Pool:
    """`count` steps of total length `span`, with their means of x and of y, which is affine in x.

    `least` is the least height on the lines through the means of all pools up to this one.
    """

    count: int
    span: float
    x: Array
    y: Array
    least: float


def pooled(loss: Datafit, nodes: list[Node], tol: float) -> list[Node]:
    """Return the nodes with such x that, on the lines between them, ℓ = ½·height² hardly rises.

    It may rise by tol·min(ℓ, the whole fall of ℓ). The first x is accurate, and stays.
    """
    graph = _Squares(nodes) if loss.is_quadratic else _Convex(loss, nodes)
    heights = [graph.height(y) for y in graph.points]
    top, bottom = heights[0], min(heights)

    def rises(least: float, y: Array) -> bool:
        # Each side is a difference of squares over height², which cannot overflow.
        unit = max(graph.height(y), least) or 1.0
        fall = (top - bottom) / unit * (top + bottom) / unit
        return 1 - (least / unit) ** 2 > tol * min(fall, 1.0)

    pools = [_Pool(1, 0.0, nodes[0].x, graph.points[0], top)]
    for (before, node), point in zip(pairwise(nodes), graph.points[1:], strict=True):
        count, span, x, y = 1, node.s - before.s, node.x, point
        while rises(least := min(pools[-1].least, graph.least(pools[-1].y, y)), y):
            last = pools.pop()
            count, span = count + last.count, span + last.span
            if not pools:
                x, y, least = last.x, last.y, top
                break
            weight = last.span / span
            x, y = x + weight * (last.x - x), y + weight * (last.y - y)
        pools.append(_Pool(count, span, x, y, least))
    means = ((pool.x, graph.residual(pool.y)) for pool in pools for _ in range(pool.count))
    return [replace(node, x=x, v=v) for node, (x, v) in zip(nodes, means, strict=True)]


class _Squares:
    """A quadratic loss, with y = b − Ax and the height ‖y‖."""

    def __init__(self, nodes: list[Node]) -> None:
        self.points = [node.v for node in nodes]

    def residual(self, y: Array) -> Array:
        return y

    def height(self, y: Array) -> float:
        return norm(y)

    def least(self, start: Array, end: Array) -> float:
        """Return the least height on a line, where the secant of the slope along it is 0."""
        direction = normalized(end - start)
        early, late = (float(self.slope(y) @ direction) for y in (start, end))
        if not early < 0 < late:
            return self.height(end if late <= 0 else start)
        return self.height(start + early / (early - late) * (end - start))

    def slope(self, y: Array) -> Array:
        return y


class _Convex(_Squares):
    """Another loss, with y = Ax. Its zero is one Newton step below the lowest node."""

    def __init__(self, loss: Datafit, nodes: list[Node]) -> None:
        self._terms, self.points = loss.terms, [loss.A.apply(node.x) for node in nodes]
        lowest = min(self.points, key=self._terms.value)
        self._zero = self._terms.value(lowest) - norm(self.slope(lowest)) ** 2 / (
            2 * loss.stiffness
        )

    def residual(self, y: Array) -> Array:
        return self._terms.residual(y)

    def height(self, y: Array) -> float:
        return math.sqrt(2 * max(self._terms.value(y) - self._zero, 0.0))

    def slope(self, y: Array) -> Array:
        return -self.residual(y)
