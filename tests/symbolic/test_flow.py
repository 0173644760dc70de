import itertools
import json
import pickle
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import sympy
from scipy import sparse
from sympy import Rational

import convexflow as cf
from convexflow.symbolic import rational_flow
from convexflow.symbolic.reading import as_fraction
from tests.sweeps import polyhedral

LINES = Path(__file__).with_name("fractions.jsonl").read_text().splitlines()
L1 = cf.Support(cf.L1Ball(2).polar())


class Permutahedron(cf.ClosedConvexSet):
    polyhedral = True

    def support_point(self, w):
        return (np.argsort(np.argsort(w)) + 1.0) / 3


@pytest.mark.parametrize("case", [json.loads(line) for line in LINES], ids=lambda c: c["name"])
def test_reference_breakpoints(case):
    C, A = eval(case["geometry"]), np.array(case["A"])
    geometry = C if case["flow"] == "limiting_flow" else cf.Support(C)
    path = rational_flow(geometry, A.T @ A, A.T @ case["b"], case["w0"])
    assert path.times == [Rational(time) for time in case["fractions"]]
    assert all(isinstance(time, Rational) for time in path.times)


def test_values_and_events_through_a_drop_and_a_change_of_sign():
    M = sympy.Matrix([[1, Rational(1, 5)], [Rational(1, 5), Rational(1, 10)]])
    final = sympy.Matrix([Rational(-1, 5), 2])
    q = M * final
    path = pickle.loads(pickle.dumps(rational_flow(L1, M, q, sympy.zeros(2, 1), c=1)))
    assert path.times[:2] == [0, 5] and path.dual(1) == q and path.primal(0) == sympy.zeros(2, 1)
    assert [(e.entered, e.left) for e in path.events[1:]] == [((0,), ()), ((1,), (0,)), ((0,), ())]
    assert path.primal([5, 10**30]) == [sympy.Matrix([Rational(1, 5), 0]), final]
    assert path.dual("1000/3") == sympy.Matrix([-1, 1])
    assert path.loss(10**6) == 1 - q.dot(final) / 2 == path.events[-1].loss
    assert path.excess_loss(0) == q.dot(final) / 2
    assert r"\frac{1}{5}" in path._repr_latex_() and sympy.latex(path) in path._repr_latex_()
    assert sympy.latex(path.times[2]) in path.times._repr_latex_()
    with pytest.raises(cf.InputError, match="negative"):
        path.dual(-1)


def test_a_near_tie_below_rounding_is_two_breakpoints():
    late = 1 + Fraction(1, 10**40)
    assert rational_flow(cf.Orthant(2), np.eye(2), [1, 1], [-1, -late]).times == [0, 1, late]


def test_a_jump_from_bound_to_bound_is_an_event():
    path = rational_flow(cf.Box([0], [1]), [[1]], [5], [-1])
    assert (path.events[1].entered, path.events[1].left) == ((0,), (0,))


@pytest.mark.parametrize(
    ("value", "meant"),
    [
        (0.1, "1/10"),
        (-1 / 3, "-1/3"),
        (0.1 + 0.2, "3/10"),
        (100.1 - 100, "1/10"),
        (355 / 113, "355/113"),
        (0.333333333333, "0.333333333333"),
        (1 + 1e-13, "1.0000000000001"),
        (1e-30, "1e-30"),
        (3e200, "3e200"),
        (5e-324, "5e-324"),
        (2.0**-30, Fraction(1, 2**30)),
        (2.0**53 - 1, 2**53 - 1),
        (np.pi, "3.141592653589793"),
        (np.float32(0.1), "1/10"),
        (np.float32(1 / 3), "1/3"),
        (np.int8(-3), -3),
        (Decimal("0.25"), "1/4"),
        (sympy.Float(0.2), "1/5"),
        ("2/3", "2/3"),
    ],
)
def test_numbers_are_read_as_meant(value, meant):
    assert as_fraction(value, "value") == Fraction(meant)


def test_a_singular_product_of_short_decimals_is_recovered():
    A = np.random.default_rng(0).integers(-999, 1000, (6, 30))
    read = [as_fraction(value, "M") for value in ((A / 1000).T @ (A / 1000)).flat]
    assert read == [Fraction(int(value), 10**6) for value in (A.T @ A).flat]


