"""The oracles of a potential that follow from its `mirror_map` or from its `prox`.

Each is the limit of proximal point steps that grow geometrically. The stopping rules are our own.
"""

import math
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import TYPE_CHECKING

import numpy as np

from convexflow.accuracy import LIMIT_POINT
from convexflow.errors import AssumptionError, OracleError, warn_inaccurate
from convexflow.inputs import EPSILON, Array, describe, largest, norm
from convexflow.losses import Datafit, as_datafit, distance_to
from convexflow.numerics import tolerances
from convexflow.potentials.description import describe_potential
from convexflow.potentials.newton import neutral_pair, prox_pair, proximal_points
from convexflow.sets.base import POINT_TOL, ClosedConvexSet
from convexflow.sets.description import FORMULA, Cost, Rule

if TYPE_CHECKING:
    from convexflow.potentials.base import Potential

# A derived point with a relative error ≤ _CONVERGED is final.
_CONVERGED = 1e-13
# If the least error is > _DIVERGED, the steps are running away from a maximum that is not attained.
_DIVERGED = 1e-4
# The factor by which proximal steps grow before x is taken to be at its limit. Rounding in w
# grows with it, and would soon move x more than the steps do.
_LONG = 1e10
# A rising sequence is at its limit once it gains under _LIMIT·(its largest gain) in a step.
_LIMIT = 1e-8
# A prox with the step _SHORT·‖x‖∞ is the projection onto the domain, even for a barrier, which
# keeps the square root of the step away from the boundary.
_SHORT = EPSILON**2

# Points, each after its relative error.
_Estimates = Iterator[tuple[float, Array]]

# For each oracle, those that it can be derived from and how. The first that has a rule is used.
_ROUTES = {
    "prox": {"mirror_map": "Newton's method on ∇h*(w) + step·w = x"},
    "mirror_map": {"prox": "proximal point steps on h(x) − ⟨w, x⟩"},
    "gradient": {
        "mirror_map": "implicit steps of the flow of ½‖· − x‖²",
        "prox": "proximal point steps on h*(w) − ⟨w, x⟩",
    },
    "value": {"conjugate": "⟨w, x⟩ − h*(w) at w = ∇h(x)"},
    "conjugate": {"value": "⟨w, x⟩ − h(x) at x = ∇h*(w)"},
    "domain": {
        "prox": "its limit as the step falls to 0",
        "mirror_map": "implicit steps of the flow of ½‖· − x‖²",
    },
}


def _route(h: "Potential", oracle: str) -> str | None:
    return next(filter(describe_potential(h).gives, _ROUTES[oracle]), None)


def _is_own(h: "Potential", oracle: str) -> bool:
    if oracle == "domain":
        return not isinstance(h.domain, Domain)
    return describe_potential(h).gives(oracle)


def source(h: "Potential", oracle: str) -> str:
    """Name the oracle that `oracle` is computed from, or would be: itself, unless it is derived."""
    if _is_own(h, oracle):
        return oracle
    return _route(h, oracle) or {"value": "conjugate", "conjugate": "value"}.get(oracle, "prox")


def plan(h: "Potential", oracle: str) -> tuple[str, ...]:
    """Return in short phrases how one of `ORACLES`, or the domain, is computed."""
    description = describe_potential(h)
    if description.parts:
        parts = [part.potential for part in description.parts]
        return tuple(f"{g!r}: {phrase}" for g in parts for phrase in plan(g, oracle))
    if oracle in description.calls:
        call, cost = description.calls[oracle], description.cost(oracle).name.lower()
        return (f"by {call} of its set ({cost})",)
    if _is_own(h, oracle):
        return (f"its own rule ({description.rules.get(oracle, Cost.FORMULA).name.lower()})",)
    if (name := _route(h, oracle)) is None:
        return (f"not available: it needs {' or '.join(_ROUTES[oracle])}",)
    return (f"from {name}, by {_ROUTES[oracle][name]}",)


