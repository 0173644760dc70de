"""The one frozen description of a set, from which every route is chosen."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

from convexflow.caching import cached_property
from convexflow.numerics.lifting import Lifting, traits
from convexflow.numerics.nearby import Roughness, roughness
from convexflow.numerics.variation import Variation
from convexflow.sets.groups import Groups


class Cost(IntEnum):
    """What one call of a rule takes."""

    # A closed form, or a root in one variable of closed forms.
    FORMULA = 0
    # Exact up to rounding, by pivots or by many projections on a part.
    SEARCH = 1
    # A derived oracle, of the set itself or of a part.
    SOLVER = 2


@dataclass(frozen=True)
class Rule:
    """A set's own way to an oracle. A `partial` one returns None where it does not apply."""

    cost: Cost
    partial: bool = False

    def partly(self, partial: bool = True) -> "Rule":
        return replace(self, partial=partial)


FORMULA = Rule(Cost.FORMULA)
# A rule for a few arguments, which leaves most to the derived oracle.
SHORTCUT = Rule(Cost.SOLVER, partial=True)


class Binding(IntEnum):
    """How tightly the outermost operator of an expression binds, in Python's order."""

    AND = 1
    SUM = 2
    PRODUCT = 3
    CALL = 4


@dataclass(frozen=True, eq=False)
class Description:
    """The structure of a set C. A trait that is False is only not known to hold.

    Rules and the lifting can cost a decomposition, so they are functions, called once on demand.
    """

    C: Any
    find_rule: Callable[[str], Rule | None]
    lift: Callable[[], Lifting]
    # From a factor that is not zero to factor·C if that is in the family of C, and else to None.
    scaled: Callable[[float], Any]
    polyhedral: bool
    bounded: bool = False
    cone: bool = False
    # The `SpectralForm` of a set of matrices that constrains only their spectrum.
    spectral: Any = None
    # The arrays of a product of Euclidean balls about 0.
    groups: Groups | None = None
    # The differences D, if C is the dual ball of a total variation.
    variation: Variation | None = None
    # Whether a point with two axes is a table or a picture, whose spectrum means nothing.
    entrywise: bool = False
    # The radius of a Euclidean ball about 0, over which the cone has a closed-form projection.
    radius: float = 0.0
    # The relative error of the rule for `project`, where it is above rounding.
    roughness: float = 0.0
    # The longest chain of operations down to a set that is no expression.
    depth: int = 0
    # The number of sets in the expression when it is written out.
    terms: int = 1
    binding: Binding = Binding.CALL
    # The users' sets that C is or is built from. They may change.
    users: tuple[Any, ...] = ()

    def having(self, **facts: Any) -> "Description":
        return replace(self, **facts)

    def rule(self, oracle: str) -> Rule | None:
        if oracle not in self._rules:
            self._rules[oracle] = self.find_rule(oracle)
        return self._rules[oracle]

    @cached_property
    def _rules(self) -> dict[str, Rule | None]:
        return {}

    @cached_property
    def derivations(self) -> dict[str, Any]:
        """The objects that answer on the derived routes, once they have been made."""
        return {}

    def cost(self, oracle: str) -> Cost:
        rule = self.rule(oracle)
        return Cost.SOLVER if rule is None else rule.cost

    def gives(self, oracle: str) -> bool:
        """Return whether the oracle is the set's own, so that others may be derived from it."""
        return self.cost(oracle) < Cost.SOLVER

    @cached_property
    def lifting(self) -> Lifting:
        """The standard form."""
        return self.lift()

    @cached_property
    def iteration(self) -> Roughness | None:
        """What was measured of a user's projection, if it is less exact than a formula."""
        if not self.users or self.cost("project") is not Cost.FORMULA:
            return None
        return roughness(lambda y: self.C.project(y.reshape(self.C.shape)).ravel(), self.C.size)

    @property
    def is_atom(self) -> bool:
        """Whether the lifting knows the set only by its oracles."""
        return any(block.atom is self.C for block in self.lifting.blocks)

    @property
    def has_vertices(self) -> bool:
        """Whether `support_point` gives the vertices of a polytope."""
        return self.polyhedral and self.bounded and self.gives("support_point")

    @property
    def is_lifted_polyhedron(self) -> bool:
        """Whether the exact solver can take the lifting."""
        return self.polyhedral and self.lifting.is_polyhedral


def describe_set(C: Any) -> Description:
    """Return the description of a set."""
    description: Description = traits(C)  # type: ignore[assignment]
    return description