def test_the_data_of_a_set_is_read_as_meant():
    C = 3 * cf.Box([0, 0], [0.1, 1 / 7]) + np.array([0.1, 0.7]) + np.array([0.2, -0.7])
    path = rational_flow(C, sparse.eye_array(2), [9, 9], [-1, -1])
    assert list(path.primal(100)) == [Rational(3, 5), Rational(3, 7)]
    with pytest.warns(cf.AccuracyWarning, match="3.14159"):
        rational_flow(cf.Simplex(2, radius=np.pi), np.eye(2), [1, 1], [0, 0])


@pytest.mark.parametrize(
    "build",
    [
        lambda C: C,
        lambda C: cf.Support(C + np.full(4, -1)),
        lambda C: C & cf.Halfspace([1, 1, 0, 0], 1.5),
        lambda C: cf.hull(C, cf.Simplex(4)).polar() & cf.L1Ball(4),
    ],
)
def test_a_polytope_by_support_point_matches_its_listed_vertices(build):
    listed = cf.ConvexHull(np.array(list(itertools.permutations(range(1, 5)))) / 3)
    A = np.random.default_rng(0).integers(-2, 3, (4, 4))
    data = A.T @ A, A.T @ [3, -1, 2, 0], ["-2/3", "-1/3", 0, "1/3"]
    path, truth = (rational_flow(build(C), *data) for C in (Permutahedron(4), listed))
    assert len(truth.times) > 1 and path.times == truth.times
    assert path.dual(path.times) == truth.dual(path.times)


def test_a_matrix_set_gives_matrices():
    path = rational_flow(cf.Birkhoff(2), np.eye(4), [[0, 1], [1, 0]], np.eye(2))
    assert path.times == [0, Rational(1, 2)]
    assert path.primal(1) == sympy.Matrix([[0, 1], [1, 0]])


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"geometry": cf.Ball(2)}, cf.InputError, "polyhedral"),
        ({"geometry": cf.Entropy(2)}, cf.InputError, "polyhedral"),
        ({"geometry": "orthant"}, cf.InputError, "not str"),
        ({"geometry": cf.Empty((2,))}, cf.AssumptionError, "empty"),
        ({"geometry": cf.Support(cf.Empty((2,)))}, cf.AssumptionError, "empty"),
        ({"geometry": L1, "w0": [0, 2]}, cf.AssumptionError, "not in K"),
        ({"w0": [-1, "1e-50"]}, cf.AssumptionError, "exposes no face"),
        ({"M": [[1, 2], [0, 1]]}, cf.AssumptionError, "not symmetric"),
        ({"M": [[1, 2], [2, 1]]}, cf.AssumptionError, "PSD"),
        ({"M": [[0, 1], [1, 0]]}, cf.AssumptionError, "PSD"),
        ({"M": [[1, 2], [2, 4]]}, cf.AssumptionError, "Span M"),
        ({"M": np.eye(3)}, cf.InputError, "M has shape"),
        ({"q": [1, np.nan]}, cf.InputError, r"q\[1\] is NaN"),
        ({"q": [sympy.sqrt(2), 1]}, cf.InputError, r"q\[0\] must be a rational"),
        ({"q": [1j, 1]}, cf.InputError, "rational"),
    ],
)
def test_bad_input_is_named(change, error, message):
    arguments = {"geometry": cf.Orthant(2), "M": np.eye(2), "q": [1, 1], "w0": [-1, -1]}
    with pytest.raises(error, match=message):
        rational_flow(**arguments | change)


def test_a_polytope_too_large_to_list_is_refused():
    with pytest.raises(cf.InputError, match="more than 1000"):
        rational_flow(Permutahedron(12), np.eye(12), np.ones(12), np.arange(12))


@pytest.mark.parametrize(("options", "few", "many"), [([], 40, 200), (["--expressions"], 19, 40)])
def test_the_floating_point_flow_matches_on_random_ties(options, few, many, thorough):
    assert polyhedral.main([*options, "--count", str(many if thorough else few)]) == 0
