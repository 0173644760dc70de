"""Sets given by constraints, where a conic solver alone would fail or mislead."""

import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import convexflow as cf
from convexflow.numerics.conic.solvers import Program
from tests.support.described import Constrained

PARABOLA = Constrained(2, lambda x: [cp.square(x[0]) <= x[1]])
HYPERBOLA = Constrained(2, lambda x: [cp.inv_pos(x[0]) <= x[1]])
EXPONENTIAL = Constrained(2, lambda x: [cp.exp(x[0]) <= x[1]])
POWER = Constrained(2, lambda x: [cp.PowCone3D(x[1], 1, x[0], 0.25)])


@pytest.mark.parametrize(
    ("C", "w", "value"),
    [
        (PARABOLA, [1, 0], math.inf),
        (POWER, [-1, 0], math.inf),
        (EXPONENTIAL, [1, 0], math.inf),
        (HYPERBOLA, [-1, 0], 0),
        (EXPONENTIAL, [0, -1], 0),
    ],
)
def test_an_edge_of_the_domain_that_exposes_no_face(C, w, value):
    assert C.support(w) == pytest.approx(value, abs=1e-10)
    np.testing.assert_allclose(C.project_dual(w), w, atol=1e-10)
    assert C.subdifferential(w).is_empty
    with pytest.raises(cf.AssumptionError, match="exposes no face"):
        C.support_point(w)
    with pytest.raises(cf.AssumptionError, match="exposes no face"):
        cf.limiting_flow(C, cf.LeastSquares(np.eye(2), [1, 2]), w, horizon=1)


@pytest.mark.parametrize(
    ("C", "w", "point"),
    [
        (PARABOLA, [0, -1], [0, 0]),
        (PARABOLA, [6, -1], [3, 9]),
        (HYPERBOLA, [-4, -1], [0.5, 2]),
        (EXPONENTIAL, [5, -1], [math.log(5), 5]),
        (POWER, [4, -1], [1, 1]),
    ],
)
def test_curved_faces_are_points_to_many_digits(C, w, point):
    np.testing.assert_allclose(C.support_point(w), point, atol=1e-9)
    np.testing.assert_allclose(C.subdifferential(w).project([7, -7]), point, atol=1e-9)


def test_a_set_that_only_touches_its_cone():
    C = Constrained(2, lambda x: [cp.norm(x) <= 1, x[0] >= 1])
    np.testing.assert_allclose(C.project([3, 4]), [1, 0], atol=1e-10)
    assert C.support([0, 1]) == pytest.approx(0, abs=1e-10)
    assert Constrained(2, lambda x: [cp.norm(x) <= 1, x[0] >= 1 + 1e-6]).is_empty


def test_auxiliary_variables_and_their_units():
    def stadium(x):
        t = cp.Variable(nonneg=True)
        return [cp.norm(x - 1e8 * t * np.array([1, 0])) <= 1, t <= 2e-8]

    face = Constrained(2, stadium).subdifferential([0, 1])
    np.testing.assert_allclose(face.project([5, 5]), [2, 1], atol=1e-9)
    x = cp.Variable(2)
    assert cp.Problem(cp.Minimize(cp.sum(x)), face.constraints(x)).solve() == pytest.approx(1)


def test_no_constraints_and_infinite_bounds():
    np.testing.assert_allclose(Constrained(2, lambda x: []).project([1, -2]), [1, -2])
    C = Constrained(2, lambda x: [x <= np.array([1, np.inf])])
    assert (C.support([1, 0]), C.support([0, 1])) == (pytest.approx(1), math.inf)


def test_a_far_bound_costs_no_accuracy():
    C = Constrained(2, lambda x: [cp.norm(x) <= 1, x <= 1e12])
    np.testing.assert_allclose(C.project([3, 4]), [0.6, 0.8], atol=1e-10)
    np.testing.assert_allclose(C.support_point([3, 4]), [0.6, 0.8], atol=1e-10)


@pytest.mark.parametrize("radius", [1e6, 1e14, 1e150])
def test_a_large_auxiliary_variable_does_not_hide_a_small_point(radius):
    C = Constrained(2, lambda x: [cp.norm(x) <= radius, x[0] <= 1])
    np.testing.assert_allclose(C.project([3, 4]), [1, 4], atol=1e-9)


def test_a_tilt_with_no_minimum():
    with pytest.raises(cf.AssumptionError, match="unbounded below"):
        PARABOLA.minimize(cf.LeastSquares([[1, 0]], [0]), [0, 1])


@pytest.mark.parametrize(
    ("error", "outcome"), [(1e-5, cf.AccuracyWarning), (1, cf.ConvergenceError)]
)
def test_a_rough_solve_is_never_passed_off_as_an_answer(monkeypatch, error, outcome):
    solve = Program.solve

    def rough(*arguments):
        return replace(solve(*arguments), error=error)

    monkeypatch.setattr(Program, "solve", rough)
    with pytest.raises(outcome):
        Constrained(2, lambda x: [cp.norm(x) <= 1]).project([3, 4])
