"""The three entropies of Berthier and Pillaud-Vivien. In the formulas, `a` is their factor."""

import math
from dataclasses import replace

import numpy as np

from convexflow.errors import AssumptionError
from convexflow.inputs import EPSILON, Array, Shape, as_count, as_shape, entry_name
from convexflow.numerics.tolerances import FORMULA
from convexflow.potentials.description import Description
from convexflow.potentials.jacobians import Diagonal, Jacobian
from convexflow.potentials.scaled import Weighted
from convexflow.sets import Orthant, PSDCone, Simplex
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.box import whole_space
from convexflow.sets.description import Cost


class _Entropic(Weighted):
    """What the entropies share: each is Σ λ log λ − λ over the spectrum λ of its points."""

    def _describe(self) -> Description:
        return replace(super()._describe(), dual_domain=lambda: whole_space(self.shape))

    def _spectrum(self, x: Array) -> Array:
        return x

    def _bregman(self, x: Array, y: Array) -> float:
        """Return a·Σ x log(x / y) − x + y, which has a limit where an entry of y is 0 too."""
        from scipy.special import kl_div, xlog1py

        if self._spectrum(y) is not y or not self.domain.contains(y):
            return super()._bregman(x, y)
        if not self.domain.contains(x):
            return math.inf
        x, y = np.maximum(x, 0.0), np.maximum(y, 0.0)
        with np.errstate(all="ignore"):
            terms = np.where(abs(x - y) < y / 2, xlog1py(x, (x - y) / y) - (x - y), kl_div(x, y))
        return self._weight * float(terms.sum())

    def _value(self, x: Array) -> float:
        if not self.domain.contains(x):
            return math.inf
        values = self._spectrum(x)
        values = values[values > 0]
        with np.errstate(over="ignore"):
            return float((self._weight * values) @ (np.log(values) - 1))

    def _conjugate(self, w: Array) -> float:
        with np.errstate(over="ignore"):
            return float(np.exp(self._spectrum(w) / self._weight + math.log(self._weight)).sum())

    def _logarithm(self, x: Array, values: Array) -> Array:
        """Return a·log of the spectrum of x, where h has a gradient."""
        if values.min() <= 0:
            entry = entry_name("x", int(values.argmin()), x.shape)
            entry = entry if values is x else "the least eigenvalue of x"
            raise AssumptionError(
                f"{self!r} has no gradient on the boundary of its domain or outside it: "
                f"{entry} = {values.min():.6g} is not positive."
            )
        if not self.domain.contains(x):
            raise AssumptionError(f"x is outside {self.domain!r}, the domain of {self!r}.")
        with np.errstate(over="ignore"):
            return np.asarray(self._weight * np.log(values))

    def _gradient(self, x: Array) -> Array:
        return self._logarithm(x, x)


class Entropy(_Entropic):
    """The entropy h(x) = Σ xᵢ log xᵢ − xᵢ on the orthant. Its mirror map is exp.

    Parameters
    ----------
    d : int or tuple of int
        The number of entries of x, or its shape.

    Examples
    --------
    >>> import convexflow as cf
    >>> h = cf.Entropy(2)
    >>> h([1, 0]), h.conjugate([0, 0]), h.mirror_map([0, -1000])
    (-1.0, 2.0, array([1., 0.]))
    """

    def __init__(self, d: int | Shape) -> None:
        super().__init__(as_shape(d, "d"))

    def _domain(self) -> ClosedConvexSet:
        return Orthant(self.shape)

    def _prox(self, x: Array, step: float) -> Array:
        return _entropy_prox(x, self._weighted_step(step))

    def _mirror_rows(self, rows: Array) -> Array:
        return np.asarray(np.exp(rows / self._weight))

    def _jacobian(self, w: Array, rounding: Array) -> Jacobian:
        return Diagonal(self._mirror_rows(w) / self._weight)


