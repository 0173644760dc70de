"""The planner of oracles: from a set's description to the routes of each, in order."""

from dataclasses import dataclass
from typing import Any

from convexflow.errors import OracleError
from convexflow.numerics.lifting import Lifting, atomic
from convexflow.sets.description import SHORTCUT, Cost, Description, describe_set


@dataclass(frozen=True)
class Route:
    """One way to an oracle: ``"rule"``, or a key of `derived.registry.DERIVATIONS`."""

    name: str
    text: str

    def __str__(self) -> str:
        return self.text


_RULES = {
    Cost.FORMULA: Route("rule", "its own formula"),
    Cost.SEARCH: Route("rule", "its own rule, by an exact search"),
    Cost.SOLVER: Route("rule", "its own rule, on derived oracles of its parts"),
}
_SHORTCUT = Route("rule", "a shortcut for some arguments")
_DERIVED = {
    name: Route(name, text)
    for name, text in {
        "polyhedron": "the exact polyhedral solver, on its lifting",
        "vertices": "the exact polyhedral solver, on vertices from support_point",
        "project": "iterations of project",
        "lifting": "the proximal solver, on its lifting",
        "constraints": "a conic solver, on its constraints",
        "support_point": "calls of support_point",
        "faces": "project_dual and argmin_on_face",
    }.items()
}
# Identities give these oracles from another one, whatever the set is.
_IDENTITIES = {
    "support": Route("identity", "⟨w, x⟩ at support_point"),
    "project": Route("identity", "minimize, of the distance"),
    "argmin_on_face": Route("identity", "minimize, on the subdifferential"),
    "contains": Route("identity", "project"),
    "normal_cone": Route("identity", "limits of project"),
    "polar": Route("identity", "the expression {w : σ(w) ≤ 1}"),
    "constraints": Route("identity", "not available"),
}
# For each basis, the oracles that it leaves to an identity, beside `polar` and `constraints`.
_BY_IDENTITY = {
    "polyhedron": (),
    "vertices": ("support", "argmin_on_face", "normal_cone"),
    "project": ("project", "argmin_on_face", "contains", "normal_cone"),
    "lifting": ("argmin_on_face", "normal_cone"),
    "constraints": ("project", "argmin_on_face", "contains", "normal_cone"),
    "support_point": ("support", "project", "argmin_on_face", "normal_cone"),
    "faces": ("argmin_on_face", "contains", "normal_cone"),
}
# The oracles of a small semidefinite expression that go to the conic solver. Faces stay with the
# lifting, which flows work on.
_CONIC_ORACLES = ("support", "support_point", "project", "minimize", "is_empty")
# A matrix of order n is a dense block of n²/2 rows, which takes n⁶/24 products to factorise. At
# _CONIC_ORDER those of a solve are as many as in a few thousand decompositions, of 10n³ each.
_CONIC_ORDER = 32
# The equalities may tie all the variables together, and so fill the factor.
_CONIC_VARIABLES = 4 * _CONIC_ORDER**2


def basis(C: Any) -> str:
    """Name what the missing oracles of C are derived from: the most accurate that it has."""
    known = describe_set(C)
    if known.lifting.is_polyhedral:
        return "vertices" if known.is_atom else "polyhedron"
    if known.gives("project"):
        return "project"
    if not known.is_atom:
        return "lifting"
    for oracle in ("constraints", "support_point"):
        if known.gives(oracle):
            return oracle
    if known.gives("project_dual") and known.gives("argmin_on_face"):
        return "faces"
    raise OracleError(
        f"{type(C).__name__} has no description. Override one of project, constraints or "
        "support_point, or both project_dual and argmin_on_face."
    )


def plan(C: Any, oracle: str) -> tuple[Route, ...]:
    """Return the routes of an oracle, in the order in which they are tried."""
    rule = describe_set(C).rule(oracle)
    if rule is None:
        return (derived_route(C, oracle),)
    own = _SHORTCUT if rule == SHORTCUT else _RULES[rule.cost]
    return (own, derived_route(C, oracle)) if rule.partial else (own,)


def derived_route(C: Any, oracle: str) -> Route:
    """Return the route of an oracle that has no rule, or whose rule does not apply."""
    if oracle in ("polar", "constraints"):
        return _IDENTITIES[oracle]
    name = basis(C)
    if name == "lifting" and oracle in _CONIC_ORACLES and _is_small_semidefinite(describe_set(C)):
        name = "constraints"
    if oracle in _BY_IDENTITY[name] or _prefers_identity(describe_set(C), name, oracle):
        return _IDENTITIES[oracle]
    if name == "vertices" and oracle not in ("minimize", "project", "contains"):
        return _DERIVED["support_point"]
    return _DERIVED[name]


def _is_small_semidefinite(known: Description) -> bool:
    """Return whether an expression has matrix parts, and a conic form that is cheap to factorise.

    On such parts the proximal solver needs up to thousands of decompositions, the more the worse
    the problem is conditioned. An interior-point method needs some twenty factorisations.
    """
    orders = [
        sum(block.atom.shape) if form.singular else block.atom.shape[0]
        for block in known.lifting.blocks
        if (form := describe_set(block.atom).spectral) is not None
    ]
    work = sum(order**6 for order in orders)
    is_small = work <= _CONIC_ORDER**6 and known.lifting.variables <= _CONIC_VARIABLES
    return bool(orders) and is_small and known.gives("constraints")


def _prefers_identity(known: Description, name: str, oracle: str) -> bool:
    """Return whether a rule for the oracle on the other side of an identity is the better way."""
    if name in ("project", "lifting"):
        return oracle == "support" and known.bounded and known.gives("support_point")
    if name not in ("polyhedron", "vertices"):
        return False
    if oracle in ("project", "contains"):
        return known.gives("minimize" if oracle == "project" else "project")
    # The dual of a user's polytope needs all its vertices, and its own faces need none.
    is_dual = oracle == "normal_cone"
    is_face = oracle == "argmin_on_face" and known.gives("subdifferential")
    return (is_dual or is_face) and bool(known.lifting.blocks)


def split_or_whole(C: Any, split: Lifting) -> Lifting:
    """Return the lifting of an expression: `split` into its atoms, or as one atom.

    A solver on the lifting projects on each atom at every iteration. For an atom that has only
    constraints or support points, each of those projections is itself an iteration.
    """
    known, atoms = describe_set(C), {id(block.atom): block.atom for block in split.blocks}
    bases = {basis(atom) for atom in atoms.values() if not describe_set(atom).gives("project")}
    if "constraints" in bases:
        is_whole = known.gives("constraints")
    else:
        is_whole = "support_point" in bases and known.bounded and known.gives("support_point")
    return atomic(C) if is_whole else split
