"""The contract of a mirror potential.

As for sets, each public oracle checks its arguments and calls the hook of the same name with a
leading underscore. A built-in potential overrides hooks, a user's overrides public methods, and a
hook that nobody overrides is derived.
"""

import contextlib
import math
from dataclasses import replace
from functools import partial, singledispatch
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from convexflow.caching import cached_property, state_without
from convexflow.deadline import check_time
from convexflow.errors import AssumptionError, InputError, OracleError
from convexflow.inputs import Array, Shape, as_array, as_number, as_shape, describe
from convexflow.potentials import derived
from convexflow.potentials.description import ORACLES, Description
from convexflow.potentials.jacobians import Jacobian, by_differences
from convexflow.sets import Singleton
from convexflow.sets.adapter import Contract
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.changes import COMPUTED
from convexflow.sets.description import Cost
from convexflow.sets.overrides import Oracles, check_overrides, followed, is_built_in, is_running
from convexflow.sets.probes import added_constant, differing_on_potentials

_ORACLES: Oracles = {
    "__call__": (("x",), "value"),
    "gradient": (("x",), "point"),
    "conjugate": (("w",), "value"),
    "mirror_map": (("w",), "point"),
    "prox": (("x", "step"), "point"),
}


if TYPE_CHECKING:
    _assignable_property = cached_property
else:

    class _assignable_property(cached_property):
        """Caches under another name, so that a value under its own is one that a user assigned."""

        def __set_name__(self, owner: type, name: str) -> None:
            super().__set_name__(owner, f"_cached_{name}")