def _require_route(h: "Potential", oracle: str) -> str:
    """Return the oracle from which `oracle` is derived, or say what the class lacks."""
    if (name := _route(h, oracle)) is not None:
        return name
    if oracle not in ("value", "conjugate"):
        describe_potential(h).require_complete()
    raise OracleError(
        f"The oracles of {h!r} fix it only up to a constant. Add the method __call__(self, x) "
        "or conjugate(self, w) to its class."
    )


def _report(h: "Potential", oracle: str, point: Array, error: float) -> None:
    if error > LIMIT_POINT.warn_above:
        warn_inaccurate(
            f"The derived {oracle} of {h!r} at {describe(point)} is accurate only to {error:.1e}. "
            f"Add {oracle} to its class."
        )


def prox(h: "Potential", x: Array, step: float) -> Array:
    """Solve y + step·w = x for y = ∇h*(w)."""
    _require_route(h, "prox")
    pair = prox_pair(h, x.ravel(), step)
    _report(h, "prox", x, pair.error)
    return pair.x.reshape(h.shape)


def _maximisers(update: Callable[[Array, float], Array], slope: Array) -> _Estimates:
    """Maximise ⟨slope, p⟩ less a convex function, by proximal steps p ↦ update(p, t) as t grows.

    Yield each point after its relative error. A step moves p by t times the error in the slope,
    so short steps cannot show that error, and long ones add rounding.
    """
    point, scale, has_moved = np.zeros(slope.shape), largest(slope) or 1.0, False
    for t in 4.0 ** np.arange(-60, 60):
        previous, point = point, update(point, t)
        moved, size = largest(point - previous), largest(point)
        if size <= 8 * (noise := EPSILON * t * largest(slope)):
            yield (math.inf if has_moved else 0.0), point
            return
        error = max((moved + noise) / size, (moved + EPSILON * size) / (t * scale))
        has_moved = True
        yield error, point
        if error <= _CONVERGED:
            return


def mirror_map(h: "Potential", w: Array) -> Array:
    """Maximise ⟨w, x⟩ − h(x) by proximal steps."""
    _require_route(h, "mirror_map")
    error, x = min(_maximisers(lambda x, t: h.prox(x + t * w, t), w), key=itemgetter(0))
    if error > _DIVERGED:
        raise AssumptionError(f"No x maximises ⟨w, x⟩ − h(x) for h = {h!r}, w = {describe(w)}.")
    _report(h, "mirror_map", w, error)
    return x


def _slopes(h: "Potential", x: Array) -> _Estimates:
    """Yield ever better maximisers of ⟨w, x⟩ − h*(w), each after its relative error."""
    if _require_route(h, "gradient") == "prox":
        yield from _maximisers(lambda w, t: w + t * (x - h.prox(x + w / t, 1 / t)), x)
        return
    last, least, target = neutral_pair(h), math.inf, x.ravel()
    for growth, pair in proximal_points(h, as_datafit(distance_to(x)).A, target):
        miss = largest(pair.x - target) / (max(largest(target), largest(pair.x)) or 1.0)
        error = max(miss, largest(pair.w - last.w) / max(largest(pair.w), 1.0))
        yield error, pair.w.reshape(h.shape)
        is_stuck = (np.abs(pair.x - last.x) <= POINT_TOL * np.abs(pair.x)).all()
        if error <= _CONVERGED or (growth >= _LONG and (is_stuck or error > 10 * least)):
            return
        last, least = pair, min(least, error)


def gradient(h: "Potential", x: Array) -> Array:
    """Return the w that maximises ⟨w, x⟩ − h*(w)."""
    error, w = min(_slopes(h, x), key=itemgetter(0))
    if error > _DIVERGED:
        raise AssumptionError(
            f"No gradient of {h!r} was found: x = {describe(x)} is outside its domain, or too "
            "near the boundary. If it has one there, add the method gradient(self, x)."
        )
    _report(h, "gradient", x, error)
    return w


