"""Whether the overrides of a subclass agree with its built-in parent, on seeded inputs.

Each override is called on some 20 to 100 seeded inputs: `project` at distances from 1e-7 to 1e12,
most others up to 1e3. Inputs on which a method raises are skipped.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from convexflow.errors import AccuracyWarning, AssumptionError, ConvexflowError, OracleError
from convexflow.inputs import Array, largest
from convexflow.losses import distance_to
from convexflow.sets.overrides import on_trial, run

# Two exact formulas agree to _SAME·(the size of their input and output). A `project` or `prox` that
# does not is followed, which costs only speed.
_SAME = 1e-9
# Other oracles may come from a solver, and one that differs may be refused. They get more room.
_CLOSE = 1e-6
# A point x at a distance > _OUTSIDE·max(‖x‖∞, 1) is outside for any sensible `contains`.
_OUTSIDE = 1e-3
# The distances of the probes from the set: a change such as a far bound shows at some of them only.
_SCALES = (1.0, 0.3, 3.0, 30.0, 1e-2, 1e3, 1e-4, 1e6, 1e-7, 1e9, 1e12)
# Oracles that may need a solver are tried at _SCALES[:_MODERATE].
_MODERATE = 6
# These oracles are tried at all of them.
_CHEAP = ("project", "contains", "prox", "mirror_map")

Probe = Callable[[Any, Any, Array], bool]


class _OnTrial:
    """A view of a user's set or potential, and of the sets that it returns, through `on_trial`."""

    def __init__(self, owner: Any) -> None:
        self._owner = owner

    def __getattr__(self, name: str) -> Any:
        member = on_trial(getattr, self._owner, name)
        if name == "domain":
            return _OnTrial(member)
        if name in ("subdifferential", "normal_cone", "polar"):
            return lambda *values: _OnTrial(on_trial(member, *values))
        return partial(on_trial, member) if callable(member) else member


def _points(center: Array, scales: tuple[float, ...]) -> Iterator[Array]:
    generator = np.random.default_rng(0)
    for scale in scales:
        step = scale * generator.standard_normal(center.shape)
        yield from (center + step, center - step, center + np.abs(step))


def _outcome(probe: Probe, own: Any, parent: Any, x: Array) -> bool | Exception:
    try:
        with np.errstate(all="ignore"):
            return bool(probe(own, parent, x))
    except (ConvexflowError, AccuracyWarning, ArithmeticError) as error:
        return error


def _differs(name: str, probe: Probe, own: Any, parent: Any, points: Iterable[Array]) -> bool:
    """Nobody asked for these inputs, so a failure on some shows nothing. One on all does."""
    failures, has_agreed = [], False
    for x in points:
        outcome = _outcome(probe, _OnTrial(own), parent, x)
        if isinstance(outcome, Exception):
            failures.append((x, outcome))
        elif not outcome:
            return True
        else:
            has_agreed = True
    for x, error in [] if has_agreed else failures:
        if _outcome(probe, parent, parent, x) is True:
            raise OracleError(
                f"{type(own).__name__}.{name} failed on every input that it was tried on, where "
                f"{type(parent).__name__} has an answer. Mend the override, or remove it. {error}"
            ) from error
    return False


def _differing(
    probes: dict[str, Probe],
    own: Callable[[str], Any],
    parent: Any,
    names: Collection[str],
    center: Array,
) -> list[str]:
    def points(name: str) -> Iterator[Array]:
        return _points(center, _SCALES if name in _CHEAP else _SCALES[:_MODERATE])

    return [name for name in names if _differs(name, probes[name], own(name), parent, points(name))]


def _near(a: Any, b: Any, size: float, tol: float = _CLOSE) -> bool:
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        return bool(np.array_equal(a, b))
    return largest(np.subtract(a, b)) <= tol * max(size, largest(a), largest(b))


def _is_far(x: Array, nearest: Array) -> bool:
    return largest(nearest - x) > _OUTSIDE * max(largest(x), 1)


def _same_set(C: Any, D: Any, x: Array) -> bool:
    if C.is_empty or D.is_empty:
        return bool(C.is_empty == D.is_empty)
    return all(_near(C.project(y), D.project(y), largest(x)) for y in (x, -x))


def _support(own: Any, parent: Any, x: Array) -> bool:
    # On the edge of dom σ, rounding decides whether a value is finite.
    w = parent.project_dual(x)
    mine, size = own.support(w), largest(w) * largest(parent.project(0 * x))
    if _is_far(x, w) and own.support(x) < math.inf:
        return False
    return (mine == math.inf and largest(w - x) > 0) or _near(mine, parent.support(w), size)


def _support_point(own: Any, parent: Any, x: Array) -> bool:
    try:
        point = own.support_point(x)
    except AssumptionError:
        return bool(parent.subdifferential(x).is_empty)
    if parent.support(x) == math.inf:
        # The parent has no maximiser here. A cone's override may overlook that, and return 0.
        return not point.any()
    size = largest(x) * largest(point)
    is_member = _near(point, parent.project(point), 0.0)
    return is_member and _near(np.vdot(x, point), parent.support(x), size)


def _contains(own: Any, parent: Any, x: Array) -> bool:
    nearest = parent.project(x)
    if _is_far(x, nearest):
        outward = (x - nearest) / largest(x - nearest)
        if own.contains(x) or own.contains(nearest + _OUTSIDE * max(largest(nearest), 1) * outward):
            return False
    # A mean of members is off the curved boundary, where rounding would decide.
    middle = np.mean([parent.project(y) for y in _points(0 * x, (1.0,))], axis=0)
    member = nearest + _OUTSIDE * (middle - nearest)
    # An absolute tolerance fails on a flat set far out, where the parent's is relative.
    is_flat = largest(member) > 1 / _OUTSIDE and not parent.contains(member + 1, tol=0.0)
    return is_flat or bool(own.contains(member))