class Potential:
    """A closed convex function h on the arrays of one shape.

    A subclass calls ``super().__init__(shape=...)`` and overrides `mirror_map` or `prox`. Either
    is enough for a flow, and the other one, `gradient` and `domain` are derived from it. They fix
    h only up to a constant, so values need `__call__` or `conjugate` too: each gives the other.

    ``a * h`` and ``h / mu`` scale by a positive number, and ``h * g`` is a `ProductPotential`.
    ``h + g`` is the sum of two potentials of one shape, and ``h + Indicator(C)`` is h on C.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of x and w.

    Examples
    --------
    >>> import numpy as np, convexflow as cf
    >>> class Hyperbolic(cf.Potential):
    ...     def mirror_map(self, w):
    ...         return np.sinh(w)
    >>> h = Hyperbolic(shape=(1,))
    >>> np.allclose(h.gradient([3]), np.arcsinh(3))
    True
    """

    # NumPy then leaves ``np.float64(2) * h`` to the potential.
    __array_ufunc__ = None
    # Whether the class overrides a public oracle, as only a user's does.
    _has_overrides = False

    def __init__(self, shape: int | Shape) -> None:
        self._shape = as_shape(shape)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        check_overrides(cls, Potential, _ORACLES)
        cls._has_overrides = any(
            getattr(cls, name) is not getattr(Potential, name) for name in _ORACLES
        )

    @property
    def shape(self) -> Shape:
        """The shape of the points x and w."""
        if "_shape" not in vars(self):
            name = type(self).__name__
            raise OracleError(f"{name}.__init__ must call super().__init__(shape=...).")
        return self._shape

    @property
    def size(self) -> int:
        """The number of entries of a point."""
        return math.prod(self.shape)

    def __call__(self, x: ArrayLike) -> float:
        """Return h(x), which is ``inf`` outside the domain.

        Parameters
        ----------
        x : array_like
            A point, of the potential's shape.

        Returns
        -------
        float
        """
        value = self._followed("__call__")._value(as_array(x, "x", self.shape))
        return float(value) - self._added_to("conjugate")

    def gradient(self, x: ArrayLike) -> Array:
        """Return ∇h(x), or one subgradient at a kink.

        Parameters
        ----------
        x : array_like
            A point, of the potential's shape.

        Returns
        -------
        ndarray
            Of the same shape.

        Raises
        ------
        AssumptionError
            If h has no subgradient at `x`.
        """
        slope = self._followed("gradient")._gradient(as_array(x, "x", self.shape))
        return self._finite(slope, "gradient", x)

    def conjugate(self, w: ArrayLike) -> float:
        """Return h*(w) = sup ⟨w, x⟩ − h(x), which may be ``inf``.

        Parameters
        ----------
        w : array_like
            A dual point, of the potential's shape.

        Returns
        -------
        float
        """
        value = self._followed("conjugate")._conjugate(as_array(w, "w", self.shape))
        return float(value) - self._added_to("__call__")

    def mirror_map(self, w: ArrayLike) -> Array:
        """Return ∇h*(w), the maximiser of ⟨w, x⟩ − h(x), or one of them where h* has a kink.

        Parameters
        ----------
        w : array_like
            A dual point, of the potential's shape.

        Returns
        -------
        ndarray
            Of the same shape.

        Raises
        ------
        AssumptionError
            If there is no maximiser.
        """
        check_time()
        point = self._followed("mirror_map")._mirror_map(as_array(w, "w", self.shape))
        return self._finite(point, "mirror_map", w)

    def prox(self, x: ArrayLike, step: float) -> Array:
        """Return the minimiser of step·h(y) + ½‖y − x‖².

        Parameters
        ----------
        x : array_like
            A point, of the potential's shape.
        step : float
            The weight of h, above 0.

        Returns
        -------
        ndarray
            Of the same shape as `x`.
        """
        point, length = as_array(x, "x", self.shape), as_number(step, "step", positive=True)
        check_time()
        return self._followed("prox")._prox(point, length)

    @_assignable_property
    def domain(self) -> ClosedConvexSet:
        """The closure of the set where h is finite. A subclass may assign or override it."""
        return self._followed("domain")._domain()

    def compose(self, L: Any) -> "Potential":
        """Return the potential x ↦ h(Lx). Of a norm it is a norm, whose events name rows of L.

        Parameters
        ----------
        L : array_like or sparse matrix
            Of shape ``(h.size, *shape)`` and any rank: one row for each flat entry of h.

        Returns
        -------
        Potential
            Its points have the shape of a row of `L`.

        Examples
        --------
        >>> import numpy as np, convexflow as cf
        >>> cf.norms.l1(2).compose(np.diff(np.eye(3), axis=0))([1, 4, 2])
        5.0
        """
        composed: Potential = _apply("compose", self, L)
        return composed

    def conjugate_potential(self) -> "Potential":
        """Return h* as a potential. Its mirror map is the gradient of h.

        Returns
        -------
        Potential

        Examples
        --------
        >>> import convexflow as cf
        >>> cf.Entropy(2).conjugate_potential()([0, 0])
        2.0
        """
        conjugate: Potential = _apply("conjugate_of", self)
        return conjugate

    def bregman(self, x: ArrayLike, y: ArrayLike) -> float:
        """Return the divergence h(x) − h(y) − ⟨∇h(y), x − y⟩, with the ∇h(y) of `gradient`.

        Parameters
        ----------
        x, y : array_like
            Points, of the potential's shape.

        Returns
        -------
        float
            It is ``inf`` if `x` is outside the domain.

        Raises
        ------
        AssumptionError
            If h has no subgradient at `y`. The entropies of vectors allow zeros in `y`.

        Examples
        --------
        >>> import convexflow as cf
        >>> cf.Euclidean(cf.Space(2)).bregman([1, 2], [1, 0])
        2.0
        """
        return divergence(self, as_array(x, "x", self.shape), as_array(y, "y", self.shape))

    def sublevel(self, t: float) -> ClosedConvexSet:
        """Return the set {x : h(x) ≤ t}. Of a norm it is the ball of radius t.

        Parameters
        ----------
        t : float
            The level. Below the least value of h, the set is empty.

        Returns
        -------
        ClosedConvexSet

        Examples
        --------
        >>> import convexflow as cf
        >>> cf.norms.l1(2).sublevel(1).project([3, 0.5])
        array([1., 0.])
        """
        level: ClosedConvexSet = _apply("sublevel_of", self, as_number(t, "t"))
        return level

    def __add__(self, other: "Potential") -> "Potential":
        total: Potential = _apply("plus", self, other)
        return total

    def __radd__(self, zero: int) -> "Potential":
        total: Potential = _apply("plus", self, zero)
        return total

    def __getstate__(self) -> dict[str, Any]:
        return state_without(self, *COMPUTED)

    def __mul__(self, other: "float | Potential") -> "Potential":
        if isinstance(other, Potential | ClosedConvexSet):
            return multiply(other, self)
        factor = as_number(other, "The factor of a potential", positive=True)
        return multiply(factor, self._followed())

    def __rmul__(self, factor: float) -> "Potential":
        return self * factor

    def __truediv__(self, mu: float) -> "Potential":
        return self * (1 / as_number(mu, "The divisor mu of a potential", positive=True))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={vars(self).get('_shape')})"

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self) and not name.startswith("_") and is_built_in(type(self)):
            raise AttributeError(f"Potentials are immutable: {name} of {self!r} cannot be changed.")
        super().__setattr__(name, value)
        if not is_running(self):
            for computed in (*COMPUTED, "_cached_domain"):
                vars(self).pop(computed, None)

    def _followed(self, oracle: str = "") -> "Potential":
        """Return the potential that stands for this one in the library."""
        followed: Potential = CONTRACT.followed(self, oracle)
        return followed

    def _added_to(self, oracle: str) -> float:
        """Return the constant that an override adds to h or h*. The other one loses it."""
        parent = CONTRACT.parent(self)
        return 0.0 if parent is None else added_constant(self, parent, oracle)

    # The structure that a potential declares. `Description` gives the meaning of each member.

    @cached_property
    def _description(self) -> Description:
        description = self._describe()
        if not self._has_overrides:
            return description
        # The closed forms of a built-in parent would go round the user's methods.
        rows = self._row_by_row
        jacobian = partial(by_differences, rows)
        return replace(
            description, mirror_rows=rows, jacobian=jacobian, warm_rows=None, scaled=None,
            has_users_map=True,
        )  # fmt: skip

    def _describe(self) -> Description:
        cls = type(self)
        rules = {
            oracle: Cost.FORMULA
            for oracle, method in zip(ORACLES, _ORACLES, strict=True)
            if any(getattr(cls, n) is not getattr(Potential, n) for n in (method, f"_{oracle}"))
        }
        smooth = "mirror_map" in rules
        return Description(self, rules, smooth, self._mirror_rows, self._jacobian, self._face)

    def _face(self, w: Array, tol: float) -> ClosedConvexSet:
        if not self._description.smooth:
            raise OracleError(
                f"The faces of {self!r} do not follow from its prox. If its conjugate is "
                "differentiable, add the method mirror_map(self, w) to its class."
            )
        return Singleton(self.mirror_map(w))

    def _mirror_rows(self, rows: Array) -> Array:
        return self._row_by_row(rows)

    def _row_by_row(self, rows: Array) -> Array:
        points = np.full(rows.shape, np.nan)
        is_public = type(self).mirror_map is not Potential.mirror_map
        mirror_map = self.mirror_map if is_public else self._mirror_map
        for point, w in zip(points, rows, strict=True):
            if np.isfinite(w).all():
                with contextlib.suppress(OracleError, ArithmeticError):
                    point[:] = mirror_map(w.reshape(self.shape).copy()).ravel()
        return points

    def _jacobian(self, w: Array, rounding: Array) -> Jacobian:
        return by_differences(self._mirror_rows, w, rounding)

    # The hooks. Their arguments are checked copies, which they may change or return.

    def _value(self, x: Array) -> float:
        return derived.value(self, x)

    def _gradient(self, x: Array) -> Array:
        return derived.gradient(self, x)

    def _conjugate(self, w: Array) -> float:
        return derived.conjugate(self, w)

    def _mirror_map(self, w: Array) -> Array:
        return derived.mirror_map(self, w)

    def _prox(self, x: Array, step: float) -> Array:
        return derived.prox(self, x, step)

    def _domain(self) -> ClosedConvexSet:
        return derived.Domain(self)

    def _bregman(self, x: Array, y: Array) -> float:
        try:
            slope = self.gradient(y)
        except AssumptionError as error:
            raise AssumptionError(f"The divergence needs a subgradient at y. {error}") from None
        return max(self(x) - self(y) - float(np.vdot(slope, x - y)), 0.0)

    def _finite(self, point: Array, oracle: str, argument: ArrayLike) -> Array:
        if not np.isfinite(point).all():
            raise InputError(f"The {oracle} of {self!r} overflows float64 at {describe(argument)}.")
        return point