def value(h: "Potential", x: Array) -> float:
    """Return the supremum of ⟨w, x⟩ − h*(w), which the boundary of the domain does not attain."""
    _require_route(h, "value")
    slopes = list(_slopes(h, x))
    error, w = min(slopes, key=itemgetter(0))
    if error <= LIMIT_POINT.warn_above:
        return float(np.vdot(w, x)) - h.conjugate(w)
    if largest(h.domain.project(x) - x) > LIMIT_POINT.warn_above * (largest(x) or 1.0):
        return math.inf
    # h(x) ≥ ⟨w, x⟩ − h*(w) for each w, less the rounding 4ε⟨|w|, |x|⟩.
    return max(
        float(np.vdot(w, x) - tolerances.FORMULA * np.vdot(np.abs(w), np.abs(x))) - h.conjugate(w)
        for _, w in slopes
    )


def conjugate(h: "Potential", w: Array) -> float:
    """Return ⟨w, x⟩ − h(x) at its maximum over x."""
    _require_route(h, "conjugate")
    try:
        x = h.mirror_map(w)
    except AssumptionError:
        return math.inf if describe_potential(h).gives("mirror_map") else supremum(h, w, h)
    return float(np.vdot(w, x)) - h(x)


def supremum(h: "Potential", w: Array, value: Callable[[Array], float]) -> float:
    """Return h*(w) where no x attains it: the limit of ⟨w, x⟩ − h(x) along proximal steps.

    Their lengths grow geometrically. So the gains grow outside the closure of dom h*, stay level
    where h* has a logarithmic pole, and fall where it is finite.
    """
    x, values = np.zeros(h.shape), []
    for t in 16.0 ** np.arange(-8, 16) / (largest(w) or 1.0):
        x = h.prox(x + t * w, t)
        values.append(float(np.vdot(w, x)) - value(x))
        gains = np.diff(values)
        if len(gains) > 1 and gains[-1] < _LIMIT * gains.max():
            return values[-1]
        if len(gains) > 1 and gains[-1] > _LONG * abs(values[0]) > 0 and t * largest(w) > _LONG:
            break
    return math.inf


class Domain(ClosedConvexSet):
    """The closure of dom h. The prox tends to the projection onto it as its step falls."""

    def __init__(self, h: "Potential") -> None:
        super().__init__(h.shape)
        self.h, self.source = h, _require_route(h, "domain")

    def __repr__(self) -> str:
        return f"{self.h!r}.domain"

    def _project(self, x: Array, tol: float) -> Array | None:
        if self.source == "prox":
            return self.h.prox(x, _SHORT * (largest(x) or 1.0))
        return self._minimize(as_datafit(distance_to(x)), None, tol)

    def _rule_for(self, oracle: str) -> Rule | None:
        if oracle == "minimize":
            return None if self.source == "prox" else FORMULA.partly()
        return super()._rule_for(oracle)

    def _minimize(self, loss: Datafit, tilt: Array | None, tol: float) -> Array | None:
        if tilt is not None:
            return None
        loss = loss.compact()
        best, least, start = neutral_pair(self.h).x, math.inf, _LONG**3
        last, scale = loss.residual(best), largest(loss.b)
        scale = max(scale, largest(last)) or 1.0
        for growth, pair in proximal_points(self.h, loss.A, loss.b):
            residual = loss.residual(pair.x)
            moved = largest(residual - last) / scale
            # While the loss falls, the steps that stood still before were on a plateau.
            if moved > max(_DIVERGED, 10 * pair.error) and norm(residual) < norm(last):
                least, start = math.inf, growth
            if (error := max(moved, pair.error)) <= least:
                best, least = pair.x, error
            is_noisy = growth > start and pair.error > max(LIMIT_POINT.warn_above, 100 * least)
            if growth > _LONG * start or is_noisy or largest(residual) <= _CONVERGED * scale:
                break
            last = residual
        if largest(residual) <= _CONVERGED * scale:
            return pair.x.reshape(self.shape)
        _report(self.h, "domain", loss.b, least)
        return best.reshape(self.shape)
