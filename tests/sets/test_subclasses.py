"""What a user puts on a built-in set or potential is followed or refused."""

import copy
import dataclasses
import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import convexflow as cf
from convexflow.sets.overrides import SET_ORACLES

LOSS = cf.LeastSquares(np.eye(2), [2, 3])


class Clips:
    def project(self, x):
        return np.clip(x, 0, 1)


class ByMixin(Clips, cf.Orthant):
    pass


class BySuper(cf.Orthant):
    def project(self, x):
        return np.minimum(super().project(x), 1)


class ByConstraints(cf.Orthant):
    def constraints(self, x):
        return [*super().constraints(x), x <= 1]


class ByVertices(cf.Ball):
    polyhedral = True

    def support_point(self, w):
        return (w > 0).astype(float)


def on_instance(C):
    C.contains(np.zeros(2))
    C.project = lambda x: np.clip(x, 0, 1)
    return C


def on_class():
    C = type("Late", (cf.Simplex,), {})(2)
    type(C).project = Clips.project
    return C


SQUARES = {
    "mixin": lambda: ByMixin(2),
    "super": lambda: BySuper(2),
    "constraints": lambda: ByConstraints(2),
    "vertices": lambda: ByVertices(2),
    "singleton": lambda: on_instance(cf.Singleton([0, 0])),
    "polyhedron": lambda: on_instance(cf.Polyhedron([[1, 2]], [1])),
    "product": lambda: on_instance(cf.Ball(1) * cf.Ball(1)),
    "class": on_class,
}
USES = [
    lambda C: C.support([1, 2]),
    lambda C: [[0.9, 0.9] in C, [2, 0] in C],
    lambda C: C.minimize(LOSS),
    lambda C: (2 * C).project([3, 3]),
    lambda C: (C * [1, 2] + 1).project([5, 5]),
    lambda C: (cf.Box([0.5, 0], 4) & C).project([0, 3]),
    lambda C: (cf.Box([0, 0], 1) + C).support([1, 1]),
    lambda C: (cf.Ball(1) * C).project([3, 3, 3]),
    lambda C: cf.hull(C, cf.Singleton([-1, 0])).support([1, 1]),
    lambda C: C.polar().contains([0.2, 0.2]),
    lambda C: cf.limiting_flow(C, LOSS, [-1, -1], horizon=2).primal(2),
    lambda C: cf.Support(C)([1, -1]),
]


@pytest.mark.parametrize(("index", "make"), list(enumerate(SQUARES.values())), ids=SQUARES)
def test_an_override_that_describes_another_set_is_followed(index, make, thorough):
    for use in USES if thorough else USES[index % 3 :: 3]:
        assert_allclose(use(make()), use(cf.Box([0, 0], 1)), atol=1e-5)


def test_a_followed_set_pickles_and_copies():
    C = ByMixin(2)
    path = cf.limiting_flow(C + 1, LOSS, [-1, -1], horizon=3)
    assert_allclose(pickle.loads(pickle.dumps(path)).primal(3), [2, 2], atol=1e-5)
    assert copy.deepcopy(2 * C).support([1, 1]) == pytest.approx(4)


def test_a_far_bound_is_seen():
    C = type("Far", (cf.Orthant,), {"project": lambda self, x: np.clip(x, 0, 1e8)})(2)
    assert_allclose((2 * C).project([1e9, 1]), [2e8, 1])


@pytest.mark.parametrize(
    "member",
    [
        {"contains": lambda self, x: bool((x >= 0).all() and x.sum() <= 5)},
        {"support": lambda self, w: np.maximum(w, 0).sum()},
        {"project_dual": lambda self, w: w},
        {"minimize": lambda self, loss: np.zeros(2)},
        {"polar": lambda self: cf.Ball(2)},
        {"normal_cone": lambda self, x: cf.Singleton([0, 0])},
        {"subdifferential": lambda self, w: cf.Singleton([0, 0])},
        {"is_empty": property(lambda self: True)},
    ],
    ids=lambda member: next(iter(member)),
)
def test_an_override_that_describes_nothing_is_refused(member):
    C = type("Mine", (cf.Orthant,), member)(2)
    for use in (lambda: cf.limiting_flow(C, LOSS, [-1, -1]), lambda: 2 * C):
        with pytest.raises(cf.OracleError, match=f"Mine overrides {next(iter(member))}"):
            use()


def passing_on(parent, names):
    def method(name):
        return lambda self, *values: getattr(parent, name)(self, *values)

    return type("Logged", (parent,), {name: method(name) for name in names})


# The probes of these call solvers. Without --thorough, a parent has only those in its row.
SOLVED = {"argmin_on_face", "minimize", "subdifferential", "normal_cone", "polar", "constraints"}


