"""Whether Ax jumped between two nodes, or only moved fast."""

from collections import deque
from collections.abc import Callable

from convexflow.errors import ConvergenceError
from convexflow.flows.methods.bdf import Node
from convexflow.inputs import EPSILON, Array, norm
from convexflow.numerics.extrapolation import aitken
from convexflow.numerics.steps import Step

# The solver's estimate of its error may be short by this factor.
_NOISE_FACTOR = 4.0
# The noise of a few bad solves is gone within this many nodes.
_MEMORY = 24
# The noise of a node widens the tests of the steps around it by up to this many times itself.
_HIDDEN_BY_NOISE = 10.0
# Near such a node the estimates of error are poor, so a jump must be this far above them.
_CLEAR_OF_NOISE = 1e3
# Over a short stretch, a smooth b − Ax is at most this many times faster than at both ends.
_SPEED_UP = 3.0
# The quadratic term of an extrapolation is taken to be right to this share of itself.
_BEND_ERROR = 0.3
# If b − Ax moves like |s|^α, the speed after a stretch accounts for about α of the change over it.
# A change of which it accounts for less than this is a jump beyond doubt.
LEAST_EXPONENT = 0.005
# The step that looks for the middle of a change is this much longer than it must be to get there.
_REACH = 10.0
# The steps across a face are as short as leaves their noise this share of the change.
_PROBE_NOISE = 0.03
# A change is a jump if this share of it is left in the limit of no time.
FLAT_SHARE = 0.15
# That limit is extrapolated from times in this ratio, with an exponent α of at least the second.
ZOOM = 16.0
_STEEPEST = 0.05

# The implicit step from a base, of a length, from a guess of z and of the state, to an accuracy.
Solve = Callable[[Array, float, Array, Array | None, float], Step]


class Jumps:
    """The nodes since the last jump. `residual` maps x to v = b − Ax."""

    def __init__(self, solve: Solve, residual: Callable[[Array], Array]) -> None:
        self._solve, self._residual = solve, residual
        # Each node, with the speed of v in the step that led to it.
        self._recent: deque[tuple[Node, float]] = deque(maxlen=_MEMORY)

    def add(self, start: Node, end: Node) -> None:
        self._recent.append((end, max(_clear_change(start, end), 0.0) / (end.s - start.s)))

    def forget(self) -> None:
        """Drop all but the last node, once the change up to it has been judged."""
        self._recent = deque([self._recent[-1]], maxlen=_MEMORY)

    def departure(self, node: Node) -> float:
        """Return how far v at a new node is clearly off the parabola through the last three.

        That shows a jump which is small next to the smooth change over a step.
        """
        if len(self._recent) < 3:
            return 0.0
        first, second, last = (self._recent[k][0] for k in (-3, -2, -1))
        old, h_last, h = second.s - first.s, last.s - second.s, node.s - last.s
        slope = (last.v - second.v) / h_last
        bend = (slope - (second.v - first.v) / old) * (h * (h + h_last) / (old + h_last))
        noise = _noise(node) + (1 + h / h_last) * (_noise(last) + _noise(second))
        return norm(node.v - last.v - h * slope - bend) - _BEND_ERROR * norm(bend) - noise

    def sudden_since(self, least: float, span: float) -> Node | None:
        """Return a node, at most `span` back, since which v has moved by `least` beyond its speed.

        One rough solve can hide a jump from each single step, but not from the nodes around them.
        """
        (last, speed), *earlier = reversed(self._recent)
        found, roughest = None, 0.0
        for node, speed_before in earlier:
            if last.s - node.s > span:
                break
            smooth = _SPEED_UP * max(speed, speed_before) * (last.s - node.s)
            excess = _clear_change(node, last) - smooth
            floor = max(least, _CLEAR_OF_NOISE * (_noise(node) + _noise(last)))
            if floor < excess < _HIDDEN_BY_NOISE * roughest:
                # An earlier node locates the jump less well, so it must show far more of it.
                found, least = node, 2 * excess
            roughest = max(roughest, _noise(node))
        return found

    def is_jump(self, before: Node) -> bool:
        """Return whether the sudden change from that node on holds a jump, and forget it."""
        after, speed = self._recent[-1]
        self.forget()
        size, span = norm(after.v - before.v), after.s - before.s
        if speed * span < LEAST_EXPONENT * size:
            return True
        try:
            width = self._face_width(before, after)
        except ConvergenceError:
            width = None
        return _SPEED_UP * speed * span < size if width is None else width > FLAT_SHARE * size

    def _face_width(self, before: Node, after: Node) -> float | None:
        """Return how far v can move at one w halfway through a change, or None if noise hides it.

        Ax jumps only at a w where A ∂h*(w) is more than a point. The step from z − τu ends at a
        pair (z⁺, v⁺) of the flow's field with z⁺ − z = τ(v⁺ − u). So a long step picks the z at
        which v is about u, and a short one picks the v at z that is nearest to u.
        """
        change, span = after.v - before.v, after.s - before.s
        size, z, v = norm(change), (before.z + after.z) / 2, (before.v + after.v) / 2
        rounding = _NOISE_FACTOR * EPSILON * norm(z)
        tau = _REACH * span * max(norm(before.v) / size, 1.0)
        middle = self._solve(z - tau * v, tau, z, after.state, rounding)
        z, v = middle.z, self._residual(middle.x)

        def width(tau: float) -> float | None:
            allowed = _PROBE_NOISE * tau * size
            first, second = (
                self._solve(z - tau * u, tau, z, middle.state, allowed / _NOISE_FACTOR)
                for u in (v - change, v + change)
            )
            if max(first.error, second.error) > allowed:
                return None
            return norm(self._residual(first.x) - self._residual(second.x))

        tau = (middle.error + rounding) / (_PROBE_NOISE * size)
        while 0 < tau * size < _PROBE_NOISE * span * norm(before.v):
            if (fine := width(tau)) is not None:
                if fine <= FLAT_SHARE * size:
                    return fine
                medium, coarse = width(ZOOM * tau), width(ZOOM**2 * tau)
                return limit_width(fine, medium, coarse) if medium and coarse else fine
            tau *= ZOOM
        return None


def limit_width(fine: float, medium: float, coarse: float) -> float:
    """Return J from J + cδ^α at three values of δ, each `ZOOM` times the last, by Aitken's rule."""
    if medium <= fine:
        return fine
    growth = max((coarse - medium) / (medium - fine), ZOOM**_STEEPEST)
    return aitken(fine, fine - medium, growth)


def jump_time(before: Node, after: Node) -> float:
    """Return when z changed from the speed that it had before to the one that it has after."""
    jump, span = before.v - after.v, after.s - before.s
    size = norm(jump)
    early = float((after.z - before.z - span * after.v) @ (jump / size)) / size
    return before.s + min(max(early, 0.0), span)


def _clear_change(first: Node, last: Node) -> float:
    """Return the change of v, less what the errors of the two solves could cause."""
    return norm(last.v - first.v) - _noise(first) - _noise(last)


def _noise(node: Node) -> float:
    return _NOISE_FACTOR * node.error / node.tau
