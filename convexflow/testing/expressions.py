"""Random sets and potentials, written as code so that a failing one can be pasted."""

from collections.abc import Callable
from random import Random
from types import SimpleNamespace

import numpy as np

import convexflow.norms
import convexflow.potentials
import convexflow.sets
from convexflow.potentials.base import Potential
from convexflow.sets.base import ClosedConvexSet
from convexflow.testing.samples import integers


def build(code: str) -> ClosedConvexSet:
    """Return the set that `expression` wrote."""
    C: ClosedConvexSet = eval(code, {"cf": convexflow.sets, "np": np})
    return C


def expression(random: Random, size: int, depth: int, polyhedral: bool) -> str:
    """Write a non-empty set of vectors of this size, with at most `depth` nested operations."""
    if depth == 0:
        return _leaf(random, size, polyhedral)

    def part(length: int = size) -> str:
        return expression(random, length, random.randrange(depth), polyhedral)

    def around_zero(length: int = size) -> str:
        # With 0 inside one operand, an intersection or a preimage is neither empty nor tangent.
        balls = ["cf.L1Ball({}, radius=2)", "cf.L1Ball({}).polar()"]
        return random.choice(balls + ["cf.Ball({}, radius=2)"] * (not polyhedral)).format(length)

    def cut() -> str:
        inner = part()
        member = np.round(build(inner).project(np.zeros(size)) * 16) / 16 + 0.0
        return f"({inner} & ({around_zero()} + np.array({member.tolist()})))"

    def product() -> str:
        first = random.randint(1, size - 1)
        return f"({part(first)} * {part(size - first)})"

    other = random.randint(1, size + 1)
    operations: list[Callable[[], str]] = [
        lambda: f"({part()} + {_array(random, size)})",
        lambda: f"({random.choice([2, -1, 0.5, -3, 0])} * {part()})",
        lambda: f"({part()} + {part()})",
        lambda: f"({_array(random, size, other)} @ {part(other)})",
        lambda: f"({part(other)} + {around_zero(other)}).preimage({_array(random, other, size)})",
        lambda: f"cf.hull({part()}, {part()})",
        lambda: f"{part()}.polar()",
        cut,
        *[product] * (size > 1),
    ]
    code = random.choice(operations)()
    return _leaf(random, size, polyhedral) if build(code).is_empty else code


def build_potential(code: str) -> Potential:
    """Return the potential that `potential_expression` wrote."""
    names = vars(convexflow.sets) | vars(convexflow.potentials) | {"norms": convexflow.norms}
    h: Potential = eval(code, {"cf": SimpleNamespace(**names), "np": np})
    return h


def potential_expression(random: Random, size: int, depth: int, polyhedral: bool) -> str:
    """Write a potential of vectors of this size, with at most `depth` nested operations.

    0 is in the domains of each and of its conjugate, and the domains have points of positive
    entries near 0 inside them. So no two domains only touch.
    """
    if depth == 0:
        weights = [random.randint(1, 3) for _ in range(size)]
        flat = [
            f"cf.norms.l1({size}, {weights})",
            f"cf.Indicator(cf.Box(-1, {weights}))",
            f"cf.Indicator(cf.L1Ball({size}, radius=2))",
            f"cf.Support(cf.Box(-1, {weights}))",
        ]
        curved = [
            f"cf.Entropy({size})",
            f"cf.Euclidean(cf.Space({size}))",
            f"cf.Indicator(cf.Ball({size}, radius=2))",
            f"cf.norms.group({[k // 2 for k in range(size)]})",
        ]
        return random.choice(flat if polyhedral else flat + 2 * curved)

    def part(length: int = size) -> str:
        return potential_expression(random, length, random.randrange(depth), polyhedral)

    def composed() -> str:
        # With no negative entry, and no row or column of zeros, L keeps the orthant's inside.
        L = np.abs(integers(random, (random.randint(1, size + 1), size))).astype(int)
        L[:, ~L.any(axis=0)], L[~L.any(axis=1)] = 1, 1
        return f"{part(len(L))}.compose({L.tolist()})"

    operations: list[Callable[[], str]] = [
        *[lambda: f"({part()} + {part()})"] * 3,
        lambda: f"({random.choice([2, 0.5])} * {part()})",
        lambda: f"cf.infimal_convolution({part()}, {part()})",
        lambda: f"{part()}.conjugate_potential()",
        composed,
    ]
    return random.choice(operations)()


def _array(random: Random, *shape: int) -> str:
    return f"np.array({integers(random, shape).astype(int).tolist()})"


def _leaf(random: Random, size: int, polyhedral: bool) -> str:
    def box() -> str:
        sides = [(0, 1), (-1, 2), (1, 1), (0, np.inf), (-np.inf, 1), (-np.inf, np.inf)]
        lower, upper = zip(*(random.choice(sides) for _ in range(size)), strict=True)
        return f"cf.Box({list(lower)}, {list(upper)})".replace("inf", "np.inf")

    def through_a_point(name: str, slack: int) -> str:
        A = integers(random, (random.randint(1, size + slack), size)).astype(int)
        b = A @ integers(random, (size,)) + slack * np.abs(integers(random, (len(A),)))
        return f"cf.{name}({A.tolist()}, {b.tolist()})"

    def ellipsoid() -> str:
        factor = integers(random, (size, size))
        return f"cf.Ellipsoid({(factor @ factor.T + np.eye(size)).tolist()})"

    flat: list[Callable[[], str]] = [
        lambda: f"cf.Orthant({size})",
        lambda: f"cf.Simplex({size})",
        lambda: f"cf.L1Ball({size})",
        box,
        lambda: f"cf.ConvexHull({_array(random, random.randint(1, 5), size)})",
        lambda: f"cf.ConvexHull({_array(random, 2, size)}, rays={_array(random, 1, size)})",
        lambda: f"cf.Halfspace({_array(random, size)}, {random.randrange(3)})",
        lambda: f"cf.Singleton({_array(random, size)})",
        lambda: through_a_point("Polyhedron", 1),
        lambda: through_a_point("Affine", 0),
    ]
    curved: list[Callable[[], str]] = [
        lambda: f"cf.Ball({size})",
        lambda: f"cf.LpBall({size}, {random.choice([3, 1.5])})",
        ellipsoid,
        *[lambda: f"cf.SecondOrderCone({size})"] * (size > 1),
    ]
    return random.choice(flat if polyhedral else flat + 2 * curved)()