CONTRACT = Contract(
    Potential,
    _ORACLES,
    properties=("domain",),
    descriptions={"mirror_map": (), "prox": ()},
    compare=differing_on_potentials,
)


def _apply(operation: str, h: Potential, *arguments: Any) -> Any:
    # The algebra subclasses Potential, so it cannot be imported before that class exists.
    from convexflow.potentials import algebra

    return getattr(algebra, operation)(followed(h), *arguments)


def divergence(h: Potential, x: Array, y: Array) -> float:
    """Return the Bregman divergence of h. A user's class may have a `bregman` of its own."""
    return followed(h)._bregman(x, y)


@singledispatch
def multiply(other: object, h: Potential) -> Potential:
    """Return h * other. `scaled.py` has the case of a number, `product.py` that of a potential."""
    raise InputError(f"{other!r} is a set. Its potential is Indicator(C).")


def domain_of(h: Potential) -> ClosedConvexSet:
    """Return the domain of h, checked, since a user may have set it to anything."""
    C = h.domain
    if not (isinstance(C, ClosedConvexSet) and C.shape == h.shape):
        raise OracleError(
            f"{type(h).__name__}.domain is {describe(C)}, but a set of shape {h.shape} is needed. "
            "Make it an attribute or a property."
        )
    return followed(C)
