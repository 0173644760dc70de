"""Data with no fit ends a path whole, with its cause; data that has a fit raises no alarm."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import brentq
from scipy.special import expit

import convexflow as cf
from tests.support.other_losses import Sigmoid, l1_error

RNG = np.random.default_rng(1)
A = RNG.standard_normal((20, 3))
# Along (0, 1, 1) three rows of one class rise, and all others stay.
PARTLY = np.column_stack([A[:, :2], (np.arange(20) < 3) - A[:, 1]])
MIXED = (RNG.random(20) < 0.5) | (np.arange(20) < 3)
W0 = -np.ones(3)
LOSSES = {
    "separable": cf.Logistic(A, A @ [1, 2, 0] > 0),
    "quasi-separable": cf.Logistic(PARTLY, MIXED),
    "user": Sigmoid(PARTLY, MIXED),
    "zero counts": cf.Poisson(-PARTLY, (1 + MIXED) * (np.arange(20) >= 3)),
}


def ended(flow, *arguments, cause="separable", **options):
    with pytest.warns(cf.AccuracyWarning, match=cause) as caught:
        path = flow(*arguments, **options)
    assert len(caught) == 1 and not path.at_rest
    assert np.isfinite([path.primal(path.horizon), path.dual(path.horizon)]).all()
    return path


def test_the_breast_cancer_data_separates():
    X, y = pytest.importorskip("sklearn.datasets").load_breast_cancer(return_X_y=True)
    X, radii = np.column_stack([np.ones(len(X)), (X - X.mean(0)) / X.std(0)]), np.arange(31) > 0
    norm, loss = cf.norms.l1(31, radii), cf.Logistic(X, y)
    path = ended(cf.inverse_scale_space, norm, loss)
    np.testing.assert_allclose(path.times[1:4], [0.00458, 0.00503, 0.00991], atol=5e-6)
    assert path.horizon == pytest.approx(45.3268, abs=5e-5)
    assert l1_error(path, lambda x: X.T @ (expit(X @ x) - y), radii) < 1e-9
    assert cf.inverse_scale_space(norm, loss, horizon=45.3).events == path.events


@pytest.mark.parametrize("name", LOSSES)
def test_the_routes_end_on_the_same_face(name):
    loss = LOSSES[name]
    exact = ended(cf.limiting_flow, cf.Orthant(3), loss, W0)
    rows = ended(cf.limiting_flow, cf.Polyhedron(-np.eye(3), np.zeros(3)), loss, W0, horizon=1e3)
    steps = ended(cf.limiting_flow, cf.Orthant(3), loss, W0, method="implicit", tol=1e-4)
    assert rows.horizon == pytest.approx(exact.horizon, rel=1e-9)
    assert steps.horizon == pytest.approx(exact.horizon, rel=1e-4)
    assert len(rows.times) == len(steps.times) == len(exact.times)
    with pytest.raises(cf.AssumptionError, match=r"no minimiser.*separable"):
        cf.Orthant(3).argmin_on_face(loss, exact.dual(exact.horizon))


@pytest.mark.parametrize("name", LOSSES)
def test_a_smooth_flow_stops_near_the_infimum_unless_it_has_a_horizon(name):
    path = ended(cf.mirror_flow, cf.Entropy(3), LOSSES[name], W0, tol=1e-3)
    assert 0 < path.excess_loss(path.horizon) <= 1e-3 * path.excess_loss(0)
    assert cf.mirror_flow(cf.Entropy(3), LOSSES[name], W0, horizon=2).horizon == 2


def test_fixed_steps_and_curved_sets_end_too():
    loss = LOSSES["separable"]
    exact = ended(cf.limiting_flow, cf.Orthant(3), loss, W0)
    path = ended(cf.limiting_flow, cf.Orthant(3), loss, W0, method="projected", step=0.02)
    assert path.horizon == pytest.approx(exact.horizon, abs=0.06)
    ended(cf.mirror_flow, cf.Entropy(3), loss, W0, method="descent", step=0.05, tol=0.1)
    path = ended(cf.inverse_scale_space, cf.Ball(3), loss, horizon=100, tol=1e-3)
    w = path.dual(path.horizon)
    assert (A @ w * np.sign(A @ [1, 2, 0])).min() == pytest.approx(0, abs=1e-2)


@pytest.mark.parametrize("method", ["exact", "implicit", "projected"])
def test_the_first_face_may_have_no_fit(method):
    loss, norm = cf.Poisson(np.c_[np.ones(20), A], np.zeros(20)), cf.norms.l1(4, [0, 1, 1, 1])
    path = ended(cf.inverse_scale_space, norm, loss, method=method, cause="counts are all zero")
    assert path.horizon == 0


def test_one_class_of_three_is_separable():
    X, y = np.c_[np.ones(20), A], np.where(A[:, 0] > 0.5, 2, MIXED)
    norm = cf.norms.l1((4, 3), np.outer([0, 1, 1, 1], np.ones(3)))
    assert ended(cf.inverse_scale_space, norm, cf.Multinomial(X, y)).horizon > 0


@pytest.mark.parametrize("make", [cf.Logistic, Sigmoid])
@pytest.mark.parametrize("overlap", [1e-3, 1e-8])
def test_nearly_separable_classes_have_their_fit(make, overlap):
    x = np.array([-2, -1, overlap, -overlap, 1, 2])
    loss = make(np.c_[np.ones(6), x], [0, 0, 0, 1, 1, 1])
    true = brentq(lambda t: x[3:] @ expit(-t * x[3:]), 0, 50)
    path = cf.inverse_scale_space(cf.norms.l1(2), loss)
    assert path.at_rest
    np.testing.assert_allclose(path.primal(1e3), [0, true], atol=1e-5)
    np.testing.assert_allclose(cf.Orthant(2).minimize(loss), [0, true], atol=1e-5)


@pytest.mark.parametrize("make", [cf.Logistic, Sigmoid])
def test_a_bounded_set_has_a_fit(make):
    loss, radius = make([[1], [-1]], [1, 0]), 100 if make is cf.Logistic else 20
    path = cf.limiting_flow(cf.Box(0, [radius]), loss, [-1])
    assert path.at_rest and path.primal(2) == radius
    assert cf.Ball(1, radius=radius).minimize(loss) == pytest.approx(radius)


def test_implicit_steps_stay_in_range_on_a_narrow_margin():
    X = np.random.default_rng(0).standard_normal((120, 12))[:, :4]
    arguments = cf.Orthant(4), cf.Logistic(X, X[:, 0] + X[:, 1] > 0), -np.ones(4)
    exact, path = (ended(cf.limiting_flow, *arguments, method=m) for m in ("exact", "implicit"))
    assert (path.method, path.horizon) == ("implicit", pytest.approx(exact.horizon, rel=1e-6))


def test_the_minimum_of_a_large_sparse_quadratic_is_that_of_lstsq():
    A = sparse.random_array((500, 210), density=0.05, rng=0) * np.logspace(-4, 4, 210)
    b = np.random.default_rng(0).standard_normal(500)
    path = cf.inverse_scale_space(cf.norms.l1(210), cf.LeastSquares(A, b), max_events=1)
    least = np.linalg.lstsq(A.toarray(), b)[1][0] / 2
    assert path.loss(0) - path.excess_loss(0) == pytest.approx(least, rel=1e-12)
