"""What a potential says of itself. Every route is chosen from this, never from its class."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from convexflow.errors import OracleError
from convexflow.inputs import Array
from convexflow.losses import Datafit
from convexflow.numerics.lifting import Lifting
from convexflow.potentials.jacobians import Jacobian
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.description import Cost, describe_set

if TYPE_CHECKING:
    from convexflow.potentials.base import Potential

# The oracle h(x) is called "value".
ORACLES = ("value", "gradient", "conjugate", "mirror_map", "prox")
Rows: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Description:
    """The structure of a potential h."""

    potential: "Potential"
    # The oracles that h has a rule for, and what that rule costs beside its calls to others.
    rules: Mapping[str, Cost]
    # Whether h* is differentiable and ∇h* has a rule. Read it as `smooth`.
    differentiable: bool
    # ∇h* of each flat row, not finite where it overflows or is undefined. Solvers call it at trial
    # points, with NumPy's warnings turned off. It keeps its argument.
    mirror_rows: Rows
    # ∇²h* at a flat w, whose entries are known up to the second argument.
    jacobian: Callable[[Array, Array], Jacobian]
    # ∂h*(w), with ties up to a relative tolerance.
    face: Callable[[Array, float], ClosedConvexSet]
    # Makes a `mirror_rows` for one flow, which starts each call from the last.
    warm_rows: Callable[[], Rows] | None = None
    # Whether ∇h* is a formula that a user wrote, which may go on past a pole.
    has_users_map: bool = False
    # Makes a·h in closed form.
    scaled: Callable[[float], "Potential"] | None = None
    # Makes the standard form.
    lift: Callable[[], Lifting | None] | None = None
    # C if h = ι_C, and K if h = σ_K.
    indicator_of: ClosedConvexSet | None = None
    support_of: ClosedConvexSet | None = None
    # The set that the rules call on, and which of its oracles each one calls.
    inner_set: ClosedConvexSet | None = None
    calls: Mapping[str, str] = field(default_factory=dict)
    # The potentials that a product or a multiple passes each oracle on to.
    parts: tuple["Description", ...] = ()
    # The factor a of a multiple a·g, which is the unit of w.
    weight: float = 1.0
    # The potentials that a sum, a composition or a conjugate is made of.
    operands: tuple["Potential", ...] = ()
    # Makes the closure of dom h*, if a rule gives it.
    dual_domain: Callable[[], ClosedConvexSet | None] | None = None
    # Whether h is known to have no kink, so that the gradient is the mirror map of h*.
    has_no_kink: bool = False
    # A flat minimiser of a quadratic over dom h, or None where the domain's own rule is as quick.
    quick_fit: Callable[[Datafit], Array | None] = lambda loss: None

    def gives(self, oracle: str) -> bool:
        """Return whether h has a rule for `oracle`, so that it is not derived."""
        return oracle in self.rules

    def cost(self, oracle: str) -> Cost:
        """Return what one call of `oracle` takes."""
        costs = [self.rules.get(oracle, Cost.SOLVER), *(part.cost(oracle) for part in self.parts)]
        if self.inner_set is not None and oracle in self.calls:
            costs.append(describe_set(self.inner_set).cost(self.calls[oracle]))
        return max(costs)

    def require_complete(self) -> None:
        """Refuse a potential from which nothing follows."""
        for part in self.parts:
            part.require_complete()
        if not (self.parts or self.gives("prox") or self.gives("mirror_map")):
            raise OracleError(
                f"{type(self.potential).__name__} has no description. Add the method "
                "mirror_map(self, w) or prox(self, x, step) to its class."
            )

    @property
    def smooth(self) -> bool:
        """Whether the flow is an ODE in w."""
        self.require_complete()
        return self.differentiable

    @property
    def lifting(self) -> Lifting | None:
        """The standard form of h, if it has one."""
        return None if self.lift is None else self.lift()

    @property
    def prefers_lifting(self) -> bool:
        """Whether the prox is itself a solve on the operands, which a flow should not nest."""
        return bool(self.operands) and self.cost("prox") is not Cost.FORMULA

    @property
    def revision(self) -> tuple[object, ...]:
        """The descriptions of all that h is made of. One is new after a user's object changes."""
        inner = (*self.parts, *map(describe_potential, self.operands))
        sets = () if self.inner_set is None else (describe_set(self.inner_set),)
        return (self, *sets, *(each.revision for each in inner))

    def mirror_tracker(self) -> Rows:
        """Return the fastest `mirror_rows` for the nearby points of one flow."""
        return self.mirror_rows if self.warm_rows is None else self.warm_rows()

    def mirror_points(self, rows: Array) -> Array:
        """Return ∇h* of each flat row, or raise the error of one that has none."""
        h = self.potential
        with np.errstate(all="ignore"):
            points = self.mirror_rows(rows)
        for index in np.flatnonzero(~np.isfinite(points).all(axis=1)):
            points[index] = h.mirror_map(rows[index].reshape(h.shape)).ravel()
        return points

    def __reduce__(self) -> tuple[Any, ...]:
        return describe_potential, (self.potential,)


def describe_potential(h: "Potential") -> Description:
    """Return the description of a potential, which is made once."""
    return h._description
