"""The planner of flows: from descriptions to the routes that a flow tries, in order.

To add a route, return it from a rule in `_RULES`. A rule returns nothing where it does not apply.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import chain

from convexflow.errors import InputError
from convexflow.flows.method import Route, Start
from convexflow.flows.methods.collocation.integrator import Collocation
from convexflow.flows.methods.face_ode.groups.integrator import GroupOde
from convexflow.flows.methods.face_ode.spectral.integrator import SpectralOde
from convexflow.flows.methods.first_order.averaging.integrator import Averaging
from convexflow.flows.methods.first_order.descent import Descent
from convexflow.flows.methods.first_order.explicit import Explicit
from convexflow.flows.methods.first_order.projected.integrator import Projected
from convexflow.flows.methods.pivots.lifted.compiled import is_built, suits_compiled_loop
from convexflow.flows.methods.pivots.lifted.integrator import LiftedPivots
from convexflow.flows.methods.pivots.newton.faces import MakeFaces
from convexflow.flows.methods.pivots.newton.integrator import NewtonPivots
from convexflow.flows.methods.pivots.newton.modelled import LiftedFaces, NormalFaces
from convexflow.flows.methods.pivots.newton.separable import SeparableFaces, separable_form
from convexflow.flows.methods.pivots.normals.integrator import NormalPivots, Source
from convexflow.flows.methods.pivots.signal import SignalPivots, signal_weight
from convexflow.flows.methods.proximal.atoms.integrator import AtomSteps
from convexflow.flows.methods.proximal.coarse.integrator import CoarseSteps
from convexflow.flows.methods.proximal.coarse.sweep import Solver
from convexflow.flows.methods.proximal.resolved.integrator import ResolvedSteps
from convexflow.flows.methods.proximal.steppers.conic import ConicStepper
from convexflow.flows.methods.proximal.steppers.one_prox import OneProxStepper, coarse_prox_stepper
from convexflow.flows.methods.proximal.steppers.proximal import lifted_stepper, prox_stepper
from convexflow.flows.methods.proximal.steppers.splitting import SplittingStepper
from convexflow.flows.methods.proximal.steppers.support import SupportStepper
from convexflow.flows.methods.proximal.variation.integrator import VariationSteps
from convexflow.flows.problem import DEFAULT_TOL, Problem, Request
from convexflow.flows.size import Size
from convexflow.flows.synthesis import Synthesis, last_entries
from convexflow.numerics.steps import Stepper
from convexflow.operators import UNEVEN, evenness
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.description import Cost, describe_set
from convexflow.sets.plan import basis

Plan = tuple[Route, ...]

# If splitting falls short, Newton's method takes over where x has at most _NEWTON_FALLBACK entries.
_NEWTON_FALLBACK = 1000
# Below _LONG_SIGNAL samples, a matrix of d × d entries costs no more than the calls that avoid it.
_LONG_SIGNAL = 32


def _steps(name: str, stepper: Callable[[Problem], Stepper], solver: str) -> Route:
    start: Start = "project" if name == "implicit" else "rough"
    return Route(name, ResolvedSteps(stepper), f"implicit steps, each by {solver}", start)


def _normals(source: Source) -> Route:
    reason = f"it is polyhedral, so the flow goes from event to event, by normals from its {source}"
    return Route("exact", NormalPivots(source), reason, "own")


def _on_faces(faces: MakeFaces, like: Route, where: str) -> Route:
    return replace(
        like, method=NewtonPivots(faces), reason=f"{like.reason}, with Newton's method {where}"
    )


def _coarse(name: str, stepper: Callable[[Problem], Solver], solver: str) -> Route:
    reason = f"it is large: steps over small jumps, each by {solver}"
    return Route(name, CoarseSteps(stepper), reason, "own", power=0.75)


_EXACT = Route(
    "exact", LiftedPivots(), "it is polyhedral, so the flow goes from event to event", "own"
)
# Cuts keep the digits of a badly scaled polytope. Each is a new start, so few are tried.
_FEW_CUTS = 40
_BY_CUTS = Route("exact", LiftedPivots(_FEW_CUTS), f"by cuts, at up to {_FEW_CUTS} vertices", "own")
_FACE_ODE = Route("face_ode", SpectralOde(), "it is spectral, so each rank has an ODE")
_GROUP_ODE = Route("face_ode", GroupOde(), "it is a group norm, so each face has an ODE")
_BY_PROX = _steps("implicit", prox_stepper, "Newton's method on its prox")
_BY_ONE_PROX = _steps("implicit", OneProxStepper, "one prox, since AᵀA is a multiple of I")
_COARSE_PROX = _coarse("implicit-prox", coarse_prox_stepper, "one prox")
_COARSE_SPLITTING = _coarse("implicit-splitting", SplittingStepper, "splitting (ADMM)")
_BY_LIFTING = _steps("implicit", lifted_stepper, "Newton's method on the projections of its parts")
_BY_CONSTRAINTS = _steps("implicit-conic", ConicStepper, "a conic solver on its constraints")
_BY_SUPPORT = _steps("implicit-support", SupportStepper, "cutting planes from its support_point")
_VARIATION = Route(
    "implicit-variation", VariationSteps(), "it is a large total variation: steps even in log s, "
    "each by splitting (ADMM)", "own", power=1.0,
)  # fmt: skip
_SIGNAL = Route("exact", SignalPivots(), "it denoises a signal, so its pieces only split", "own")
BY_ATOMS = Route("implicit-atoms", AtomSteps(), "implicit steps, on atoms from support_point")
_AVERAGING = Route(
    "averaging", Averaging(), "it is compact: means of its support points", "own", power=1.0
)
_PROJECTED = Route(
    "projected", Projected(), "it has project_dual and argmin_on_face", takes_step=True
)
_EXPLICIT = Route("explicit", Explicit(), "fixed steps, with no error control", takes_step=True)
_DESCENT = Route("descent", Descent(), "it has a mirror map", takes_step=True)
_SOURCES: tuple[Source, Source] = ("project", "support_point")
_BY_NORMALS, _BY_VERTICES = map(_normals, _SOURCES)
_NEWTON_ON_BOUNDS = _on_faces(SeparableFaces, _EXACT, "on the columns in use")
# The exact routes for a quadratic, and what each becomes for another loss.
_NEWTON_ROUTES = {
    _EXACT: _on_faces(LiftedFaces, _EXACT, "on each face"),
    **{
        route: _on_faces(partial(NormalFaces, normals=NormalPivots(source)), route, "on each face")
        for route, source in zip((_BY_NORMALS, _BY_VERTICES), _SOURCES, strict=True)
    },
}


def _evenness(request: Request) -> float:
    return 1.0 if request.loss is None else evenness(request.loss.A.column_norms)


def has_atoms(request: Request) -> bool:
    """Return whether `BY_ATOMS` applies. It takes any loss, `tol` and size, and a polytope too."""
    return request.atoms is not None


def _needs_atoms(request: Request) -> bool:
    """Return whether every other implicit step would need a projection that is itself a solve."""
    return has_atoms(request) and not describe_set(request.atoms).gives("project")


def _by_differences(request: Request) -> Plan:
    """Return the exact routes that form nothing of size d × d, for a long signal or a tree."""
    if request.h.size < _LONG_SIGNAL:
        return ()
    if request.is_from_zero and signal_weight(request):
        return (_SIGNAL,)
    if last_entries(request) is None:
        return ()
    route = _EXACT if request.is_quadratic else _NEWTON_ON_BOUNDS
    reason = f"{route.reason}, as an ℓ1 flow on sums of the columns"
    return (replace(route, reason=reason, variables=Synthesis),)


def _exact(request: Request) -> Plan:
    return _then_on_polyhedron(_by_differences(request), request)


def _then_on_polyhedron(first: Plan, request: Request) -> Plan:
    is_enough = first and request.h.size > _NEWTON_FALLBACK
    return first if is_enough else (*first, *_on_polyhedron(request))


def _on_polyhedron(request: Request) -> Plan:
    routes = _exact_for_quadratics(request)
    if request.is_quadratic or not routes:
        return routes
    general = [_NEWTON_ROUTES[route] for route in routes if route in _NEWTON_ROUTES]
    later = _implicit(request) if any(route.name != "exact" for route in routes) else ()
    return (*([_NEWTON_ON_BOUNDS] if separable_form(request) else []), *general, *later)


def _exact_for_quadratics(request: Request) -> Plan:
    K = request.description.support_of
    if K is not None and describe_set(K).polyhedral and not describe_set(K).lifting.blocks:
        return (_EXACT,)
    lifting = request.lifting
    if lifting is None:
        return ()
    is_lifted = lifting.is_polyhedral
    # A polar block stands for one inequality a vertex, and each that is needed costs a new start.
    needs_cuts = any(block.kind == "polar" for block in lifting.blocks)
    if K is None or not describe_set(K).polyhedral or (is_lifted and not needs_cuts):
        return (_EXACT,) if is_lifted else ()
    known = describe_set(K)
    if known.has_vertices and known.cost("project") is not Cost.FORMULA:
        return _BY_VERTICES, _BY_CUTS, _BY_SUPPORT
    if is_lifted:
        return _BY_NORMALS, _EXACT
    return (_BY_NORMALS, *_implicit(request)) if known.gives("project") else ()


def _face_ode(request: Request) -> Plan:
    if request.is_inverse and describe_set(request.set).groups is not None:
        return (_GROUP_ODE, *_implicit(request))
    if not request.is_quadratic:
        return ()
    form = None if request.set is None else describe_set(request.set).spectral
    if form is None:
        return ()
    if request.is_inverse:
        applies = form.singular and form.total is None and 0 < form.upper < math.inf
    elif form.total is None:
        applies = not form.singular and form.upper == math.inf
    else:
        applies = 0 < form.total <= form.upper
    if not applies:
        return ()
    # A long column would magnify the error of a handover, into an event that is none.
    return replace(_FACE_ODE, is_resumable=_evenness(request) >= UNEVEN), *_implicit(request)


def _smooth(request: Request) -> Plan:
    if not request.description.smooth:
        return ()
    later = _implicit(request)
    method = Collocation(has_fallback=bool(later))
    return (Route("smooth", method, "it has a mirror map, so the flow is an ODE in w"), *later)


def _implicit(request: Request) -> Plan:
    if _needs_atoms(request):
        return (BY_ATOMS,)
    routes = _by_inner_solver(request)
    if not request.is_quadratic:
        more = ", on Newton's models of the loss"
        return tuple(replace(route, reason=route.reason + more) for route in routes)
    is_one_prox = routes == (_BY_PROX,) and (size := Size(request)).is_large and size.is_one_prox
    return (_BY_ONE_PROX, *routes) if is_one_prox else routes


def _by_inner_solver(request: Request) -> Plan:
    C, is_inverse = request.set, request.is_inverse
    if C is None:
        if request.description.prefers_lifting and request.lifting is not None:
            return _BY_LIFTING, _BY_PROX
        return (_BY_PROX,) if request.description.gives("prox") else ()
    known, kind = describe_set(C), basis(C)
    if kind == "faces":
        # Its projection is a call of argmin_on_face, which the projected scheme uses better.
        return (_BY_PROX,) if is_inverse else ()
    if kind == "constraints" or (request.solver is not None and known.gives("constraints")):
        return (_BY_CONSTRAINTS,)
    if kind == "support_point":
        return (_BY_SUPPORT,)
    if kind == "project" and (known.cost("project") is Cost.FORMULA or known.is_atom):
        return (_BY_PROX,)
    if kind in ("project", "lifting"):
        atoms = [block.atom for block in known.lifting.blocks]
        kinds = {basis(atom) for atom in atoms if isinstance(atom, ClosedConvexSet)}
        # A projection that is itself a conic solve is too slow and too rough to differentiate.
        if "constraints" in kinds and known.gives("constraints"):
            return (_BY_CONSTRAINTS,)
        # The cone over a polytope that is known by its vertices is slow to project on.
        if "vertices" in kinds and is_inverse and known.bounded and known.gives("support_point"):
            return (_BY_SUPPORT,)
    # Newton's method may fall short on a degenerate lifting. A conic solver has too few digits for
    # columns that differ by more than 1 / tol.
    if known.gives("constraints"):
        is_even = _evenness(request) >= DEFAULT_TOL
        return (_BY_LIFTING, _BY_CONSTRAINTS) if is_even else (_BY_LIFTING,)
    return (_BY_LIFTING, _BY_PROX) if known.gives("project") else (_BY_LIFTING,)


def _explicit(request: Request) -> Plan:
    return () if request.set is None or request.is_inverse else (_EXPLICIT,)


# The values of `method`, in order of preference. "auto" never takes the last two, since
# "projected" or "smooth" applies wherever they do.
_RULES: dict[str, Callable[[Request], Plan]] = {
    "exact": _exact,
    "face_ode": _face_ode,
    "smooth": _smooth,
    "implicit": _implicit,
    "projected": lambda request: () if request.set is None else (_PROJECTED,),
    "explicit": _explicit,
    "descent": lambda request: (_DESCENT,) if request.description.smooth else (),
}


def usable(request: Request) -> Iterator[str]:
    """Yield the values of `method` that apply, best first."""
    return (name for name, rule in _RULES.items() if rule(request))


def event_loop(request: Request, route: Route) -> str:
    """Say which event loop a route takes, or nothing if it has no choice of them."""
    if route.method is not _EXACT.method or route.variables is not None:
        return ""
    if not suits_compiled_loop(request):
        return "careful: the compiled one needs a box or an ℓ1 norm, and a dense or sparse A"
    if not is_built():
        return "careful: for the faster compiled one, install convexflow again with a C compiler"
    return "compiled, and the careful one from the first tie or doubt on"


def _splitting(request: Request) -> Plan:
    return (_COARSE_SPLITTING,) if Size(request).can_split else ()


def _one_prox(request: Request) -> Plan:
    return (_COARSE_PROX,) if Size(request).is_one_prox else ()


def _averaging(request: Request) -> Plan:
    return (_AVERAGING,) if Size(request).can_average else ()


def _by_oracle(route: Route, oracle: str, request: Request) -> Plan:
    known = None if request.set is None else describe_set(request.set)
    applies = (
        known is not None and known.gives(oracle) and (known.bounded or oracle == "constraints")
    )
    return (route,) if applies else ()


# The other names that `path.method` can have. Each asks for that one route.
_NAMED: dict[str, Callable[[Request], Plan]] = {
    "face_ode+implicit": _face_ode,
    "implicit-conic": partial(_by_oracle, _BY_CONSTRAINTS, "constraints"),
    "implicit-support": partial(_by_oracle, _BY_SUPPORT, "support_point"),
    "implicit-prox": _one_prox,
    "implicit-splitting": _splitting,
    "implicit-variation": lambda request: (_VARIATION,) if Size(request).is_variation else (),
    "implicit-atoms": lambda request: (BY_ATOMS,) if has_atoms(request) else (),
    "averaging": _averaging,
}


def _coarse_route(request: Request) -> Route | None:
    """Return the best route whose cost follows tol, and not the number of events."""
    size, C = Size(request), request.set
    if has_atoms(request):
        return replace(BY_ATOMS, power=0.5)
    if size.is_picture:
        return _VARIATION
    # A vertex is far cheaper than a projection, and an eigenvector is not.
    if size.can_average and C is not None and (C.polyhedral or basis(C) == "support_point"):
        return _AVERAGING
    if not size.is_large:
        return None
    return next(chain(_one_prox(request), _splitting(request), _averaging(request)), None)


def _by_size(request: Request, method: str) -> Plan:
    """Return the routes of a large problem: a coarse one first, or as the rival of the usual."""
    size, coarse = Size(request), cache(partial(_coarse_route, request))
    if not size.may_skip_events:
        return ()
    if method == "auto" and (routes := _by_differences(request)):
        is_quick = routes[0] is _SIGNAL
        first, *later = _then_on_polyhedron(routes, request)
        return (first if is_quick else replace(first, rival=coarse, is_usually_quick=True), *later)
    if size.is_picture and request.set is not None and not request.set.polyhedral:
        return (_VARIATION,)
    # The rules would lift each of the many sets.
    if (size.has_many_curved_sets or size.is_degenerate) and (route := coarse()):
        return (route,)
    rules = ((name, rule(request)) for name, rule in _RULES.items() if method in ("auto", name))
    usual, routes = next((pair for pair in rules if pair[1]), ("", ()))
    if usual not in ("exact", "face_ode", "implicit"):
        return routes
    if routes[0] is BY_ATOMS:
        # It takes any tol, and is its own rival only where it may settle for a looser one.
        rival = coarse if request.may_loosen else None
        return (replace(BY_ATOMS, rival=rival, is_usually_quick=True),)
    if usual == "implicit" and (route := coarse()):
        if route is _AVERAGING and method == "implicit":
            return routes
        if size.suits_averaging if route is _AVERAGING else size.suits_splitting:
            return (route, *routes) if request.h.size <= _NEWTON_FALLBACK else (route,)
    is_quick = usual == "exact" and size.has_simple_faces and not size.is_one_prox
    return replace(routes[0], rival=coarse, is_usually_quick=is_quick), *routes[1:]


def plan(request: Request, method: str = "auto") -> Plan:
    """Return the routes of the method named, or of the best one that applies."""
    if not isinstance(method, str) or method not in ("auto", *_RULES, *_NAMED):
        raise InputError(f"method must be one of {('auto', *_RULES, *_NAMED)}, not {method!r}.")
    if method in ("auto", "implicit") and (routes := _by_size(request, method)):
        return routes
    rules = _RULES if method == "auto" else {method: (_RULES | _NAMED)[method]}
    for rule in rules.values():
        if routes := rule(request):
            return routes
    subject = repr(request.h)
    if not request.is_quadratic and method != "auto" and rules[method](replace(request, loss=None)):
        subject = "this loss: it needs a quadratic one"
    raise InputError(
        f"method={method!r} does not apply to {subject}. These do: {list(usable(request))}."
    )
