"""Whether Ax jumped within a step of the projected scheme, or only moved fast.

A jump exceeds about three times the smooth change over a step. Those of neighbouring steps are one.
"""

from convexflow.errors import AssumptionError
from convexflow.flows.methods.first_order.projected.scheme import Node, Scheme
from convexflow.flows.methods.jumps import limit_width
from convexflow.inputs import norm


def has_jump(scheme: Scheme, node: Node, after: Node, pace: float) -> bool:
    """Return whether the step between two nodes holds a jump. Ax moved at `pace` before it."""
    settings = scheme.settings
    size, middle = scheme.change(node, after), scheme.step(node, (node.s + after.s) / 2)
    is_uneven = (
        min(scheme.change(node, middle), scheme.change(middle, after))
        < settings.uneven_fraction * size
    )
    h = after.s - node.s
    was_calm, ahead = pace * h < settings.calm_fraction * size, after
    # A step may look even and still hold two jumps, or the first part of one that ends in the next.
    if not (is_uneven or was_calm):
        return False
    try:
        for _ in range(2 if was_calm else 1):
            last, ahead = ahead, scheme.step(ahead, ahead.s + h)
            if scheme.change(last, ahead) < settings.calm_fraction * size:
                return True
        return is_uneven and _meets_face(
            scheme, node, after, settings.jumps.min_jump_fraction * size
        )
    except AssumptionError:  # The flow is at an edge of dom ∂σ, past which it cannot look.
        return is_uneven


def _meets_face(scheme: Scheme, node: Node, after: Node, least: float) -> bool:
    """Return whether w passes a point at which Ax has values that are `least` apart."""
    settings = scheme.settings
    low, high = node, scheme.explicit_step(node, after.s)
    if scheme.change(high, after):
        # The step overshot a tie. A straight line may pass beside that, as beside w = 0 on a ball.
        high = scheme.land(node, high)
    else:
        for _ in range(settings.bisections):
            middle = scheme.explicit_step(node, (low.s + high.s) / 2)
            is_early = scheme.change(low, middle) > scheme.change(middle, high)
            low, high = (low, middle) if is_early else (middle, high)
            if scheme.change(low, high) <= least:
                return False
    # A tie between the two values of x is broken by Aᵀ(Ax⁺ − Ax⁻).
    normal = node.velocity - after.velocity
    radius = 4 * 0.5**settings.bisections * (after.s - node.s) * norm(node.velocity)
    shifts = (normal * (radius * settings.jumps.zoom**k / norm(normal)) for k in range(3))
    widths = (scheme.change(*(scheme.at(high.s, high.w + k * d) for k in (-1, 1))) for d in shifts)
    fine = next(widths)
    return fine > least and limit_width(fine, next(widths), next(widths), settings.jumps) > least
