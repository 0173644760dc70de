"""`error_estimate` is at least half the true error, and within a hundred times it."""

import warnings
from fractions import Fraction

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import aslinearoperator

import convexflow as cf
from convexflow.flows.methods.proximal.resolved.settings import ResolvedSettings
from tests.sweeps.estimates import FLOWS, ratio
from tests.sweeps.strides import compare


def assert_near(path, true, s):
    error = np.linalg.norm((path.dual(s) - true).reshape(len(s), -1), axis=1).max()
    assert error / 2 <= path.error_estimate <= 100 * error


@pytest.mark.parametrize("name", [name for name in FLOWS if name not in ("lens", "lp")])
def test_curved_and_smooth_flows(name):
    assert 0.5 <= ratio(name, 0, 1e-3, reference_tol=1e-6) <= 100


@pytest.mark.parametrize(("name", "seed"), [("entropy", 11), ("softmax", 26), ("softmax", 95)])
def test_a_stiff_flow_damps_errors_and_a_plateau_does_not(name, seed):
    assert 0.5 <= ratio(name, seed, 1e-3) <= 100


@pytest.mark.parametrize(("name", "seed"), [("psd", 44), ("nuclear", 47), ("groups", 53)])
def test_faces_on_which_the_local_errors_say_least(name, seed):
    assert 0.5 <= ratio(name, seed, 1e-3, reference_tol=1e-6) <= 100


@pytest.mark.parametrize("options", [{"tol": 1e-3}, {}, {"method": "descent", "step": 0.01}])
def test_a_smooth_flow_against_scipy(options):
    A, b, s = np.array([[1.0, 2, 0], [0, 1, 3]]), np.array([2.0, 1]), np.linspace(0, 3, 90)
    true = solve_ivp(
        lambda _, w: A.T @ (b - A @ np.exp(w)), (0, 3), np.full(3, -3.0), "DOP853", s,
        rtol=1e-13, atol=1e-13,
    )  # fmt: skip
    path = cf.mirror_flow(cf.Entropy(3), cf.LeastSquares(A, b), true.y[:, 0], horizon=3, **options)
    assert_near(path, true.y.T, s)


@pytest.mark.parametrize("method", ["implicit", "projected"])
def test_steps_that_stick_at_a_tie_which_the_flow_passes_through(method):
    loss = cf.LeastSquares(np.eye(3), [5.0, 0.3, -2.0])
    arguments = cf.Simplex(3), loss, [0.0, 1.0, 2.3]
    true = cf.limiting_flow(*arguments)
    path = cf.limiting_flow(*arguments, horizon=2, tol=1e-3, method=method)
    s = np.append(np.linspace(0, 2, 40), true.times)
    assert_near(path, true.dual(s), s)


def test_steps_over_small_jumps():
    path, true, _, _ = compare(1, 1e-2)
    s = np.append(np.linspace(0, path.horizon, 40), true.times)
    assert_near(path, true.dual(s), s)


def test_w_keeps_its_corner_where_a_long_column_enters():
    generator = np.random.default_rng(1)
    A = generator.standard_normal((12, 3)) * [1, 1e2, 1e4]
    arguments = cf.L1Ball(3).polar(), cf.LeastSquares(A, generator.standard_normal(12))
    true = cf.inverse_scale_space(*arguments)
    path = cf.inverse_scale_space(*arguments, horizon=true.horizon, method="implicit")
    assert np.abs(path.dual(true.times) - true.dual(true.times)).max() <= 1e-6


def test_steps_whose_estimate_is_far_above_tol_warn(tune):
    generator = np.random.default_rng(11)
    loss = cf.LeastSquares(generator.standard_normal((12, 6)), generator.standard_normal(12))
    tune(ResolvedSettings(local_tol=100, bound_per_step=1))
    with pytest.warns(cf.AccuracyWarning, match="error_estimate is"):
        cf.inverse_scale_space(cf.Ball(6), loss, horizon=5)


def vandermonde(seed, n, d):
    """Return a badly conditioned ℓ1 flow, its error in an entry of w, and its warnings."""
    generator = np.random.default_rng(seed)
    A, b, K = np.vander(generator.random(n), d), generator.standard_normal(n), cf.L1Ball(d).polar()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        path = cf.inverse_scale_space(K, cf.LeastSquares(A, b))
    B, c = (np.vectorize(Fraction)(array) for array in (A, b))
    true = cf.symbolic.rational_flow(cf.Support(K), B.T @ B, B.T @ c, [0] * d)
    duals = np.array([np.array(true.dual(s), dtype=float).ravel() for s in path.times])
    return path, np.abs(path.dual(path.times) - duals).max(), caught


def test_an_exact_flow_measures_its_error_before_it_warns():
    path, error, caught = vandermonde(2, 16, 9)
    assert not caught and error / 2 <= path.error_estimate <= 1e-6


def test_an_exact_flow_that_is_off_still_warns():
    path, error, caught = vandermonde(1, 13, 12)
    assert 1e-6 < error <= 2 * path.error_estimate
    assert "badly conditioned" in str(caught[0].message)


def test_the_summary_shows_the_estimate():
    path = cf.limiting_flow(cf.Ball(2), cf.LeastSquares(np.eye(2), [3, 1]), [-1, 1], horizon=2)
    assert f"error_estimate={path.error_estimate:.1e}" in repr(path)
    assert path.error_estimate < 1e-6 < path.error_bound


def test_a_smooth_flow_with_many_rows_whose_defect_vanishes():
    n = 301
    loss = cf.LeastSquares(aslinearoperator(np.eye(n)), np.full(n, 3.0))
    path = cf.mirror_flow(cf.Euclidean(cf.Box(np.zeros(n), 1)), loss, -np.ones(n), horizon=50)
    # w reaches 0 at s = 1/3, and 1 after log(3/2) more. From then on w' = 2.
    assert abs(path.dual(50) - (1 + 2 * (50 - 1 / 3 - np.log(1.5)))).max() <= path.error_estimate
