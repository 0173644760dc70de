"""The sum of potentials. It is smooth if one term is."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from convexflow.accuracy import LIMIT_POINT
from convexflow.errors import AssumptionError, ConvergenceError, warn_inaccurate
from convexflow.inputs import EPSILON, Array, describe, norm
from convexflow.losses import Datafit
from convexflow.numerics.lifting import Lifting, bounded, intersection
from convexflow.numerics.proximal import ProximalSolver, lifted_model
from convexflow.numerics.tolerances import ROUNDING, SOLVED
from convexflow.potentials.base import Potential, divergence, multiply
from convexflow.potentials.composite import (
    Composite,
    dual_domain,
    has_slow_domain,
    plain_domain,
    standard_form,
    value_near,
)
from convexflow.potentials.coupling import Coupling
from convexflow.potentials.description import Description, describe_potential
from convexflow.potentials.euclidean import Euclidean
from convexflow.potentials.jacobians import Diagonal, Jacobian, by_differences
from convexflow.potentials.multipliers import Core, Multipliers
from convexflow.potentials.newton import neutral_pair
from convexflow.potentials.nonsmooth import Indicator
from convexflow.sets.algebra.base import common, is_bounded
from convexflow.sets.algebra.sum import add
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.box import Box, is_whole_space, whole_space
from convexflow.sets.description import Cost, describe_set

# Up to _LARGE entries, the exact solver finds a minimum over a polyhedron quickly.
_LARGE = 1000


class Sum(Composite):
    """The potential Σ terms, held as (ridge / 2)‖x‖² + `_main` + Σ `_rest`.

    The first two are the core, whose mirror map is that of `_main`, or with a ridge its prox.
    """

    def __init__(self, terms: Sequence[Potential], domain: ClosedConvexSet | None = None) -> None:
        super().__init__(terms[0].shape, terms)
        self._ridge = 0.0
        others: list[Potential] = []
        for h in terms:
            if type(h) is Euclidean:
                self._ridge += describe_potential(h).weight
                others += [] if is_whole_space(h.C) else [Indicator(h.C)]
            else:
                others.append(h)
        known = [describe_potential(h) for h in others]
        if self._ridge and len(known) == 1 and known[0].cost("prox") is Cost.FORMULA:
            mains = [0]
        else:
            mains = [k for k, h in enumerate(known) if h.smooth]
        self._main: Potential | None = others.pop(mains[0]) if mains else None
        self._rest: list[Potential] = others
        self._is_smooth = bool(self._ridge or mains)
        self._common = common_domain(terms) if domain is None else domain

    def __repr__(self) -> str:
        return f"({' + '.join(map(repr, self._operands))})"

    @property
    def _main_has_prox(self) -> bool:
        return self._main is None or describe_potential(self._main).gives("prox")

    def _describe(self) -> Description:
        description = replace(
            super()._describe(), scaled=self._scaled, dual_domain=self._dual_domain
        )
        if not self._is_smooth:
            return description
        cost = Cost.SEARCH if self._rest or not self._main_has_prox else Cost.FORMULA
        rules = {**description.rules, "mirror_map": cost, "prox": cost}
        if not self._main_has_prox:
            del rules["prox"]
        return replace(
            description,
            rules=rules,
            differentiable=True,
            weight=self._weight(0.0),
            quick_fit=self._quick_fit,
        )

    def _quick_fit(self, loss: Datafit) -> Array | None:
        """Try the proximal solver on a large polyhedron, with no more equalities than it needs."""
        if self.size <= _LARGE or (form := describe_set(self._common).lifting).blocks:
            return None
        lower, upper = outer_box(self._common)
        c = Coupling(form, (lower, upper))
        L, E = sparse.eye_array(self.size, self.size + len(c.lower)), sparse.hstack([c.G, c.F])
        form = bounded(np.append(lower, c.lower), np.append(upper, c.upper), L=L, E=E, e=c.e)
        model = lifted_model(form, loss.A, loss.b)
        size = model.sigma * norm(model.target)
        found = ProximalSolver(model).solve(np.zeros(self.size), 1.0, ROUNDING * size)
        return found.x if found.error <= SOLVED * size else None

    @property
    def is_proper(self) -> bool:
        """Whether some point is in the domain of every term."""
        if self._is_smooth and any(map(has_slow_domain, self._operands)):
            return not self._rest or self._solver().is_feasible
        return not self._common.is_empty

    def _weight(self, more: float) -> float:
        main = None if self._main is None else describe_potential(self._main)
        return self._ridge + more + (main.weight if main is not None and main.smooth else 0.0)

    def _scaled(self, factor: float) -> Potential:
        return Sum([multiply(factor, h) for h in self._operands], self._common)

    def _lifting(self) -> Lifting:
        return intersection([standard_form(h).as_term(k) for k, h in enumerate(self._operands)])

    def _domain(self) -> ClosedConvexSet:
        return self._common

    def _dual_domain(self) -> ClosedConvexSet | None:
        domains = [dual_domain(h) for h in self._operands]
        known = [D for D in domains if D is not None]
        if any(map(is_whole_space, known)) or is_bounded(self._common):
            return whole_space(self.shape)
        return add(known) if len(known) == len(domains) else None

    def _value(self, x: Array) -> float:
        return sum(h(x) for h in self._operands)

    def _value_near(self, x: Array) -> float:
        return sum(value_near(h, x) for h in self._operands)

    def _gradient(self, x: Array) -> Array:
        return np.asarray(sum(h.gradient(x) for h in self._operands))

    def _bregman(self, x: Array, y: Array) -> float:
        return sum(divergence(h, x, y) for h in self._operands)

    def _mirror_map(self, w: Array) -> Array:
        return self._maximiser(w, 0.0) if self._is_smooth else super()._mirror_map(w)

    def _prox(self, x: Array, step: float) -> Array:
        if not self._is_smooth:
            return super()._prox(x, step)
        if not self._rest and self._main is not None:
            shrink = 1 + step * self._ridge
            return self._main.prox(x / shrink, step / shrink)
        return self._maximiser(x / step, 1 / step)

    def _conjugate(self, w: Array) -> float:
        if not self._is_smooth:
            return super()._conjugate(w)
        try:
            x = self.mirror_map(w)
        except AssumptionError:
            return math.inf
        return float(np.vdot(w, x)) - self._value_near(x)

    def _mirror_rows(self, rows: Array) -> Array:
        return (self._solver() if self._rest else self._core(0.0)).mirror_rows(rows)

    def _jacobian(self, w: Array, rounding: Array) -> Jacobian:
        return self._solver().jacobian(w) if self._rest else self._core(0.0).jacobian(w, rounding)

    def _core(self, more: float) -> Core:
        """Return the smooth part, with `more` added to its ridge."""
        h, ridge, weight, zero = (
            self._main,
            self._ridge + more,
            self._weight(more),
            np.zeros(self.size),
        )
        if h is None:
            J = Diagonal(np.full(self.size, 1 / ridge))
            return Core(lambda rows: rows / ridge, lambda w, rounding: J, weight, zero, 1 / ridge)
        known = describe_potential(h)
        if not ridge:
            return Core(known.mirror_rows, known.jacobian, weight, neutral_pair(h).w)

        def mirror_rows(rows: Array) -> Array:
            if not np.isfinite(points := rows / ridge).all():
                return np.full(rows.shape, np.nan)
            return np.array([h.prox(y.reshape(h.shape), 1 / ridge).ravel() for y in points])

        jacobian = partial(by_differences, mirror_rows)
        if not self._kept("is_separable", lambda: _is_separable(h)):
            return Core(mirror_rows, jacobian, weight, zero, 1 / ridge)
        ones = np.ones((1, self.size))
        return Core(
            mirror_rows,
            lambda *at: Diagonal(jacobian(*at).apply(ones)[0].clip(0)),
            weight,
            zero,
            1 / ridge,
        )

    def _coupling(self) -> Coupling:
        forms = [standard_form(h) for h in self._rest]
        domain = whole_space(self.shape) if self._main is None else plain_domain(self._main)
        return Coupling(intersection(forms) if len(forms) > 1 else forms[0], outer_box(domain))

    def _solver(self, more: float = 0.0) -> Multipliers:
        def make() -> Multipliers:
            with np.errstate(all="ignore"):
                return Multipliers(self._core(more), self._kept("coupling", self._coupling))

        return make() if more else self._kept("multipliers", make)

    def _maximiser(self, w: Array, more: float) -> Array:
        """Return the maximiser of ⟨w, x⟩ − h(x) − (more / 2)‖x‖²."""
        with np.errstate(all="ignore"):
            if not self._rest:
                return self._core(more).mirror_rows(w.reshape(1, -1)).reshape(self.shape)
            solver = self._solver(more)
            found = solver.solve(w.ravel())
        if found is not None:
            if not LIMIT_POINT.accepts(found.error):
                warn_inaccurate(
                    f"The {'prox' if more else 'mirror_map'} of {self!r} meets its constraints to "
                    f"only {found.error:.1e}. Its argument is too large, or an oracle is inexact."
                )
            return found.x.reshape(self.shape).copy()
        if not solver.is_feasible:
            raise AssumptionError(
                f"The domain of {self!r} seems empty: no point of all terms was found."
            )
        if solver.has_diverged:
            raise AssumptionError(
                f"No x within float64 maximises ⟨w, x⟩ − h(x) for h = {self!r}, w = {describe(w)}."
            )
        raise ConvergenceError(
            f"Newton's method found no maximiser of ⟨w, x⟩ − h(x) for h = {self!r}, "
            f"w = {describe(w)}. Rounding in w may swamp x."
        )


def _is_separable(h: Potential) -> bool:
    if not (known := describe_potential(h)).smooth:
        return isinstance(known.support_of or known.indicator_of, Box)
    J = known.jacobian(neutral_pair(h).w, np.full(h.size, known.weight * EPSILON))
    return isinstance(J, Diagonal) and not J.centred


def outer_box(C: ClosedConvexSet) -> tuple[Array, Array]:
    """Return flat bounds on the points of C, as far as its lifting shows them."""
    form = describe_set(C).lifting
    L = sparse.csr_array(form.L)
    if (np.diff(L.indptr) == 1).all() and L.data.all():
        ends = L.data * form.lower[L.indices], L.data * form.upper[L.indices]
        return np.minimum(*ends) + form.shift, np.maximum(*ends) + form.shift
    return np.full(C.size, -np.inf), np.full(C.size, np.inf)


def _is_within(C: ClosedConvexSet, box: Box) -> bool:
    """Return whether C is known to be in a box."""
    lower, upper = outer_box(C)
    sides = (1.0, upper, box.upper.ravel()), (-1.0, -lower, -box.lower.ravel())
    doubts = [(s, j, limit[j]) for s, bound, limit in sides for j in np.flatnonzero(bound > limit)]
    if doubts and not (is_bounded(C) and describe_set(C).gives("support_point")):
        return False
    return all(C.support(s * np.eye(1, C.size, int(j)).reshape(C.shape)) <= b for s, j, b in doubts)


def common_domain(terms: Sequence[Potential]) -> ClosedConvexSet:
    """Return the intersection of the domains, less the boxes that hold another one."""
    domains = [D for D in map(plain_domain, terms) if not is_whole_space(D)]
    others = [D for D in domains if not isinstance(D, Box)]
    boxes = [D for D in domains if isinstance(D, Box) and not any(_is_within(C, D) for C in others)]
    return common([*boxes, *others]) if domains else whole_space(terms[0].shape)