@pytest.mark.parametrize(
    ("parent", "arguments", "sample"),
    [
        (cf.Orthant, [2], SOLVED),
        (cf.Simplex, [3], {"argmin_on_face"}),
        (cf.L1Ball, [2, 1e5], {"normal_cone"}),
        (cf.Ball, [2, 1e-5], {"minimize", "polar"}),
        (cf.Polyhedron, [[[1, 2], [-1, 0]], [1, 1]], {"minimize"}),
        (cf.Affine, [[[1, 2, 3]], [1]], {"subdifferential"}),
        (cf.SecondOrderCone, [3], {"normal_cone", "polar"}),
        (cf.PSDCone, [2], {"subdifferential"}),
        (cf.Ellipsoid, [[[2, 1], [1, 2]], [5, 5]], {"constraints"}),
        (cf.Empty, [2], SOLVED),
    ],
)
def test_overrides_that_agree_change_nothing(parent, arguments, sample, thorough):
    names = [name for name in SET_ORACLES if thorough or name in sample or name not in SOLVED]
    C, true = passing_on(parent, names)(*arguments), parent(*arguments)
    assert cf.Indicator(C).C is C
    if not true.is_empty:
        loss = cf.LeastSquares(np.eye(C.size), np.arange(C.size))
        w0 = true.project_dual(-np.ones(C.shape))
        mine, path = (cf.limiting_flow(D, loss, w0, horizon=1, tol=1e-3) for D in (C, true))
        assert mine.method == path.method
        assert_allclose(mine.times, path.times)


def test_formulas_of_ones_own_keep_the_flow_exact():
    class Mine(cf.L1Ball):
        def contains(self, x):
            return np.abs(x).sum() <= self.radius + 1e-12

        def support(self, w):
            return self.radius * np.abs(w).max()

        def constraints(self, x):
            return [cp.norm1(x) <= self.radius]

    class Round(cf.Ball):
        def polar(self):
            return Round(self.shape, 1 / self.radius)

    assert cf.limiting_flow(Mine(2), LOSS, [-1, -2]).exact
    assert Round(2, 4).polar().support([1, 0]) == 0.25


def test_a_method_assigned_to_a_set_of_ones_own_is_its_description():
    C = cf.ClosedConvexSet(2)
    C.project = lambda x: np.clip(x, 0, 1)
    assert C.support([1, 2]) == pytest.approx(3)
    assert_allclose(cf.limiting_flow(C, LOSS, [-1, -1], horizon=2).primal(2), 1, atol=1e-5)


def test_a_patch_after_an_expression_is_built_is_refused():
    C = type("Mine", (cf.Orthant,), {})(2)
    moved, h = C + 1, cf.Indicator(C)
    on_instance(C)
    for use in (lambda: moved.support([1, 1]), lambda: cf.mirror_flow(h, LOSS, [-1, -1])):
        with pytest.raises(cf.OracleError, match="changed since"):
            use()


def test_the_prox_or_mirror_map_of_a_potential_is_followed():
    class Square(cf.Indicator):
        def prox(self, x, step):
            return np.clip(x, 0, 1)

    path = cf.mirror_flow(Square(cf.Orthant(2)), LOSS, [-1, -1], horizon=2)
    assert_allclose(path.primal(2), 1, atol=1e-5)
    h = cf.Entropy(2)
    h.mirror_map = lambda w: w
    assert_allclose(h.prox([2, -4], 1), [1, -2])
    for given in (h, h / 1, cf.ProductPotential(h)):
        path = cf.mirror_flow(given, LOSS, [0, 0], horizon=1)
        assert_allclose(path.primal(1), LOSS.b * (1 - np.exp(-1)), rtol=1e-5)


@pytest.mark.parametrize(
    "member",
    [
        {"gradient": lambda self, x: x},
        {"__call__": lambda self, x: x @ x},
        {"conjugate": lambda self, w: w @ w},
        {"domain": cf.Box([0, 0], 1)},
    ],
)
def test_another_potential_with_no_description_is_refused(member):
    with pytest.raises(cf.OracleError, match="Mine overrides"):
        cf.mirror_flow(type("Mine", (cf.Entropy,), member)(2), LOSS, [0, 0])


@pytest.mark.parametrize(
    ("parent", "argument"),
    [
        (cf.Entropy, 2),
        (cf.SimplexEntropy, 3),
        (cf.VonNeumann, 2),
        (cf.Euclidean, cf.Simplex(2)),
        (cf.Indicator, cf.Orthant(2)),
        (cf.Support, cf.Ball(2)),
    ],
)
def test_a_potential_that_agrees_is_used_as_it_is(parent, argument):
    h = passing_on(parent, ["__call__", "gradient", "conjugate", "mirror_map", "prox"])(argument)
    assert h._followed() is h


def test_a_constant_added_to_the_conjugate_leaves_the_value():
    class Raised(cf.Entropy):
        def conjugate(self, w):
            return super().conjugate(w) + 1

    assert Raised(1)([1]) == pytest.approx(-2)


