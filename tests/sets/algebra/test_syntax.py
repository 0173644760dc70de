"""What the operators accept, how the result prints, and the limits on an expression."""

import copy
import functools
import operator
import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import convexflow as cf
from convexflow.sets.algebra.base import MAX_DEPTH
from convexflow.sets.description import describe_set

NAMES = {name: getattr(cf, name) for name in cf.sets.__all__} | {"inf": np.inf}


@pytest.mark.parametrize(
    "text",
    [
        "Simplex(6) + 2 * L1Ball(6)",
        "-Simplex(2, radius=3) + [1, -0.5]",
        "Simplex(2) - 2 * L1Ball(2) - SecondOrderCone(2)",
        "2 * (Simplex(2) + Orthant(2))",
        "[[1, 2], [3, 4]] @ (Ball(2) + [1, 0])",
        "[1, 2] * LpBall(2, 3)",
        "Orthant(1) * (2 * Simplex(2)) * PSDCone(2)",
        "Box([0, -inf], [1, 2]) & Halfspace([1, 1], 1)",
        "(Ball(2) & Orthant(2)) + SecondOrderCone(2)",
        "hull(Birkhoff(2), Singleton([[1, 2], [3, 4]]))",
        "(Simplex(3) + ExponentialCone()).polar()",
        "(Simplex(1) + Ball(1)).preimage([[1, 2]])",
        "Polyhedron([[1, 2]], [3]) & Affine([[1, 0]], [0])",
        "ConvexHull([[0, 1]], rays=[[1, 0]]) + Ellipsoid([[2, 0], [0, 1]], center=[1, 1])",
        "Product(Empty((2, 2)))",
    ],
)
def test_a_set_prints_as_the_expression_that_made_it(text):
    assert repr(eval(text, NAMES)) == text


@pytest.mark.parametrize(
    ("text", "simpler"),
    [
        ("Ball(2, 4).polar()", "Ball(2, radius=0.25)"),
        ("-3 * Ball(2)", "Ball(2, radius=3)"),
        ("-2 * Box([0, -inf], [1, 1])", "Box([-2, -2], [0, inf])"),
        ("[0, 2] * Orthant(2)", "Box([0, 0], [0, inf])"),
        ("0 * Orthant(2)", "Singleton([0, 0])"),
        ("0 * (Orthant(1) & Halfspace([1], -1))", "Empty(1)"),
        ("3 * Orthant(2)", "Orthant(2)"),
        ("-(-Simplex(2))", "Simplex(2)"),
        ("(Simplex(2) + [1, 1]) / 2 - 0.5", "0.5 * Simplex(2)"),
        ("[1, 0] - Simplex(2)", "-Simplex(2) + [1, 0]"),
        ("Simplex(2) + Singleton([1, 2])", "Simplex(2) + [1, 2]"),
        ("Simplex(2) + (Ball(2) + Orthant(2))", "Simplex(2) + Ball(2) + Orthant(2)"),
        ("Ball(1) * (Ball(2) * Ball(3))", "Ball(1) * Ball(2) * Ball(3)"),
        ("2 * (Ball(1) * Ball(2))", "Ball(1, radius=2) * Ball(2, radius=2)"),
        ("Box([0], [2]) & Box([1], [3])", "Box([1], [2])"),
        ("Box([0], [1]) & Box([2], [3])", "Empty(1)"),
        ("hull(Empty(2), Ball(2))", "Ball(2)"),
        ("Ball(2) + Empty(2)", "Empty(2)"),
        ("Empty(1).polar()", "Space(1)"),
        ("L1Ball(2).polar().polar()", "L1Ball(2)"),
        ("(Ball(2) + [0.5, 0]).polar().polar()", "Ball(2) + [0.5, 0]"),
        ("(Ball(2) + [3, 0]).polar().polar()", "hull(Ball(2) + [3, 0], Singleton([0, 0]))"),
    ],
)
def test_safe_simplifications(text, simpler):
    assert repr(eval(text, NAMES)) == simpler


