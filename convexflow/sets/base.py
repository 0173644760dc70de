"""The contract of a closed convex set.

Each public oracle checks its arguments, and takes the routes of `sets.plan`: the set's own rule, or
a derived oracle. A built-in set gives a rule as a hook, the oracle's name with a leading
underscore. A user's set overrides the public method. So library code calls only public methods.
"""

import math
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from convexflow.caching import state_without
from convexflow.deadline import check_time
from convexflow.errors import OracleError
from convexflow.inputs import (
    STORED_ROUNDINGS,
    Array,
    Shape,
    as_array,
    as_shape,
    as_tolerance,
    stored_precision,
)
from convexflow.losses import Loss, as_loss
from convexflow.losses.quadratic import as_quadratic
from convexflow.numerics.conic import as_expression
from convexflow.numerics.conic.copies import Renumbering
from convexflow.numerics.conic.leaves import embedded
from convexflow.numerics.lifting import Lifting, atomic
from convexflow.sets.adapter import Contract, note_assignment, rebuild, watch_constructor
from convexflow.sets.changes import COMPUTED, refresh, revise
from convexflow.sets.description import FORMULA, Description, Rule, describe_set
from convexflow.sets.newton import Newton
from convexflow.sets.operators import SetOperators
from convexflow.sets.overrides import (
    SET_ORACLES,
    check_overrides,
    is_built_in,
    is_running,
)
from convexflow.sets.plan import derived_route
from convexflow.sets.probes import differing_on_sets

# Two values of ⟨w, x⟩ tie within FACE_TOL, relative to the size of w. It leaves room for the
# rounding of an eigendecomposition and little more, since a face decides what a flow may use.
FACE_TOL = 1e-11
# A point within POINT_TOL·(its size) of a set is a member: room for a derived projection.
POINT_TOL = 1e-9
# Each override that describes a set, with the others that it needs.
_DESCRIPTIONS = {
    "project": (),
    "constraints": (),
    "support_point": (),
    "argmin_on_face": ("project_dual",),
}