@pytest.mark.parametrize(
    ("parent", "before", "name", "after"),
    [
        (cf.Polyhedron, [np.eye(2), [1, 1]], "b", [np.eye(2), np.array([2.0, 0])]),
        (cf.Box, [[0, 0], [np.inf] * 2], "upper", [[0, 0], np.ones(2)]),
        (cf.Ball, [2, 1], "radius", [2, 3.0]),
    ],
)
def test_the_data_of_the_parent_may_be_assigned(parent, before, name, after):
    C = type("Mine", (parent,), {})(*before)
    C.minimize(LOSS)
    setattr(C, name, after[1])
    assert_allclose(C.minimize(LOSS), parent(*after).minimize(LOSS), atol=1e-8)
    assert_allclose((2 * C).project([9, 9]), (2 * parent(*after)).project([9, 9]))


def test_data_that_the_parent_reads_once_is_refused():
    C = type("Mine", (cf.NuclearBall,), {})((2, 2))
    C.radius = 2.0
    with pytest.raises(cf.OracleError, match="only once"):
        C.project(np.eye(2))


def test_a_constructor_may_use_the_names_of_its_parent_and_of_oracles():
    class Above(cf.Polyhedron):
        def __init__(self, A, b):
            super().__init__(-A, -b)
            self.A, self.b, self.normal_cone = A, b, [0, 1]

    assert_allclose(Above(np.eye(2), np.ones(2)).project([0, 3]), [1, 3])


def test_so_may_that_of_a_mixin_or_a_dataclass():
    class Flips:
        def __init__(self, A, b):
            super().__init__(-A, -b)
            self.A, self.b = A, b

    @dataclasses.dataclass(eq=False)
    class Above(cf.Polyhedron):
        rows: np.ndarray
        levels: np.ndarray

        def __post_init__(self):
            super().__init__(-self.rows, -self.levels)
            self.A, self.b = self.rows, self.levels

    for cls in (type("Mixed", (Flips, cf.Polyhedron), {}), Above):
        assert_allclose(cls(np.eye(2), np.ones(2)).project([0, 3]), [1, 3])


def test_a_bug_in_a_probe_is_not_taken_for_agreement(monkeypatch):
    monkeypatch.delattr("convexflow.sets.probes._near")
    with pytest.raises(NameError):
        2 * type("Mine", (cf.Simplex,), {"project": Clips.project})(2)


def test_a_patch_of_a_built_in_class_is_followed(monkeypatch):
    monkeypatch.setattr(cf.Simplex, "project", Clips.project)
    assert (2 * cf.Simplex(2)).support([1, 1]) == pytest.approx(4)


def _raise(error):
    def method(self, *values):
        raise error

    return method


BROKEN = [_raise(RuntimeError("a bug")), _raise(ZeroDivisionError()), lambda self, *values: None]


@pytest.mark.covering
@pytest.mark.parametrize("method", [*BROKEN, _raise(cf.ConvergenceError("stuck"))])
@pytest.mark.parametrize("name", [*SET_ORACLES, "is_empty"])
@pytest.mark.parametrize("parent", [cf.Orthant, cf.L1Ball])
def test_an_override_of_a_set_that_always_fails_is_refused(parent, name, method):
    member = property(BROKEN[0]) if name == "is_empty" else method
    C = type("Broken", (parent,), {name: member})(2)
    with pytest.raises(cf.OracleError, match=f"Broken.{name} failed on every input"):
        cf.limiting_flow(C, LOSS, [-1, -1])


@pytest.mark.covering
@pytest.mark.parametrize("method", BROKEN)
@pytest.mark.parametrize("name", ["mirror_map", "prox", "gradient", "__call__", "conjugate"])
def test_an_override_of_a_potential_that_always_fails_is_refused(name, method):
    h = type("Broken", (cf.Entropy,), {name: method})(2)
    with pytest.raises(cf.OracleError, match=f"Broken.{name} failed on every input"):
        cf.mirror_flow(h, LOSS, [-1, -1], horizon=1)


def test_the_refusal_shows_the_error_of_an_assigned_method():
    C = cf.Orthant(2)
    C.project = lambda x: {}["radius"]
    with pytest.raises(cf.OracleError, match=r"KeyError\('radius'\)"):
        C + cf.Ball(2)


def test_an_override_may_fail_far_away_or_where_its_parent_does():
    class Near(cf.Orthant):
        def project(self, x):
            if np.abs(x).max() > 10:
                raise ValueError("too far")
            return np.maximum(x, 0)

    class Nothing(cf.Polyhedron):
        def project(self, x):
            return super().project(x)

    assert cf.limiting_flow(Near(2), LOSS, [-1, -1]).exact
    assert (Nothing([[1], [-1]], [0, -1]) + cf.Ball(1)).is_empty
