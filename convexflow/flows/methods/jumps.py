"""Whether Ax jumped between two nodes, or only moved fast.

On an ℓp ball x moves like |s|^(1/(p−1)) where an entry of w passes zero. So in doubt the flow
measures how far Ax can move at one w, on three scales, and extrapolates to the limit.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from convexflow.errors import ConvergenceError
from convexflow.flows.methods.bdf import Node
from convexflow.inputs import EPSILON, Array, norm
from convexflow.numerics.extrapolation import aitken
from convexflow.numerics.steps import Step

# The implicit step from a base, of a length, from a guess of z and of the state, to an accuracy.
Solve = Callable[[Array, float, Array, Array | None, float], Step]


@dataclass(frozen=True)
class JumpSettings:
    """The tuning of the test. Here v = b − Ax, and Δv is the change that is judged."""

    # The noise of v at a node is noise_factor·error / τ, as the solver may underestimate its error.
    noise_factor: float = 4.0
    # The last `memory` nodes are kept. The noise of a few bad solves is gone within them.
    memory: int = 24
    # A rough node can hide a jump of up to hidden_by_noise·noise from the steps around it.
    hidden_by_noise: float = 10.0
    # Near it the estimates of error are poor, so a jump must exceed clear_of_noise·(their noise).
    clear_of_noise: float = 1e3
    # Over a short interval a smooth v has ‖v′‖ ≤ max_speed_up·(the larger ‖v′‖ at its ends).
    max_speed_up: float = 3.0
    # The quadratic term q of an extrapolation errs by at most bend_error·‖q‖.
    bend_error: float = 0.3
    # If v moves like |s|^α, then ‖v′‖Δs ≈ α‖Δv‖ at the end. With α < min_exponent it has jumped.
    min_exponent: float = 0.005
    # The step to the middle of a change has τ = middle_step·Δs·max(‖v‖ / ‖Δv‖, 1).
    middle_step: float = 10.0
    # The steps across a face are the shortest with noise ≤ probe_noise·‖Δv‖.
    probe_noise: float = 0.03
    # A change J + cδ^α over the time δ is a jump if J > min_jump_fraction·‖Δv‖.
    min_jump_fraction: float = 0.15
    # J is extrapolated from the times δ, zoom·δ and zoom²·δ, with α ≥ min_fit_exponent.
    zoom: float = 16.0
    min_fit_exponent: float = 0.05


class Jumps:
    """The nodes since the last jump. `residual` maps x to v = b − Ax."""

    def __init__(
        self, solve: Solve, residual: Callable[[Array], Array], settings: JumpSettings
    ) -> None:
        self._settings = settings
        self._solve, self._residual = solve, residual
        # Each node, with the speed of v in the step that led to it.
        self._recent: deque[tuple[Node, float]] = deque(maxlen=self._settings.memory)

    def add(self, start: Node, end: Node) -> None:
        self._recent.append((end, max(self._clear_change(start, end), 0.0) / (end.s - start.s)))

    def forget(self) -> None:
        """Drop all but the last node, once the change up to it has been judged."""
        self._recent = deque([self._recent[-1]], maxlen=self._settings.memory)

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
        noise = self._noise(node) + (1 + h / h_last) * (self._noise(last) + self._noise(second))
        return (
            norm(node.v - last.v - h * slope - bend)
            - self._settings.bend_error * norm(bend)
            - noise
        )

    def sudden_since(self, least: float, span: float) -> Node | None:
        """Return a node, at most `span` back, since which v has moved by `least` beyond its speed.

        One rough solve can hide a jump from each single step, but not from the nodes around them.
        """
        (last, speed), *earlier = reversed(self._recent)
        found, roughest = None, 0.0
        for node, speed_before in earlier:
            if last.s - node.s > span:
                break
            smooth = self._settings.max_speed_up * max(speed, speed_before) * (last.s - node.s)
            excess = self._clear_change(node, last) - smooth
            floor = max(
                least, self._settings.clear_of_noise * (self._noise(node) + self._noise(last))
            )
            if floor < excess < self._settings.hidden_by_noise * roughest:
                # An earlier node locates the jump less well, so it must show far more of it.
                found, least = node, 2 * excess
            roughest = max(roughest, self._noise(node))
        return found

    def is_jump(self, before: Node) -> bool:
        """Return whether the sudden change from that node on holds a jump, and forget it."""
        after, speed = self._recent[-1]
        speed_before = next((rate for node, rate in self._recent if node is before), 0.0)
        self.forget()
        size, span = norm(after.v - before.v), after.s - before.s
        # A stretch that is only steep, or has a kink, moves at the speed of its ends.
        if min(speed, speed_before) * span > (1 - self._settings.min_jump_fraction) * size:
            return False
        if speed * span < self._settings.min_exponent * size:
            return True
        try:
            width = self._face_width(before, after)
        except ConvergenceError:
            width = None
        return (
            self._settings.max_speed_up * speed * span < size
            if width is None
            else width > self._settings.min_jump_fraction * size
        )

    def _face_width(self, before: Node, after: Node) -> float | None:
        """Return how far v can move at one w halfway through a change, or None if noise hides it.

        Ax jumps only at a w where A ∂h*(w) is more than a point. The step from z − τu ends at a
        pair (z⁺, v⁺) of the flow's field with z⁺ − z = τ(v⁺ − u). So a long step picks the z at
        which v is about u, and a short one picks the v at z that is nearest to u.
        """
        settings = self._settings
        change, span = after.v - before.v, after.s - before.s
        size, z, v = norm(change), (before.z + after.z) / 2, (before.v + after.v) / 2
        rounding = settings.noise_factor * EPSILON * norm(z)
        tau = settings.middle_step * span * max(norm(before.v) / size, 1.0)
        middle = self._solve(z - tau * v, tau, z, after.state, rounding)
        z, v = middle.z, self._residual(middle.x)

        def width(tau: float) -> float | None:
            allowed = settings.probe_noise * tau * size
            first, second = (
                self._solve(z - tau * u, tau, z, middle.state, allowed / settings.noise_factor)
                for u in (v - change, v + change)
            )
            if max(first.error, second.error) > allowed:
                return None
            return norm(self._residual(first.x) - self._residual(second.x))

        tau = (middle.error + rounding) / (settings.probe_noise * size)
        while 0 < tau * size < settings.probe_noise * span * norm(before.v):
            if (fine := width(tau)) is not None:
                if fine <= settings.min_jump_fraction * size:
                    return fine
                medium, coarse = width(settings.zoom * tau), width(settings.zoom**2 * tau)
                return limit_width(fine, medium, coarse, settings) if medium and coarse else fine
            tau *= settings.zoom
        return None

    def _clear_change(self, first: Node, last: Node) -> float:
        """Return the change of v, less what the errors of the two solves could cause."""
        return norm(last.v - first.v) - self._noise(first) - self._noise(last)

    def _noise(self, node: Node) -> float:
        return self._settings.noise_factor * node.error / node.tau


def limit_width(fine: float, medium: float, coarse: float, settings: JumpSettings) -> float:
    """Return J from J + cδ^α at three values of δ, each `zoom` times the last, by Aitken's rule."""
    if medium <= fine:
        return fine
    growth = max((coarse - medium) / (medium - fine), settings.zoom**settings.min_fit_exponent)
    return aitken(fine, fine - medium, growth)


def jump_time(before: Node, after: Node) -> float:
    """Return when z changed from the speed that it had before to the one that it has after."""
    jump, span = before.v - after.v, after.s - before.s
    size = norm(jump)
    early = float((after.z - before.z - span * after.v) @ (jump / size)) / size
    return before.s + min(max(early, 0.0), span)