class ClosedConvexSet(SetOperators):
    """A closed convex set C among the arrays of one shape, with the entrywise inner product.

    A subclass calls ``super().__init__(shape=...)`` and overrides any one description: `project`,
    or `constraints`, or `support_point` (for a compact set), or both `project_dual` and
    `argmin_on_face`. All else is derived, and what it also overrides is used instead. Every
    oracle takes a relative tolerance `tol`, which an override need not accept. An override of
    `minimize` or `argmin_on_face` gets only quadratics: for another loss, Newton's models of it.

    Parameters
    ----------
    shape : int or tuple of int
        That of the set's points.

    Attributes
    ----------
    polyhedral : bool
        Whether C has finitely many faces. With `support_point` it makes the flows exact, and with
        `project` the inverse scale space flow.

    Examples
    --------
    >>> import numpy as np, convexflow as cf
    >>> class Permutahedron(cf.ClosedConvexSet):
    ...     polyhedral = True
    ...     def support_point(self, w):
    ...         return np.argsort(np.argsort(w)) + 1.0
    >>> Permutahedron(shape=(3,)).project([0, 0, 0]).round(9)
    array([2., 2., 2.])
    """

    polyhedral: bool = False
    # The users' sets that this one is built from, which may change.
    _user_parts: tuple["ClosedConvexSet", ...] = ()
    _is_users: bool = False

    def __init__(self, shape: int | Shape) -> None:
        self._shape = as_shape(shape)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._is_users = not is_built_in(cls)
        check_overrides(cls, ClosedConvexSet)
        watch_constructor(cls, ClosedConvexSet)

    @property
    def shape(self) -> Shape:
        """The shape of the set's points."""
        if "_shape" not in vars(self):
            name = type(self).__name__
            raise OracleError(f"{name}.__init__ must call super().__init__(shape=...).")
        return self._shape

    @property
    def size(self) -> int:
        """The number of entries of a point."""
        return math.prod(self.shape)

    def support(self, w: ArrayLike, *, tol: float | None = None) -> float:
        """Return σ_C(w) = sup ⟨w, x⟩ over C: ``inf`` outside its domain, ``-inf`` if C is empty.

        Parameters
        ----------
        w : array_like
            A direction, in the shape of the set.
        tol : float, optional
            Values of ⟨w, x⟩ this close, relative to the size of w, tie. By default 1e-11.
        """
        return float(_answer(self, "support", self._point(w, "w"), as_tolerance(tol, FACE_TOL)))

    def support_point(self, w: ArrayLike, *, tol: float | None = None) -> Array:
        """Return one maximiser of ⟨w, x⟩ over C; raise `AssumptionError` if there is none.

        Parameters
        ----------
        w : array_like
            A direction, in the shape of the set.
        tol : float, optional
            Values of ⟨w, x⟩ this close, relative to the size of w, tie. By default 1e-11.
        """
        return _array_from(self, "support_point", self._point(w, "w"), as_tolerance(tol, FACE_TOL))

    def subdifferential(self, w: ArrayLike, *, tol: float | None = None) -> "ClosedConvexSet":
        """Return the face ∂σ_C(w) of all maximisers of ⟨w, x⟩ over C. It may be empty.

        Parameters
        ----------
        w : array_like
            A direction, in the shape of the set.
        tol : float, optional
            Values of ⟨w, x⟩ this close, relative to the size of w, tie. By default 1e-11.
        """
        return _set_from(self, "subdifferential", self._point(w, "w"), as_tolerance(tol, FACE_TOL))

    def project(self, x: ArrayLike, *, tol: float | None = None) -> Array:
        """Return the point of C nearest to `x`.

        Parameters
        ----------
        x : array_like
            A point, in the shape of the set.
        tol : float, optional
            The relative tolerance, where the answer is derived. By default 1e-11.
        """
        return _array_from(self, "project", self._point(x), as_tolerance(tol, FACE_TOL))

    def project_dual(self, w: ArrayLike, *, tol: float | None = None) -> Array:
        """Return the point nearest to `w` in the closure of dom ∂σ_C.

        Parameters
        ----------
        w : array_like
            A direction, in the shape of the set.
        tol : float, optional
            The relative tolerance, where the answer is derived. By default 1e-11.
        """
        return _array_from(self, "project_dual", self._point(w, "w"), as_tolerance(tol, FACE_TOL))

    def argmin_on_face(self, loss: Loss, w: ArrayLike, *, tol: float | None = None) -> Array:
        """Return a minimiser of the loss over the face ∂σ_C(w).

        Parameters
        ----------
        loss : Loss
            On arrays of the shape of the set.
        w : array_like
            A direction, in the shape of the set.
        tol : float, optional
            Values of ⟨w, x⟩ this close, relative to the size of w, tie. By default 1e-11.
        """
        fit, point = as_loss(loss, self.shape, self), self._point(w, "w")
        if fit.is_quadratic:
            return _array_from(self, "argmin_on_face", fit, point, as_tolerance(tol, FACE_TOL))
        C = self._followed()
        newton = Newton(
            fit,
            lambda model: C.argmin_on_face(as_quadratic(model), point, tol=tol).ravel(),
            lambda: C.subdifferential(point, tol=tol),
        )
        return newton.minimize().reshape(self.shape)

    def minimize(
        self, loss: Loss, tilt: ArrayLike | None = None, *, tol: float | None = None
    ) -> Array:
        """Return a minimiser of loss(x) − ⟨tilt, x⟩ over C; raise `AssumptionError` if none.

        Parameters
        ----------
        loss : Loss
            On arrays of the shape of the set.
        tilt : array_like, optional
            In the shape of the set. By default 0.
        tol : float, optional
            The relative tolerance, where the answer is derived. By default 1e-11.
        """
        fit = as_loss(loss, self.shape, self)
        slope = None if tilt is None else self._point(tilt, "tilt")
        if fit.is_quadratic:
            return _array_from(self, "minimize", fit, slope, as_tolerance(tol, FACE_TOL))
        C = self._followed()
        newton = Newton(
            fit,
            lambda model: C.minimize(as_quadratic(model), slope, tol=tol).ravel(),
            lambda: C,
            slope,
        )
        return newton.minimize().reshape(self.shape)

    def contains(self, x: ArrayLike, *, tol: float | None = None) -> bool:
        """Return whether `x` is in C, up to `tol`.

        Parameters
        ----------
        x : array_like
            A point, in the shape of the set.
        tol : float, optional
            A point this near to C, relative to its size, is a member. By default 1e-9, or
            5e-7 for an `x` in float32.
        """
        return bool(_answer(self, "contains", self._point(x), as_tolerance(tol, point_tol(x))))

    def __contains__(self, x: ArrayLike) -> bool:
        return self.contains(x)

    @property
    def is_empty(self) -> bool:
        """Whether C has no point."""
        return bool(_answer(self, "is_empty"))

    def normal_cone(self, x: ArrayLike, *, tol: float | None = None) -> "ClosedConvexSet":
        """Return N_C(x), the directions that `x` maximises. It is empty if `x` is not in C.

        Parameters
        ----------
        x : array_like
            A point, in the shape of the set.
        tol : float, optional
            A point this near to C, relative to its size, is a member. By default 1e-9.
        """
        return _set_from(self, "normal_cone", self._point(x), as_tolerance(tol, point_tol(x)))

    def polar(self) -> "ClosedConvexSet":
        """Return the polar {w : ⟨w, x⟩ ≤ 1 for all x in C}."""
        return _set_from(self, "polar")

    def constraints(self, x: Any) -> list[Any]:
        """Return CVXPY constraints that put the expression `x` in C.

        Parameters
        ----------
        x : cvxpy.Expression
            In the shape of the set.
        """
        return embedded(lambda y: _answer(self, "constraints", y), as_expression(x, self.shape))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={vars(self).get('_shape')})"

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self) and not name.startswith("_") and not self._is_users:
            raise AttributeError(f"Sets are immutable: {name} of {self!r} cannot be changed.")
        # What an oracle assigns is its own bookkeeping, such as a count of its calls.
        if self._is_users and not is_running(self):
            revise(self)
            note_assignment(self, name)
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        state = state_without(self, *COMPUTED)
        return Renumbering(state) if _overrides(self, "constraints") else state

    def _followed(self, oracle: str = "") -> "ClosedConvexSet":
        """Return the set that stands for this one in the library, with nothing stale in it."""
        self._refresh()
        followed: ClosedConvexSet = _CONTRACT.followed(self, oracle)
        return followed

    def _refresh(self) -> None:
        if self._is_users or self._user_parts:
            refresh(self, (self, *self._user_parts), self._after_change)

    def _after_change(self) -> None:
        """Bring what the constructor derived up to date, or refuse to go on."""
        rebuild(self)

    def _point(self, value: ArrayLike, name: str = "x") -> Array:
        return as_array(value, name, self.shape)

    def _described(self) -> Description:
        self._refresh()
        state: dict[str, Description] = vars(self)
        return state.get("_description") or state.setdefault(
            "_description", self._build_description()
        )

    # What a built-in set overrides to describe itself, beside the hooks of its rules.

    def _build_description(self) -> Description:
        # Whoever describes a set by the public `support_point` vouches that it is compact.
        given = [name for name in _DESCRIPTIONS if _overrides(self, name)]
        bounded = "support_point" in given and (self.polyhedral or given == ["support_point"])
        users = (self,) * self._is_users + self._user_parts
        return Description(
            self, self._rule_for, self._lifting, self._scaled, self.polyhedral, bounded, users=users
        )

    def _rule_for(self, oracle: str) -> Rule | None:
        """Return the rule for an oracle. By default each hook and each override is a formula."""
        return FORMULA if _hook(self, oracle) or _overrides(self, oracle) else None

    def _lifting(self) -> Lifting:
        """Return the standard form. With no structure, the set itself is its one atom."""
        return atomic(self)

    def _scaled(self, factor: float) -> "ClosedConvexSet | None":
        """Return factor * C, for a factor that is not zero, if it is in the family of C."""
        return None


