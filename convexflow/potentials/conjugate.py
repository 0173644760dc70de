"""The conjugate as a potential, and the infimal convolution, which is the conjugate of a sum."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from convexflow.errors import InputError
from convexflow.inputs import Array
from convexflow.numerics.duality import conjugate, conjugate_prox
from convexflow.numerics.lifting import Lifting, minkowski_sum
from convexflow.potentials import derived
from convexflow.potentials.base import Potential
from convexflow.potentials.composite import (
    Composite,
    dual_domain,
    plain_domain,
    standard_form,
)
from convexflow.potentials.description import Description, describe_potential
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.description import Cost

_DUAL_ORACLES = {
    "value": "conjugate",
    "gradient": "mirror_map",
    "conjugate": "value",
    "mirror_map": "gradient",
}


class Conjugate(Composite):
    """The potential h*. Each of its oracles is another one of h."""

    def __init__(self, h: Potential) -> None:
        super().__init__(h.shape, [h])
        self._h = h

    def __repr__(self) -> str:
        return f"({self._h!r}).conjugate_potential()"

    def _describe(self) -> Description:
        h = describe_potential(self._h)
        rules = {name: h.cost(dual) for name, dual in _DUAL_ORACLES.items() if h.gives(dual)}
        return replace(
            super()._describe(),
            rules={**rules, "prox": h.cost("prox")},
            differentiable=h.has_no_kink and h.gives("gradient"),
            has_no_kink=h.smooth,
            dual_domain=lambda: plain_domain(self._h),
        )

    def _lifting(self) -> Lifting | None:
        # A prox that is itself a solver would nest in the solver of a sum.
        form, h = standard_form(self._h), describe_potential(self._h)
        is_nested = h.lifting is not None and h.cost("prox") is Cost.SOLVER
        return conjugate(form) if form.is_conic or is_nested else None

    def _domain(self) -> ClosedConvexSet:
        return dual_domain(self._h) or derived.Domain(self)

    def _value(self, x: Array) -> float:
        return self._h.conjugate(x)

    def _value_near(self, x: Array) -> float:
        return value if (value := self(x)) < np.inf else self(self.domain.project(x))

    def _conjugate(self, w: Array) -> float:
        return self._h(w)

    def _gradient(self, x: Array) -> Array:
        return self._h.mirror_map(x)

    def _mirror_map(self, w: Array) -> Array:
        return self._h.gradient(w)

    def _mirror_rows(self, rows: Array) -> Array:
        points = np.full(rows.shape, np.nan)
        for point, w in zip(points, rows, strict=True):
            with contextlib.suppress(InputError):
                point[:] = self._h.gradient(w.reshape(self.shape)).ravel()
        return points

    def _prox(self, x: Array, step: float) -> Array:
        return conjugate_prox(self._h.prox, x, step)


class InfimalConvolution(Conjugate):
    """The closure of x ↦ inf {Σ hᵢ(xᵢ) : Σ xᵢ = x}. `total` is Σ hᵢ*."""

    def __init__(self, terms: Sequence[Potential], total: Potential) -> None:
        super().__init__(total)
        self._terms = terms

    def __repr__(self) -> str:
        return f"infimal_convolution({', '.join(map(repr, self._terms))})"

    def _lifting(self) -> Lifting:
        return minkowski_sum([standard_form(h).as_term(k) for k, h in enumerate(self._terms)])