def test_large_sets_print_short_and_html_is_escaped():
    C = np.random.default_rng(0).random((20, 30)) @ cf.L1Ball(30).polar()
    assert repr(C) == "<20×30 array> @ Box(full(30, -1), full(30, 1))"
    assert "&lt;20×30 array&gt;" in C._repr_html_()


FORMATS = [np.array, np.ndarray.tolist, sparse.csr_array, sparse.coo_matrix, sparse.lil_matrix]


@pytest.mark.parametrize("convert", FORMATS)
def test_any_matrix_may_stand_on_the_left(convert):
    L = convert(np.array([[1, 2, 0], [0, 0, 3]]))
    assert (L @ cf.Simplex(3)).support([1, 1]) == 3
    assert [1, 0, 0] in cf.Simplex(2).preimage(L)


def test_numpy_values_on_the_left_give_sets():
    C = cf.Simplex(2)
    for factor in (np.float64(2), np.float32(2), np.int64(2), np.array(2), np.array([2, 2])):
        assert (factor * C).support([1, 0]) == 2
    assert (np.array([1, 2]) + C).support([0, 1]) == 3
    assert (np.array([1, 2]) @ C).support([1]) == 2
    assert (np.eye(2)[None] @ cf.Birkhoff(2)).support([1]) == 2


def test_a_set_does_not_follow_later_changes_to_its_arrays():
    L, v = np.eye(2), np.ones(2)
    sets = [L @ cf.Simplex(2), v + cf.Ball(2), v * [1, 2] * cf.Ball(2), cf.Box(-v, v)]
    sets += [cf.ConvexHull(L), cf.Halfspace(v, 1), cf.Polyhedron(L, v), cf.Ellipsoid(L, v)]
    before = [C.support([1, 1]) for C in sets]
    L *= 5
    v *= 7
    assert [C.support([1, 1]) for C in sets] == before
    with pytest.raises(AttributeError, match="immutable"):
        cf.Ball(2).radius = 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Ball(2, -1)", "radius must not be negative"),
        ("Simplex(2, -1)", "radius must not be negative"),
        ("L1Ball(2, inf)", "radius must be finite"),
        ("LpBall(2, 0.5)", "p must be at least 1"),
        ("Orthant(0)", "d must be at least 1"),
        ("Orthant(2.5)", "d must be an integer"),
        ("Orthant(10**12)", "size limit"),
        ("Box([0, 2], [1, 1])", r"lower\[1\] = 2 and upper\[1\] = 1"),
        ("Box([inf], [inf])", "No number lies between"),
        ("Box([0, 0], [1, 1, 1])", "shape"),
        ("Box([inf - inf], [1])", "NaN"),
        ("Ellipsoid([[1, 2], [2, 1]])", "not positive definite"),
        ("Ellipsoid([[1, 1], [1, 1]])", "not positive definite"),
        ("Ellipsoid([[1, 0.5], [0, 1]])", "not symmetric"),
        ("Ellipsoid([[1]], [0, 0])", "center has shape"),
        ("Polyhedron([[1, 2]], [1, 2])", "b has 2 entries, but A has 1 rows"),
        ("ConvexHull([[1, 2]], rays=[[1, 2, 3]])", "A ray has shape"),
        ("ConvexHull([])", "points is empty"),
        ("Ball(2) + Ball(3)", "one shape"),
        ("Ball(2) & Ball(3)", "one shape"),
        ("hull(Ball(4), Birkhoff(2))", "one shape"),
        ("hull()", "at least one set"),
        ("Product(Ball(2), [1, 2])", "takes sets, not list"),
        ("Ball(2) + [1, 2, 3]", "the shift has shape"),
        ("Ball(2) + 'a'", "real numbers"),
        ("inf * Ball(2)", "finite"),
        ("[[1, 0], [0, 1]] * Ball(2)", "L @ C"),
        ("Ball(2) @ [[1, 0], [0, 1]]", "The image is L @ C"),
        ("Ball(2) / 0", "divided by zero"),
        ("1e200 * (1e200 * Simplex(2))", "range of floating point"),
        ("1e200 * Box([0], [1e200])", "range of floating point"),
        ("[[1, 2, 3]] @ Ball(2)", "one column for each"),
        ("Ball(2).preimage([[1, 2]])", "one row for each"),
        ("(Ball(2) * Ball(1)).join([1, 2])", "part 0 has shape"),
        ("(Ball(2) * Ball(1)).join([1, 2], [3], [4])", "has 2 parts"),
        ("(Ball(2) * Ball(1)).split([1, 2])", "x has shape"),
    ],
)
def test_bad_input_is_refused_when_the_set_is_made(text, message):
    with pytest.raises(cf.InputError, match=message):
        eval(text, NAMES)