class SimplexEntropy(_Entropic):
    """The entropy h(x) = Σ xᵢ log xᵢ − xᵢ on the probability simplex.

    Its mirror map is the softmax, and h*(w) = 1 + log Σ exp wᵢ. The subgradients at x are log x
    plus a constant, and `gradient` returns log x.

    Parameters
    ----------
    d : int or tuple of int
        The number of entries of x, or its shape.

    Examples
    --------
    >>> import convexflow as cf
    >>> cf.SimplexEntropy(2).mirror_map([1000, 1000])
    array([0.5, 0.5])
    """

    def __init__(self, d: int | Shape) -> None:
        super().__init__(as_shape(d, "d"))

    def _domain(self) -> ClosedConvexSet:
        return Simplex(self.shape)

    def _describe(self) -> Description:
        description = super()._describe()
        return replace(description, rules={**description.rules, "prox": Cost.SEARCH})

    def _conjugate(self, w: Array) -> float:
        with np.errstate(over="ignore"):
            total = np.exp((w - w.max()) / self._weight).sum()
        return float(w.max()) + self._weight * (1 + math.log(total))

    def _prox(self, x: Array, step: float) -> Array:
        # It is the entropy's prox of x − λ, where the sum is 1. The sum is convex and falls with
        # λ, so Newton's method rises to the root from the λ that makes the largest entry 1.
        step = self._weighted_step(step)
        with np.errstate(over="ignore"):
            below, level = x - x.max(), -1.0
        while True:
            y = _entropy_prox(below - level, step)
            total = y.sum()
            rise = (total - 1) / (y / (y + step)).sum()
            if total - 1 <= FORMULA or level + rise <= level:
                return np.asarray(y / total)
            level += rise

    def _mirror_rows(self, rows: Array) -> Array:
        points = np.exp((rows - rows.max(axis=-1, keepdims=True)) / self._weight)
        return np.asarray(points / points.sum(axis=-1, keepdims=True))

    def _jacobian(self, w: Array, rounding: Array) -> Jacobian:
        return Diagonal(self._mirror_rows(w) / self._weight, centred=True)


class VonNeumann(_Entropic):
    """The entropy h(X) = Tr(X log X − X) on the PSD d×d matrices.

    Its mirror map is the matrix exponential. Like `PSDCone`, it sees only the symmetric part of W.

    Parameters
    ----------
    d : int
        The number of rows and of columns.

    Examples
    --------
    >>> import numpy as np, convexflow as cf
    >>> cf.VonNeumann(2).conjugate(np.zeros((2, 2)))
    2.0
    """

    def __init__(self, d: int) -> None:
        super().__init__((as_count(d, "d"),) * 2)

    def _name(self) -> str:
        return f"{type(self).__name__}({self.shape[0]})"

    def _domain(self) -> ClosedConvexSet:
        return PSDCone(self.shape[0])

    def _spectrum(self, x: Array) -> Array:
        return np.asarray(np.linalg.eigvalsh(_symmetric(x)))

    def _gradient(self, x: Array) -> Array:
        values, vectors = np.linalg.eigh(_symmetric(x))
        return _symmetric((vectors * self._logarithm(x, values)) @ vectors.T)

    def _prox(self, x: Array, step: float) -> Array:
        values, vectors = np.linalg.eigh(_symmetric(x))
        return _symmetric((vectors * _entropy_prox(values, self._weighted_step(step))) @ vectors.T)

    def _mirror_rows(self, rows: Array) -> Array:
        if not np.isfinite(rows).all():
            return np.full(rows.shape, np.nan)
        values, vectors = np.linalg.eigh(_symmetric(rows.reshape(-1, *self.shape)))
        # The entries of exp W may be finite where its largest eigenvalue is not.
        roots = vectors * np.exp(values / (2 * self._weight))[:, None, :]
        return np.asarray((roots @ roots.mT).reshape(rows.shape))

    def _jacobian(self, w: Array, rounding: Array) -> Jacobian:
        # In the eigenbasis it multiplies entry (i, j) by the divided difference of exp at λᵢ, λⱼ.
        values, vectors = np.linalg.eigh(_symmetric(w.reshape(self.shape)))
        values = values / self._weight
        gaps = np.maximum(np.abs(values - values[:, None]), EPSILON)
        slopes = np.exp(np.maximum(values, values[:, None])) * -np.expm1(-gaps) / gaps
        slopes /= self._weight

        def apply(rows: Array) -> Array:
            turned = vectors.T @ _symmetric(rows.reshape(-1, *self.shape)) @ vectors
            return np.asarray((vectors @ (turned * slopes) @ vectors.T).reshape(rows.shape))

        return Jacobian(apply)


def _symmetric(matrices: Array) -> Array:
    return matrices / 2 + matrices.mT / 2


def _entropy_prox(x: Array, step: float) -> Array:
    """Solve y + step·log y = x: y = step·ω(x / step − log step), with Wright's function ω."""
    from scipy.special import wrightomega

    with np.errstate(over="ignore", invalid="ignore"):
        ratio = x / step
        omega = wrightomega(ratio - math.log(step))
        # log y = x / step − ω holds too, and keeps its digits where ω is small.
        y = np.where(omega > 1, step * omega, np.exp(ratio - omega))
    return np.where(ratio == np.inf, x, y)