def _on_face(own: Any, parent: Any, x: Array) -> bool:
    loss, faces = distance_to(x), (parent.project_dual(-x), 0 * x)
    return all(
        _near(own.argmin_on_face(loss, w), parent.argmin_on_face(loss, w), largest(x))
        for w in faces
    )


def _minimize(own: Any, parent: Any, x: Array) -> bool:
    return _near(own.minimize(distance_to(x)), parent.project(x), largest(x))


def _face(own: Any, parent: Any, x: Array) -> bool:
    w = parent.project_dual(x)
    return _same_set(own.subdifferential(w), parent.subdifferential(w), x)


def _normal_cone(own: Any, parent: Any, x: Array) -> bool:
    member = parent.project(x)
    return _same_set(own.normal_cone(member), parent.normal_cone(member), x - member)


def _equal(oracle: str, tol: float, *more: float) -> Probe:
    def probe(own: Any, parent: Any, x: Array) -> bool:
        mine, inherited = (getattr(owner, oracle)(x, *more) for owner in (own, parent))
        return _near(mine, inherited, largest(x), tol)

    return probe


def _is_empty_too(name: str) -> Probe:
    """An empty set has no point to return, so an oracle that returns one differs."""

    def probe(own: Any, parent: Any, x: Array) -> bool:
        if name in ("project", "support_point"):
            return getattr(own, name)(x) is None
        return bool(own.is_empty) if name == "constraints" else _SET_PROBES[name](own, parent, x)

    return probe


_SET_PROBES: dict[str, Probe] = {
    "project": _equal("project", _SAME),
    "project_dual": _equal("project_dual", _CLOSE),
    "support": _support,
    "support_point": _support_point,
    "contains": _contains,
    "argmin_on_face": _on_face,
    "minimize": _minimize,
    "subdifferential": _face,
    "normal_cone": _normal_cone,
    "constraints": _same_set,
    "polar": lambda own, parent, x: _same_set(own.polar(), parent.polar(), x),
    "is_empty": lambda own, parent, x: bool(own.is_empty) == parent.is_empty,
}


def differing_on_sets(own: Callable[[str], Any], parent: Any, names: Collection[str]) -> list[str]:
    """Return the names on which a set differs from its parent. own(name) has that member alone."""
    if parent.is_empty:
        origin = np.zeros(parent.shape)
        return [
            name
            for name in names
            if _differs(name, _is_empty_too(name), own(name), parent, [origin])
        ]
    center = parent.project(np.zeros(parent.shape))
    return _differing(_SET_PROBES, own, parent, names, center)


def _subgradient_pair(parent: Any, x: Array) -> tuple[Array, Array]:
    """Return y and a w in ∂h(y), by Moreau's decomposition x = y + w."""
    y = parent.prox(x, 1.0)
    return y, x - y


def _mirror_map(own: Any, parent: Any, w: Array) -> bool:
    mine = own.mirror_map(w)
    # Where h* has a kink any maximiser will do, and y is one just if y = prox(y + w).
    return _near(mine, parent.mirror_map(w), 0.0, _SAME) or (
        not parent._description.smooth
        and _near(mine, parent.prox(mine + w, 1.0), largest(w), _SAME)
    )


def _gradient(own: Any, parent: Any, x: Array) -> bool:
    y, _ = _subgradient_pair(parent, x)
    parent.gradient(y)
    slope = own.gradient(y)
    return _near(y, parent.prox(y + slope, 1.0), largest(slope))


def _value(oracle: str, side: int) -> Probe:
    """Compare h or h* up to a constant, which changes no flow."""

    def probe(own: Any, parent: Any, x: Array) -> bool:
        points = [_subgradient_pair(parent, y)[side] for y in (x, np.ones(x.shape))]
        mine, inherited = ([getattr(h, oracle)(p) for p in points] for h in (own, parent))
        size = max(map(abs, [*mine, *inherited, largest(x)]))
        # On the edge of a domain, rounding or a formula such as 0·log 0 decides.
        return size == math.inf or _near(mine[0] - mine[1], inherited[0] - inherited[1], size)

    return probe


def added_constant(own: Any, parent: Any, oracle: str) -> float:
    """Return by how much h or h* exceeds the parent's, where they differ by a constant."""
    point = _subgradient_pair(parent, np.ones(parent.shape))[oracle == "conjugate"]
    mine, inherited = (run(own, getattr(h, oracle), point) for h in (own, parent))
    is_same = math.inf in (mine, inherited) or _near(mine, inherited, 0.0, _SAME)
    return 0.0 if is_same else float(mine - inherited)


_POTENTIAL_PROBES: dict[str, Probe] = {
    "mirror_map": _mirror_map,
    "prox": lambda *given: all(_equal("prox", _SAME, step)(*given) for step in (0.3, 2.0)),
    "gradient": _gradient,
    "__call__": _value("__call__", 0),
    "conjugate": _value("conjugate", 1),
    "domain": lambda own, parent, x: _same_set(own.domain, parent.domain, x),
}


def differing_on_potentials(
    own: Callable[[str], Any], parent: Any, names: Collection[str]
) -> list[str]:
    """Return the names on which a potential differs from its parent."""
    return _differing(_POTENTIAL_PROBES, own, parent, names, np.zeros(parent.shape))
