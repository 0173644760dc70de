"""Means of x over neighbouring steps, where the loss would else rise.

An error δ in w is one of δ / h in the w′ = Aᵀ(b − Ax) of a step of length h. So x is rough on short
steps, though w is within tol. But δ does not grow with the number of steps, since each corrects the
one before, and the mean of x over a time H has only the error δ / H. That mean has the same ∫w′,
and lies in the same convex set. The steps are pooled as in isotonic regression.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

from convexflow.flows.methods.proximal.coarse.sweep import Node
from convexflow.inputs import Array, norm


@dataclass(frozen=True)
class _Pool:
    """`count` steps of total length `span`, with their means of x and of v = b − Ax.

    `least` is the least ‖v‖ on the lines through the means of all pools up to this one.
    """

    count: int
    span: float
    x: Array
    v: Array
    least: float


def pooled(nodes: list[Node], tol: float) -> list[Node]:
    """Return the nodes with such x that, on the lines between them, ℓ = ½‖v‖² hardly rises.

    It may rise by tol·min(ℓ, the whole fall of ℓ). The first x is accurate, and stays.
    """
    lengths = [norm(node.v) for node in nodes]
    top, bottom = lengths[0], min(lengths)

    def rises(least: float, v: Array) -> bool:
        # Each side is a difference of squares over ‖v‖², which cannot overflow.
        unit = max(norm(v), least) or 1.0
        fall = (top - bottom) / unit * (top + bottom) / unit
        return 1 - (least / unit) ** 2 > tol * min(fall, 1.0)

    pools = [_Pool(1, 0.0, nodes[0].x, nodes[0].v, top)]
    for before, node in pairwise(nodes):
        count, span, x, v = 1, node.s - before.s, node.x, node.v
        while rises(least := min(pools[-1].least, _least_length(pools[-1].v, v)), v):
            last = pools.pop()
            count, span = count + last.count, span + last.span
            if not pools:
                x, v, least = last.x, last.v, top
                break
            weight = last.span / span
            x, v = x + weight * (last.x - x), v + weight * (last.v - v)
        pools.append(_Pool(count, span, x, v, least))
    means = (pool for pool in pools for _ in range(pool.count))
    return [replace(node, x=pool.x, v=pool.v) for node, pool in zip(nodes, means, strict=True)]


def _least_length(start: Array, end: Array) -> float:
    """Return the least norm on the line between two vectors."""
    length = norm(start - end)
    if not length:
        return norm(end)
    direction = (start - end) / length
    return norm(end + min(max(-float(end @ direction), 0.0), length) * direction)
