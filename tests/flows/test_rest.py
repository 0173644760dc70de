"""Rest and accuracy on data in raw units, against least squares, Newton's method and fractions."""

import warnings
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit

import convexflow as cf
from tests.sweeps import units

inverse = cf.inverse_scale_space
GROUPS = cf.norms.group([0, 0, 1, 1, 2, 2])


@pytest.fixture
def rng():
    return np.random.default_rng(5)


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize(
    ("norm", "method", "effect"),
    [(GROUPS, "auto", 1e7), (GROUPS, "implicit", 1e4), (cf.norms.nuclear((2, 3)), "auto", 1e7)],
)
def test_small_effects_enter_beside_a_dominant_one(rng, norm, method, effect, noise):
    A = rng.standard_normal((30, 6))
    b = A @ [effect, 0, 1, -1, 0, 2] + noise * rng.standard_normal(30)
    path = inverse(norm, cf.LeastSquares(A, b), method=method)
    assert path.at_rest
    assert_allclose(path.primal(path.horizon).ravel(), np.linalg.lstsq(A, b)[0], atol=2e-3, rtol=0)


def test_a_small_eigenvalue_enters_beside_a_dominant_one():
    target = np.diag([1e7, 1.0])
    path = cf.limiting_flow(cf.PSDCone(2), cf.LeastSquares(np.eye(4), target.ravel()), -np.eye(2))
    assert_allclose(path.times, [0, 1e-7, 1], rtol=1e-5)


def test_a_smooth_flow_fits_what_is_left_beside_an_offset(rng):
    A = np.c_[np.ones(30), rng.standard_normal((30, 2))]
    b = 1e8 + A @ [0, 1, 2] + 0.1 * rng.standard_normal(30)
    path = cf.mirror_flow(
        cf.Euclidean(cf.Box(np.full(3, -np.inf), np.inf)), cf.LeastSquares(A, b), [0] * 3
    )
    assert_allclose(path.primal(path.horizon), np.linalg.lstsq(A, b)[0], atol=1e-3, rtol=0)


def test_a_gradient_below_rounding_is_not_taken_for_rest(rng):
    Z = rng.standard_normal((100, 3))
    A, y = np.c_[Z, Z + 1e-9 * rng.standard_normal((100, 3))], rng.random(100) < 0.5
    with warnings.catch_warnings(record=True, action="always") as caught:
        path = inverse(cf.norms.l1(6), cf.Logistic(A, y))
    fall = units.lower_loss(units.Case("l1", "logistic", "", A, y * 1.0), path.primal(path.horizon))
    assert (caught and not path.at_rest) or max(fall) < 2e-3


@pytest.mark.parametrize("norm", [cf.norms.l1(3), cf.norms.sorted_l1([3, 2, 1])])
@pytest.mark.parametrize("ridge", [1e-2, 1e-5])
def test_a_weak_ridge_gives_separable_data_a_minimiser(rng, norm, ridge):
    A = rng.standard_normal((20, 3)) * [1e7, 1, 1]
    loss = cf.Logistic(A, A[:, 0] > 0) + ridge * cf.LeastSquares(np.eye(3), np.zeros(3))
    path = inverse(norm, loss, max_events=1)
    assert len(path.times) == 2
    lengths = np.abs(A[:, 0])
    x = brentq(lambda x: lengths @ expit(-lengths * x) - ridge * x, 0, 1, xtol=1e-14)
    assert_allclose(path.primal(path.times[1]), [x, 0, 0], rtol=0.3)


def test_the_w_of_a_timestamp_is_not_rounded_to_zero(rng):
    A = np.c_[np.ones(6), 1.7e9 + np.round(86400 * rng.random(6))]
    with warnings.catch_warnings(action="ignore"):
        path = inverse(cf.norms.l1(2), cf.LeastSquares(A, rng.standard_normal(6)))
    w, x = path.dual(path.horizon), path.primal(path.horizon)
    assert x.all() and np.abs(w - np.sign(x)).max() <= 2 * path.error_estimate
    assert w.all()


@pytest.mark.parametrize("rows", [100, 300, 2000])
def test_the_estimate_covers_the_rounding_of_an_offset(rng, rows):
    A, b = np.c_[np.ones(rows), rng.integers(1990, 2020, rows)], 1e9 + rng.standard_normal(rows)
    with warnings.catch_warnings(action="ignore"):
        path = inverse(cf.norms.l1(2, [0, 1]), cf.LeastSquares(A, b))
    mean = sum(map(Fraction, b)) / rows
    rate = float(sum(Fraction(a) * (Fraction(c) - mean) for a, c in zip(A[:, 1], b, strict=True)))
    s = 0.99 / abs(rate)
    assert np.linalg.norm(path.dual(s) - [0, s * rate]) <= 2 * path.error_estimate


def test_an_error_as_large_as_w_warns(rng):
    A = np.c_[np.ones(12), 1.7e9 + rng.integers(0, 86400, 12)]
    with pytest.warns(cf.AccuracyWarning, match="was not reached"):
        inverse(cf.norms.l1(2), cf.LeastSquares(A, rng.standard_normal(12)), method="implicit")


def test_the_early_steps_do_not_depend_on_the_horizon(rng):
    loss, s = cf.LeastSquares(rng.standard_normal((4, 3)), 9 * rng.standard_normal(4)), [0.01, 0.1]
    short, long = (cf.limiting_flow(cf.Ball(3), loss, [1, 0, 0], horizon=t) for t in (0.1, 1e9))
    assert_allclose(long.dual(s), short.dual(s), atol=2e-6 * np.abs(short.dual(s)).max())


# Polyhedral norms, with each loss on columns that differ by up to 1e6.
@pytest.mark.parametrize("seed", [15, 30, 65, 95, 130, 160, 170, 225])
def test_everyday_units_need_no_warning(seed):
    assert units.draw(seed).ailment == "long columns"
    assert units.verdict(seed) == ("right", "")


@pytest.mark.parametrize("seed", [20305, 21215, 21605, 21670])
def test_a_smooth_flow_on_long_columns_finds_its_minimiser(seed):
    assert (units.draw(seed).geometry, units.draw(seed).ailment) == ("euclidean", "long columns")
    assert units.verdict(seed) == ("right", "")


def test_the_judge_of_the_sweep_can_fail():
    case = units.draw(0)
    assert "short of the minimum" in units.faults(case, case.flow(max_events=1))[0]


@pytest.mark.parametrize("make", [cf.LeastSquares, lambda A, b: cf.Huber(A, b, 0.3)])
def test_x_is_followed_where_the_residual_hardly_sees_it(rng, make):
    loss = make(rng.standard_normal((20, 4)), 1e5 + rng.standard_normal(20))
    path = cf.limiting_flow(cf.Ball(4), loss, [1, 0, 0, 0])
    w, x = (read(path.horizon * np.geomspace(1e-6, 1, 200)) for read in (path.dual, path.primal))
    assert_allclose(x, w / np.linalg.norm(w, axis=1, keepdims=True), atol=1e-3)


@pytest.mark.parametrize("seed", [10048, 10099, 10101, 31753, 60266, 61747])
def test_hard_cases_of_the_sweep_are_right_or_say_so(seed):
    """Near copies, timestamps, and an x that moves unseen by Huber's loss or by a long column."""
    assert units.verdict(seed, 5)[0] != "wrong"
