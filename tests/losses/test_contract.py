"""The public losses: formulas, bad input, sums and multiples, and users' subclasses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse.linalg import aslinearoperator
from scipy.special import expit, logsumexp, softmax

import convexflow as cf
from convexflow.losses import as_datafit, maps
from tests.support.other_losses import FAMILIES, CurvedSigmoid, Sigmoid, case

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((12, 3)), RNG.standard_normal((12, 2))
Y = np.arange(12) % 2


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array, aslinearoperator, pd.DataFrame])
@pytest.mark.parametrize("family", FAMILIES)
def test_value_and_gradient_follow_the_formula(family, wrap):
    problem = case(family, wrap=wrap, weights=np.arange(30.0) % 3)
    x = np.random.default_rng(1).standard_normal(problem.size)
    loss = pickle.loads(pickle.dumps(problem.loss))
    assert loss(x) == pytest.approx(problem.value(x), rel=1e-13)
    np.testing.assert_allclose(loss.gradient(x), problem.gradient(x), atol=1e-12)


def test_a_tiny_slope_keeps_its_digits():
    for loss, x in (cf.Logistic([[1]], [1]), [80]), (cf.Multinomial(np.eye(2), [0, 1]), np.eye(2)):
        point = 80 * np.sign(x)
        assert np.ravel(loss.gradient(point))[0] == pytest.approx(-np.exp(-80), rel=1e-13, abs=0)
        assert loss(point) == pytest.approx(len(x) * np.exp(-80), rel=1e-13, abs=0)


def test_both_codings_of_labels_mean_the_same():
    assert cf.Logistic(A, 2 * Y - 1)([1, 2, 3]) == cf.Logistic(A, Y == 1)([1, 2, 3])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cf.Logistic(A, Y + 1), r"y\[1\] is 2, but the labels must"),
        (lambda: cf.Logistic(A, np.arange(12) % 3 - 1), r"y\[1\] is 0"),
        (lambda: cf.Logistic(A, Y[:5]), "y has 5 entries, but A has 12 rows"),
        (lambda: cf.Poisson(A, -Y), r"y\[1\] is -1, but counts must not be negative"),
        (lambda: cf.Huber(A, Y, 0), "delta must be positive"),
        (lambda: cf.Huber(A, Y, 1, weights=-Y), r"weights\[1\] is -1"),
        (lambda: cf.Poisson(A, Y, weights=0 * Y), "weights are all zero"),
        (lambda: cf.Multinomial(A, ["a"] * 12), "only the class a"),
        (lambda: cf.Multinomial(A, [np.nan, *Y[1:]]), "missing labels"),
        (lambda: cf.Multinomial(A, [None, *"ababababab", "c"]), "missing labels"),
        (lambda: cf.Multinomial(A, B), "one label for each row"),
        (lambda: -1 * cf.Logistic(A, Y), "must be positive"),
        (lambda: cf.Logistic(A, Y) / 0, "must be positive"),
        (lambda: cf.Logistic(A, Y) + cf.Logistic(B, Y), "cannot be added"),
        (
            lambda: cf.Logistic(pd.DataFrame(B), Y) + cf.Logistic(pd.DataFrame(B)[[1, 0]], Y),
            "name their columns differently",
        ),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(cf.InputError, match=message):
        make()


def test_sums_of_quadratics_are_quadratics():
    first, second = cf.LeastSquares(A, B[:, 0]), cf.Quadratic(np.diag([1, 2, 3]), [1, 0, 1], 5)
    total, x = sum([np.float64(3) * first, second / 2]), np.array([1.0, -2.0, 0.5])
    assert isinstance(total, cf.Quadratic)
    assert total(x) == pytest.approx(3 * first(x) + second(x) / 2)
    np.testing.assert_allclose(total.M, 3 * first.M + second.M / 2)
    path, plain = (cf.inverse_scale_space(cf.norms.l1(3), loss) for loss in (first / 12, first))
    assert path.error_bound < 1e-5
    np.testing.assert_allclose(path.times, 12 * plain.times)


@pytest.mark.parametrize("is_large", [False, True])
def test_several_targets_are_separate_problems(is_large, monkeypatch):
    monkeypatch.setattr(maps, "_SMALL", 0 if is_large else 2**16)
    loss = cf.LeastSquares(pd.DataFrame(A, columns=[*"abc"]), pd.DataFrame(B, columns=[*"pq"]))
    path = pickle.loads(pickle.dumps(cf.inverse_scale_space(cf.norms.l1((3, 2)), loss)))
    for k in range(2):
        alone = cf.inverse_scale_space(cf.norms.l1(3), cf.LeastSquares(A, B[:, k]))
        np.testing.assert_allclose(path.primal(path.times * 1.001)[..., k],
                                   alone.primal(path.times * 1.001), atol=1e-12)  # fmt: skip
    assert {e.entered[0] for e in path.events[1:]} == {(f, t) for f in "abc" for t in "pq"}


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("family", ["logistic", "multinomial", "user"])
def test_a_ridge_term_has_its_own_matrix(family, is_large, monkeypatch):
    monkeypatch.setattr(maps, "_SMALL", 0 if is_large else 2**16)
    monkeypatch.setattr(maps, "COPY_LIMIT", 0 if is_large else 2**22)
    problem = case(family, n=6, d=8)
    d = problem.size
    loss = 0.1 * cf.LeastSquares(sparse.eye_array(d), np.zeros(d)) + problem.loss / 2
    path = cf.inverse_scale_space(cf.norms.l1(d), loss)
    for x in path.primal(path.horizon), cf.Box(-np.inf, np.full(d, np.inf)).minimize(loss):
        np.testing.assert_allclose(0.1 * x + problem.gradient(x) / 2, 0, atol=1e-11)
    assert path.at_rest
    assert path.loss(path.horizon) == pytest.approx(0.05 * x @ x + problem.value(x) / 2)


class Coupled(cf.Loss):
    """No sum over rows: the Hessian of a log-sum-exp is dense and singular."""

    def value(self, u):
        return logsumexp(u) - u[:4].mean()

    def slope(self, u):
        return softmax(u) - (np.arange(len(u)) < 4) / 4


def test_a_loss_may_couple_its_rows():
    loss = Coupled(A)
    path = cf.inverse_scale_space(cf.norms.l1(3), loss)
    best = minimize(loss, np.zeros(3), jac=loss.gradient, tol=1e-12).x
    np.testing.assert_allclose(path.primal(path.horizon), best, atol=1e-7)
    assert cf.testing.check_loss(loss, samples=3).passed


def broken(**methods):
    return type("Broken", (Sigmoid,), methods)(A, Y)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"slope": lambda self, u: 1.01 * (expit(u) - self.y)}, "slope disagrees with its value"),
        ({"slope": lambda self, u: self.y - expit(u)}, "wrong sign"),
        ({"slope": lambda self, u: 1.0}, r"slope returned shape \(\)"),
        ({"slope": cf.Loss.slope}, "has no slope"),
        ({"value": lambda self, u: np.logaddexp(0, u)}, "one number"),
        ({"value": lambda self, u: None}, "value returned None"),
        ({"value": lambda self, u: -np.log(u).sum()}, "must be finite"),
        ({"curvature": lambda self, u: -np.ones(12)}, "never negative"),
        ({"gradient": lambda self, x: x}, "gradient is not that of f"),
        ({"__init__": lambda self, A, y: None}, r"must call super\(\).__init__\(A\)"),
    ],
)
def test_a_faulty_loss_is_refused(methods, message):
    with pytest.raises(cf.OracleError, match=message):
        cf.inverse_scale_space(cf.norms.l1(3), broken(**methods))


def test_overrides_of_a_built_in_loss_are_followed_or_refused():
    class Doubled(cf.Logistic):
        def value(self, u):
            return 2 * super().value(u)

        def slope(self, u):
            return 2 * super().slope(u)

    class Clipped(cf.LeastSquares):
        def slope(self, u):
            return super().slope(u).clip(-1, 1)

    twice, once = (cf.inverse_scale_space(cf.norms.l1(3), f(A, Y)) for f in (Doubled, cf.Logistic))
    np.testing.assert_allclose(2 * twice.times, once.times)
    with pytest.raises(cf.OracleError, match="subclass Loss"):
        cf.Orthant(3).minimize(Clipped(A, Y))


def test_no_solver_can_read_another_loss_as_a_quadratic():
    loss = cf.Logistic(RNG.standard_normal((12, 2, 2)), Y)
    for call in (
        lambda: as_datafit(loss).b,
        lambda: cf.limiting_flow(cf.PSDCone(2), loss, -np.eye(2), method="face_ode"),
        lambda: cf.networks.matrix_factorization(loss, 0.1 * np.eye(2), horizon=1),
    ):
        with pytest.raises(cf.InputError, match="quadratic"):
            call()


@pytest.mark.parametrize("family", [*FAMILIES, "user", "curved user"])
def test_check_loss_passes_a_sound_loss(family):
    loss = case(family).loss
    for each in loss, 1e9 * loss + cf.LeastSquares(np.eye(n := np.prod(loss.shape)), np.ones(n)):
        assert len(cf.testing.check_loss(each, samples=6).passed) == 5


@pytest.mark.parametrize(
    ("methods", "law"),
    [
        ({"slope": lambda self, u: 1.001 * (expit(u) - self.y)}, "slope disagrees"),
        ({"curvature": lambda self, u: 1.1 * CurvedSigmoid.curvature(self, u)}, "law curvature_is"),
        ({"value": lambda self, u: (np.log(1 + np.exp(u + 620) / np.exp(620)) - self.y * u).sum()},
         "law results_are_finite"),
    ],
)  # fmt: skip
def test_check_loss_can_fail(methods, law):
    with pytest.raises(AssertionError, match=law):
        cf.testing.check_loss(broken(**methods))
