"""What sums, compositions and conjugates share: oracles from their standard form."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from convexflow.accuracy import PROXIMAL
from convexflow.errors import AssumptionError
from convexflow.inputs import Array, Shape, describe, largest, norm
from convexflow.losses import Datafit, as_datafit, distance_to
from convexflow.numerics.claims import Infeasible, Query, Unbounded
from convexflow.numerics.duality import conjugate
from convexflow.numerics.lifting import Block, Lifting, unnamed
from convexflow.numerics.polyhedral.solver import Solver
from convexflow.numerics.proximal import Model, ProximalSolver, lifted_model
from convexflow.numerics.tolerances import FEASIBLE, ROUNDING
from convexflow.operators import LinearMap
from convexflow.potentials import derived
from convexflow.potentials.base import CONTRACT, Potential, domain_of
from convexflow.potentials.description import Description, describe_potential
from convexflow.sets.algebra.barrier import BarrierCone
from convexflow.sets.algebra.base import is_bounded
from convexflow.sets.algebra.terms import with_group_labels
from convexflow.sets.base import FACE_TOL, ClosedConvexSet
from convexflow.sets.catalogue.box import whole_space
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.derived.by_polyhedron import Lifted
from convexflow.sets.description import Cost
from convexflow.threads import per_thread

_Value = TypeVar("_Value")


def standard_form(h: Potential) -> Lifting:
    """Return the lifting of h. With no structure, h is one block that is known by its prox."""
    known = describe_potential(h)
    # A user's subclass may add a constant to the values of its parent.
    if CONTRACT.is_plain(h):
        if known.support_of is not None:
            return conjugate(with_group_labels(known.support_of))
        if (lifting := known.lifting) is not None:
            return lifting

    def prox(y: Array, step: float) -> Array:
        return h.prox(y.reshape(h.shape), step).ravel()

    block = Block(whole_space(h.shape), "set", 0, prox=prox)
    return replace(unnamed(h.size, -np.inf, np.inf), blocks=(block,))


def plain_domain(h: Potential) -> ClosedConvexSet:
    """Return the closure of dom h, which for a norm is the whole space."""
    K = describe_potential(h).support_of
    return whole_space(h.shape) if K is not None and is_bounded(K) else domain_of(h)


def has_slow_domain(h: Potential) -> bool:
    """Return whether a part of dom h is derived from a mirror map: a flow for each projection."""
    known = describe_potential(h)
    if inner := [*known.operands, *(part.potential for part in known.parts)]:
        return any(map(has_slow_domain, inner))
    return isinstance(h.domain, derived.Domain) and not known.gives("prox")


def dual_domain(h: Potential) -> ClosedConvexSet | None:
    """Return the closure of dom h*, or None if no rule gives it."""
    known = describe_potential(h)
    if (C := known.indicator_of) is not None:
        return whole_space(h.shape) if is_bounded(C) else BarrierCone(C)
    return known.support_of or (known.dual_domain and known.dual_domain())


def value_near(h: Potential, x: Array) -> float:
    """Return h(x), for an x that a solver's error may have put just outside the domain."""
    if isinstance(h, Composite):
        return h._value_near(x)
    if CONTRACT.is_plain(h) and describe_potential(h).indicator_of is not None:
        return 0.0
    return value if (value := h(x)) < math.inf else h(domain_of(h).project(x))