def test_split_and_join_are_inverse():
    C = cf.Product(cf.Product(cf.Orthant(1), cf.Birkhoff(2)), cf.Ball(2))
    x = np.arange(7.0)
    parts = C.split(x)
    assert [part.tolist() for part in parts] == [[0], [[1, 2], [3, 4]], [5, 6]]
    np.testing.assert_array_equal(C.join(parts), x)
    np.testing.assert_array_equal(C.join(*parts), x)
    assert C.split(np.stack([x, x, x]))[1].shape == (3, 2, 2)
    single = cf.Product(cf.Birkhoff(2))
    np.testing.assert_array_equal(single.join(single.split(x[:4])), single.join([[0, 1], [2, 3]]))


@pytest.mark.parametrize("corners", [2, 3])
def test_a_sum_of_a_thousand_sets(corners):
    rng = np.random.default_rng(0)
    points, w = rng.standard_normal((1000, corners, 3)), rng.standard_normal(3)
    C = sum(cf.ConvexHull(polygon) for polygon in points)
    corner = points[np.arange(1000), (points @ w).argmax(axis=1)].sum(axis=0)
    assert C.support(w) == pytest.approx(w @ corner)
    np.testing.assert_allclose(C.subdifferential(w).project(w), corner)
    np.testing.assert_allclose(C.project(corner + w), corner)
    assert len(repr(pickle.loads(pickle.dumps(C)))) < 500


def test_sums_with_shifts_between_stay_flat():
    C = cf.Ball(2)
    for _ in range(999):
        C = C + cf.Ball(2) + [1, 0]
    np.testing.assert_allclose(C.project([5000, 0]), [1999, 0])


@pytest.mark.parametrize("join", [operator.mul, operator.and_, cf.hull])
def test_long_chains_of_one_operation_stay_flat(join):
    C = functools.reduce(join, [cf.Ball(1, 1 + k) for k in range(3 * MAX_DEPTH)])
    assert np.full(C.shape, 0.5) in C


SWAP = np.array([[0.0, 1], [1, 0]])
STEPS = {
    "image": lambda C: SWAP @ C,
    "preimage": lambda C: C.preimage(SWAP),
    "sum": lambda C: -(C + cf.Simplex(2)),
    "hull": lambda C: cf.hull(C, cf.Simplex(2)) & cf.L1Ball(2, 3),
}


@pytest.mark.parametrize("name", STEPS)
def test_everything_works_up_to_the_depth_limit_and_past_it_is_refused(name):
    C = cf.L1Ball(2)
    with pytest.raises(cf.InputError, match=f"the limit is {MAX_DEPTH}"):
        for _ in range(MAX_DEPTH + 1):
            C = STEPS[name](C)
    assert describe_set(C).depth >= MAX_DEPTH - 1
    w, x = np.array([1.0, 0.3]), cp.Variable(2)
    value = cp.Problem(cp.Maximize(w @ x), C.constraints(x)).solve(cp.CLARABEL)
    for twin in (pickle.loads(pickle.dumps(C)), copy.deepcopy(C)):
        assert twin.support(w) == pytest.approx(value, rel=1e-6)
    corner = C.subdifferential(w).project(w)
    assert w in C.normal_cone(corner)
    assert w / value / 2 in C.polar()
    assert len(repr(C)) < 1000
    assert cf.limiting_flow(C, cf.LeastSquares(np.eye(2), [-1, 2]), w).exact


def test_an_expression_that_doubles_at_each_level_is_refused():
    C = cf.Simplex(2)
    with pytest.raises(cf.InputError, match="Written out"):
        for _ in range(MAX_DEPTH):
            C = C + SWAP @ C
