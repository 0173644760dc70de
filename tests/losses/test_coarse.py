"""Steps over small jumps with a loss that is no quadratic, against the methods that find events."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit

import convexflow as cf

D, N = 12, 60
KINDS = ["logistic", "poisson", "huber"]
SPLITTING = {"method": "implicit-splitting"}


def make_loss(kind, A, u, seed=0):
    rng = np.random.default_rng(seed)
    if kind == "logistic":
        return cf.Logistic(A, rng.random(len(u)) < expit(u))
    if kind == "poisson":
        return cf.Poisson(A, 1 + rng.poisson(np.exp(u)))
    return cf.Huber(A, 3 * u + rng.standard_t(2, len(u)), 1.0)


def regression(kind):
    A = np.random.default_rng(1).standard_normal((N, D))
    return make_loss(kind, A, A[:, :4].sum(axis=1) / 2)


def assert_follows(path, truth, tol):
    s = min(path.horizon, truth.horizon) * np.linspace(0, 1, 300) ** 2
    w = truth.dual(s)
    assert abs(path.dual(s) - w).max() <= 1.5 * tol * abs(w).max()
    assert np.linalg.norm((path.dual(s) - w).reshape(len(s), -1), axis=1).max() <= (
        2 * path.error_estimate
    )
    values = path.loss(s)
    assert (values - np.minimum.accumulate(values)).max() <= tol * np.ptp(values)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("norm", [cf.norms.l1(D), cf.norms.total_variation(D)], ids=["l1", "tv"])
def test_splitting_follows_an_exact_inverse_flow_to_rest(kind, norm):
    truth = cf.inverse_scale_space(norm, loss := regression(kind))
    path = cf.inverse_scale_space(norm, loss, tol=1e-2, **SPLITTING)
    assert_follows(path, truth, 1e-2)
    assert path.at_rest and path.method == "implicit-splitting"
    least = truth.loss(truth.horizon)
    assert path.loss(path.horizon) - least <= 1e-2 * (truth.loss(0) - least)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "C", [cf.Orthant(D), cf.Box(-np.ones(D), 1) & cf.L1Ball(D, 2)], ids=["orthant", "cut"]
)
def test_splitting_follows_an_exact_limiting_flow(kind, C):
    loss, w0 = regression(kind), -np.linspace(1, 2, D)
    truth = cf.limiting_flow(C, loss, w0, horizon=0.5)
    assert_follows(cf.limiting_flow(C, loss, w0, horizon=0.5, tol=1e-3, **SPLITTING), truth, 1e-3)


@pytest.mark.parametrize("kind", ["poisson", "huber"])
def test_proximal_gradient_steps_denoise(kind):
    loss = make_loss(kind, sparse.eye_array(30), np.random.default_rng(2).standard_normal(30))
    truth = cf.inverse_scale_space(cf.norms.l1(30), loss, horizon=12)
    path = cf.inverse_scale_space(
        cf.norms.l1(30), loss, horizon=12, tol=1e-2, method="implicit-prox"
    )
    assert_follows(path, truth, 1e-2)
    assert np.array_equal(pickle.loads(pickle.dumps(path)).dual(5.0), path.dual(5.0))


@pytest.mark.parametrize("kind", ["squares", *KINDS])
def test_a_target_ends_the_steps(kind):
    A = np.random.default_rng(1).standard_normal((N, D))
    loss = cf.LeastSquares(A, A[:, :6] @ np.arange(6)) if kind == "squares" else regression(kind)
    truth = cf.inverse_scale_space(cf.norms.l1(D), loss)
    target = truth.loss(truth.times[2:4]).mean()
    path = cf.inverse_scale_space(cf.norms.l1(D), loss, tol=1e-3, target_loss=target, **SPLITTING)
    assert path.horizon == pytest.approx(truth.times[3], rel=0.03)
    assert path.loss(path.horizon) <= target * (1 + np.sign(target) * 1e-9)


def test_separable_classes_end_the_path_with_a_warning():
    A = np.random.default_rng(5).standard_normal((40, D))
    loss = cf.Logistic(A, A[:, :3].sum(axis=1) > 0)
    with pytest.warns(cf.AccuracyWarning, match="no minimiser"):
        truth = cf.inverse_scale_space(cf.norms.l1(D), loss)
    with pytest.warns(cf.AccuracyWarning, match="no minimiser"):
        path = cf.inverse_scale_space(cf.norms.l1(D), loss, tol=1e-2, **SPLITTING)
    assert not path.at_rest and path.horizon == pytest.approx(truth.horizon, rel=0.15)


def test_a_picture_of_counts_takes_splitting_by_itself():
    picture = np.kron([[2.0, 9], [5, 1]], np.ones((12, 12))).ravel()
    counts = np.random.default_rng(3).poisson(picture)
    loss = cf.Poisson(sparse.eye_array(576), counts)
    path = cf.inverse_scale_space(cf.norms.total_variation((24, 24)), loss, horizon=0.3, tol=3e-2)
    assert path.method == "implicit-splitting"
    assert abs(path.primal(0) - np.log(counts.mean())).max() < 3e-2
    assert np.median(abs(np.exp(path.primal(0.3)).ravel() / picture - 1)) < 0.15