class Composite(Potential):
    """A potential that an operation made from `operands`. A subclass gives `_lifting`."""

    def __init__(self, shape: Shape, operands: Sequence[Potential]) -> None:
        super().__init__(shape)
        self._operands = tuple(operands)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in super().__getstate__().items() if k != "_per_thread"}

    def _lifting(self) -> Lifting | None:
        raise NotImplementedError

    def _value_near(self, x: Array) -> float:
        return self(x)

    def _describe(self) -> Description:
        inner = [describe_potential(h) for h in self._operands]
        rules = {"prox": Cost.SOLVER, "gradient": max(h.cost("gradient") for h in inner)}
        if all(h.gives("value") or h.gives("conjugate") for h in inner):
            rules |= {"value": max(h.cost("value") for h in inner), "conjugate": Cost.SOLVER}
        return replace(
            super()._describe(),
            rules=rules,
            differentiable=False,
            lift=lambda: self._kept("lifting", self._lifting),
            operands=self._operands,
            has_no_kink=all(h.has_no_kink for h in inner),
        )

    @per_thread
    def _store(self) -> dict[str, Any]:
        return {}

    def _kept(self, name: str, make: Callable[[], _Value]) -> _Value:
        """Make a value once for each thread, and again after a user's operand has changed."""
        store, revision = self._store, self._description.revision
        if store.get("revision") != revision:
            store.clear()
            store["revision"] = revision
        if name not in store:
            store[name] = make()
        kept: _Value = store[name]
        return kept

    def _exact_solver(self) -> Solver | None:
        """Return the checked solver, if h is polyhedral."""
        form = self._description.lifting
        if form is None or not form.is_polyhedral:
            return None
        return self._kept("solver", lambda: Solver(form, self.__repr__))

    def _mirror_map(self, w: Array) -> Array:
        if (solver := self._exact_solver()) is not None:
            # A tie would blur the value, so it serves only to let in a w just outside dom h*.
            for tol in (0.0, FACE_TOL):
                with contextlib.suppress(Unbounded):
                    return solver.solve(Query(w.ravel(), tol)).reshape(self.shape)
        elif self._may_be_slope(w):
            x = self._one_solve(w.ravel())
            return derived.mirror_map(self, w) if x is None else x.reshape(self.shape)
        raise AssumptionError(f"No x maximises ⟨w, x⟩ − h(x) for h = {self!r}, w = {describe(w)}.")

    def _may_be_slope(self, w: Array) -> bool:
        return (D := dual_domain(self)) is None or D.contains(w)

    def _one_solve(self, w: Array) -> Array | None:
        """Try the proximal solver with no loss, which is far quicker than many proximal steps."""
        form, zero = self._description.lifting, LinearMap(np.zeros((1, len(w))))
        assert form is not None
        model = self._kept("linear", lambda: lifted_model(form, zero, np.zeros(1)))
        size = norm(model.target) or 1.0
        tau = (norm(model.slope(w)) or 1.0) / size
        found = ProximalSolver(model).solve(w, tau, 0.0)
        size = norm(model.target) + norm(found.state[: model.B.shape[1]]) or size
        is_still = norm(found.move) <= PROXIMAL.warn_above * max(norm(found.x), norm(model.target))
        return found.x if is_still and found.error <= FEASIBLE * tau * size else None

    def _conjugate(self, w: Array) -> float:
        try:
            x = self.mirror_map(w)
        except AssumptionError:
            if self._exact_solver() is not None or not self._may_be_slope(w):
                return math.inf
            return derived.supremum(self, w, self._value_near)
        return float(np.vdot(w, x)) - self._value_near(x)

    def _face(self, w: Array, tol: float) -> ClosedConvexSet:
        if (solver := self._exact_solver()) is None:
            return super()._face(w, tol)
        text = f"the face of {self!r} at {describe(w)}"
        try:
            return Lifted(solver.face(w.ravel(), tol), self.shape, text, cone=False)
        except (Infeasible, Unbounded):
            return Empty(self.shape)

    def _prox(self, x: Array, step: float) -> Array:
        form = self._description.lifting
        assert form is not None
        solve = self._exact_prox if form.is_polyhedral else self._iterated_prox
        return solve(form, x.ravel(), step).reshape(self.shape)

    def _exact_prox(self, form: Lifting, x: Array, step: float) -> Array:
        """Minimise ½‖y − x‖² + step·t over the graph of t = ⟨cost, u⟩, with t in units of y."""
        unit = largest(form.cost) or 1.0

        def graph() -> Solver:
            L = sparse.csc_array(sparse.vstack([form.L, sparse.csc_array(form.cost[None] / unit)]))
            lifting = replace(
                form, L=L, shift=np.append(form.shift, 0.0), cost=0 * form.cost, denoised=None
            )
            return Solver(replace(lifting, coordinates=False), self.__repr__)

        size, tilt = len(x) + 1, np.append(np.zeros(len(x)), -step * unit)
        loss = Datafit(LinearMap(sparse.eye_array(len(x), size, format="csc")), x, (size,))
        return self._kept("graph", graph).solve(Query(np.zeros(size), FACE_TOL, loss, tilt))[:-1]

    def _iterated_prox(self, form: Lifting, x: Array, step: float) -> Array:
        def make() -> Model:
            loss = as_datafit(distance_to(zero))
            return lifted_model(form, loss.A, loss.b)

        zero = np.zeros(len(x))
        model = self._kept("model", make).aimed_at(x)
        found = ProximalSolver(model).solve(zero, 1 / step, ROUNDING * norm(x) / step)
        size = max(norm(x), model.sigma * norm(model.target), model.sigma * norm(found.x))
        # Where x and the answer are zero, only the slopes of h give a scale.
        slope = step * norm(form.cost)
        is_zero = size <= max(ROUNDING * slope, 0.0 if x.any() else step * found.noise)
        error = step * found.error / ((slope if is_zero else size) or 1.0)
        if not PROXIMAL.accepts(error):
            PROXIMAL.report(
                error,
                f"The prox of {self!r} meets its optimality conditions to only {error:.1e}. "
                "The problem may be ill conditioned, or the domains of its terms may only touch.",
            )
        return found.x
