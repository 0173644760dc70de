"""The laws of a potential: convexity, and Fenchel duality between h and h*."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from convexflow.errors import ConvexflowError
from convexflow.inputs import Array, largest, norm
from convexflow.testing.law import Chapter, Inapplicable, assume, require, require_limit
from convexflow.testing.subjects.potentials import PotentialSubject

LAWS = Chapter()

# The angles of a loop, enough to show a curl above about an eighth of the curvature.
_LOOP = np.linspace(0, 2 * np.pi, 24, endpoint=False)
# The relative steps along which a Moreau envelope is followed, down to where its slope is noise.
_STEPS = (1e-2, 1e-4, 1e-6, 1e-7)
# The envelope of a barrier like −√x arrives only as the cube root of the step.
_NEAR_LIMIT = 0.05


def _require_monotone(subject: PotentialSubject, loop: Array) -> None:
    """Require Σ ⟨∇h*(wᵢ), wᵢ₊₁ − wᵢ⟩ ≤ 0 around a loop of directions, in both senses."""
    duals = subject.dual(loop)
    points = np.array([subject.target.mirror_map(w) for w in duals])
    for turn in (1, -1):
        steps = np.roll(duals, turn, axis=0) - duals
        total = float(np.vdot(points, steps))
        holds = total <= subject.slack(points) * np.abs(steps).sum()
        fault = "mirror_map is not monotone." if len(loop) == 2 else "mirror_map has a curl."
        require(holds, fault, loop=duals, sum_around_it=total)


@LAWS.law("mirror_map")
def mirror_map_is_gradient(subject: PotentialSubject, w: Array, v: Array) -> None:
    """The mirror map is cyclically monotone, as the gradient of a convex function is."""
    if not subject.structure.smooth:
        raise Inapplicable("the mirror map is not defined everywhere")
    ellipse = np.array([(np.cos(angle) * w + np.sin(angle) * v) / 2 for angle in _LOOP])
    for loop in (np.array([w, v]), np.array([w, w + (v - w) / 16]), ellipse):
        _require_monotone(subject, loop)
    if subject.is_tame:
        with suppress(ConvexflowError):  # So far out, it may overflow or be undefined.
            _require_monotone(subject, 3 * np.array([w, w + (v - w) / 16]))


@LAWS.law("prox")
def prox_is_firmly_nonexpansive(subject: PotentialSubject, x: Array, y: Array) -> None:
    """‖p − q‖² ≤ ⟨p − q, x − y⟩ for p = prox(x) and q = prox(y)."""
    p = subject.target.prox(x, subject.step)
    for other in (y, x + (y - x) / 256):
        subject.require_firm(x, p, other, subject.target.prox(other, subject.step))


@LAWS.law("prox")
def prox_steps_agree(subject: PotentialSubject, x: Array) -> None:
    """One function is behind every step: if x = p + t·w with p = prox(x, t), so for any t."""
    p, w = subject.prox_pair(x, subject.step)
    for step in (subject.step / 8, 3 * subject.step):
        subject.require_close(
            f"The prox with step {subject.step:g} and that with step {step:g} disagree.",
            x, step * w, p=p, again=subject.target.prox(p + step * w, step),
        )  # fmt: skip


@LAWS.law("prox", "mirror_map")
def prox_decomposes(subject: PotentialSubject, x: Array, w: Array) -> None:
    """Moreau's decomposition: p + t·w splits into prox(p + t·w, t) = p, for p = mirror_map(w)."""
    pairs = subject.pairs(x, w)
    assume("mirror_map" in pairs)
    p, w = pairs["mirror_map"]
    split = subject.target.prox(p + subject.step * w, subject.step)
    fault = "mirror_map(w) is not the prox of mirror_map(w) + t·w."
    subject.require_close(fault, subject.step * w, mirror_map=p, prox=split)


@LAWS.law()
def mirror_map_inverts_gradient(subject: PotentialSubject, x: Array, w: Array) -> None:
    """mirror_map(gradient(p)) = p. With no smooth mirror map, prox(p + t·gradient(p), t) = p."""
    subject.require_own("gradient")
    h, is_smooth = subject.target, subject.structure.smooth
    for p, _ in subject.pairs(x, w).values():
        slope = h.gradient(p)
        back = h.mirror_map(slope) if is_smooth else subject.on_face(p, slope, subject.step)
        fault = "The gradient at p does not lead back to p."
        subject.require_close(fault, x, subject.step * slope, p=p, back=back)


