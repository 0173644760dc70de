"""Kept variables, parameters that change, constraints that are not convex, and thin sets."""

import copy
import pickle
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import convexflow as cf
from convexflow.numerics.conic import leaves
from convexflow.numerics.conic.solvers import Program, Solution


class Given(cf.ClosedConvexSet):
    def __init__(self, shape, rule):
        super().__init__(shape)
        self.rule = rule

    def constraints(self, x):
        return self.rule(x)


class Diamond(cf.ClosedConvexSet):
    def __init__(self):
        super().__init__(2)
        self.t, self.radius = cp.Variable(2, nonneg=True), cp.Parameter(value=1.0)
        self.budget = cp.sum(self.t) <= self.radius

    def constraints(self, x):
        return [x <= self.t, -x <= self.t, self.budget]


def test_a_kept_variable_is_new_in_each_use():
    C = Diamond()
    for other in (C, pickle.loads(pickle.dumps(C))):
        assert (C * other).support([1, 0, 0, 1]) == pytest.approx(2)
        assert_allclose((C & (other + np.array([1, 1]))).project([1, 0]), [1, 0], atol=1e-6)
        x = cp.Variable(4)
        problem = cp.Problem(cp.Maximize(x[0] + x[3]), (C * other).constraints(x))
        assert problem.solve() == pytest.approx(2, abs=1e-6)


@pytest.mark.parametrize("ahead", range(1, 12))
def test_a_variable_from_another_process_may_have_any_id(ahead):
    C = Diamond()
    C.t.id = cp.Variable().id + ahead
    assert_allclose(C.project([-3, 0.5]), [-1, 0], atol=1e-7)


def unpickled(C):
    return pickle.loads(pickle.dumps(C))


@pytest.mark.parametrize(
    "copied", [unpickled, copy.deepcopy, lambda C: copy.deepcopy(unpickled(copy.deepcopy(C)))]
)
def test_a_copy_has_variables_and_parameters_of_its_own(copied):
    C, x = Diamond(), cp.Variable(4)
    cp.Problem(cp.Maximize(x[0]), C.constraints(x[:2])).solve()
    D = copied(C)
    D.radius.value = 5.0
    E = copied(C * D)
    for rules in (C.constraints(x[:2]) + D.constraints(x[2:]), E.constraints(x)):
        assert cp.Problem(cp.Maximize(x[0] + 2 * x[3]), rules).solve() == pytest.approx(11)
    assert E.support([1, 0, 0, 2]) == pytest.approx(11)


def within(radius, x):
    return [cp.norm1(x) <= radius]


def test_a_copy_of_a_defined_set_has_its_own_parameter():
    radius, x = cp.Parameter(value=1.0), cp.Variable(2)
    C = cf.define_set(2, constraints=partial(within, radius))
    D, radius.value = unpickled(C), 5.0
    assert cp.Problem(cp.Maximize(x[0] - radius), D.constraints(x)).solve() == pytest.approx(-4)


def test_a_parameter_that_was_unpickled_on_its_own():
    radius, x = cp.Parameter(value=1.0), cp.Variable(2)
    other = unpickled(radius)
    other.value = 5.0
    C = Given(1, partial(within, radius)) * Given(1, partial(within, other))
    assert cp.Problem(cp.Maximize(cp.sum(x)), C.constraints(x)).solve() == pytest.approx(6)


def test_a_copy_can_solve_the_problem_that_it_keeps():
    C = Diamond()
    C.problem = cp.Problem(cp.Maximize(C.t[0]), [C.budget])
    C.problem.solve(solver="SCS")
    D = unpickled(C)
    D.radius.value = 5.0
    assert D.problem.solve() == pytest.approx(5, abs=1e-4)


def test_a_shallow_copy_leaves_the_parameter_as_it_is():
    C = Diamond()
    number = C.radius.id
    assert copy.copy(C).radius is C.radius
    assert C.radius.id == number


def test_a_user_can_read_the_kept_variable():
    C, x = Diamond(), cp.Variable(2)
    cp.Problem(cp.Maximize(x[0]), C.constraints(x)).solve()
    assert_allclose(C.t.value, [1, 0], atol=1e-6)


def test_a_subclass_shares_the_variable_of_its_parent():
    class Narrow(Diamond):
        def constraints(self, x):
            return [*super().constraints(x), self.t[0] <= 0.5]

    assert (Narrow() * Narrow()).support([1, 0, 1, 0]) == pytest.approx(1)


@pytest.mark.parametrize(
    "build",
    [
        lambda C: C,
        lambda C: 2 * C + 1,
        lambda C: C & cf.Halfspace([1, 1], 1.5),
        lambda C: cf.hull(C, cf.Singleton([0, -3])),
        lambda C: C.polar(),
        lambda C: np.array([[1, 2], [0, 1]]) @ (C + cf.Ball(2)),
    ],
)
def test_a_parameter_is_followed_through_an_expression(build):
    C, loss = Diamond(), cf.LeastSquares(np.eye(2), [9, 8])
    D = build(C)
    for radius in (1.0, 2.0):
        C.radius.value, true = radius, build(cf.L1Ball(2, radius))
        assert_allclose(D.project([9, 8]), true.project([9, 8]), atol=1e-6)
        assert D.support([1, 2]) == pytest.approx(true.support([1, 2]), abs=1e-6)
    path = cf.limiting_flow(D, loss, [2, 1], horizon=0.01, tol=1e-3)
    assert_allclose(path.primal(0), true.support_point([2, 1]), atol=1e-2)


