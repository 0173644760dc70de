"""A potential under test."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from convexflow.caching import cached_property
from convexflow.errors import AssumptionError
from convexflow.inputs import Array, largest, norm
from convexflow.potentials.base import Potential, domain_of
from convexflow.potentials.derived import source
from convexflow.potentials.description import Description, describe_potential
from convexflow.sets.overrides import on_trial
from convexflow.testing.law import Inapplicable, Law
from convexflow.testing.subjects.base import Subject
from convexflow.testing.subjects.sets import SetSubject
from convexflow.testing.survey import (
    CANCELLATION,
    Survey,
    plain,
    probes,
    quietly,
    survey_mirror_map,
)


class Pair(NamedTuple):
    """A point and one of its subgradients: w ∈ ∂h(x)."""

    x: Array
    w: Array


class PotentialSubject(Subject):
    noun, symbol = "potential", "h"
    target: Potential

    @property
    def structure(self) -> Description:
        return describe_potential(self.target)

    @cached_property
    def _surveys(self) -> tuple[Survey, Survey]:
        h = self.target
        primal, dual = plain(h.shape), plain(h.shape)
        dual.radius = self.structure.weight
        with quietly():
            if self.structure.smooth:
                survey_mirror_map(h.mirror_map, primal, dual)
            elif (K := self.structure.support_of) is not None:
                dual = SetSubject(K, self.tol).survey
            elif self.source("domain") == "domain":
                primal = on_trial(getattr, self, "domain").survey
        return primal, dual

    @property
    def survey(self) -> Survey:
        return self._surveys[0]

    @property
    def dual_scale(self) -> float:
        return self._surveys[1].scale

    @property
    def is_tame(self) -> bool:
        """Whether the survey met no pole or steep rise of the mirror map, and so kept its box."""
        return self._surveys[1].radius == self.structure.weight

    @property
    def step(self) -> float:
        """The step at which a prox moves a point by about its size."""
        return self.survey.scale / self.dual_scale

    @property
    def potential(self) -> Potential:
        return self.target

    @cached_property
    def domain(self) -> SetSubject:
        return SetSubject(domain_of(self.target), self.tol)

    @cached_property
    def is_empty(self) -> bool:
        sets = (self.structure.indicator_of, self.structure.support_of)
        return any(C is not None and C.is_empty for C in sets)

    def source(self, oracle: str) -> str:
        return source(self.target, oracle)

    def is_direct(self, oracles: Iterable[str]) -> bool:
        C = self.structure.indicator_of or self.structure.support_of or self.structure.inner_set
        if C is not None and not SetSubject(C, self.tol).is_direct(["project", "support"]):
            return False
        return (
            "domain" not in oracles and not self.structure.operands and super().is_direct(oracles)
        )

    def require_values(self) -> None:
        if not (self.structure.gives("value") or self.structure.gives("conjugate")):
            raise Inapplicable("the potential has neither __call__ nor conjugate")

    def require_applicable(self, law: Law) -> None:
        if "value" in law.oracles or "conjugate" in law.oracles:
            self.require_values()
        if self.is_empty:
            raise Inapplicable("the potential's set is empty")
        super().require_applicable(law)

    def dual(self, w: Array) -> Array:
        """Return a direction of size about 1 as a dual point, at which a mirror map is defined."""
        found = self._surveys[1]
        return found.center + found.radius * w

    def prox_pair(self, x: Array, step: float) -> Pair:
        p = self.target.prox(x, step)
        return Pair(p, (x - p) / step)

    def pairs(self, x: Array, w: Array) -> dict[str, Pair]:
        """Return a pair from each description that is the potential's own."""
        h, w, found = self.target, self.dual(w), {}
        if self.structure.gives("prox") or not self.structure.gives("mirror_map"):
            found["prox"] = self.prox_pair(x + self.step * w, self.step)
        if self.structure.smooth:
            found["mirror_map"] = Pair(h.mirror_map(w), w)
        elif self.structure.gives("mirror_map"):
            with suppress(AssumptionError):
                found["mirror_map"] = Pair(h.mirror_map(w), w)
        return found

    def pair(self, x: Array, w: Array) -> Pair:
        return next(iter(self.pairs(x, w).values()))

    @cached_property
    def inner(self) -> Pair:
        """A point well inside dom h, and one well inside dom h*. They are no pair."""
        found = self.survey
        pairs = [self.pair(found.center + 4 * found.radius * u, u) for u in probes(found.shape, 4)]
        return Pair(*np.mean(pairs, axis=0))

    def value(self, x: Array) -> float:
        """Return h(x), for an `x` that rounding may have put just outside the domain."""
        return self._inside(self.target, x, lambda: self.inner.x)

    def conjugate(self, w: Array) -> float:
        """Return h*(w), like `value`."""
        return self._inside(self.target.conjugate, w, lambda: self.inner.w)

    def _inside(self, f: Callable[[Array], float], at: Array, inner: Callable[[], Array]) -> float:
        value = f(at)
        # Near the apex of a cone, rounding is large beside the point, so move it a little further.
        for fraction in (self.tol / 1000, self.tol / 10):
            value = value if value < np.inf else f(at + fraction * (inner() - at))
        return value

    def value_slack(self, x: Array, w: Array, *values: float) -> float:
        """Return the error allowed in a sum of ⟨w, x⟩ and these values of h and h*."""
        product = max(norm(x), self.survey.scale) * max(norm(w), self.dual_scale)
        return self.tol * (product + sum(abs(value) for value in values if abs(value) < np.inf))

    def start(self, w: Array) -> Array:
        if self.structure.smooth:
            return self.dual(w)
        if (C := self.structure.indicator_of) is not None:
            return SetSubject(C, self.tol).start(w)
        edge = self.admit(self.dual(w))
        if self.has_exact_flow:
            return edge
        return self.admit((edge + self.inner.w) / 2)

    def admit(self, w: Array) -> Array:
        if self.structure.smooth:
            return w
        if (C := self.structure.indicator_of) is not None:
            return SetSubject(C, self.tol).admit(w)
        if (K := self.structure.support_of) is not None:
            return K.project(w)
        # This is the prox of h* with a short step, which tends to the projection onto its domain.
        step = self.step / CANCELLATION**2
        return self.prox_pair(step * w, step).w

    def accepts(self, w: Array) -> bool:
        if not self.structure.smooth:
            return super().accepts(w)
        found = self._surveys[1]
        return largest(w - found.center) <= 2 * found.radius

    def on_face(self, x: Array, w: Array, step: float) -> Array:
        h = self.target
        return h.prox(x + step * w, step) if self.structure.gives("prox") else h.mirror_map(w)

    def calls(self, x: Array, w: Array) -> dict[str, tuple[Any, ...]]:
        pairs = self.pairs(x, w)
        arguments: dict[str, tuple[Any, ...]] = {
            "value": (x,),
            "conjugate": (self.dual_scale * w,),
            "prox": (x, self.step),
            "gradient": (next(iter(pairs.values())).x,),
        }
        if "mirror_map" in pairs:
            arguments["mirror_map"] = (pairs["mirror_map"].w,)
        own = {name: values for name, values in arguments.items() if self.structure.gives(name)}
        return {"__call__" if name == "value" else name: values for name, values in own.items()}

    def limit(self) -> tuple[Potential, Subject]:
        if not self.structure.smooth or self._surveys[1].center.any():
            raise Inapplicable("the theorem needs a mirror map that is defined everywhere")
        self.require_own("domain")
        return self.target / self.dual_scale, self.domain