@LAWS.law()
def subgradients_support(subject: PotentialSubject, x: Array, w: Array, y: Array, v: Array) -> None:
    """If prox or mirror_map says u ∈ ∂h(p), then h(q) ≥ h(p) + ⟨u, q − p⟩; and so for h*."""
    subject.require_values()
    other = subject.pair(y, v)
    for name, (p, u) in subject.pairs(x, w).items():
        sides = {"value": ("h", p, u, other.x), "conjugate": ("h*", u, p, other.w)}
        for oracle in filter(subject.structure.gives, sides):
            function, (symbol, point, slope, end) = getattr(subject, oracle), sides[oracle]
            value = function(point)
            require(value < np.inf, f"{symbol} is infinite at a point from {name}.", point=point)
            for rival in (end, point + (end - point) / 64):
                above = function(rival)
                gap = above - value - float(np.vdot(slope, rival - point))
                slack = subject.value_slack(abs(p) + abs(other.x), abs(u) + abs(other.w), value)
                fault = f"{symbol} falls below the tangent that {name} gives."
                require(gap >= -slack, fault, point=point, slope=slope, rival=rival, gap=gap)


def _gap(subject: PotentialSubject, x: Array, w: Array) -> tuple[float, float]:
    """Return h(x) + h*(w) − ⟨w, x⟩, and the error allowed in it."""
    value, conjugate = subject.value(x), subject.conjugate(w)
    return value + conjugate - float(np.vdot(w, x)), subject.value_slack(x, w, value, conjugate)


@LAWS.law("value", "conjugate")
def fenchel_young(subject: PotentialSubject, x: Array, w: Array, y: Array, v: Array) -> None:
    """h(x) + h*(w) ≥ ⟨w, x⟩, and strictly unless w ∈ ∂h(x)."""
    for p, u in ((x, subject.dual(w)), (subject.pair(x, w).x, subject.pair(y, v).w)):
        gap, slack = _gap(subject, p, u)
        # For q = prox(p + t·u, t), the tangents at q and its subgradient give gap ≥ ‖p − q‖² / t.
        q = subject.on_face(p, u, subject.step) if subject.structure.gives("prox") else p
        least = norm(p - q) * (norm(p - q) / subject.step)
        fault = "h(p) + h*(u) − ⟨u, p⟩ is too small."
        require(gap >= least - slack, fault, p=p, u=u, gap=gap, least=least)


@LAWS.law("value", "conjugate")
def fenchel_young_is_tight(subject: PotentialSubject, x: Array, w: Array) -> None:
    """h(p) + h*(u) = ⟨u, p⟩ where u ∈ ∂h(p)."""
    for name, (p, u) in subject.pairs(x, w).items():
        gap, slack = _gap(subject, p, u)
        require(abs(gap) <= slack, f"The gap is not 0 on a pair from {name}.", p=p, u=u, gap=gap)


@LAWS.law("value", "conjugate")
def biconjugation(subject: PotentialSubject, x: Array) -> None:
    """h** = h: the supremum of ⟨u, x⟩ − h*(u) is h(x), on the boundary of the domain too."""
    unit = max(norm(x), subject.survey.scale) * subject.dual_scale

    def minorants() -> Iterator[float]:
        # The slopes of the Moreau envelopes at x are a maximising sequence.
        for step in _STEPS:
            pair = subject.prox_pair(x, step * subject.step)
            yield float(np.vdot(pair.w, x)) - subject.conjugate(pair.w)

    value = subject.value(x)
    if value < np.inf:
        # A barrier that is finite only since x was nudged inside has a supremum out of reach.
        assume(subject.target(x) < np.inf and largest(x) <= 4 * subject.survey.scale)
        errors = (abs(value - minorant) / max(unit, abs(value)) for minorant in minorants())
        require_limit(errors, _NEAR_LIMIT, f"The supremum is not h(x) = {value:.10g}.")
    else:
        # The sequence grows as distance² / step, which shows only for a point well outside.
        nearest = subject.target.prox(x, _STEPS[-1] * subject.step)
        assume(largest(x - nearest) > _NEAR_LIMIT * max(subject.survey.scale, largest(x)))
        sequence = minorants()
        first, second = next(sequence), next(sequence)
        fault = "h(x) is infinite, but the supremum settles."
        require(second - first > _NEAR_LIMIT * unit, fault, near=second)