def test_emptiness_follows_a_parameter_or_an_attribute():
    C = Diamond()
    D = (C & cf.Box([2, 0], 3)) * cf.Ball(1)
    assert D.is_empty
    C.radius.value = 3.0
    assert not D.is_empty
    C.budget = cp.sum(C.t) <= 1
    assert D.is_empty


@pytest.mark.parametrize(
    "rule",
    [
        lambda x: [cp.FiniteSet(x, [0, 1])],
        lambda x: [cp.transforms.indicator([cp.FiniteSet(x, [0, 1])]) <= 1],
        lambda x: [x == cp.Variable(1, boolean=True)],
    ],
)
def test_a_constraint_that_is_not_convex_is_refused(rule):
    with pytest.raises(cf.OracleError, match="not convex"):
        Given(1, rule).contains([0.5])


# Each has a point just if gap ≤ 0.
THIN = {
    "discs": lambda x, gap: [cp.norm(x) <= 1, cp.norm(x - np.array([2 + gap, 0])) <= 1],
    "strip": lambda x, gap: [x[0] + x[1] >= 1 + gap, x[0] + x[1] <= 1],
    "hyperbola": lambda x, gap: [cp.inv_pos(x[0]) <= x[1], x[0] <= 6, 6 * (1 + gap) * x[1] <= 1],
    "exp": lambda x, gap: [cp.exp(x[0]) <= x[1], x[1] <= 1 + x[0] - gap],
    "power": lambda x, gap: [cp.PowCone3D(x[0], x[1], 1 + gap, 0.3), x <= 1],
    "psd": lambda x, gap: [cp.bmat([[x[0], 1 + gap], [1 + gap, x[1]]]) >> 0, cp.sum(x) <= 2],
}


@pytest.mark.parametrize("scale", [1e-5, 1, 1e5])
@pytest.mark.parametrize("name", THIN)
def test_a_set_that_is_only_just_empty_or_not(name, scale):
    for gap in (1e-3, 3e-5, 1e-6, 1e-7, 0, -1e-7, -1e-4):
        C = Given(2, lambda x, gap=gap: THIN[name](x / scale, gap))
        assert C.is_empty == (gap > 0), gap


def test_a_parameter_of_a_set_that_another_calls_on():
    inner = Diamond()
    C = Given(2, inner.polar().constraints)
    for radius in (1.0, 4.0):
        inner.radius.value = radius
        assert C.support([1, 1]) == pytest.approx(2 / radius)


@pytest.mark.parametrize("status", ["infeasible", "solved"])
def test_a_false_claim_of_the_solver_is_not_believed(status, monkeypatch):
    def solve(self, d, q, h, accuracy=0.0):
        return Solution(status, np.zeros(len(q)), np.ones(len(h)), np.ones(len(h)), 1e-14)

    monkeypatch.setattr(Program, "solve", solve)
    with pytest.raises(cf.ConvergenceError, match="neither"):
        Given(2, lambda x: [x >= 1, x <= 2]).is_empty  # noqa: B018


def test_a_kept_variable_of_a_perspective_is_copied_or_refused():
    t, s = cp.Variable(1), cp.Variable(nonneg=True)
    C = Given(1, lambda x: [cp.perspective(cp.sum_squares(t), s) <= 1, s <= 4, t == x])
    try:
        constraints = (C * C).constraints(x := cp.Variable(2))
    except cf.OracleError as error:
        assert "anew" in str(error)
    else:
        assert cp.Problem(cp.Maximize(x[0] - x[1]), constraints).solve() == pytest.approx(4, 1e-4)


def test_a_kept_variable_that_cannot_be_copied_serves_once(monkeypatch):
    """Before CVXPY 1.10 a perspective is such a case by itself."""
    monkeypatch.setattr(leaves, "_with_copies", lambda constraints, kept: None)
    t, s = cp.Variable(1), cp.Variable(nonneg=True)
    C = Given(1, lambda x: [cp.perspective(cp.sum_squares(t), s) <= 1, s <= 4, t == x])
    assert C.support([1]) == pytest.approx(2)
    with pytest.raises(cf.OracleError, match="anew"):
        (C * C).constraints(cp.Variable(2))


@pytest.mark.parametrize(
    "rule",
    [
        lambda x: [cp.inv_pos(x[0]) <= x[1], x[1] <= 1e-6],
        lambda x: [cp.log(x[0]) >= x[1], x[1] >= 16],
        lambda x: [cp.square(x[0]) <= x[1], x[0] >= 1e6],
    ],
)
@pytest.mark.filterwarnings("ignore::convexflow.AccuracyWarning")
def test_a_set_that_is_far_away_is_not_called_empty(rule):
    assert not Given(2, rule).is_empty


def test_an_empty_set_with_no_certificate_gives_a_warning():
    C = Given(2, lambda x: [cp.inv_pos(x[0]) <= x[1], x[1] <= 0])
    with pytest.warns(cf.AccuracyWarning, match="may be empty"):
        assert not C.is_empty


def test_a_large_entry_hides_no_gap_in_another():
    assert Given(2, lambda x: [x[0] >= 1 + 1e-5, x[0] <= 1, x[1] == 1e8]).is_empty
    assert Given(2, lambda x: [x[0] >= 1 + 1e-5, x[0] <= 1, cp.norm(x) <= 1e8]).is_empty