def point_tol(x: Any) -> float:
    """Return the default tolerance of membership, for the type that the user gave `x` in."""
    return max(POINT_TOL, STORED_ROUNDINGS * stored_precision(x))


def _answer(C: ClosedConvexSet, oracle: str, *arguments: Any) -> Any:
    """Take the routes of an oracle in turn. A rule may change its arguments, or return them."""
    check_time()
    C = C._followed(oracle)
    # A user's override that calls the inherited method has no hook behind it.
    hook = describe_set(C).rule(oracle) and _hook(C, oracle)
    if hook and (found := hook(C, *arguments)) is not None:
        return found
    from convexflow.sets.derived.registry import derivation

    return getattr(derivation(C, derived_route(C, oracle).name), oracle)(*arguments)


_array_from: Callable[..., Array] = _answer
_set_from: Callable[..., ClosedConvexSet] = _answer


def _overrides(C: ClosedConvexSet, oracle: str) -> bool:
    return getattr(type(C), oracle) is not getattr(ClosedConvexSet, oracle)


def _hook(C: ClosedConvexSet, oracle: str) -> Any:
    return getattr(type(C), f"_{oracle}", None)


_CONTRACT = Contract(
    ClosedConvexSet,
    SET_ORACLES,
    properties=("is_empty",),
    descriptions=_DESCRIPTIONS,
    compare=differing_on_sets,
)
